"""A finite-alphabet equalizer whose UEs share a pool of bits."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from dse.nn._arguments import Scalar, as_real, energy, is_infinite, real_dtype, smallest_divisor, take
from dse.nn._values import check_values
from dse.nn.equalizers import peak_step
from dse.nn.operations import COMPLEX_PRODUCT, REAL_TIMES_COMPLEX, SQUARED_MAGNITUDE, lmmse_macs
from dse.nn.quantizers import Quantized, midrise, optimal_step
from dse.nn.tuned import Descent, DescentEqualizer, coordinate_descent, descent_macs, rms_step

WIDTHS = (1, 2, 3, 4, 5, 6)  # that a row may have


def bit_ranks(errors: Tensor) -> Tensor:
    """Return the turn [..., U, 5] in which each UE gets each further bit, for its errors [..., U, 6] at each width.

    The bit that removes the most errors comes first. One that pays only with the next counts as their mean.
    """
    savings = _savings(errors).mT  # the bits before the UEs, so that equal savings fill the rows evenly
    order = savings.flatten(-2).argsort(dim=-1, descending=True, stable=True)
    turns = order.argsort(-1)
    return turns.view(savings.shape).mT


def _savings(errors: Tensor) -> Tensor:
    """Return the errors [..., U, 5] that each further bit removes, on the lower convex hull of errors [..., U, 6]."""
    index = torch.arange(errors.shape[-1], device=errors.device)
    added_bits = index[1:] - index[:-1, None]  # [from a width, to a width]
    slopes = (errors[..., :-1, None] - errors[..., None, 1:]) / added_bits.clamp(min=1)
    # A bit's slope on the hull is the least over all starts before it, of the most over all ends after it.
    steepest = slopes.flip(-1).cummax(-1).values.flip(-1)
    return torch.where(added_bits > 0, steepest, math.inf).amin(-2)


def widths_from(ranks: Tensor, spare_bits: int | Tensor) -> Tensor:
    """Return the rows' widths [..., U, 1] after so many turns."""
    return 1 + (ranks < spare_bits).sum(-1, keepdim=True)


def _table(values: float | Sequence[float], like: Tensor) -> Tensor:
    """Return numbers with the device and the precision of `like`, without waiting for that device."""
    return torch.tensor(values, dtype=real_dtype(like), device="cpu").to(like.device, non_blocking=True)


