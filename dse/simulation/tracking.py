"""What a decoder makes of ŝ = a·s + e when it is told a gain that need not be a.

Values for each UE are [..., group, UE] wherever the tracking is "common", and of any shape otherwise.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from dse.nn import QAM
from dse.nn._arguments import energy, smallest_divisor
from dse.scenario.definition import Tracking

ROUNDING = 1e-7  # what float32 leaves uncertain of an energy
_GROUPS = -2  # the axis


class Response(NamedTuple):
    """A linear receiver's output for one UE, as ŝ = gain·s + CN(0, variance)."""

    gain: Tensor
    variance: Tensor


class SymbolSums(NamedTuple):
    """Sums over the T symbols of one UE in one group."""

    correlation: Tensor  # Σ ŝ·s*
    received: Tensor  # Σ |ŝ|²
    sent: Tensor  # Σ |s|²
    symbols: int  # T


def tracked_sinr(response: Response, tracking: Tracking) -> Tensor:
    """Return the SINR of an AWGN link that is as good, for a response that is known exactly."""
    gain, variance = response
    variance = variance.clamp(min=smallest_divisor(variance))
    if tracking == "ideal":
        return energy(gain) / variance
    if tracking == "none":
        return untracked_sinr(Response(gain, variance))
    return untracked_sinr(_divided(Response(gain, variance), gain.mean(_GROUPS, keepdim=True)))


def untracked_sinr(response: Response) -> Tensor:
    """Return the SINR of nearest-neighbour decoding that takes the gain for 1. The variance must be positive.

    With P = E|ŝ|², D = E|ŝ − s|² and x = max(1, (1 + √(1 + 4·P·D))/(2·D)), Lapidoth's generalized mutual information
    is ln(1 + SINR) = ln x + (x − 1)·(P/x − D). The form below is the same, and subtracts no large numbers.
    """
    gain, variance = response
    power = energy(gain) + variance
    error = energy(gain - 1) + variance
    root = torch.hypot(2 * power.sqrt() * error.sqrt(), power.new_ones(()))
    excess_times_error = 2 * gain.real.relu() / (1 + 2 * power / (1 + root))
    excess = excess_times_error / error  # x − 1
    nats = excess.log1p() + excess * (excess_times_error - 1)
    return nats.relu().expm1()


def _divided(response: Response, told: Tensor) -> Response:
    """Return the response of ŝ/told. A told gain of zero leaves a gain of zero."""
    gain, variance = response
    least_energy = ROUNDING**2 * (energy(gain) + variance)
    told_energy = torch.maximum(energy(told), least_energy).clamp(min=smallest_divisor(variance))
    relative_variance = (variance / told_energy).clamp(min=ROUNDING**2)
    return Response(gain * told.conj() / told_energy, relative_variance)


def tracked_information(qam: QAM, sums: SymbolSums, tracking: Tracking) -> Tensor:
    """Return the information in each group with "common" tracking or "none", without a bias of order 1/T.

    The fitted gain and variance have errors of a known size. Each error adds as much to the mean of a curved function
    as a step of one deviation to both sides does, so that much is taken off. The result can be negative.
    """
    fit = _fit(sums)
    around = _around_common_gain(fit, sums) if tracking == "common" else _around(fit, sums)
    information = qam.information(untracked_sinr(around))
    at_the_fit = information[0]
    bias = (information[1:] - at_the_fit).sum(0) / 2
    return torch.where(sums.received > 0, at_the_fit - bias, 0)


def _fit(sums: SymbolSums) -> Response:
    """Return the least-squares gain, and the unbiased variance of what it leaves."""
    gain = sums.correlation / sums.sent
    explained = energy(gain) * sums.sent
    residual = torch.maximum(sums.received - explained, ROUNDING * sums.received)
    variance = residual / (sums.symbols - 1)
    return Response(gain, variance.clamp(min=smallest_divisor(variance)))


def _around(fit: Response, sums: SymbolSums) -> Response:
    """Return [7, ...]: the fit, four steps of its gain and two of its variance."""
    gain, variance = fit
    moved_gains = [gain + step for step in _complex_steps(variance / sums.sent)]
    relative_step = 1 / math.sqrt(sums.symbols - 1)
    moved_variances = [variance * (1 + relative_step), variance * (1 - relative_step)]
    gains = [gain, *moved_gains, gain, gain]
    variances = [variance] * (1 + len(moved_gains)) + moved_variances
    return Response(torch.stack(gains), torch.stack(variances))


def _around_common_gain(fit: Response, sums: SymbolSums) -> Response:
    """Return [11, ...]: `_around`, and four steps for the other groups' errors, each divided by its common gain."""
    share = sums.sent / sums.sent.sum(_GROUPS, keepdim=True)
    common = (share * fit.gain).sum(_GROUPS, keepdim=True)
    own = _around(fit, sums)
    own_steps = _divided(own, common + share * (own.gain - fit.gain))

    own_error = share.square() * fit.variance / sums.sent  # the variance that a group adds to the common gain
    others_error = own_error.sum(_GROUPS, keepdim=True) - own_error
    others_steps = _divided(fit, common + torch.stack(_complex_steps(others_error)))
    return Response(
        gain=torch.cat([own_steps.gain, others_steps.gain]),
        variance=torch.cat([own_steps.variance, others_steps.variance]),
    )


def _complex_steps(variance: Tensor) -> list[Tensor]:
    """Return one deviation of CN(0, variance) to both sides, on both axes."""
    deviation = (variance / 2).clamp(min=smallest_divisor(variance)).sqrt()  # a root has no slope at zero
    return [deviation * direction for direction in (1 + 0j, -1 + 0j, 1j, -1j)]
