"""Gray-labelled square QAM: mapping, hard and soft decisions, error rates and information."""

import math

import torch
from torch import Tensor

from dse.nn._arguments import Scalar, added_axes, as_real, energy, smallest_divisor
from dse.nn._transforms import RealModule
from dse.nn._values import check_binary, check_not_negative, check_values, nonzero, unit_scale, widened
from dse.nn.information import awgn_information, axis_llrs, gray_labels, level_amplitude, level_spacing
from dse.nn.linearization import fitted_response


class QAM(RealModule):
    """Square QAM of unit energy with the Gray labels of 3GPP TS 38.211, which Sionna uses too.

    Even bits choose the in-phase level and odd bits the quadrature level. Symbols are complex64, or
    complex128 after `.double()`. Wrong bits and negative variances are refused, except in tensors on a GPU or
    under a transform, which are not read. Level indices are never checked.

    Args:
        order: 4, 16, 64 or 256.

    Shapes:
        bits [..., log2(order)] of zeros and ones -> symbols [...].

    Example:
        >>> qam = QAM(16)
        >>> qam.decide(qam(torch.tensor([1, 0, 0, 1])) + 0.1)
        tensor([1, 0, 0, 1])
    """

    _FIXED = ("order", "bits_per_symbol", "levels", "spacing")
    _precision: Tensor

    def __init__(self, order: int = 4) -> None:
        super().__init__()
        if order not in (4, 16, 64, 256):
            raise ValueError(f"order must be 4, 16, 64 or 256, got {order}")
        self.order = order
        self.bits_per_symbol = order.bit_length() - 1
        self.levels = math.isqrt(order)
        self.spacing = level_spacing(self.levels)
        self.register_buffer("_precision", torch.empty(0), persistent=False)  # follows .to()

    @property
    def labels(self) -> Tensor:
        """The bits [level from the lowest, bit] of one axis. A buffer would lose them in `to_empty`."""
        return gray_labels(self.levels, self._precision.device)

    def forward(self, bits: Tensor) -> Tensor:
        if bits.shape[-1:] != (self.bits_per_symbol,):
            raise ValueError(f"bits must have shape [..., {self.bits_per_symbol}], got {list(bits.shape)}")
        check_binary(bits)
        per_axis = bits.unflatten(-1, (-1, 2)).mT
        matches = (per_axis[..., None, :] == gray_labels(self.levels, bits.device)).all(-1)
        return self.from_levels(matches.int().argmax(-1))

    def from_levels(self, levels: Tensor) -> Tensor:
        """Return the symbols for level indices [..., 2], counted from the lowest on I and on Q."""
        amplitudes = level_amplitude(levels.to(widened(self._precision).dtype), self.levels)
        return torch.complex(amplitudes[..., 0], amplitudes[..., 1])

    def random(self, shape: tuple[int, ...], *, generator: torch.Generator | None = None) -> Tensor:
        """Draw uniform symbols on the module's device."""
        levels = torch.randint(self.levels, (*shape, 2), generator=generator, device=self._precision.device)
        return self.from_levels(levels)

    def decide(self, symbols: Tensor) -> Tensor:
        """Return the bits [..., log2(order)] of the nearest constellation points."""
        return gray_labels(self.levels, symbols.device)[self._levels(symbols).long()].mT.flatten(-2)

    def bit_errors(self, estimates: Tensor, sent: Tensor) -> Tensor:
        """Return the number of wrong bits in the hard decision on each estimate."""
        return self.wrong_bits(estimates, self._levels(sent)).sum(-1)

    def wrong_bits(self, estimates: Tensor, levels: Tensor) -> Tensor:
        """Return the wrong bits on I and on Q as bytes [..., 2], for the sent level indices [..., 2]."""
        wrong = self._levels(estimates) ^ levels
        if self.levels > 2:
            wrong = wrong ^ (wrong >> 1)  # Gray coding commutes with xor
            wrong = wrong - ((wrong >> 1) & 5)  # then the ones are counted in pairs
        return (wrong & 3) + (wrong >> 2) if self.levels > 4 else wrong

    def error_rate(self, gain: Tensor, variance: Tensor) -> Tensor:
        """Return the exact BER of deciding on gain·s + CN(0, variance), for a complex gain."""
        check_not_negative("variance", variance)
        return self._error_rate(widened(gain), widened(variance), 1.0)

    def _error_rate(self, gain: Tensor, variance: Tensor, scale: Scalar) -> Tensor:
        """Return `error_rate` for a signal that was multiplied by `scale` [..., 1, 1, 1]."""
        index = torch.arange(self.levels, device=gain.device)
        amplitude = level_amplitude(index.to(variance.dtype), self.levels)
        gain = gain[..., None, None, None]
        # Axes: own level, level on the other axis, threshold. Q behaves as I does, by symmetry.
        mean = gain.real * amplitude[:, None, None] - gain.imag * amplitude[:, None]
        outward = torch.where(index[1:] > index[:, None], 1, -1)[:, None]
        margin = outward * ((amplitude[1:] - self.spacing / 2) * scale - mean)
        deviation = nonzero(variance).sqrt()[..., None, None, None]
        labels = gray_labels(self.levels, gain.device)
        extra_errors = outward * (labels[:, None] != labels).sum(-1).diff()[:, None]
        crossed = torch.erfc(margin / deviation) / 2
        return (crossed * extra_errors).sum(-1).mean((-2, -1)) * 2 / self.bits_per_symbol

    def smooth_ber(self, estimates: Tensor, sent: Tensor) -> Tensor:
        """Return a differentiable BER [..., U] from estimates and symbols [..., U, T], T > 1.

        Each UE's complex gain and residual variance are fitted over T, and the residual is taken as
        Gaussian. The fitted gain's own noise raises the result by a share of order 1/T. As in `decide`,
        the thresholds are fixed, so beyond QPSK the estimates need a gain near one.

        It holds only for linear outputs. A `tanh` after the equalizer shrinks the residual, and so this
        BER, without changing one QPSK decision.
        """
        check_values("sent", sent, f"be {self.order}-QAM symbols of unit energy", self._is_no_symbol)
        scale = unit_scale(estimates.detach().abs().amax(-1, keepdim=True))
        gain, variance = fitted_response(estimates * scale, sent)
        return self._error_rate(gain[..., 0], variance[..., 0], scale[..., None, None])

    def llrs(
        self, estimates: Tensor, variance: Scalar, *, gain: complex | Tensor = 1.0, max_log: bool = False
    ) -> Tensor:
        """Return ln P(1)/P(0) for each bit, given ŝ = gain·s + CN(0, variance). Sign and order are Sionna's.

        LLR = ln Σ_{s: bit 1} exp(−|ŝ − gain·s|²/variance) − ln Σ_{s: bit 0} exp(−|ŝ − gain·s|²/variance).
        `max_log` keeps only the largest term of each sum.

        Shapes:
            estimates [...] complex -> [..., log2(order)]. Variance and gain broadcast to the estimates:
            for [..., U, T], one for each UE is [..., U, 1].

        Example:
            >>> QAM(4).llrs(torch.tensor(0.5 - 1j), 2.0)
            tensor([-0.7071,  1.4142])
        """
        estimates = widened(estimates)
        if not estimates.is_complex():
            raise ValueError(f"estimates must be a complex tensor, got {estimates.dtype}")
        for name, value in (("variance", variance), ("gain", gain)):
            if isinstance(value, Tensor) and added_axes(value.shape, estimates.shape) != []:
                raise ValueError(
                    f"{name} of shape {list(value.shape)} does not broadcast to the estimates, {list(estimates.shape)}"
                )
        check_not_negative("variance", variance)
        gain = gain.to(estimates) if isinstance(gain, Tensor) else estimates.new_full((), gain)
        # At physical gains the squares underflow, so the larger of signal and noise is brought near one.
        deviation = variance.sqrt() if isinstance(variance, Tensor) else estimates.real.new_full((), variance**0.5)
        scale = unit_scale(torch.maximum(gain.abs(), as_real(deviation, estimates)))
        variance = (
            variance.to(scale.device) * scale * scale if isinstance(variance, Tensor) else (deviation * scale) ** 2
        )
        gain = gain * scale
        variance = as_real(variance, estimates).clamp(min=smallest_divisor(estimates))
        matched = gain.conj() * (estimates * scale)
        parts = torch.stack([matched.real, matched.imag], -1) / variance[..., None]
        llrs = axis_llrs(
            parts, (energy(gain) / variance)[..., None], gray_labels(self.levels, estimates.device), max_log
        )
        return llrs.mT.flatten(-2)

    def information(self, sinr: Scalar) -> Tensor:
        """Return the BICM mutual information per coded bit in AWGN, within 1e-5, at a linear SINR of any shape.

        I = 1 − E[log2(1 + exp(−(2b − 1)·LLR))], over bits and noise. It is 0 at an SINR of 0 or below, and 1 at inf.

        Example:
            >>> QAM(4).information(torch.tensor([0.0, 1.0, torch.inf]))
            tensor([0.0000, 0.4859, 1.0000])
        """
        return awgn_information(
            sinr if isinstance(sinr, Tensor) else widened(self._precision).new_full((), sinr), self.levels
        )

    def _is_no_symbol(self, values: Tensor) -> Tensor:
        return energy(values.detach() - self.from_levels(self._levels(values))) > 1e-4

    def _levels(self, symbols: Tensor) -> Tensor:
        """Return the nearest level indices [..., 2] as bytes, which keeps the simulator's passes small."""
        parts = torch.view_as_real(widened(symbols).detach().resolve_conj())
        half = self.levels // 2
        if half == 1:
            return (parts >= 0).to(torch.uint8)
        return ((parts / self.spacing).floor().clamp(-half, half - 1).to(torch.int8) + half).to(torch.uint8)
