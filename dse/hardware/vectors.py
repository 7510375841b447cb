"""The integers of a design's own modules on uniformly drawn realizations, and the width that μ needs there."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from dse.environment.block_layout import Stream
from dse.environment.blocks import Blocks
from dse.environment.wideband import WidebandBlocks
from dse.errors import InputError
from dse.hardware.datapath import as_complex, fixed_point, mu_value
from dse.limits import MAX_BITS
from dse.nn import QAM, fitted_response
from dse.nn.frame import Frame
from dse.nn.quantizers import Codes
from dse.nn.uplink import Transmission, drawing, noise_variance_at, receive
from dse.receivers.design import Design
from dse.receivers.user_modules import unwrapped
from dse.simulation.link import Link
from dse.simulation.metrics import metric_of
from dse.statistics.experiment import Experiment
from dse.user_code.calling import blamed_on, private_copy

MU_LOSS_DB = 0.01
_FLAT_BATCH = 16  # realizations that pass the chain together
_CPU = torch.device("cpu")


class Realizations(NamedTuple):
    """Each is one matrix with its samples. With OFDM that is one group of subcarriers."""

    samples: Tensor  # [R, B′, T, 2]
    matrix: Tensor  # [R, U, B′, 2]
    row_bits: Tensor  # [R, U]
    scale: Tensor  # [R, U], from accumulators to symbols
    levels: Tensor  # [R, U, T, 2], as sent
    gain: Tensor  # [R, U, SNR], fitted half a dB below the SNR, at it and above it
    variance: Tensor  # the same for the error


class Sampler:
    """One design's chain at one load, on the CPU. It refuses a chain that has no integer datapath."""

    def __init__(self, experiment: Experiment, design: Design, users: int) -> None:
        scenario = experiment.scenario
        chain = experiment.assembly.chain(design, users)
        self._refusal = f"cannot export design {design} of receiver '{experiment.receiver.name}'"
        known = experiment.assembly.modules
        modules = {key: private_copy(known[key], {}) for key in chain.keys if key in known}
        self._link = link = Link(scenario, users, metric_of(scenario), modules, _CPU)
        self._chain = chain
        self.qam = link.metric.qam
        self._generator = torch.Generator().manual_seed(scenario.seed)
        if chain.uplink and not modules[chain.uplink].ends_in_a_matrix:
            raise InputError(f"{self._refusal}: its whole chain has no integer codes. Give the Receiver its parts.")
        uplink: Any = unwrapped(modules[chain.uplink]) if chain.uplink else link.uplink(chain, math.inf)
        if uplink.analog_stages or uplink.digital_stages:
            raise InputError(f"{self._refusal}: its stages have no integer codes.")
        if uplink.detects:
            raise InputError(f"{self._refusal}: it has a detector, and so no matrix of integer codes.")
        self.uplink = uplink
        self._quantizer = uplink.fft if scenario.ofdm else uplink.adc
        self._inputs: dict[nn.Module, tuple[Any, ...]] = {}  # of each one's last call: the data come after the pilots
        for module in (uplink.adc, self._quantizer, uplink.equalizer):
            module.register_forward_pre_hook(self._inputs.__setitem__)
        blocks: Any = WidebandBlocks if scenario.ofdm else Blocks  # without importance sampling
        source = experiment.source
        environment = experiment.environment
        self._blocks = blocks(scenario, source, users, Stream.CONFIRM, device=_CPU, environment=environment)
        self.most_vectors = self._blocks.layout.vectors * (chain.group or 1)
        self.most_bits = int(getattr(unwrapped(uplink.equalizer), "most_bits", 0))  # of a row, where widths vary
        self._pass([0], 1, 0.0)
        self.adc_bits, self.sample_bits = (int(self._codes(part).bits.max()) for part in (uplink.adc, self._quantizer))

    def draw(self, count: int, vectors: int, snr_db: float) -> Realizations:
        """Each comes from a block of its own, so that all drops of a channel file have the same chance."""
        replications = self._blocks.layout.replications
        numbers, order = self._some(math.ceil(count / replications) * replications, count).sort()
        batches = numbers.split(1 if self._chain.group else _FLAT_BATCH)
        passes = [self._pass(batch.tolist(), vectors, snr_db) for batch in batches]
        return Realizations(*(torch.cat(parts)[order.argsort()] for parts in zip(*passes, strict=True)))

    def without_estimate(self) -> tuple[Tensor, Tensor, Tensor]:
        """Return the matrix, its widths and its scale for an all-zero estimate, at the SNR of the last draw."""
        estimate, noise_variance = self._inputs[self.uplink.equalizer]
        self._inputs[self.uplink.equalizer] = torch.zeros_like(estimate), noise_variance
        codes, scale, bits = (part[0, : self._link.users] for part in self._codes(self.uplink.equalizer))
        return codes, bits[:, 0], (scale[:, 0] * self._step).to(torch.complex128)

    def _some(self, total: int, count: int) -> Tensor:
        return torch.randperm(total, generator=self._generator)[:count]

    def _pass(self, numbers: list[int], vectors: int, snr_db: float) -> Realizations:
        users = self._link.users
        group = self._chain.group
        tensors = []
        sent = []
        for number in numbers:
            batch = self._blocks.batch(range(number, number + 1))
            one = self._some(self._blocks.layout.realizations, 1)
            tensors.append({name: value[one] for name, value in batch.frame.tensors().items()})
            sent.append(batch.sent_levels(group)[one].flatten(0, 1))
        frame: Frame = replace(batch.frame, **{name: torch.cat([one[name] for one in tensors]) for name in tensors[0]})
        if self._link.needs_double(float(noise_variance_at(snr_db, users))) and not self._chain.uplink:
            frame = frame.replace(**{name: value.to(torch.cdouble) for name, value in frame.tensors().items()})
        levels = torch.cat(sent).view(-1, users, self.most_vectors, 2)
        draw = drawing((len(numbers),), frame.channel, self._generator)

        def output_at(offset_db: float) -> Tensor:
            transmission = Transmission(frame, noise_variance_at(snr_db + offset_db, users), draw)
            return receive(self.uplink, transmission).output[..., :users, :].flatten(0, -3)

        above = output_at(0.5)
        below = output_at(-0.5)
        output = output_at(0.0)
        samples = self._codes(self._quantizer)
        matrix = self._codes(self.uplink.equalizer)
        self._step = samples.scale[0, 0, 0]
        codes = samples.codes.unflatten(2, (-1, self.most_vectors)).movedim(2, 1).flatten(0, 1)  # by groups
        rows = matrix.codes[:, :users]
        scale = (matrix.scale[:, :users] * samples.scale[:, :1]).to(torch.complex128)
        error = scale * (as_complex(rows) @ as_complex(codes)) - output
        if not error.abs().max() <= 1e-4 * output.abs().max().clamp(min=1):
            raise InputError(f"{self._refusal}: the codes of its modules do not give the values of their forward.")
        gain, variance = fitted_response(
            torch.stack([below, output, above], 2), self.qam.from_levels(levels)[:, :, None]
        )
        columns = self._some(self.most_vectors, vectors).sort().values  # spread over a group's subcarriers
        bits = matrix.bits[:, :users, 0]
        fits = (gain[..., 0], variance[..., 0])
        parts = codes[:, :, columns], rows, bits, scale[..., 0], levels[:, :, columns], *fits
        kept = self._some(len(codes), 1) if group else slice(None)  # one drop's groups are much alike
        return Realizations(*(part[kept] for part in parts))

    def _codes(self, module: nn.Module) -> Codes:
        """Return the codes of a module's last call, with one axis for the batch."""
        inner: Any = unwrapped(module)
        values, other = self._inputs[module]
        name = f"its {'equalizer' if module is self.uplink.equalizer else 'converter'} {type(inner).__name__}"
        if not callable(getattr(inner, "codes", None)):
            raise InputError(f"{self._refusal}: {name} has no method `codes` that gives its integer codes.")
        leading = (len(values), -1) if getattr(module, "across_subcarriers", False) else (-1,)
        precision = next((w.dtype for w in inner.parameters() if w.is_floating_point()), values.dtype).to_complex()
        with blamed_on(f"{self._refusal}: the method `codes` of {name}"):
            codes, scale, bits = inner.codes(values.reshape(*leading, *values.shape[-2:]).to(precision), other)
            rows = (*codes.shape[:-2], 1)
            scale, bits = (torch.as_tensor(part).expand(rows).flatten(0, -3) for part in (scale, bits))
            codes = codes.flatten(0, -4)
            bits = bits.long()
        if not ((codes % 2 == 1) & (codes.abs() < 2 ** bits[..., None])).all() or bits.max() > MAX_BITS:
            raise InputError(f"{self._refusal}: the codes of {name} are not odd integers within its bits.")
        if module is not self.uplink.equalizer and any((part != part[:, :1]).any() for part in (scale, bits)):
            raise InputError(f"{self._refusal}: its antennas differ in step or width, and an export has one for all.")
        return Codes(codes.int(), scale, bits)


