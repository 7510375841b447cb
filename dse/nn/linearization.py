"""The ADCs as a gain and added distortion (Bussgang), and what a linear equalizer makes of both."""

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

_LOG_STEPS = (-16, 12)
_POINTS_PER_OCTAVE = 128


@constant
def _response_table(bits: int) -> tuple[Tensor, Tensor]:
    """Gain and distortion on a fine grid of steps. The exact sums have 2^q terms for every antenna."""
    octaves = _LOG_STEPS[1] - _LOG_STEPS[0]
    steps = torch.logspace(*_LOG_STEPS, octaves * _POINTS_PER_OCTAVE + 1, base=2, dtype=torch.float64, device="cpu")
    gain, power = torch.cat([torch.stack(gaussian_response(part, bits)) for part in steps.split(256)], 1)
    return gain, (power - gain.square()).relu()


def _response(step: Tensor, bits: int) -> tuple[Tensor, Tensor]:
    """Return the gain and the distortion's variance for a unit real Gaussian."""
    gain, distortion = interpolate(_response_table(bits), (step.log2() - _LOG_STEPS[0]) * _POINTS_PER_OCTAVE)
    return gain, distortion


def _learned_response(step: Tensor, bits: Tensor, unit_step: Tensor) -> tuple[Tensor, Tensor]:
    """`_response` at the rounded bits, which get the slope between their neighbours, each at its own δ_q."""
    here = int(read_on_host(bits, "a learned q chooses the table of the ADC's distortion"))
    step = step * (unit_step.detach() / unit_step)  # the slopes below already hold the step's change with q
    fewer = max(here - 1, 1)
    more = min(here + 1, MAX_BITS)
    below, above = (_response(step.detach() * (optimal_step(q) / optimal_step(here)), q) for q in (fewer, more))
    gain, distortion = _response(step, here)
    floor = smallest_divisor(step)
    change = straight_through(torch.zeros_like(bits), bits) / (more - fewer)
    log_ratio = (above[1].clamp(min=floor) / below[1].clamp(min=floor)).log()  # distortion falls geometrically
    return gain + (above[0] - below[0]) * change, distortion * (1 + log_ratio * change)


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
    step = adc.step(impairments.setting(variance if adc.per_antenna else variance.amax(-2, keepdim=True)))
    if impairments.adds_noise:
        noise = impairments.noise_variance(noise, step)
        variance = impairments.noise_variance(variance, step)
    step = step / nonzero(variance / 2).sqrt()
    bits = round_through(adc.bits)
    unit_step = adc.unit_step(step)
    if isinstance(bits, Tensor) and isinstance(unit_step, Tensor):
        gain, distortion = _learned_response(step, bits, unit_step)
    else:
        gain, distortion = _response(step, int(bits))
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
        own = torch.view_as_complex(torch.view_as_real(coupling).diagonal(dim1=-3, dim2=-2).mT)
    else:
        own = coupling.gather(-1, owners[..., None])[..., 0]
    interference = (energy(coupling).sum(-1) - energy(own)).relu()
    with without_autocast(matrix):
        return own, interference + (energy(matrix) @ noise)[..., 0]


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
    scale = unit_scale(sent.detach().abs().amax(-1, keepdim=True))
    unit = sent * scale
    gain = (estimates * unit.conj()).sum(-1, keepdim=True) / energy(unit).sum(-1, keepdim=True) * scale
    return gain, energy(estimates - gain * sent).sum(-1, keepdim=True) / (sent.shape[-1] - 1)
