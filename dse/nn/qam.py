"""Gray-labelled square QAM: mapping, hard and soft decisions, error rates and information."""

import math
from typing import NamedTuple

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
        per_axis = bits.unflatten(-1, (-1, 2)).mT  # [..., I/Q, bit]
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
        labels = gray_labels(self.levels, symbols.device)
        return _interleaved(labels[self._levels(symbols).long()])

    def bit_errors(self, estimates: Tensor, sent: Tensor) -> Tensor:
        """Return the number of wrong bits in the hard decision on each estimate."""
        return self.wrong_bits(estimates, self._levels(sent)).sum(-1)

    def wrong_bits(self, estimates: Tensor, levels: Tensor) -> Tensor:
        """Return the wrong bits on I and on Q as bytes [..., 2], for the sent level indices [..., 2]."""
        wrong = self._levels(estimates) ^ levels
        # The ones of the labels' xor are counted, in as few passes as the label's width allows.
        if self.levels > 2:
            wrong = wrong ^ (wrong >> 1)  # Gray coding commutes with xor
            wrong = wrong - ((wrong >> 1) & 0b0101)  # each pair of bits now holds the number of its ones
        if self.levels > 4:
            wrong = (wrong & 0b11) + (wrong >> 2)
        return wrong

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
        thresholds = (amplitude[1:] - self.spacing / 2) * scale
        outward = torch.where(index[1:] > index[:, None], 1, -1)[:, None]  # from the own level to a threshold
        margin = outward * (thresholds - mean)
        deviation = nonzero(variance).sqrt()[..., None, None, None]
        crossing_chance = torch.erfc(margin / deviation) / 2
        labels = gray_labels(self.levels, gain.device)
        wrong_bits = (labels[:, None] != labels).sum(-1)  # [own level, decided level]
        added_by_crossing = outward * wrong_bits.diff()[:, None]
        errors_on_an_axis = (crossing_chance * added_by_crossing).sum(-1).mean((-2, -1))
        return errors_on_an_axis * 2 / self.bits_per_symbol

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
        _check_broadcasts("variance", variance, estimates)
        _check_broadcasts("gain", gain, estimates)
        check_not_negative("variance", variance)
        gain = gain.to(estimates) if isinstance(gain, Tensor) else estimates.new_full((), gain)
        estimates, gain, variance = _near_one(estimates, gain, variance)
        matched = gain.conj() * estimates
        parts = torch.stack([matched.real, matched.imag], -1) / variance[..., None]
        sinr = energy(gain) / variance
        labels = gray_labels(self.levels, estimates.device)
        return _interleaved(axis_llrs(parts, sinr[..., None], labels, max_log))

    def information(self, sinr: Scalar) -> Tensor:
        """Return the BICM mutual information per coded bit in AWGN, within 1e-5, at a linear SINR of any shape.

        I = 1 − E[log2(1 + exp(−(2b − 1)·LLR))], over bits and noise. It is 0 at an SINR of 0 or below, and 1 at inf.

        Example:
            >>> QAM(4).information(torch.tensor([0.0, 1.0, torch.inf]))
            tensor([0.0000, 0.4859, 1.0000])
        """
        if not isinstance(sinr, Tensor):
            sinr = widened(self._precision).new_full((), sinr)
        return awgn_information(sinr, self.levels)

    def _is_no_symbol(self, values: Tensor) -> Tensor:
        nearest = self.from_levels(self._levels(values))
        return energy(values.detach() - nearest) > 1e-4

    def _levels(self, symbols: Tensor) -> Tensor:
        """Return the nearest level indices [..., 2] as bytes, which keeps the simulator's passes small."""
        parts = torch.view_as_real(widened(symbols).detach().resolve_conj())
        half = self.levels // 2
        if half == 1:
            return (parts >= 0).to(torch.uint8)
        from_centre = (parts / self.spacing).floor().clamp(-half, half - 1).to(torch.int8)
        return (from_centre + half).to(torch.uint8)


def _interleaved(per_axis: Tensor) -> Tensor:
    """Turn values [..., I/Q, bit] into a symbol's order [..., 2·bit], in which I and Q take turns."""
    return per_axis.mT.flatten(-2)


def _check_broadcasts(name: str, value: complex | Tensor, estimates: Tensor) -> None:
    if isinstance(value, Tensor) and added_axes(value.shape, estimates.shape) != []:
        raise ValueError(
            f"{name} of shape {list(value.shape)} does not broadcast to the estimates, {list(estimates.shape)}"
        )


class _Observation(NamedTuple):
    """estimates = gain·s + CN(0, variance)."""

    estimates: Tensor
    gain: Tensor
    variance: Tensor


def _near_one(estimates: Tensor, gain: Tensor, variance: Scalar) -> _Observation:
    """Scale an observation so that the larger of signal and noise is near one: at physical gains, squares underflow."""
    deviation = variance.sqrt() if isinstance(variance, Tensor) else estimates.real.new_full((), variance**0.5)
    scale = unit_scale(torch.maximum(gain.abs(), as_real(deviation, estimates)))
    if isinstance(variance, Tensor):
        scaled_variance = variance.to(scale.device) * scale * scale
    else:
        scaled_variance = (deviation * scale) ** 2
    scaled_variance = as_real(scaled_variance, estimates).clamp(min=smallest_divisor(estimates))
    return _Observation(estimates * scale, gain * scale, scaled_variance)
