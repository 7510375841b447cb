"""Whole OFDM symbols, from the ADCs' codes to the decided bits.

Each symbol is another drop. The simulated slice lies in the middle of the carrier, and its pilots set the combiner and
the equalizers. The carrier's other subcarriers repeat its channel, with their own data and noise.
"""

import copy
import dataclasses
from typing import NamedTuple

import torch
from torch import Tensor

from dse.hardware import combiner
from dse.hardware.carrier import Carrier
from dse.hardware.combiner import Coefficients, CoefficientWidth
from dse.hardware.datapath import Datapath
from dse.hardware.front_end import IntegerFrontEnd, combined
from dse.hardware.vectors import Realizations, Sampler
from dse.nn import ofdm
from dse.nn.fixed_fft import input_gain
from dse.nn.front_end import FrontEnd
from dse.nn.signals import Signal
from dse.nn.uplink import Reception, overrides, receive
from dse.nn.waveforms import OFDMWaveform

_USUAL_SAMPLES = 2**18  # of all antennas and symbols: one symbol of 64 antennas and 4,096 points
_MOST_USUAL_SYMBOLS = 16
_MOST_SAMPLES = 2**24


class Symbols(NamedTuple):
    """What a design's modules make of D OFDM symbols."""

    antenna_codes: Tensor  # [D, A, M, 2]
    adc_scale: Tensor  # [D], what the code 1 stands for
    combiner: Tensor  # [D, P, A], or empty
    fft_gain: Tensor  # [D], from a port's samples to words, or empty
    thresholds: Tensor  # [D, 2^w − 1], or empty
    slice_codes: Tensor  # [D, P, S, 2], behind the quantizer
    matrix: Tensor  # [D·groups, U, P, 2]
    row_bits: Tensor  # [D·groups, U]
    scale: Tensor  # [D·groups, U]
    levels: Tensor  # [D·groups, U, G, 2], as sent


class ChainVectors(NamedTuple):
    front_end: IntegerFrontEnd
    arrays: dict[str, Tensor]  # by their names in `chain.npz`


class _Data(NamedTuple):
    """One OFDM symbol on the carrier's used subcarriers."""

    channel: Tensor  # [1, subcarriers, B′, UEs]
    signal: Tensor  # [1, subcarriers, B′, 1]
    noise: Tensor


def has_chain(sampler: Sampler, carrier: Carrier) -> bool:
    """Tell whether anything between the ADCs and the equalizer is in integers."""
    probe = sampler.probe
    return probe.combiner is not None or (probe.fft_word is not None and carrier.fits_an_integer_fft)


