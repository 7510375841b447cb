"""The equalizer's integers on uniformly drawn realizations, from a design's own modules."""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from dse.environment.block_layout import Stream
from dse.environment.blocks import Blocks
from dse.environment.samples import draw_by_block, joined_frames
from dse.environment.wideband import WidebandBlocks
from dse.hardware.combiner import own_bits
from dse.hardware.datapath import as_complex
from dse.hardware.probe import Probe
from dse.nn import fitted_response
from dse.nn.frame import Frame
from dse.nn.uplink import Reception, Transmission, noise_variance_at, receive
from dse.receivers.design import Design
from dse.statistics.experiment import Experiment

_FLAT_BATCH = 16  # realizations that pass the chain together
_SNR_OFFSET_DB = 0.5


class Realizations(NamedTuple):
    """Each is one matrix with its samples. With OFDM that is one group of subcarriers."""

    samples: Tensor  # [R, ports, T, 2]
    matrix: Tensor  # [R, U, ports, 2]
    row_bits: Tensor  # [R, U]
    scale: Tensor  # [R, U], from accumulators to symbols
    levels: Tensor  # [R, U, T, 2], as sent
    gain: Tensor  # [R, U, SNR], fitted half a dB below the SNR, at it and above it
    variance: Tensor  # the same for the error
    combiner: Tensor  # [R, ports, inputs], the digital one's matrix. Without one, it has no ports.
    input_power: Tensor  # [R], of all ADCs' outputs together, over N0

    def only(self, which: Tensor | slice) -> "Realizations":
        return Realizations(*(part[which] for part in self))


class Rows(NamedTuple):
    """The served UEs' rows of the equalizer."""

    codes: Tensor  # [R, U, ports, 2]
    bits: Tensor  # [R, U]
    scale: Tensor  # [R, U], from accumulators to symbols


class Drops(NamedTuple):
    """One realization from each of some blocks."""

    frame: Frame
    levels: Tensor  # [drops·groups, U, T, 2], as sent
    seeds: Sequence[int]  # of what only the front end draws