def mu_width(drawn: Realizations, qam: QAM) -> tuple[int, float]:
    """Return the least width from which on rounding μ loses under `MU_LOSS_DB`, and the 95% upper bound of that loss.

    The rounding error counts as noise, so that the width serves soft outputs too. Counting errors could not resolve
    such a loss: each UE's gain and variance give its BER, and the BER's slope over the SNR gives dB.
    """
    gain = drawn.gain.to(torch.cdouble)
    variance = drawn.variance.double()
    mu = drawn.scale / qam.spacing
    below, exact, above = qam.error_rate(gain, variance).unbind(-1)
    slope = float((below - above).mean())
    gain = gain[..., 1]
    variance = variance[..., 1]

    def loss_db(bits: int) -> float:
        error = (mu_value(*fixed_point(mu, bits)) / mu - 1).nan_to_num(0, 0, 0)
        extra = (qam.error_rate(gain, variance + (gain * error).abs().square()) - exact).mean(1)
        return float(extra.mean() + 2 * extra.std() / len(extra) ** 0.5) / slope if slope > 0 else math.inf

    bits = MAX_BITS
    least = qam.bits_per_symbol // 2 + 1
    while bits > least and loss_db(bits - 1) < MU_LOSS_DB:
        bits -= 1
    return bits, loss_db(bits)
