"""The ADCs as a gain and added distortion (Bussgang), and what a linear equalizer makes of both."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from dse.nn._arguments import (
    MAX_BITS,
    Scalar,
    check_equalizer,
    check_matrix,
    energy,
    interpolate,
    is_infinite,
    per_matrix,
    share_batch,
    smallest_divisor,
)
from dse.nn._transforms import constant, read_on_host, without_autocast
from dse.nn._values import check_rows, nonzero, unit_scale
from dse.nn.adc import ADC, antenna_variance
from dse.nn.impairments import NO_IMPAIRMENTS, ADCImpairments
from dse.nn.quantizers import gaussian_response, optimal_step, round_through, straight_through

# The table's steps are from 2^-16 to 2^12 deviations of the input.
_LOWEST_OCTAVE = -16
_HIGHEST_OCTAVE = 12
_POINTS_PER_OCTAVE = 128


class _Bussgang(NamedTuple):
    """What a quantizer makes of a real Gaussian of unit variance: gain·input + distortion."""

    gain: Tensor
    distortion: Tensor  # its variance


@constant
def _response_table(bits: int) -> tuple[Tensor, Tensor]:
    """Return gain and distortion on a fine grid of steps. The exact sums have 2^q terms for every antenna."""
    points = (_HIGHEST_OCTAVE - _LOWEST_OCTAVE) * _POINTS_PER_OCTAVE + 1
    steps = torch.logspace(_LOWEST_OCTAVE, _HIGHEST_OCTAVE, points, base=2, dtype=torch.float64, device="cpu")
    parts = [torch.stack(gaussian_response(some_steps, bits)) for some_steps in steps.split(256)]
    gain, power = torch.cat(parts, 1)
    distortion = (power - gain.square()).relu()
    return gain, distortion


def _response(step: Tensor, bits: int) -> _Bussgang:
    """Return the response for a step in deviations of the input."""
    position = (step.log2() - _LOWEST_OCTAVE) * _POINTS_PER_OCTAVE
    return _Bussgang(*interpolate(_response_table(bits), position))


def _learned_response(step: Tensor, bits: Tensor, unit_step: Tensor) -> _Bussgang:
    """Return `_response` at the rounded bits, which get the slope between their neighbours, each at its own δ_q."""
    whole_bits = int(read_on_host(bits, "a learned q chooses the table of the ADC's distortion"))
    step = step * (unit_step.detach() / unit_step)  # the slopes below already hold the step's change with q

    def response_with(other_bits: int) -> _Bussgang:
        other_step = step.detach() * (optimal_step(other_bits) / optimal_step(whole_bits))
        return _response(other_step, other_bits)

    fewer_bits = max(whole_bits - 1, 1)
    more_bits = min(whole_bits + 1, MAX_BITS)
    coarser = response_with(fewer_bits)
    finer = response_with(more_bits)
    own = _response(step, whole_bits)

    # Its value is zero. Its gradient is the share of the way from the coarser to the finer.
    change = straight_through(torch.zeros_like(bits), bits) / (more_bits - fewer_bits)
    floor = smallest_divisor(step)
    distortion_ratio = finer.distortion.clamp(min=floor) / coarser.distortion.clamp(min=floor)
    return _Bussgang(
        gain=own.gain + (finer.gain - coarser.gain) * change,
        distortion=own.distortion * (1 + distortion_ratio.log() * change),  # it falls geometrically
    )


def _adc_response(adc: ADC, step: Tensor) -> _Bussgang:
    """Return the response for a step in deviations of the input, whether the ADC's bits are fixed or learned."""
    bits = round_through(adc.bits)
    unit_step = adc.unit_step(step)
    if isinstance(bits, Tensor) and isinstance(unit_step, Tensor):
        return _learned_response(step, bits, unit_step)
    return _response(step, int(bits))


def linearize(
    adc: nn.Module | None, channel: Tensor, noise_variance: Scalar, impairments: ADCImpairments = NO_IMPAIRMENTS
) -> Tensor:
    """Return [2, ..., B′, 1]: each converter's gain, and the variance of its noise plus distortion.

    Of the channel, only the received variance on each antenna matters.
    """
    if adc is not None and not (isinstance(adc, ADC) and type(adc).forward is ADC.forward):
        raise ValueError(f"gain and distortion are known only for dse.nn.ADC, not for {type(adc).__name__}")
    variance = antenna_variance(channel, noise_variance)
    noise = per_matrix(noise_variance, channel).expand_as(variance)
    if adc is None or is_infinite(adc.bits):
        return torch.stack([torch.ones_like(noise), noise])
    check_rows("antenna", channel.shape[-2], bits=adc.bits, loading=adc.loading)

    controlling_variance = variance if adc.per_antenna else variance.amax(-2, keepdim=True)
    step = adc.step(impairments.setting(controlling_variance))
    if impairments.adds_noise:
        noise = impairments.noise_variance(noise, step)
        variance = impairments.noise_variance(variance, step)
    deviation = nonzero(variance / 2).sqrt()  # of I or Q
    gain, distortion = _adc_response(adc, step / deviation)
    return torch.stack([gain, gain.square() * noise + variance * distortion])