class Sampler:
    """Draws one design's realizations at one load. Making it refuses a design that has no integer datapath."""

    def __init__(self, experiment: Experiment, design: Design, users: int) -> None:
        self.probe = Probe(experiment, design, users)
        self.qam = self.probe.link.metric.qam
        self.generator = torch.Generator().manual_seed(experiment.scenario.seed)
        self._users = users
        self._group = self.probe.chain.group
        self._blocks = _uniform_blocks(experiment, users)
        self.most_vectors = self._blocks.layout.vectors * (self._group or 1)
        self.most_bits = int(getattr(self.probe.equalizer.module, "most_bits", 0))  # of a row, where widths vary

        trial = self._realizations([0], vectors=1, snr_db=0.0)  # it shows the sizes, and what must be refused
        if self.probe.combiner is not None and own_bits(self.probe.combiner):
            self.probe.combiner_codes(trial.combiner)
        adc_codes = self.probe.adc.converter_codes()
        sample_codes = self.probe.quantizer.converter_codes()
        self.adc_bits = int(adc_codes.bits.max())
        self.sample_bits = int(sample_codes.bits.max())
        self.converted_ports = adc_codes.codes.shape[1]
        self.last_ports = sample_codes.codes.shape[1]

    def draw(self, count: int, vectors: int, snr_db: float) -> Realizations:
        """Return so many realizations, each with so many `vectors` of samples."""
        numbers, order = self.block_numbers(count).sort()
        batches = numbers.split(1 if self._group else _FLAT_BATCH)
        drawn = [self._realizations(batch.tolist(), vectors, snr_db) for batch in batches]
        joined = Realizations(*(torch.cat(parts) for parts in zip(*drawn, strict=True)))
        return joined.only(order.argsort())

    def block_numbers(self, count: int) -> Tensor:
        """Return random blocks. With one realization from each, all drops of a channel file have the same chance."""
        replications = self._blocks.layout.replications
        whole_rounds = math.ceil(count / replications)
        return self._some(count, among=whole_rounds * replications)

    def drops(self, numbers: Sequence[int]) -> Drops:
        """Return one random realization of each of these blocks."""
        needs_covariance = self.probe.has_ports and not self.probe.chain.uplink  # a whole chain finds its own
        frames = []
        levels = []
        for number in numbers:
            batch = self._blocks.batch(range(number, number + 1))
            one = self._some(1, among=self._blocks.layout.realizations)
            frame = batch.frame_for_combiners if needs_covariance else batch.frame
            frames.append(frame.replace(**{name: value[one] for name, value in frame.tensors().items()}))
            levels.append(batch.sent_levels(self._group)[one].reshape(-1, self._users, self.most_vectors, 2))
        return Drops(joined_frames(frames), torch.cat(levels), [frame.seed for frame in frames])

    def transmission(self, drops: Drops, snr_db: float, offset_db: float = 0.0) -> Transmission:
        """Return the drops at snr_db + offset_db. Their precision and their random values are those of `snr_db`."""
        frame = drops.frame
        is_ill_conditioned = self.probe.link.needs_double(float(noise_variance_at(snr_db, self._users)))
        if is_ill_conditioned and not self.probe.chain.uplink:
            frame = frame.in_double()
        noise_variance = noise_variance_at(snr_db + offset_db, self._users)
        return Transmission(frame, noise_variance, partial(draw_by_block, drops.seeds, frame.channel))

    def rows(self, *, without_estimate: bool = False) -> Rows:
        """Return the equalizer's rows of the last pass, or those that an all-zero estimate would have given there."""
        samples = self.probe.quantizer.converter_codes()
        matrix = self.probe.equalizer.codes(of_zeros=without_estimate)
        served = slice(self._users)
        scale = matrix.scale[:, served, 0] * samples.scale[:, :1, 0]
        return Rows(matrix.codes[:, served], matrix.bits[:, served, 0], scale.to(torch.complex128))

    def combiner_matrix(self, reception: Reception) -> Tensor:
        """Return the digital combiner's matrices [drops, ports, inputs]. Without one, they have no ports."""
        if self.probe.combiner is None:
            return torch.empty(len(reception.output), 0, 0)
        (placed,) = reception.front_end.digital
        assert placed.matrix is not None
        return placed.matrix.to(torch.complex128)

    def _some(self, count: int, *, among: int) -> Tensor:
        return torch.randperm(among, generator=self.generator)[:count]

    def _realizations(self, numbers: Sequence[int], vectors: int, snr_db: float) -> Realizations:
        drops = self.drops(numbers)
        above = self._served(self._receive(drops, snr_db, _SNR_OFFSET_DB))
        below = self._served(self._receive(drops, snr_db, -_SNR_OFFSET_DB))
        reception = self._receive(drops, snr_db)  # the last pass, whose codes the taps then give
        output = self._served(reception)
        samples = self._samples_by_group()
        rows = self.rows()
        self._check_codes_give(output, rows, samples)

        sent = self.qam.from_levels(drops.levels)
        gain, variance = fitted_response(torch.stack([below, output, above], 2), sent[:, :, None])
        columns = self._some(vectors, among=self.most_vectors).sort().values  # spread over a group's subcarriers
        groups = len(samples) // len(numbers)
        realizations = Realizations(
            samples=samples[:, :, columns],
            matrix=rows.codes,
            row_bits=rows.bits,
            scale=rows.scale,
            levels=drops.levels[:, :, columns],
            gain=gain[..., 0],
            variance=variance[..., 0],
            combiner=self.combiner_matrix(reception).repeat_interleave(groups, 0),
            input_power=self._input_power(snr_db).repeat_interleave(groups),
        )
        if not self._group:
            return realizations
        return realizations.only(self._some(1, among=len(samples)))  # one drop's groups are much alike

    def _receive(self, drops: Drops, snr_db: float, offset_db: float = 0.0) -> Reception:
        return receive(self.probe.uplink, self.transmission(drops, snr_db, offset_db))

    def _served(self, reception: Reception) -> Tensor:
        """Return the served UEs' symbol estimates [drops·groups, U, T]."""
        return reception.output[..., : self._users, :].flatten(0, -3)

    def _input_power(self, snr_db: float) -> Tensor:
        """Return the power [drops] of all ADCs' outputs together in the last pass, over N0."""
        converted = self.probe.adc.converter_codes()
        samples = converted.scale * as_complex(converted.codes)
        return samples.abs().square().mean(-1).sum(-1) / noise_variance_at(snr_db, self._users)

    def _samples_by_group(self) -> Tensor:
        """Return the equalizer's input [drops·groups, ports, T, 2] of the last pass."""
        codes = self.probe.quantizer.converter_codes().codes
        by_group = codes.unflatten(2, (-1, self.most_vectors))
        return by_group.movedim(2, 1).flatten(0, 1)

    def _check_codes_give(self, output: Tensor, rows: Rows, samples: Tensor) -> None:
        if rows.codes.shape[2] == samples.shape[1]:
            from_codes = rows.scale[..., None] * (as_complex(rows.codes) @ as_complex(samples))
            tolerance = 1e-4 * output.abs().max().clamp(min=1)
            if (from_codes - output).abs().max() <= tolerance:
                return
        self.probe.refuse("the codes of its modules do not give the values of their forward")


def _uniform_blocks(experiment: Experiment, users: int) -> Blocks | WidebandBlocks:
    """Return blocks without importance sampling, which the search has not seen."""
    kind = WidebandBlocks if experiment.scenario.ofdm else Blocks
    return kind(
        experiment.scenario,
        experiment.source,
        users,
        Stream.CONFIRM,
        device=torch.device("cpu"),
        environment=experiment.environment,
    )
