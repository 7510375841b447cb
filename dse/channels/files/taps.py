"""What a sample of values [UE, tap, antenna] says about an impulse response."""

import numpy as np

from dse.channels.files.lines import power_shares
from dse.channels.files.spectrum import Spectrum, filler_bins
from dse.channels.files.stored import Array

_FEWEST_TAPS = 4
_FEWEST_TO_WRAP = 8


def looks_like_taps(values: Array) -> bool:
    """Whether the power gathers at a few places of the axis. That of subcarriers gathers in their DFT instead."""
    if not len(values) or values.shape[1] < _FEWEST_TAPS:
        return False
    values = np.where(filler_bins(values)[:, None], 0, values)
    values = values[values.any(axis=(1, 2))]
    if np.median(_places_filled(values) / _places_filled(np.fft.fft(values, axis=1))) > 0.6:
        return False
    # A spike on a level band, such as a radio's leakage at DC, gathers the power too.
    spectrum = Spectrum(values)
    median, upper_quartile = np.quantile(spectrum.levels, (0.5, 0.75))
    return not (spectrum.is_smooth and upper_quartile < 1.5 * median)


def rises_at_the_end(taps: Array) -> bool:
    """Whether the power falls after the first taps and rises in the last, as where early taps have wrapped around."""
    length = taps.shape[1]
    if not len(taps) or length < _FEWEST_TO_WRAP:
        return False
    width = length // _FEWEST_TO_WRAP
    stretches = np.convolve(power_shares(taps).mean(axis=0), np.ones(width), mode="valid")
    rounding = 1e-9
    return bool(min(stretches[0], stretches[-1]) > 2 * stretches.min() + rounding)


def is_shorter_on_a_circle(taps: Array) -> bool:
    """Whether some UE's delay spread halves if its last taps are taken to come before its first."""
    shares = power_shares(taps)
    on_a_line = _variance(np.arange(taps.shape[1]), shares)
    on_a_circle = _variance(lags_on_a_circle(taps), shares)
    return bool((on_a_line > 4 * on_a_circle + 1e-6).any())


def lags_on_a_circle(taps: Array) -> Array:
    """Return each tap's lag [UE, tap] from the UE's mean lag, the shorter way round.

    The mean is taken from the taps' response, so that they get the timing which that response would get.
    """
    length = taps.shape[1]
    response = np.fft.fftshift(np.fft.fft(taps, axis=1), axes=1)
    mean_step = (response[:, 1:] * response[:, :-1].conj()).sum(axis=(1, 2))
    mean_lags = -np.angle(mean_step) * length / (2 * np.pi)
    lags = np.arange(length) - mean_lags[:, None]
    return np.asarray(lags - length * np.round(lags / length))


def _places_filled(values: Array) -> Array:
    """For each UE, the number of equally strong places that would gather its power as much."""
    return np.asarray(1 / (power_shares(values) ** 2).sum(axis=1))


def _variance(lags: Array, shares: Array) -> Array:
    mean = (shares * lags).sum(axis=1, keepdims=True)
    return np.asarray((shares * (lags - mean) ** 2).sum(axis=1))
