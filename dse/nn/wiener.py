"""Untrained estimation of a channel as one near-field path plus scattered power."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import softplus

from dse.nn._arguments import Scalar, check_matrix, energy, per_matrix, smallest_divisor
from dse.nn._values import nonzero
from dse.nn.operations import COMPLEX_PRODUCT, REAL_TIMES_COMPLEX, SQUARED_MAGNITUDE, fft_macs

ENVELOPE_TERMS = 4
# A UE at 70 m on broadside sweeps this many beams across 256 antennas at 60 GHz.
_SWEEP_BEAMS = 1.2
_SWEEP_ANTENNAS = 256


def beam_count(antennas: int) -> int:
    """Return the length of an FFT that oversamples the beams at least twice."""
    if antennas < 1:
        raise ValueError(f"there must be at least one antenna, got {antennas}")
    return 2 << (antennas - 1).bit_length()


def _phasor(angle: Tensor) -> Tensor:
    return torch.complex(angle.cos(), angle.sin())  # several times faster than `torch.polar`


def positions(like: Tensor) -> Tensor:
    """Return each antenna's distance [B′] from the array's centre, in spacings, for rows [..., B′]."""
    antennas = like.shape[-1]
    return torch.arange(antennas, dtype=like.real.dtype, device=like.device) - (antennas - 1) / 2


def focus(rows: Tensor) -> Tensor:
    """Return the chirp [B′] that flattens the wavefront of a UE at a typical distance, for rows [..., B′]."""
    aperture = max(rows.shape[-1], _SWEEP_ANTENNAS)
    return _phasor(math.pi * _SWEEP_BEAMS * (positions(rows) / aperture).square())


def orthonormal_polynomials(position: Tensor) -> Tensor:
    """Return Gram's polynomials [terms, B′]. Those of degree B′ or more are zero."""
    count = len(position)
    zero = torch.zeros_like(position)
    polynomials = [torch.full_like(position, count**-0.5)]
    previous = zero
    previous_norm = 0.0
    for degree in range(1, ENVELOPE_TERMS):
        if degree >= count:
            polynomials.append(zero)
            continue
        current = polynomials[-1]
        norm = degree / 2 * math.sqrt((count**2 - degree**2) / (4 * degree**2 - 1))
        polynomials.append((position * current - previous_norm * previous) / norm)
        previous = current
        previous_norm = norm
    return torch.stack(polynomials)


class StrongestPath(NamedTuple):
    """The least-squares fit e^(jωb)·Σ_i c_i·p_i(b) to a row over the antennas b.

    ω is the peak of the spectrum. The orthonormal polynomials p_i, up to a cubic, absorb what is left
    of the path's direction and curvature. Each c_i has the noise variance of one antenna.
    """

    beam: Tensor  # [..., 1], the index of the peak
    coefficients: Tensor  # [..., terms]
    wave: Tensor  # [..., B′]
    polynomials: Tensor  # [terms, B′]

    @classmethod
    def fit(cls, rows: Tensor, power: Tensor) -> "StrongestPath":
        """Fit rows [..., B′], given the squared magnitudes [..., N] of their zero-padded FFT."""
        beams = power.shape[-1]
        position = positions(rows)
        beam = power.max(-1, keepdim=True).indices
        neighbours = (beam + torch.arange(-1, 2, device=rows.device)) % beams
        magnitudes = power.gather(-1, neighbours).clamp(min=smallest_divisor(power)).sqrt()
        left, peak, right = magnitudes.split(1, -1)
        # The vertex of a parabola. The small term keeps it at the peak where the spectrum is flat.
        offset = (right - left) / (2 * ((peak - left) + (peak - right) + 1e-4 * peak))
        wave = _phasor((beam + offset) * (2 * math.pi / beams * position))
        polynomials = orthonormal_polynomials(position).to(rows.dtype)
        coefficients = (rows * wave.conj()) @ polynomials.mT
        return cls(beam, coefficients, wave, polynomials)

    def shrunk(self, gains: Tensor) -> Tensor:
        """Return the path [..., B′], with each coefficient scaled by its gain [..., terms]."""
        return (self.coefficients * gains) @ self.polynomials * self.wave


def shared_macs(antennas: int, beams: int) -> int:
    """Return the MACs of taking a path out of one UE's estimate and filtering the rest, without choosing gains."""
    scale_and_focus = 2 * (REAL_TIMES_COMPLEX + COMPLEX_PRODUCT) * antennas
    wave = 3 * antennas + 8  # an angle, its cosine and its sine; the parabola
    fit_and_rebuild = 2 * (COMPLEX_PRODUCT + ENVELOPE_TERMS * REAL_TIMES_COMPLEX) * antennas
    coefficients = (SQUARED_MAGNITUDE + REAL_TIMES_COMPLEX) * ENVELOPE_TERMS
    spectra = 3 * fft_macs(beams) + (2 * SQUARED_MAGNITUDE + REAL_TIMES_COMPLEX) * beams
    return scale_and_focus + wave + fit_and_rebuild + coefficients + spectra