class PooledEqualizer(DescentEqualizer):
    """A finite-alphabet L-MMSE equalizer whose U rows share ⌊k·U⌋ bits, from 1 to 6 each, anew for each matrix.

    1. W is the L-MMSE matrix for ρ = N0 + distortion·(N0 + the number of columns).
    2. Each row is rounded at each width. The estimate gives its SINR, with ρ as the noise, and so its BER.
    3. Every UE has one bit. Each further one goes where the BER falls most for each bit.
    4. The rows are made at those widths: by default as in `FLMMSE`, and with the keywords as in `TunedEqualizer`.

    Gradients pass straight through the rounding, and take the widths as fixed.

    Args:
        bits: The mean k, from 1 to 6, or inf.
        users: The U that are served. Further columns of the estimate are interferers, whose rows get one bit
            from outside the pool, since no datapath holds them.
        order: Of the QAM.
        clipping: One value or one for each width, which makes the step follow the row's RMS value, and not its peak.
        distortion, gain, sweeps, descent: As in `TunedEqualizer`. They and `clipping` may be `nn.Parameter`s.

    Shapes:
        estimate [..., B′, columns] complex, N0 [...] or a number -> [..., columns, B′].

    Example:
        >>> estimate = torch.randn(32, 2, dtype=torch.cfloat, generator=torch.Generator().manual_seed(0))
        >>> PooledEqualizer(2.5, users=2, order=4).codes(estimate * torch.tensor([0.5, 1]), 1.0).bits.tolist()
        [[4], [1]]
    """

    _FIXED = ("bits", "users", "order")

    def __init__(
        self,
        bits: float,
        users: int,
        order: int,
        *,
        clipping: Scalar | Sequence[float] | None = None,
        distortion: Scalar = 0.0,
        gain: Scalar = 1.0,
        sweeps: int = 0,
        descent: Descent = coordinate_descent,
    ) -> None:
        super().__init__()
        if isinstance(bits, Tensor) or not (WIDTHS[0] <= bits <= WIDTHS[-1] or bits == math.inf):
            raise ValueError(f"a pool's mean bits must be a plain number from 1 to {WIDTHS[-1]} or inf, got {bits}")
        if not (users >= 1 and users % 1 == 0):
            raise ValueError(f"users must be a whole number from 1 up, got {users}")
        if order not in (4, 16, 64, 256):
            raise ValueError(f"order must be 4, 16, 64 or 256, got {order}")
        self.bits = float(bits)
        self.users = int(users)
        self.order = int(order)
        self.clipping = clipping
        self.distortion = distortion
        self.gain = gain
        self.sweeps = sweeps
        self.descent = descent
        device = clipping.device if isinstance(clipping, Tensor) else "cpu"
        self.relative_steps(torch.empty(0, device=device))  # refuses a wrong `clipping` now

    @property
    def spare_bits(self) -> int:
        """What the pool holds beyond one bit for each UE."""
        return math.floor(self.bits * self.users + 1e-9) - self.users

    @property
    def most_bits(self) -> float:
        """The widest that a row can be."""
        if self.bits >= WIDTHS[-1]:
            return self.bits
        return min(WIDTHS[-1], 1 + self.spare_bits)

    @property
    def has_a_choice(self) -> bool:
        """Whether the bits can be shared in more than one way."""
        return self.users > 1 and self.bits < WIDTHS[-1] and self.spare_bits > 0

    @property
    def leakage_share(self) -> float:
        """How much of the interference after plain rounding is expected to outlast the descent.

        On the built-in channels, three sweeps did best with about 0.3, and lost little from 0.1 to 1.
        """
        return 1 / (1 + self.sweeps)

    def relative_steps(self, like: Tensor) -> Tensor:
        """Return a row's step at each width [6], in units of its peak, or with `clipping` of its RMS value."""
        if self.clipping is None:
            return _table([2.0 ** (1 - width) for width in WIDTHS], like)
        clipping = as_real(self.clipping, like) if isinstance(self.clipping, Tensor) else _table(self.clipping, like)
        if clipping.shape not in ((), (len(WIDTHS),)):
            raise ValueError(f"clipping must be one value or {len(WIDTHS)}, one for each width, got {self.clipping}")
        check_values("clipping", clipping, "be positive", lambda value: value <= 0)
        return clipping * _table([optimal_step(width) for width in WIDTHS], like)

    def _row_sizes(self, target: Tensor) -> Tensor:
        """Return the unit [..., rows, 1] of `relative_steps`: each row's peak, or with `clipping` its RMS value."""
        if self.clipping is None:
            return peak_step(target, 1)
        return rms_step(target, 1.0, target.shape[-1])

    @torch.no_grad()
    def predicted_variances(self, target: Tensor, estimate: Tensor, regularization: Tensor) -> Tensor:
        """Return 1/SINR [..., rows, 6] for the L-MMSE matrix `target` at each width. ρ is [..., 1, 1]."""
        # `no_grad` does not stop forward mode.
        target = target.detach()
        estimate = estimate.detach()
        regularization = regularization.detach()
        sizes = self._row_sizes(target)
        variances = []
        for width, step in zip(WIDTHS, self.relative_steps(target).detach(), strict=True):
            rows = midrise(target, sizes * step, width)
            heard = energy(rows @ estimate)
            signal = heard.diagonal(dim1=-2, dim2=-1)
            interference = self.leakage_share * (heard.sum(-1) - signal)
            noise = regularization[..., 0] * energy(rows).sum(-1)
            variances.append((interference + noise) / signal.clamp(min=smallest_divisor(signal) ** 2))
        return torch.stack(variances, -1)

    def ranks(self, variances: Tensor) -> Tensor:
        """Return `bit_ranks` for `predicted_variances`. An interferer's turn never comes."""
        served = variances[..., : self.users, :]
        interferers = variances.shape[-2] - self.users
        # Up to a factor, the BER of Gray-labelled QAM from its nearest neighbours.
        errors = torch.erfc((1.5 / (self.order - 1) / served).sqrt())
        never = len(WIDTHS) * self.users
        return pad(bit_ranks(errors), (0, 0, 0, interferers), value=never)

    def forward(self, estimate: Tensor, noise_variance: Scalar) -> Tensor:
        return self._matrix(estimate, noise_variance)

    def _quantize(self, estimate: Tensor, noise_variance: Scalar) -> Quantized:
        target = self._target(estimate, noise_variance)
        if estimate.shape[-1] < self.users:
            raise ValueError(f"the pool serves {self.users} UEs, but the estimate has {estimate.shape[-1]}")
        if is_infinite(self.bits):
            return Quantized(target.matrix, 0.0, self.bits)
        variances = self.predicted_variances(target.matrix, estimate, target.regularization)
        widths = widths_from(self.ranks(variances), self.spare_bits)
        step = self._row_sizes(target.matrix) * take(self.relative_steps(target.matrix), widths - 1)
        return self._descend(target, estimate, step, as_real(widths, target.matrix))

    def macs(self, antennas: int, users: int) -> int:
        """Return the real multiply-accumulates for one matrix, by the rules of `dse.nn.operations`."""
        total = lmmse_macs(antennas, users)
        if self.clipping is None and not self.sweeps:
            total += REAL_TIMES_COMPLEX * antennas * users
        else:
            total += descent_macs(antennas, users, self.sweeps)
        if self.has_a_choice:
            total += _choice_macs(antennas, users)
        return total


def _choice_macs(antennas: int, users: int) -> int:
    """Return the MACs of trying each row at each width, and of ranking the bits."""
    rounding_and_energy = antennas * (REAL_TIMES_COMPLEX + SQUARED_MAGNITUDE)
    product_with_estimate = antennas * COMPLEX_PRODUCT * users
    sinr_and_ber = SQUARED_MAGNITUDE * users + 4
    one_width = rounding_and_energy + product_with_estimate + sinr_and_ber
    slopes = math.comb(len(WIDTHS), 2)
    return users * (len(WIDTHS) * one_width + slopes)
