"""The ADC array and its gain control."""

import torch
from torch import Tensor, nn

from dse.nn._arguments import (
    MAX_BITS,
    Scalar,
    check_bits,
    check_matrix,
    energy,
    is_infinite,
    per_matrix,
    show,
    smallest_divisor,
)
from dse.nn.quantizers import midrise, optimal_step, round_through, straight_through


def antenna_variance(channel: Tensor, noise_variance: Scalar) -> Tensor:
    """Return N0 + Σ_u |H_bu|², the received variance on each antenna, as [..., B, 1]."""
    return energy(channel).sum(-1, keepdim=True) + per_matrix(noise_variance, channel)


def strongest_variance(channel: Tensor, noise_variance: Scalar) -> Tensor:
    """Return σ²_ADC, the variance on the strongest antenna of `channel` [..., B, U], as [...]."""
    check_matrix("channel", channel, "antennas, users")
    return antenna_variance(channel, noise_variance).amax((-2, -1))


class ADC(nn.Module):
    """An array of q-bit I/Q converters with one common step Δ = loading·δ_q·√(σ²/2).

    δ_q minimizes the mean squared error for a unit real Gaussian, and σ² is the complex variance that
    the gain control is set to.

    Args:
        bits: q. Infinity bypasses the converters; an `nn.Parameter` is learned, and rounded when used.
        loading: A factor on the step. The paper's rule is 1.

    Shapes:
        samples [..., B, T] complex, variance [...] or a number -> [..., B, T]. Without a variance, the
        gain control measures the strongest antenna of the samples.

    Example:
        >>> ADC(1)(torch.tensor([[0.1 - 3j]]), variance=2.0)
        tensor([[0.7979-0.7979j]])
    """

    def __init__(self, bits: Scalar, *, loading: Scalar = 1.0) -> None:
        super().__init__()
        self.bits = check_bits(bits)
        self.loading = loading
        if isinstance(bits, Tensor):
            self._steps = [optimal_step(q) for q in range(1, MAX_BITS + 1)]
        else:
            self._steps = [1.0 if is_infinite(bits) else optimal_step(int(bits))]

    def step(self, variance: Tensor) -> Tensor:
        """Return Δ for the complex variance σ²."""
        return self.loading * self._unit_step(variance) * (variance / 2).clamp(min=smallest_divisor(variance)).sqrt()

    def _unit_step(self, like: Tensor) -> Scalar:
        bits = round_through(self.bits)
        if not isinstance(bits, Tensor):
            return self._steps[0]
        table = torch.tensor(self._steps, dtype=like.dtype, device=like.device)
        index = bits.detach().long() - 1
        step, log_slope = table.take(index), torch.gradient(table.log())[0].take(index)
        return straight_through(step, step * log_slope * bits)

    def forward(self, samples: Tensor, variance: Scalar | None = None) -> Tensor:
        check_matrix("samples", samples, "antennas, time")
        if is_infinite(self.bits):
            return samples
        if variance is None:
            variance = energy(samples).mean(-1).amax(-1)
        return midrise(samples, self.step(per_matrix(variance, samples)), self.bits)

    def extra_repr(self) -> str:
        return f"bits={show(self.bits)}, loading={show(self.loading)}"