class ChainSampler:
    """Draws OFDM symbols of the whole carrier. Where the FFT is not in integers, they are the slice's."""

    def __init__(self, sampler: Sampler, carrier: Carrier) -> None:
        self._sampler = sampler
        self._probe = sampler.probe
        self._slice = carrier.simulated_subcarriers
        self._group = self._probe.chain.group
        self._fft_word = self._probe.fft_word if carrier.fits_an_integer_fft else None
        self._points = int(carrier.fft_size) if self._fft_word else carrier.simulated_fft_size
        self._subcarriers = round(carrier.subcarriers) if self._fft_word else self._slice

        samples_of_a_symbol = sampler.converted_ports * self._points
        self.most_symbols = _MOST_SAMPLES // samples_of_a_symbol
        self.usual_symbols = min(max(1, _USUAL_SAMPLES // samples_of_a_symbol), _MOST_USUAL_SYMBOLS)
        self._check_carrier()

    def _check_carrier(self) -> None:
        probe = self._probe
        if not self.most_symbols:
            probe.refuse(f"one OFDM symbol of {self._points} points has over {_MOST_SAMPLES:,} samples on its antennas")
        if probe.scenario.impairments.blocker_db is not None and self._subcarriers == self._points:
            probe.refuse("the subcarriers fill the carrier, which leaves no bin for the blocker")
        if overrides(probe.uplink, "convert"):
            probe.refuse("its own method `convert` has no integer rule")

    # Through the modules

    def draw(self, count: int, snr_db: float) -> Symbols:
        drawn = [self._symbol(number, snr_db) for number in self._sampler.block_numbers(count).tolist()]
        return Symbols(*(torch.cat(parts) for parts in zip(*drawn, strict=True)))

    def _symbol(self, block: int, snr_db: float) -> Symbols:
        probe = self._probe
        drops = self._sampler.drops([block])
        transmission = self._sampler.transmission(drops, snr_db)
        noise_variance = float(transmission.noise_variance)
        on_the_slice = receive(probe.uplink, transmission)
        front_end = self._on_the_carrier(on_the_slice)
        data = self._data(on_the_slice)
        front_end.convert(data.channel, data.signal, noise_variance, data.noise)

        antennas = probe.adc.converter_codes()
        slice_codes = probe.quantizer.converter_codes().codes[:, :, self._place_of_the_slice]
        rows = self._sampler.rows()
        nothing = torch.empty(0)
        gain = self._input_gain(front_end, data, noise_variance) if self._fft_word else nothing
        first_symbol = drops.levels.unflatten(2, (self._group, -1))[:, :, :, 0]
        return Symbols(
            antenna_codes=antennas.codes,
            adc_scale=antennas.scale[:, 0, 0].double(),
            combiner=self._sampler.combiner_matrix(on_the_slice),
            fft_gain=gain.double(),
            thresholds=self._thresholds(front_end, data, noise_variance, gain) if self._fft_word else nothing,
            slice_codes=slice_codes,
            matrix=rows.codes,
            row_bits=rows.bits,
            scale=rows.scale,
            levels=first_symbol,
        )

    @property
    def _place_of_the_slice(self) -> slice:
        """Among the used subcarriers."""
        start = self._subcarriers // 2 - self._slice // 2
        return slice(start, start + self._slice)

    def _on_the_carrier(self, on_the_slice: Reception) -> FrontEnd:
        """Return the slice's front end, with its combiners as they are set, for the carrier's bins."""
        channel = on_the_slice.active.channel
        antennas = channel.shape[-2]
        users = self._probe.link.users
        blocker_db = self._probe.scenario.impairments.blocker_db
        front_end = copy.copy(on_the_slice.front_end)
        front_end.waveform = dataclasses.replace(
            _waveform_of(front_end),
            fft_size=self._points,
            blocker=ofdm.blocker_power(blocker_db, users, self._subcarriers, self._points),
            unused_noise=self._noise(self._points - self._subcarriers, antennas, like=channel),
        )
        return front_end

    def _data(self, on_the_slice: Reception) -> _Data:
        active = on_the_slice.active
        antennas, heard = active.channel.shape[-2:]
        place = self._place_of_the_slice
        repeated = (torch.arange(self._subcarriers) - place.start) % self._slice
        channel = active.channel[:, repeated]

        qam = self._sampler.qam
        levels = torch.randint(qam.levels, (1, self._subcarriers, heard, 1, 2), generator=self._sampler.generator)
        signal = channel @ qam.from_levels(levels).to(channel.dtype)
        noise = self._noise(self._subcarriers, antennas, like=channel)
        signal[:, place] = active.signal[..., :1]
        noise[:, place] = active.noise[..., :1]
        return _Data(channel, signal, noise)

    def _noise(self, bins: int, antennas: int, like: Tensor) -> Tensor:
        return torch.randn((1, bins, antennas, 1), dtype=like.dtype, generator=self._sampler.generator)

    def _input_gain(self, front_end: FrontEnd, data: _Data, noise_variance: float) -> Tensor:
        """Return the words [1] for each unit of a port's samples."""
        assert self._fft_word
        channel = front_end.linear_part(data.channel)
        return input_gain(self._fft_word, _waveform_of(front_end).fft_setting(channel, noise_variance))

    def _thresholds(self, front_end: FrontEnd, data: _Data, noise_variance: float, gain: Tensor) -> Tensor:
        """Return the least word [1, 2^w − 1] of each level above the lowest, by giving the quantizer every word."""
        assert self._fft_word
        waveform = front_end.waveform
        full_scale = 2 ** (self._fft_word - 1)
        words = torch.arange(-full_scale, full_scale, dtype=gain.dtype)
        channel = front_end.linear_part(data.channel)
        bins = (words / gain).to(channel.dtype).expand(1, 1, self._sampler.last_ports, -1)
        signal = Signal(bins, channel, waveform.variance(channel, noise_variance))
        for stage in waveform.behind_the_fft(waveform.data(data.channel, data.signal, noise_variance, data.noise)):
            signal = stage.apply(signal)
        codes = self._probe.quantizer.converter_codes().codes[0, 0, :, 0].contiguous()
        if (codes.diff() < 0).any():
            self._probe.refuse("the codes behind its FFT do not rise with the words, so they have no thresholds")
        highest = 2**self._sampler.sample_bits - 1
        upper_codes = torch.arange(2 - highest, highest + 1, 2, dtype=codes.dtype)
        return torch.searchsorted(codes, upper_codes)[None] - full_scale

    # In integers

    def vectors(self, symbols: Symbols, datapath: Datapath, drawn: Realizations) -> ChainVectors:
        """Return the symbols' way through the integer model. The `drawn` realizations help to size the combiner."""
        front_end = IntegerFrontEnd(
            antennas=self._sampler.converted_ports,
            ports=self._sampler.last_ports,
            points=self._points,
            subcarriers=self._subcarriers,
            adc_bits=self._sampler.adc_bits,
            combiner=self._coefficient_width(drawn),
            fft_word=self._fft_word,
            output_bits=self._sampler.sample_bits,
        )
        arrays = {"antenna_codes": symbols.antenna_codes}
        samples = symbols.antenna_codes.long()
        sample_scale = symbols.adc_scale[:, None].expand(-1, front_end.ports)
        if front_end.combiner:
            coefficients = self._coefficients(symbols.combiner, front_end.combiner)
            samples = combined(coefficients.codes, samples)
            sample_scale = sample_scale * coefficients.scale
            arrays["combiner_codes"] = coefficients.codes.int()
            arrays["combiner_scale"] = coefficients.scale
            arrays["combiner_matrix"] = symbols.combiner
            arrays["combiner_sums"] = samples

        bins = (torch.arange(self._slice) - self._slice // 2) % self._points
        slice_codes = symbols.slice_codes
        if front_end.fft_word:
            arrays |= front_end.transform(samples, sample_scale * symbols.fft_gain[:, None], symbols.thresholds)
            slice_codes = arrays["fft_codes"][:, :, bins]
        arrays["bins"] = bins.view(-1, self._group)

        by_group = slice_codes.unflatten(2, (-1, self._group)).movedim(2, 1).flatten(0, 1)
        arrays |= datapath.equalize(by_group, symbols.matrix, symbols.row_bits, symbols.scale, symbols.levels)
        return ChainVectors(front_end, arrays)

    def _coefficient_width(self, drawn: Realizations) -> CoefficientWidth | None:
        if self._probe.combiner is None:
            return None
        bits = combiner.own_bits(self._probe.combiner)
        if bits is None:
            return combiner.sufficient_width(drawn.combiner, drawn.input_power)
        return CoefficientWidth(bits)

    def _coefficients(self, matrices: Tensor, width: CoefficientWidth) -> Coefficients:
        if width.error_db is None:
            return self._probe.combiner_codes(matrices)
        return combiner.rounded(matrices, width.bits)


def _waveform_of(front_end: FrontEnd) -> OFDMWaveform:
    assert isinstance(front_end.waveform, OFDMWaveform)
    return front_end.waveform
