"""From paths with delays to the subcarriers of OFDM."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from dse.nn._arguments import energy

PathSum = Callable[[Tensor, Tensor, int], Tensor]
_MAX_ENTRIES = 2**22  # of the phasors that are held at a time


def phasors(turns: Tensor) -> Tensor:
    angle = 2 * math.pi * turns
    return torch.complex(angle.cos(), angle.sin())


def _bins(subcarriers: int, like: Tensor) -> Tensor:
    return torch.arange(subcarriers, dtype=like.real.dtype, device=like.device) - subcarriers // 2


def sum_of_paths(gains: Tensor, slopes: Tensor, subcarriers: int) -> Tensor:
    """Return [UE, subcarriers, antennas] for paths [UE, path, antenna] that turn by `slopes` from bin to bin."""
    # A bin is a coarse step plus a fine one. That takes 2√S phasors for each path, and makes the sum a matrix product.
    width = math.isqrt(subcarriers - 1) + 1
    coarse = _bins(subcarriers, slopes)[::width, None]
    fine = _bins(width, slopes) + width // 2
    rows = max(1, _MAX_ENTRIES // (gains.shape[1] * gains.shape[2] * width))
    parts = [
        (some[..., None, :] * phasors(coarse * slope[..., None, :])) @ phasors(slope[..., None] * fine)
        for some, slope in zip(gains.mT.split(rows), slopes.mT.split(rows), strict=True)
    ]
    return torch.cat(parts).flatten(2)[..., :subcarriers].mT


def frequency_response(
    gains: Tensor, delays_s: Tensor, subcarriers: int, spacing_hz: float, add_up: PathSum | None = None
) -> Tensor:
    """Return [UE, subcarriers, antennas] for paths [UE, path, antenna]. Delays may leave out axes by a length of one.

    Each UE's delays count from their power-weighted mean, as they do behind a timing advance.
    """
    size = torch.view_as_real(gains).abs().amax((1, 2, 3))[:, None, None].clamp(min=1e-30)  # raw gains underflow
    power = energy(gains / size)
    mean = (power * delays_s).sum((1, 2), keepdim=True) / power.sum((1, 2), keepdim=True).clamp(min=1e-30)
    return (add_up or sum_of_paths)(gains, (mean - delays_s) * spacing_hz, subcarriers)


def tap_response(taps: Tensor, subcarriers: int, fft_size: int) -> Tensor:
    """The same for taps [UE, tap, antenna] that are one sample of the FFT apart."""
    delays = torch.arange(taps.shape[1], dtype=taps.real.dtype, device=taps.device)[None, :, None]
    return frequency_response(taps, delays, subcarriers, 1 / fft_size)


def centred(response: Tensor, subcarriers: int) -> Tensor:
    """Return the middle of a stored response [UE, subcarriers, antennas], without each UE's mean delay."""
    first = response.shape[1] // 2 - subcarriers // 2
    turn = (response[:, 1:] * response[:, :-1].conj()).sum((1, 2)).angle() / (2 * math.pi)
    return response[:, first : first + subcarriers] * phasors(-turn[:, None] * _bins(subcarriers, response))[..., None]
