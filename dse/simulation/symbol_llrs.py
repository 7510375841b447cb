"""Gaussian LLRs for the symbols of a receiver that is not linear, with the gain that its decoder is told."""

import torch
from torch import Tensor

from dse.nn import QAM, fitted_response
from dse.nn._arguments import energy
from dse.scenario.definition import Tracking
from dse.simulation.tracking import ROUNDING, Response

_GROUPS_AND_TIME = (-3, -1)


def told_gain(estimates: Tensor, sent: Tensor, tracking: Tracking) -> Tensor:
    """Return the gain that the decoder takes, for [..., UE, T]. With "common", the groups' axis comes before."""
    if tracking == "none":
        return estimates.new_ones(())
    if tracking == "common":
        correlation = (estimates * sent.conj()).sum(_GROUPS_AND_TIME, keepdim=True)
        return correlation / energy(sent).sum(_GROUPS_AND_TIME, keepdim=True)
    gain, _ = fitted_response(estimates, sent)
    return gain


def fitted_llrs(qam: QAM, estimates: Tensor, sent: Tensor, tracking: Tracking) -> Tensor:
    """Return two sets of LLRs [2, ..., T, bits], whose mean information has next to no bias of order 1/T.

    The first takes a gain and a variance that are fitted to all T symbols, which flatters each of them. The second
    takes those fitted to the other T − 1, which errs as much the other way.
    """
    if tracking == "ideal":
        whole, others = _fits_with_own_gain(estimates, sent)
    else:
        whole, others = _fits_with_told_gain(estimates, sent, tracking)
    # One wrong hard decision among right ones would otherwise meet a variance of zero.
    others_variance = torch.maximum(others.variance, whole.variance / 2)
    gains = torch.stack([whole.gain.expand_as(estimates), others.gain.expand_as(estimates)])
    variances = torch.stack([whole.variance.expand_as(others_variance), others_variance])
    return qam.llrs(estimates.expand_as(gains), variances + ROUNDING * energy(whole.gain), gain=gains)


def _fits_with_own_gain(estimates: Tensor, sent: Tensor) -> tuple[Response, Response]:
    """Return the fit to all symbols, and for each symbol the fit to the others."""
    symbols = sent.shape[-1]
    gain, variance = fitted_response(estimates, sent)
    residual = estimates - gain * sent
    own_energy = energy(sent)
    others_energy = own_energy.sum(-1, keepdim=True) - own_energy
    others_gain = gain - residual * sent.conj() / others_energy
    own_part = energy(residual) * (1 + own_energy / others_energy)
    others_variance = (variance * (symbols - 1) - own_part) / (symbols - 2)
    return Response(gain, variance), Response(others_gain, others_variance)


def _fits_with_told_gain(estimates: Tensor, sent: Tensor, tracking: Tracking) -> tuple[Response, Response]:
    """The same where only the variance is a group's own: its mean of |ŝ − gain·s|²."""
    symbols = sent.shape[-1]
    gain = told_gain(estimates, sent, tracking)
    residual = estimates - gain * sent
    own_error = energy(residual)
    all_error = own_error.sum(-1, keepdim=True)
    others_gain = gain
    if tracking == "common":
        others_energy = energy(sent).sum(_GROUPS_AND_TIME, keepdim=True) - energy(sent)
        others_gain = gain - residual * sent.conj() / others_energy
    return Response(gain, all_error / symbols), Response(others_gain, (all_error - own_error) / (symbols - 1))
