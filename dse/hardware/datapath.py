"""The equalizer in integers, from codes to decided bits, and its corner cases.

The axes are R realizations, U UEs, B′ antennas and T samples. An axis of 2 is I, Q.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from dse.nn import QAM
from dse.simulation.metrics import label_bits

SHIFT_BITS = 6  # of μ


class FixedPoint(NamedTuple):
    """Complex numbers as mantissa·2^−shift."""

    mantissa: Tensor  # [..., 2]
    shift: Tensor  # [...]


class _Corner(NamedTuple):
    """The inputs of one corner case."""

    sample: Tensor  # [B′, 2]
    matrix: Tensor  # [U, B′, 2]
    row_bits: Tensor  # [U]
    mu: FixedPoint  # [U]


def as_complex(codes: Tensor) -> Tensor:
    """Return integers [..., 2] in a precision in which their products are exact."""
    return torch.view_as_complex(codes.double().contiguous())


def fixed_point(mu: Tensor, bits: int) -> FixedPoint:
    """Round complex numbers to a mantissa of so many bits, which the larger of I and Q fills."""
    parts = torch.view_as_real(mu)
    exponent = torch.frexp(parts.abs().amax(-1)).exponent.long()
    shift = bits - 1 - exponent
    largest = 2 ** (bits - 1) - 1
    mantissa = (parts * shift[..., None].double().exp2()).round().clamp(-largest, largest)
    return FixedPoint(mantissa.long(), shift.clamp(0, 2**SHIFT_BITS - 1))


def mu_value(mantissa: Tensor, shift: Tensor) -> Tensor:
    """Return the complex numbers that a `FixedPoint` stands for."""
    return as_complex(mantissa) / shift.double().exp2()


@dataclass(frozen=True)
class Datapath:
    """The sizes and the word widths of an equalizer, and what it computes with them."""

    qam: QAM
    antennas: int
    users: int
    sample_bits: int
    matrix_bits: int  # of the widest row
    mu_bits: int  # an estimate has as many fractional bits

    @property
    def largest_accumulator(self) -> int:
        largest_sample = 2**self.sample_bits - 1
        largest_entry = 2**self.matrix_bits - 1
        return 2 * self.antennas * largest_sample * largest_entry

    @property
    def widths(self) -> dict[str, int]:
        """The bits of a word in each hex file."""
        return {
            "adc_codes": self.sample_bits,
            "matrix_codes": self.matrix_bits,
            "row_bits": self.matrix_bits.bit_length(),
            "mu": self.mu_bits,
            "mu_shift": SHIFT_BITS,
            "accumulators": self.largest_accumulator.bit_length() + 1,
            "estimates": self.qam.bits_per_symbol // 2 + 1 + self.mu_bits,
            "decided_bits": self.qam.bits_per_symbol,
        }

    def equalize(
        self, samples: Tensor, matrix: Tensor, row_bits: Tensor, scale: Tensor, levels: Tensor
    ) -> dict[str, Tensor]:
        """Return `run` with the exact `scale` [R, U] rounded to μ, and the bits of the sent `levels` [R, U, T, 2]."""
        mu = fixed_point(scale / self.qam.spacing, self.mu_bits)
        arrays = self.run(samples, matrix, row_bits, mu.mantissa, mu.shift)
        arrays["exact_scale"] = scale
        arrays["sent_bits"] = label_bits(self.qam, levels).byte()
        return arrays

    def run(self, samples: Tensor, matrix: Tensor, row_bits: Tensor, mu: Tensor, shift: Tensor) -> dict[str, Tensor]:
        """Return the inputs and all that follows from them, by their names in `vectors.npz`.

        Shapes:
            samples [R, B′, T, 2], matrix [R, U, B′, 2], row_bits [R, U], mu [R, U, 2], shift [R, U].
        """
        accumulators = torch.view_as_real(as_complex(matrix) @ as_complex(samples)).long()
        estimates = self._estimates(accumulators, mu, shift)
        # With a short mantissa, scale·accumulator is exact in doubles, and zero just where the integers' product is.
        spacing = float(torch.tensor(self.qam.spacing, dtype=torch.float32))
        return {
            "adc_codes": samples.int(),
            "matrix_codes": matrix.int(),
            "row_bits": row_bits.int(),
            "mu": mu,
            "mu_shift": shift,
            "scale": spacing * mu_value(mu, shift),
            "accumulators": accumulators,
            "estimates": estimates,
            "decided_bits": self._decisions(estimates),
        }

    def _estimates(self, accumulators: Tensor, mu: Tensor, shift: Tensor) -> Tensor:
        """Return μ·accumulators [R, U, T, 2] with `mu_bits` fractional bits, rounded down and saturated."""
        sum_i, sum_q = accumulators.unbind(-1)
        mu_i, mu_q = mu[:, :, None].unbind(-1)
        product = torch.stack([sum_i * mu_i - sum_q * mu_q, sum_i * mu_q + sum_q * mu_i], -1)
        net_shift = shift[..., None, None] - self.mu_bits
        right = net_shift.clamp(min=0)
        left = (-net_shift).clamp(min=0)
        limit = 2 ** (self.widths["estimates"] - 1)
        # Saturated before the shift to the left too, which could overflow.
        estimates = (product >> right).clamp(-limit, limit)
        return (estimates << left).clamp(-limit, limit - 1)

    def _decisions(self, estimates: Tensor) -> Tensor:
        """Return the bits [R, U, T, bits] of the nearest symbols."""
        half = self.qam.levels // 2
        levels = (estimates >> self.mu_bits).clamp(-half, half - 1) + half
        return label_bits(self.qam, levels).byte()

    def corners(self, row_bits: Tensor, zero_matrix: Tensor, zero_bits: Tensor, zero_mu: Tensor) -> dict[str, Tensor]:
        """Return `run` of the corner cases, for rows of these widths [U] and the matrix of an all-zero estimate.

        The four samples of a case are quarter turns of one, so each extreme comes on I and on Q with both signs.
        """
        full_scale = torch.full((self.antennas, 2), 2**self.sample_bits - 1)
        largest_entries = (2 ** row_bits[:, None, None] - 1).expand(-1, self.antennas, 2)
        largest_mu = 2 ** (self.mu_bits - 1) - 1
        shift_into_range = (largest_mu * self.largest_accumulator).bit_length() - self.qam.bits_per_symbol // 2
        cases = [
            _Corner(full_scale, largest_entries, row_bits, self._same_mu(largest_mu, -largest_mu, shift_into_range)),
            _Corner(full_scale, largest_entries, row_bits, self._same_mu(largest_mu, -largest_mu, shift=0)),
            _Corner(full_scale, zero_matrix, zero_bits, fixed_point(zero_mu, self.mu_bits)),
            *self._threshold_corners(row_bits),
        ]
        samples = as_complex(torch.stack([case.sample for case in cases]))
        quarter_turns = torch.tensor([1, 1j, -1, -1j])
        return self.run(
            samples=torch.view_as_real(samples[..., None] * quarter_turns),
            matrix=torch.stack([case.matrix for case in cases]),
            row_bits=torch.stack([case.row_bits for case in cases]),
            mu=torch.stack([case.mu.mantissa for case in cases]),
            shift=torch.stack([case.mu.shift for case in cases]),
        )

    def _threshold_corners(self, row_bits: Tensor) -> list[_Corner]:
        """Return cases whose estimates are exactly on a decision threshold: one part on 0, the other on 1, 2, …"""
        # Each antenna adds ±2. They cancel in pairs but for one or two, which leave 2 or 4: a shift makes that 1.
        unpaired = 1 if self.antennas % 2 else 2
        pairs = (self.antennas - unpaired) // 2
        signs = torch.tensor([1] * unpaired + [1, -1] * pairs)
        sample = signs[:, None] * torch.tensor([1, -1])
        ones = torch.ones(self.users, self.antennas, 2, dtype=torch.long)
        highest = max(1, self.qam.levels // 2 - 1)
        return [
            _Corner(sample, ones, row_bits, self._same_mu(threshold, 0, shift=unpaired))
            for threshold in range(1, highest + 1)
        ]

    def _same_mu(self, real: int, imaginary: int, shift: int) -> FixedPoint:
        """Return one μ for all UEs."""
        mantissa = torch.tensor([real, imaginary]).expand(self.users, 2)
        return FixedPoint(mantissa, torch.full((self.users,), shift))
