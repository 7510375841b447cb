"""Gray-labelled square QAM: mapping, hard decisions and error rates."""

import math

import torch
from torch import Tensor, nn

from dse.nn._arguments import check_matrix, energy, smallest_divisor


class QAM(nn.Module):
    """Square QAM of unit energy with the Gray labels of 3GPP TS 38.211, which Sionna uses too.

    Even bits choose the in-phase level and odd bits the quadrature level. Symbols are complex64, or
    complex128 after `.double()`.

    Args:
        order: 4, 16, 64 or 256.

    Shapes:
        bits [..., log2(order)] of zeros and ones -> symbols [...].

    Example:
        >>> qam = QAM(16)
        >>> qam.decide(qam(torch.tensor([1, 0, 0, 1])) + 0.1)
        tensor([1, 0, 0, 1])
    """

    labels: Tensor
    _precision: Tensor

    def __init__(self, order: int = 4) -> None:
        super().__init__()
        if order not in (4, 16, 64, 256):
            raise ValueError(f"order must be 4, 16, 64 or 256, got {order}")
        self.order = order
        self.bits_per_symbol = order.bit_length() - 1
        self.levels = math.isqrt(order)
        self.spacing = math.sqrt(6 / (order - 1))
        from_top = torch.arange(self.levels).flip(0)
        words = from_top ^ (from_top >> 1) ^ (self.levels // 2 - 1)
        labels = (words[:, None] >> torch.arange(self.bits_per_symbol // 2).flip(0)) & 1
        self.register_buffer("labels", labels, persistent=False)  # [level from the lowest, bit]
        self.register_buffer("_precision", torch.empty(0), persistent=False)  # follows .to(dtype)

    def forward(self, bits: Tensor) -> Tensor:
        if bits.shape[-1:] != (self.bits_per_symbol,):
            raise ValueError(f"bits must have shape [..., {self.bits_per_symbol}], got {list(bits.shape)}")
        per_axis = bits.unflatten(-1, (-1, 2)).mT
        matches = (per_axis[..., None, :] == self.labels.to(bits.device)).all(-1)
        return self.from_levels(matches.int().argmax(-1))

    def from_levels(self, levels: Tensor) -> Tensor:
        """Return the symbols for level indices [..., 2], counted from the lowest on I and on Q."""
        amplitudes = self._amplitude(levels.to(self._precision.dtype.to_real()))
        return torch.complex(amplitudes[..., 0], amplitudes[..., 1])

    def random(self, shape: tuple[int, ...], *, generator: torch.Generator | None = None) -> Tensor:
        """Draw uniform symbols on the module's device."""
        levels = torch.randint(self.levels, (*shape, 2), generator=generator, device=self.labels.device)
        return self.from_levels(levels)

    def decide(self, symbols: Tensor) -> Tensor:
        """Return the bits [..., log2(order)] of the nearest constellation points."""
        return self.labels.to(symbols.device)[self._nearest(symbols)].mT.flatten(-2)

    def bit_errors(self, estimates: Tensor, sent: Tensor) -> Tensor:
        """Return the number of wrong bits in the hard decision on each estimate."""
        pairs = self._nearest(sent) * self.levels + self._nearest(estimates)
        return self._distances(estimates.device).take(pairs).sum(-1)

    def error_rate(self, gain: Tensor, variance: Tensor) -> Tensor:
        """Return the exact BER of deciding on gain·s + CN(0, variance), for a complex gain."""
        index = torch.arange(self.levels, device=gain.device)
        amplitude = self._amplitude(index.to(variance.dtype))
        gain = gain[..., None, None, None]
        # Axes: own level, level on the other axis, threshold. Q behaves as I does, by symmetry.
        mean = gain.real * amplitude[:, None, None] - gain.imag * amplitude[:, None]
        outward = torch.where(index[1:] > index[:, None], 1, -1)[:, None]
        margin = outward * (amplitude[1:] - self.spacing / 2 - mean)
        deviation = variance.clamp(min=smallest_divisor(variance)).sqrt()[..., None, None, None]
        extra_errors = outward * self._distances(gain.device).diff()[:, None]
        crossed = torch.erfc(margin / deviation) / 2
        return (crossed * extra_errors).sum(-1).mean((-2, -1)) * 2 / self.bits_per_symbol

    def smooth_ber(self, estimates: Tensor, sent: Tensor) -> Tensor:
        """Return a differentiable BER [..., U] from estimates and symbols [..., U, T], T > 1.

        Each UE's complex gain and residual variance are fitted over T, and the residual is taken as
        Gaussian. The fitted gain's own noise raises the result by a share of order 1/T.
        """
        check_matrix("estimates", estimates, "users, time")
        gain = (estimates * sent.conj()).sum(-1) / energy(sent).sum(-1)
        residual = energy(estimates - gain[..., None] * sent).sum(-1) / max(1, sent.shape[-1] - 1)
        return self.error_rate(gain, residual)

    def _amplitude(self, level: Tensor) -> Tensor:
        return (level - (self.levels - 1) / 2) * self.spacing

    def _nearest(self, symbols: Tensor) -> Tensor:
        parts = torch.view_as_real(symbols.detach().resolve_conj())
        return ((parts / self.spacing).floor() + self.levels // 2).clamp(0, self.levels - 1).long()

    def _distances(self, device: torch.device) -> Tensor:
        labels = self.labels.to(device)
        return (labels[:, None] != labels).sum(-1)

    def extra_repr(self) -> str:
        return f"order={self.order}"