class WienerEstimator(nn.Module):
    """Fit the strongest path, and Wiener-filter the rest by its own smoothed spectrum. Nothing is trained.

    For each UE, in units of the noise:

    1. The `StrongestPath` is taken out, each coefficient c shrunk to c·max(0, 1 − θ/|c|²).
    2. The power of the rest, on oversampled beams, is smoothed over few beams and over many. The signal
       power p is a geometric mean of what the two have above the noise.
    3. Each beam keeps p/(1 + p), and the path is put back.

    Shapes:
        estimate [..., B′, U] complex, error variance E0 [...] or a number -> [..., B′, U].

    Example:
        >>> noise = torch.randn(256, 1, dtype=torch.cfloat, generator=torch.Generator().manual_seed(0))
        >>> bool((WienerEstimator()(1 + noise, 1.0) - 1).norm() < noise.norm() / 5)
        True
    """

    # Chosen by a coarse search on the built-in LoS and non-LoS channels. Powers are relative to the noise.
    _THRESHOLDS = (1.0, 3.0, 1.5, 2.5)
    _DETECTION = 10.0  # a weaker peak is more likely noise than a path
    _NARROW_BEAMS = 1.5
    _WIDE_BEAMS = 10.0
    _NARROW_SHARE = 0.35
    _MARGIN = 1.2
    _SOFTNESS = 0.1

    def forward(self, estimate: Tensor, error_variance: Scalar) -> Tensor:
        check_matrix("estimate", estimate, "antennas, users")
        rows = estimate.mT.contiguous()
        antennas = estimate.shape[-2]
        beams = beam_count(antennas)
        chirp = focus(rows)
        # Noise below the rounding error would only overflow the powers.
        least = 1e-12 * energy(rows).mean(-1, keepdim=True)
        deviation = nonzero(torch.maximum(per_matrix(error_variance, rows), least)).sqrt()
        rows = rows * chirp * deviation.reciprocal()

        path = self._path(rows, beams)
        rest = torch.fft.fft(rows - path, beams)
        gains = self._gains(energy(rest) / antennas, antennas)
        scattered = torch.fft.ifft(rest * gains)[..., :antennas]
        return ((path + scattered) * chirp.conj() * deviation).mT

    def _path(self, rows: Tensor, beams: int) -> Tensor:
        """Return the shrunk strongest path [..., B′] of rows in units of the noise."""
        strongest = StrongestPath.fit(rows, energy(torch.fft.fft(rows, beams)))
        strength = energy(strongest.coefficients)
        thresholds = torch.tensor(self._THRESHOLDS, dtype=strength.dtype, device=strength.device)
        detected = torch.sigmoid((strength[..., :1] - self._DETECTION) / 2)
        kept = 1 - thresholds / torch.maximum(strength, thresholds)
        return strongest.shrunk(detected * kept)

    def _gains(self, power: Tensor, antennas: int) -> Tensor:
        """Return each beam's Wiener gain p/(1 + p), which is the sigmoid of ln p."""
        correlation = torch.fft.rfft(power)
        lag = torch.arange(correlation.shape[-1], dtype=power.dtype, device=power.device) / antennas
        narrow = self._log_signal_power(correlation, lag, self._NARROW_BEAMS)
        wide = self._log_signal_power(correlation, lag, self._WIDE_BEAMS)
        return torch.sigmoid(torch.lerp(wide, narrow, self._NARROW_SHARE))

    def _log_signal_power(self, correlation: Tensor, lag: Tensor, width: float) -> Tensor:
        """Return the logarithm of what the power has above the noise, after smoothing it over `width` beams."""
        # The clamp keeps denormal numbers, which are slow, out of the Gaussian window.
        window = torch.exp(-2 * (math.pi * width * lag).square().clamp(max=20))
        smoothed = torch.fft.irfft(correlation * window)
        return softplus(smoothed - self._MARGIN, 1 / self._SOFTNESS).log()

    def macs(self, antennas: int) -> int:
        """Return the real multiply-accumulates for one UE, by the rules of `dse.nn.operations`."""
        beams = beam_count(antennas)
        smoothing = 3 * fft_macs(beams) // 2 + 2 * REAL_TIMES_COMPLEX * (beams // 2 + 1)  # real FFTs cost half
        gains = 7 * beams + 2 * ENVELOPE_TERMS + 2
        return shared_macs(antennas, beams) + smoothing + gains
