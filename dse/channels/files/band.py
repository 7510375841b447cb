"""For OFDM: from a file's paths, taps or subcarriers to the subcarriers that are simulated.

Each kind of band takes stored values [UE, along its axis, antenna]. `respond` returns [UE, subcarrier, antenna] for
the UEs with the given numbers, and `at_the_carrier` returns [UE, antenna]. `on_carrier` returns all that windows
are cut from: paths on the scenario's bins, and taps or subcarriers on the band that they hold.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from dse.channels.carrier import PathCarrier, StoredCarrier, around_dc
from dse.channels.delays import (
    LONGEST_PREFIX,
    frequency_response,
    middle_bins,
    path_slopes,
    sum_of_paths,
    tap_slopes,
    without_mean_delay,
)
from dse.channels.files.axes import PATHS, TAPS
from dse.channels.files.layout import Layout
from dse.channels.files.lines import Lines, power_shares, sample_lines
from dse.channels.files.options import ReadingOptions
from dse.channels.files.path_delays import find_delays
from dse.channels.files.paths import is_named_as_delays, is_unnamed
from dse.channels.files.remarks import WARNING
from dse.channels.files.spectrum import Spectrum
from dse.channels.files.stored import Array
from dse.channels.files.taps import is_shorter_on_a_circle, lags_on_a_circle, rises_at_the_end
from dse.channels.files.vectors import Vectors
from dse.errors import InputError
from dse.scenario.carrier import OFDMSettings

# The share of a UE's power that may miss the cyclic prefix. The tails of a sinc alone put up to 3% of taps there.
_LATE_PATHS = 0.01
_LATE_TAPS = 0.05
_EDGE_LEVEL = 0.1  # of the slice's mean power. Where a band's outer bins are weaker, a filter has cut it off.
_MOST_PROBES = 512  # frequencies at which the band of taps is looked at


@dataclass(frozen=True, eq=False)
class FlatPaths:
    """Paths that are kept apart only because the UEs move. They need no delays."""

    remarks: list[str]

    def respond(self, gains: Tensor, ues: Array) -> Tensor:
        return gains.sum(1, keepdim=True)

    def on_carrier(self, gains: Tensor, ues: Array, bins: range) -> PathCarrier:
        return PathCarrier(gains, gains.real.new_zeros(1, gains.shape[1], 1), bins)

    def at_the_carrier(self, gains: Array) -> Array:
        return np.asarray(gains.sum(axis=1))


@dataclass(frozen=True, eq=False)
class PathBand:
    ofdm: OFDMSettings
    remarks: list[str]
    delays_s: Array  # [UE, path, antenna], with a length of one where all share them

    def respond(self, gains: Tensor, ues: Array) -> Tensor:
        return frequency_response(gains, self._delays_of(ues), self.ofdm.subcarriers, self.ofdm.spacing_hz)

    def on_carrier(self, gains: Tensor, ues: Array, bins: range) -> PathCarrier:
        return PathCarrier(gains, path_slopes(gains, self._delays_of(ues), self.ofdm.spacing_hz), bins)

    def _delays_of(self, ues: Array) -> Tensor:
        return torch.from_numpy(self.delays_s[ues % len(self.delays_s)])

    def at_the_carrier(self, gains: Array) -> Array:
        return np.asarray(gains.sum(axis=1))


@dataclass(frozen=True, eq=False)
class TapBand:
    ofdm: OFDMSettings
    remarks: list[str]
    taps_per_symbol: float
    wraps_around: bool
    held: range  # the carrier's bins, counted from DC

    def respond(self, taps: Tensor, ues: Array) -> Tensor:
        return sum_of_paths(taps, self._slopes(taps), self.ofdm.subcarriers)

    def on_carrier(self, taps: Tensor, ues: Array, bins: range) -> PathCarrier:
        return PathCarrier(taps, self._slopes(taps), self.held)

    def _slopes(self, taps: Tensor) -> Tensor:
        if not self.wraps_around:
            return tap_slopes(taps, self.taps_per_symbol)
        lags = torch.from_numpy(lags_on_a_circle(taps.numpy()))
        return -lags[..., None] / self.taps_per_symbol

    def at_the_carrier(self, taps: Array) -> Array:
        return np.asarray(taps.sum(axis=1))


@dataclass(frozen=True, eq=False)
class SubcarrierBand:
    remarks: list[str]
    in_fft_order: bool
    # These count from the lowest frequency.
    used: slice
    occupied: slice  # the bins that hold the channel, and so set its timing
    carrier: int
    held: range  # the bins that a window may lie on

    def respond(self, response: Tensor, ues: Array) -> Tensor:
        return self._timed(response, self.used)

    def on_carrier(self, response: Tensor, ues: Array, bins: range) -> StoredCarrier:
        return StoredCarrier(self._timed(response, slice(self.held.start, self.held.stop)))

    def _timed(self, response: Tensor, bins: slice) -> Tensor:
        if self.in_fft_order:
            response = torch.fft.fftshift(response, dim=1)
        return without_mean_delay(response, bins, self.occupied)

    def at_the_carrier(self, response: Array) -> Array:
        if self.in_fft_order:
            response = np.fft.fftshift(response, axes=1)
        return response[:, self.carrier]


Band = FlatPaths | PathBand | TapBand | SubcarrierBand


def open_band(layout: Layout, vectors: Vectors, options: ReadingOptions) -> Band | None:
    """Return None where one subcarrier is all that is needed."""
    axis = layout.band_axis
    ofdm = options.ofdm
    if axis is None:
        return None
    if ofdm is None or not options.is_wideband:
        return FlatPaths([f"The {layout.clues.shape[axis]} paths are summed, each with its own Doppler shift."])
    lines = sample_lines(layout.array, layout.reading, axis)
    kind = layout.reading[axis].name
    if kind == PATHS:
        return _path_band(lines, layout, axis, vectors, ofdm)
    if kind == TAPS:
        return _tap_band(lines.values, ofdm, options)
    return _subcarrier_band(lines.values, ofdm, options)


def _path_band(lines: Lines, layout: Layout, axis: int, vectors: Vectors, ofdm: OFDMSettings) -> PathBand:
    name, delays_s = find_delays(layout, axis, vectors)
    remarks = [f"The {delays_s.shape[1]} paths have the delays in '{name}'."]
    if not (is_named_as_delays(name) or is_unnamed(name)):
        remarks.append(f"{WARNING}only its shape suggests that '{name}' holds the delays. If so, call it 'delays'.")
    sampled_s = delays_s[lines.ues % len(delays_s), :, 0]
    remarks += _remarks_on_prefix(lines.values, sampled_s, ofdm, _LATE_PATHS)
    return PathBand(ofdm, remarks, delays_s)


def _tap_band(taps: Array, ofdm: OFDMSettings, options: ReadingOptions) -> TapBand:
    length = taps.shape[1]
    taps_per_symbol = _taps_per_symbol(ofdm, options.tap_rate_hz)
    interval_s = 1 / (taps_per_symbol * ofdm.spacing_hz)
    if options.tap_rate_hz is None:
        remarks = [
            f"The {length} taps are taken to be {1e9 * interval_s:.4g} ns apart, one sample of the FFT. "
            "channel.tap_rate_hz gives another rate."
        ]
    else:
        remarks = [f"The {length} taps are {1e9 * interval_s:.4g} ns apart."]

    wraps_around = options.band_order == "fft"
    if options.band_order is None:
        if math.isclose(length, taps_per_symbol):
            # No subcarrier tells a delay from one that is a symbol earlier, so this only decides the UE's timing.
            wraps_around = rises_at_the_end(taps) or is_shorter_on_a_circle(taps)
        elif rises_at_the_end(taps):
            remarks.append(
                f"{WARNING}the last taps are strong, and are read as late ones. If the taps are the inverse FFT of a "
                f"response, they wrap around: set channel.band_order = 'fft', and channel.tap_rate_hz to {length} "
                "times the spacing of that response. Otherwise set channel.band_order = 'ascending'."
            )
    if wraps_around:
        remarks.append("They wrap around, as those of an inverse FFT do: the last ones come before the first.")

    lags = lags_on_a_circle(taps) if wraps_around else np.tile(np.arange(length), (len(taps), 1))
    remarks += _remarks_on_prefix(taps, lags * interval_s, ofdm, _LATE_TAPS)
    held = around_dc(ofdm.subcarriers)
    if ofdm.carrier_occupancy:
        held = _band_of_taps(taps, lags, taps_per_symbol, ofdm.subcarriers)
    return TapBand(ofdm, remarks, taps_per_symbol, wraps_around, held)


def _band_of_taps(taps: Array, lags: Array, taps_per_symbol: float, subcarriers: int) -> range:
    """Return the bins that the taps' rate spans, without guard bins. `lags` are [UE, tap]."""
    spanned = around_dc(max(subcarriers, math.floor(taps_per_symbol + 1e-6)))
    if not len(taps):
        return spanned
    step = math.ceil(len(spanned) / _MOST_PROBES)
    probes = step * np.array(around_dc(len(spanned) // step))
    slopes = torch.from_numpy(-step * lags[..., None] / taps_per_symbol)
    responses = sum_of_paths(torch.from_numpy(taps.astype(np.complex128)), slopes, len(probes))
    held = _without_weak_edges(probes, power_shares(responses.numpy()).mean(axis=0), around_dc(subcarriers))
    start = spanned.start if held.start <= probes[0] else held.start
    stop = spanned.stop if held.stop > probes[-1] else held.stop
    return range(start, stop)


def _without_weak_edges(bins: Array, levels: Array, used: range) -> range:
    """Return the bins from the first strong one to the last, and at least those that the slice has used."""
    is_used = (bins >= used.start) & (bins < used.stop)
    strong = bins[levels >= _EDGE_LEVEL * levels[is_used].mean()]
    return range(min(int(strong[0]), used.start), max(int(strong[-1]) + 1, used.stop))


def _taps_per_symbol(ofdm: OFDMSettings, tap_rate_hz: float | None) -> float:
    if tap_rate_hz is None:
        return ofdm.fft_size
    band_hz = ofdm.subcarriers * ofdm.spacing_hz
    if tap_rate_hz < band_hz * (1 - 1e-9):
        raise InputError(
            f"taps at channel.tap_rate_hz = {tap_rate_hz:g} do not describe the {band_hz:g} Hz that "
            f"{ofdm.subcarriers} subcarriers take. Check that the rate is in Hz, or use fewer subcarriers."
        )
    return tap_rate_hz / ofdm.spacing_hz


def _subcarrier_band(responses: Array, ofdm: OFDMSettings, options: ReadingOptions) -> SubcarrierBand:
    length = responses.shape[1]
    if length < ofdm.subcarriers:
        raise InputError(f"it has too few subcarriers: {length}, where ofdm.subcarriers is {ofdm.subcarriers}.")
    in_fft_order = options.band_order == "fft"
    used = middle_bins(length, ofdm.subcarriers)
    order = "with DC first" if in_fft_order else "from the lowest frequency up"
    remark = f"The {length} subcarriers are taken to be {ofdm.spacing_hz:g} Hz apart, {order}."
    if not ofdm.carrier_occupancy:
        remark += f" The {ofdm.subcarriers} in the middle of the band are used."
    remarks = [remark]
    if not len(responses):
        return SubcarrierBand(remarks, in_fft_order, used, slice(0, length), carrier=length // 2, held=range(length))

    spectrum = Spectrum(np.fft.fftshift(responses, axes=1) if in_fft_order else responses)
    if sign := spectrum.sign_of_fft_order():
        if options.band_order is None:
            raise InputError(
                f"its subcarriers seem to be in FFT order, with DC first: {sign}. If so, set channel.band_order = "
                "'fft'. If they run from the lowest frequency up, set it to 'ascending'."
            )
        remarks.append(f"{WARNING}check channel.band_order. With the subcarriers read {order}, {sign}.")
    if empty := np.count_nonzero(~spectrum.has_signal[used]):
        remarks.append(
            f"{WARNING}no signal is on {empty} of the {ofdm.subcarriers} subcarriers that are used, and data sent "
            "there is lost. Lower ofdm.subcarriers to leave out guard bins, and fill a null at DC from its neighbours."
        )
    carrier = spectrum.nearest_with_signal(length // 2)
    occupied = spectrum.extent(used)
    held = range(length)[used]
    if ofdm.carrier_occupancy:
        held = _without_weak_edges(np.arange(length)[occupied], spectrum.levels[occupied], held)
    return SubcarrierBand(remarks, in_fft_order, used, occupied, carrier, held)


def _remarks_on_prefix(values: Array, delays_s: Array, ofdm: OFDMSettings, allowed_share: float) -> list[str]:
    """Warn of UEs whose power is spread over more than the longest cyclic prefix. `delays_s` are [UE, path]."""
    prefix_s = LONGEST_PREFIX / ofdm.spacing_hz
    missed = np.zeros(len(values))
    for ue, shares in enumerate(power_shares(values)):
        missed[ue] = _share_outside(shares, delays_s[ue], prefix_s)
    late_ues = np.count_nonzero(missed > allowed_share)
    if not late_ues:
        return []
    return [
        f"{WARNING}no cyclic prefix could hold the delays of {late_ues} of the {len(missed)} UEs that were checked: up "
        f"to {missed.max():.0%} of a UE's power falls outside a quarter of a symbol, {1e6 * prefix_s:.3g} µs. The "
        "interference that this causes is not simulated. Check the delays and ofdm.spacing_hz, and set taps that "
        "hold only noise to zero."
    ]


def _share_outside(shares: Array, delays_s: Array, window_s: float) -> float:
    """The share of a UE's power that even the best placed window misses."""
    order = np.argsort(delays_s)
    starts_s = delays_s[order]
    before = np.append(0, np.cumsum(shares[order]))
    ends = np.searchsorted(starts_s, starts_s + window_s * (1 + 1e-9), side="right")
    return float(1 - (before[ends] - before[:-1]).max())