def linear_response(
    channel: Tensor, matrix: Tensor, gain: Tensor, noise: Tensor, owners: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """Return each row's gain and the variance of all else [..., rows], for the converters of `linearize`.

    `owners` [..., rows] names each row's UE, if the matrix does not have one row for each in order.
    """
    coupling = matrix @ (gain * channel)
    if owners is None:
        # On a complex tensor, the default compiler can read a diagonal's gradient before it is written.
        own_parts = torch.view_as_real(coupling).diagonal(dim1=-3, dim2=-2)
        own = torch.view_as_complex(own_parts.mT)
    else:
        own = coupling.gather(-1, owners[..., None])[..., 0]
    interference = (energy(coupling).sum(-1) - energy(own)).relu()
    with without_autocast(matrix):
        passed_noise = (energy(matrix) @ noise)[..., 0]
    return own, interference + passed_noise


def equalized_response(
    estimate: Tensor, matrix: Tensor, noise_variance: Scalar, *, error_variance: Scalar = 0.0, adc: ADC | None = None
) -> tuple[Tensor, Tensor]:
    """Return the gain a and the variance of e in ŝ = a·s + e, from what a receiver knows.

    With the converters' gains G and distortion variances D, and a row vᴴ of the matrix,
    a = vᴴGĥ_u and E|e|² = Σ_j≠u |vᴴGĥ_j|² + vᴴ(G²·(N0 + U·ε) + D)v. The distortion is taken as independent
    between antennas, which fails where few UEs meet a coarse ADC at a high SNR.

    Args:
        error_variance: ε, the variance of an entry of H − Ĥ. That error is taken as uncorrelated with Ĥ, as
            an MMSE estimate's is: for least squares, give Ĥ/(1 + E0) and E0/(1 + E0).
        adc: The converters, or None for ideal ones.

    Shapes:
        estimate [..., B′, U], matrix Vᴴ [..., U, B′], N0 and ε [...] or numbers -> a complex and a real [..., U, 1].

    Example:
        >>> one = torch.ones(1, 1, dtype=torch.cfloat)
        >>> equalized_response(one, one, 1.0, adc=ADC(1))
        (tensor([[0.6366+0.j]]), tensor([[0.8680]]))
    """
    check_equalizer("estimate", estimate, matrix)
    estimate = share_batch(estimate, matrix.shape[:-2])
    # To the converters and the equalizer, the unknown part of the channel is more noise.
    unknown = estimate.shape[-1] * per_matrix(error_variance, estimate, "error_variance")
    noise = (per_matrix(noise_variance, estimate, "noise_variance") + unknown)[..., 0, 0]
    estimate = share_batch(estimate, noise.shape)
    converters = linearize(adc, estimate, noise)
    gain, variance = linear_response(estimate, matrix, converters[0], converters[1])
    return gain[..., None], variance[..., None]


def fitted_response(estimates: Tensor, sent: Tensor) -> tuple[Tensor, Tensor]:
    """Return the gain a and the variance of e in ŝ = a·s + e, fitted to known symbols. Any receiver will do.

    a = Σ ŝ·s* / Σ |s|² and E|e|² = Σ |ŝ − a·s|² / (T − 1). In float32 a variance below 1e-38 underflows.

    Shapes:
        estimates and sent [..., U, T], T > 1 -> a complex and a real [..., U, 1].

    Example:
        >>> fitted_response(torch.tensor([[3j, -1j]]), torch.tensor([[1 + 0j, -1]]))
        (tensor([[0.+2.j]]), tensor([[2.]]))
    """
    check_matrix("estimates", estimates, "users, time")
    if estimates.shape[-1] < 2 or sent.shape[-1] != estimates.shape[-1]:
        raise ValueError(f"a fit needs T > 1 estimates and symbols, got {list(estimates.shape)} and {list(sent.shape)}")
    scale = unit_scale(sent.detach().abs().amax(-1, keepdim=True))  # so that no square overflows
    scaled = sent * scale
    correlation = (estimates * scaled.conj()).sum(-1, keepdim=True)
    gain = correlation / energy(scaled).sum(-1, keepdim=True) * scale
    residual_energy = energy(estimates - gain * sent).sum(-1, keepdim=True)
    return gain, residual_energy / (sent.shape[-1] - 1)
