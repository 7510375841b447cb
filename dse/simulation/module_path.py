"""Error counts from the Torch modules themselves: any device, any design, users' own modules."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from dse.nn import QAM, Uplink
from dse.receivers.design import Design
from dse.simulation.blocks import Block

# A design at one noise variance N0.
Case = tuple[Design, float]


def needs_double(noise_variance: float, antennas: int) -> bool:
    """Tell whether ĤᴴĤ + N0·I may be too ill-conditioned to invert in float32."""
    return antennas / noise_variance > 1e4


@dataclass(frozen=True)
class Prepared:
    """One case after preprocessing. `shared` holds results for all cases with the same B′ and N0."""

    index: int
    uplink: Uplink
    noise_variance: float
    window: slice
    matrix: Tensor
    shared: Callable[[Any, Callable[[], Tensor]], Tensor]


def prepare(block: Block, cases: Sequence[Case], uplinks: Mapping[Design, Uplink]) -> Iterator[Prepared]:
    """Estimate the channel and compute each case's equalizer, doing common work once."""
    antennas = block.channel.shape[-2]
    memo: dict[Any, Tensor] = {}

    def shared(key: Any, compute: Callable[[], Tensor]) -> Tensor:
        if key not in memo:
            memo[key] = compute()
        return memo[key]

    def matrix(uplink: Uplink, window: slice, variance: float) -> Tensor:
        channel, pilot_noise = block.channel[..., window, :], block.pilot_noise[..., window, :]
        source = (uplink.estimator, uplink.adc if uplink.pilots == "quantized" else None)
        estimate = shared(source, lambda: uplink.estimate(channel, variance, pilot_noise))
        # Weights have a dtype of their own, and Apple's GPUs have no float64.
        if needs_double(variance, antennas) and not uplink.equalizer.state_dict() and not channel.is_mps:
            estimate = estimate.to(torch.complex128)
        return shared((source, uplink.equalizer), lambda: uplink.equalizer(estimate, variance).to(channel.dtype))

    current = None
    for index in sorted(range(len(cases)), key=lambda i: (cases[i][1], cases[i][0].antennas, cases[i][0])):
        design, variance = cases[index]
        uplink = uplinks[design]
        window = uplink.selection.window(antennas)
        if (variance, window) != current:
            current = (variance, window)
            memo.clear()
        yield Prepared(index, uplink, variance, window, matrix(uplink, window, variance), shared)


@torch.no_grad()
def count_with_modules(block: Block, cases: Sequence[Case], uplinks: Mapping[Design, Uplink], qam: QAM) -> Tensor:
    """Return bit errors [N, case] for a stack of N blocks, or −1 where an estimate is not finite.

    Nothing here waits for the device.
    """
    symbols = qam.from_levels(block.levels)
    signal: list[Tensor] = []

    def estimates(case: Prepared) -> Tensor:
        channel, noise = block.channel[..., case.window, :], block.noise[..., case.window, :]
        if case.uplink.adc.bits == math.inf:  # linear, so the received samples are never formed
            through = (case.matrix.flatten(1, 2) @ noise[:, 0]).view_as(symbols)
            return (case.matrix @ channel) @ symbols + math.sqrt(case.noise_variance) * through
        if not signal:
            signal.append(block.channel @ symbols)
        active = signal[0][..., case.window, :]
        return case.matrix @ case.shared(
            case.uplink.adc, lambda: case.uplink.convert(channel, active, case.noise_variance, noise)
        )

    errors = torch.zeros(len(symbols), len(cases), dtype=torch.int64, device=symbols.device)
    for case in prepare(block, cases, uplinks):
        values = estimates(case)
        finite = values.sum((1, 2, 3)).isfinite()
        values = torch.view_as_complex(torch.view_as_real(values).nan_to_num())
        errors[:, case.index] = torch.where(finite, qam.bit_errors(values, symbols).sum((1, 2, 3)), -1)
    return errors
