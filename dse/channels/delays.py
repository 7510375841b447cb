"""From paths with delays to the subcarriers of OFDM."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from dse.nn._arguments import energy

PathSum = Callable[[Tensor, Tensor, int], Tensor]  # with the signature of `sum_of_paths`
LONGEST_PREFIX = 0.25  # of a symbol: the extended cyclic prefix of LTE and NR, and the long one of Wi-Fi
_MAX_ENTRIES = 2**22  # of the phasors that are held at a time


def phasors(turns: Tensor) -> Tensor:
    """Return exp(j2π · turns)."""
    angle = 2 * math.pi * turns
    return torch.complex(angle.cos(), angle.sin())


def _bins(subcarriers: int, like: Tensor) -> Tensor:
    """The subcarriers' numbers, from −⌊S/2⌋ up."""
    return torch.arange(subcarriers, dtype=like.real.dtype, device=like.device) - subcarriers // 2


def sum_of_paths(gains: Tensor, slopes: Tensor, subcarriers: int) -> Tensor:
    """Return [UE, subcarriers, antennas] for paths [UE, path, antenna] that turn by `slopes` from bin to bin."""
    # A bin is a coarse step plus a fine one. That takes 2√S phasors for each path, and makes the sum a matrix product.
    width = math.isqrt(subcarriers - 1) + 1
    coarse = _bins(subcarriers, slopes)[::width, None]
    fine = _bins(width, slopes) + width // 2
    _, paths, antennas = gains.shape
    ues_at_a_time = max(1, _MAX_ENTRIES // (paths * antennas * width))
    parts = []
    for some_gains, some_slopes in zip(gains.mT.split(ues_at_a_time), slopes.mT.split(ues_at_a_time), strict=True):
        at_coarse_steps = some_gains[..., None, :] * phasors(coarse * some_slopes[..., None, :])
        fine_turns = phasors(some_slopes[..., None] * fine)
        parts.append(at_coarse_steps @ fine_turns)  # [UE, antenna, coarse, fine]
    by_bin = torch.cat(parts).flatten(2)
    return by_bin[..., :subcarriers].mT


def path_slopes(gains: Tensor, delays_s: Tensor, spacing_hz: float) -> Tensor:
    """Return by how much paths [UE, path, antenna] turn from bin to bin. Delays may leave out axes by a length of one.

    Each UE's delays count from their power-weighted mean, as they do behind a timing advance.
    """
    largest = torch.view_as_real(gains).abs().amax((1, 2, 3)).clamp(min=1e-30)
    power = energy(gains / largest[:, None, None])  # the squares of raw gains underflow
    total_power = power.sum((1, 2), keepdim=True).clamp(min=1e-30)
    mean_s = (power * delays_s).sum((1, 2), keepdim=True) / total_power
    return (mean_s - delays_s) * spacing_hz


def tap_slopes(taps: Tensor, taps_per_symbol: float) -> Tensor:
    """The same for taps [UE, tap, antenna]. `taps_per_symbol` is the FFT's size if they are one sample apart."""
    lags = torch.arange(taps.shape[1], dtype=taps.real.dtype, device=taps.device)
    return path_slopes(taps, lags[None, :, None], 1 / taps_per_symbol)


def frequency_response(
    gains: Tensor, delays_s: Tensor, subcarriers: int, spacing_hz: float, add_up: PathSum | None = None
) -> Tensor:
    """Return [UE, subcarriers, antennas] for the paths that `path_slopes` takes."""
    add_up = add_up or sum_of_paths
    return add_up(gains, path_slopes(gains, delays_s, spacing_hz), subcarriers)


def tap_response(taps: Tensor, subcarriers: int, taps_per_symbol: float) -> Tensor:
    """The same for the taps that `tap_slopes` takes."""
    return sum_of_paths(taps, tap_slopes(taps, taps_per_symbol), subcarriers)


def middle_bins(bins: int, subcarriers: int) -> slice:
    """Return the subcarriers around DC, among bins that run from the lowest frequency up."""
    first = bins // 2 - subcarriers // 2
    return slice(first, first + subcarriers)


def without_mean_delay(response: Tensor, used: slice, occupied: slice) -> Tensor:
    """Return the `used` bins of a response [UE, bin, antenna], less the delay that each UE has on the `occupied`."""
    steps = response[:, 1:] * response[:, :-1].conj()
    steps[:, : occupied.start] = 0
    steps[:, occupied.stop - 1 :] = 0
    turns_per_bin = steps.sum((1, 2)).angle() / (2 * math.pi)
    bins = _bins(used.stop - used.start, response)
    return response[:, used] * phasors(-turns_per_bin[:, None] * bins)[..., None]
