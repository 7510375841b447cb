"""The ADC array and its gain control."""

import torch
from torch import Tensor

from dse.nn._arguments import (
    MAX_BITS,
    Scalar,
    as_real,
    check_batch,
    check_bits,
    check_matrix,
    energy,
    is_infinite,
    per_matrix,
    take,
)
from dse.nn._transforms import RealModule
from dse.nn._values import check_not_negative, check_rows, nonzero, per_row, widened
from dse.nn.quantizers import Codes, Quantized, midrise, optimal_step, round_through, straight_through


def antenna_variance(channel: Tensor, noise_variance: Scalar) -> Tensor:
    """Return N0 + Σ_u |H_bu|², the received variance on each antenna, as [..., B, 1]."""
    return energy(channel).sum(-1, keepdim=True) + per_matrix(noise_variance, channel, "noise_variance")


def received_variance(channel: Tensor, noise_variance: Scalar) -> Tensor:
    """Return N0 + Σ_u |H_bu|², the variance on each antenna of `channel` [..., B, U], as [..., B].

    Example:
        >>> received_variance(torch.tensor([[1, 1j], [2j, 1]]), 3.0)
        tensor([5., 8.])
    """
    check_matrix("channel", channel, "antennas, users")
    return antenna_variance(channel, noise_variance)[..., 0]


def strongest_variance(channel: Tensor, noise_variance: Scalar) -> Tensor:
    """Return σ²_ADC, the variance on the strongest antenna of `channel` [..., B, U], as [...]."""
    return received_variance(channel, noise_variance).amax(-1)


def _per_antenna(variance: Tensor, samples: Tensor) -> Tensor:
    """Turn one variance for each antenna into [..., B, 1]."""
    could_be_per_matrix = variance.dim() < samples.dim() - 1 and variance.shape[-1:] == samples.shape[-3:-2]
    if variance.shape[-1:] != samples.shape[-2:-1] or could_be_per_matrix:
        raise ValueError(
            f"with per_antenna=True the variance must have shape {list(samples.shape[:-1])}, got {list(variance.shape)}"
        )
    check_batch("the variance's batch", variance.shape[:-1], samples)
    check_not_negative("the variance", variance)
    return as_real(variance, samples)[..., None]


class ADC(RealModule):
    """An array of q-bit I/Q converters with the step Δ = loading·δ_q·√(σ²/2).

    δ_q minimizes the mean squared error for a unit real Gaussian, and σ² is the complex variance that
    the gain control is set to.

    Args:
        bits: q. Infinity bypasses the converters; an `nn.Parameter` is learned, and rounded when used.
            A vector [B] is one width for each antenna, and [..., 1, 1] a batch of designs.
        loading: A factor on the step, shaped likewise. The paper's rule is 1.
        per_antenna: Give each antenna a gain control of its own. The paper has one step for all.

    Shapes:
        samples [..., B, T] complex, variance [...] or a number -> [..., B, T]. With `per_antenna`, the variance
        is [..., B]. Without a variance, the gain control measures the samples: the strongest antenna, or each.

    Example:
        >>> ADC(1)(torch.tensor([[0.1 - 3j]]), variance=2.0)
        tensor([[0.7979-0.7979j]])
    """

    def __init__(self, bits: Scalar, *, loading: Scalar = 1.0, per_antenna: bool = False) -> None:
        super().__init__()
        self.bits = check_bits(bits)
        self.loading = loading
        self.per_antenna = per_antenna

    def step(self, variance: Tensor) -> Tensor:
        """Return Δ for the complex variance σ²."""
        variance = widened(variance)
        return per_row(self.loading) * self.unit_step(variance) * nonzero(variance / 2).sqrt()

    def unit_step(self, like: Tensor) -> Scalar:
        """Return δ_q. For learned bits it is a tensor like `like`, with the slope between its neighbours."""
        bits = round_through(per_row(check_bits(self.bits)))
        if not isinstance(bits, Tensor):
            return 1.0 if is_infinite(bits) else optimal_step(int(bits))
        steps = [optimal_step(q) for q in range(1, MAX_BITS + 1)]
        table = torch.tensor(steps, dtype=like.dtype, device=like.device)
        index = bits.detach().long().to(like.device) - 1
        step = take(table, index)
        (log_slopes,) = torch.gradient(table.log())
        return straight_through(step, step * take(log_slopes, index) * as_real(bits, like))

    def forward(self, samples: Tensor, variance: Scalar | None = None) -> Tensor:
        return self._quantize(samples, variance).matrix

    def codes(self, samples: Tensor, variance: Scalar | None = None) -> Codes:
        """Return the output as integers and their scale, Δ/2.

        Example:
            >>> ADC(2).codes(torch.tensor([[0.1 - 3j]]), variance=2.0).codes.tolist()
            [[[1, -3]]]
        """
        quantized = self._quantize(samples, variance)
        return Codes.of(quantized.matrix, quantized.step, quantized.bits)

    def _quantize(self, samples: Tensor, variance: Scalar | None) -> Quantized:
        check_matrix("samples", samples, "antennas, time")
        check_rows("antenna", samples.shape[-2], bits=self.bits, loading=self.loading)
        if is_infinite(self.bits):
            return Quantized(samples, 0.0, self.bits)
        step = self.step(self._gain_control(samples, variance))
        bits = per_row(self.bits)
        return Quantized(midrise(samples, step, bits), step, bits)

    def _gain_control(self, samples: Tensor, variance: Scalar | None) -> Tensor:
        """Return the σ² that sets the step, as [..., 1, 1], or as [..., B, 1] if each antenna has its own."""
        if variance is None:
            measured = energy(samples).mean(-1)
            variance = measured if self.per_antenna else measured.amax(-1)
        if self.per_antenna and isinstance(variance, Tensor):
            return _per_antenna(variance, samples)
        return per_matrix(variance, samples, hint=". For one on each antenna, use ADC(..., per_antenna=True)")
