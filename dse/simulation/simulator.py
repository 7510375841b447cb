"""What a worker does: turn (block, SNR node, design) into an error count."""

import copy
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import lru_cache, partial

import numpy as np
import torch
from numpy.typing import NDArray

from dse.errors import InputError
from dse.nn import QAM, Uplink
from dse.nn.uplink import noise_variance_at
from dse.receivers.design import Design, Probe
from dse.scenario.tuning import Tuning
from dse.simulation.analytic import AnalyticBER, linearize
from dse.simulation.blocks import Block, Blocks, stack_blocks
from dse.simulation.integer_path import IntegerPath, fits_kernels
from dse.simulation.module_path import Case, count_with_modules, prepare
from dse.simulation.receivers import Receivers, UplinkFactory

# Sample-sized tensors alive at once: the signal, temporaries, and one set of codes for each q.
_LIVE_TENSORS = 24


class Simulator:
    """One receiver on one load's blocks. Several threads may call it."""

    def __init__(
        self, blocks: Blocks, device: torch.device, tuning: Tuning | None = None, uplink: UplinkFactory | None = None
    ) -> None:
        self.blocks, self.device, self.tuning = blocks, device, tuning
        self._receivers = Receivers(blocks.scenario, tuning, device)
        self.custom = uplink
        self._uplinks: dict[Design, Uplink] = {}
        self._route = lru_cache(2)(self._make_route)  # consecutive tasks differ in their blocks only

    def count(self, numbers: Sequence[int], probes: Sequence[Probe]) -> NDArray[np.int64]:
        """Return the bit errors [block, probe]."""
        cases, fast, plain, kernels = self._route(tuple(probes))
        plain_cases = [cases[i] for i in plain]
        errors = np.empty((len(numbers), len(cases)), np.int64)
        at_once = self.blocks_at_once()
        for start in range(0, len(numbers), at_once):
            blocks = [self.blocks[number] for number in numbers[start : start + at_once]]
            if kernels:
                errors[start, fast] = kernels.count(blocks[0])
            if plain:
                errors[start : start + at_once, plain] = self.count_on_device(blocks, plain_cases).cpu().numpy()
        if (errors < 0).any():
            design, _ = cases[int(errors.min(0).argmin())]
            raise InputError(f"the receiver of design {design} gives NaN or infinite symbol estimates.")
        return errors

    def _make_route(self, probes: tuple[Probe, ...]) -> tuple[list[Case], list[int], list[int], IntegerPath | None]:
        """Return the cases, the indices of those for the kernels and for the modules, and the kernels' plan."""
        cases = self._cases(probes)
        use_kernels = self.device.type == "cpu" and self.custom is None
        fast = [i for i, case in enumerate(cases) if use_kernels and fits_kernels(case, self.blocks, self._receivers)]
        plain = sorted(set(range(len(cases))) - set(fast))
        return (
            cases,
            fast,
            plain,
            IntegerPath([cases[i] for i in fast], self.blocks, self._receivers) if fast else None,
        )

    def count_on_device(self, blocks: Sequence[Block], cases: Sequence[Case]) -> torch.Tensor:
        uplinks, qam = self._uplinks_for(cases), QAM(self.blocks.qam.order).to(self.device)
        with _full_precision(self.device):
            return count_with_modules(stack_blocks(blocks, self.device), cases, uplinks, qam)

    @torch.no_grad()
    def estimate(self, numbers: Sequence[int], probes: Sequence[Probe]) -> NDArray[np.float64]:
        """Return the analytic estimate of the BER [probe], averaged over the blocks."""
        cases = self._cases(probes)
        block = stack_blocks([self.blocks[number] for number in numbers], self.device)
        analytic = AnalyticBER(QAM(self.blocks.qam.order).to(self.device))
        rates = torch.zeros(len(cases), device=self.device)
        for case in prepare(block, cases, self._uplinks_for(cases)):
            channel, adc = block.channel[..., case.window, :], case.uplink.adc
            converters = case.shared(adc, partial(linearize, adc, channel, case.noise_variance))
            rates[case.index] = analytic.from_linearized(channel, case.matrix, converters).mean()
        return rates.cpu().double().numpy()

    def blocks_at_once(self) -> int:
        """One on a CPU, whose cache holds no more; on a GPU, as many as half its memory holds.

        The total memory is used, not the free part, so that the shapes are the same in every run.
        """
        if self.device.type != "cuda":
            return 1
        block_bytes = _LIVE_TENSORS * 8 * self.blocks.realizations * self.blocks.scenario.antennas * self.blocks.vectors
        return max(1, min(32, torch.cuda.get_device_properties(self.device).total_memory // (2 * block_bytes)))

    def _cases(self, probes: Sequence[Probe]) -> list[Case]:
        step, users = self.blocks.scenario.snr_step_db, self.blocks.users
        return [(design, float(noise_variance_at(node * step, users))) for design, node in probes]

    def _uplinks_for(self, cases: Sequence[Case]) -> dict[Design, Uplink]:
        designs = list(dict.fromkeys(design for design, _ in cases))
        missing = [design for design in designs if design not in self._uplinks]
        built = [(self.custom or self._receivers)(design) for design in missing]
        if self.custom:  # the user's modules keep their device and their training mode
            built = [uplink.to(self.device).eval() for uplink in copy.deepcopy(built)]
        self._uplinks.update(zip(missing, built, strict=True))
        return {design: self._uplinks[design] for design in designs}


@contextmanager
def _full_precision(device: torch.device) -> Iterator[None]:
    """Keep CUDA products in IEEE float32, whatever the caller has set: TF32 keeps only 10 mantissa bits."""
    matmul = torch.backends.cuda.matmul
    if device.type != "cuda" or matmul.fp32_precision != "tf32":
        yield
        return
    matmul.fp32_precision = "ieee"
    try:
        yield
    finally:
        matmul.fp32_precision = "tf32"
