"""The equalizer in integers, from codes to decided bits, and its corner cases."""

from dataclasses import dataclass

import torch
from torch import Tensor

from dse.nn import QAM
from dse.simulation.metrics import label_bits

SHIFT_BITS = 6  # of μ


def as_complex(codes: Tensor) -> Tensor:
    """Return integers [..., I/Q] in a precision in which their products are exact."""
    return torch.view_as_complex(codes.double().contiguous())


def fixed_point(mu: Tensor, bits: int) -> tuple[Tensor, Tensor]:
    """Return the mantissa [..., I/Q] and the shift [...] with μ ≈ mantissa·2^−shift."""
    parts = torch.view_as_real(mu)
    largest = 2 ** (bits - 1) - 1
    shift = bits - 1 - torch.frexp(parts.abs().amax(-1)).exponent.long()
    mantissa = (parts * shift[..., None].double().exp2()).round().clamp(-largest, largest)
    return mantissa.long(), shift.clamp(0, 2**SHIFT_BITS - 1)


def mu_value(mantissa: Tensor, shift: Tensor) -> Tensor:
    return as_complex(mantissa) / shift.double().exp2()


@dataclass(frozen=True)
class Datapath:
    """The sizes and the word widths."""

    qam: QAM
    antennas: int
    users: int
    sample_bits: int
    matrix_bits: int  # of the widest row
    mu_bits: int  # an estimate has as many fractional bits

    @property
    def largest_accumulator(self) -> int:
        return 2 * self.antennas * (2**self.sample_bits - 1) * (2**self.matrix_bits - 1)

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

    def run(self, samples: Tensor, matrix: Tensor, row_bits: Tensor, mu: Tensor, shift: Tensor) -> dict[str, Tensor]:
        """Return the inputs and all that follows from them, by their names in `vectors.npz`."""
        sums = torch.view_as_real(as_complex(matrix) @ as_complex(samples)).long()
        a, b = sums.unbind(-1)
        c, d = mu[:, :, None].unbind(-1)
        down = shift[..., None, None] - self.mu_bits
        product = torch.stack([a * c - b * d, a * d + b * c], -1)
        limit = 2 ** (self.widths["estimates"] - 1)
        half = self.qam.levels // 2
        # Saturated before a shift to the left too, which could overflow.
        estimates = ((product >> down.relu()).clamp(-limit, limit) << (-down).relu()).clamp(-limit, limit - 1)
        # With a short mantissa, scale·accumulator is exact in doubles, and zero just where the integers' product is.
        spacing = float(torch.tensor(self.qam.spacing, dtype=torch.float32))
        return {
            "adc_codes": samples.int(),
            "matrix_codes": matrix.int(),
            "row_bits": row_bits.int(),
            "mu": mu,
            "mu_shift": shift,
            "scale": spacing * mu_value(mu, shift),
            "accumulators": sums,
            "estimates": estimates,
            "decided_bits": label_bits(self.qam, (estimates >> self.mu_bits).clamp(-half, half - 1) + half).byte(),
        }

    def corners(self, row_bits: Tensor, zero_matrix: Tensor, zero_bits: Tensor, zero_mu: Tensor) -> dict[str, Tensor]:
        """Return the corner cases for rows of these widths [U] and an all-zero estimate's matrix.

        The four samples of a case are quarter turns of one, so each extreme comes on I and on Q with both signs.
        """
        ones = torch.ones(self.users, self.antennas, 2, dtype=torch.long)
        shape = (self.users, 2)
        full = ones[0] * (2**self.sample_bits - 1)
        largest = 2 ** (self.mu_bits - 1) - 1
        widest = ones * (2 ** row_bits[:, None, None] - 1)
        mu = torch.tensor([largest, -largest])
        in_range = (largest * self.largest_accumulator).bit_length() - self.qam.bits_per_symbol // 2
        # The antennas cancel in pairs but for one or two, which leave the accumulator 2 or 4.
        left = 2 - self.antennas % 2
        signs = torch.tensor([1] * left + [1, -1] * ((self.antennas - left) // 2))
        cancelling = signs[:, None] * torch.tensor([1, -1])
        cases = [
            (full, widest, row_bits, mu, in_range),
            (full, widest, row_bits, mu, 0),
            (full, zero_matrix, zero_bits, *fixed_point(zero_mu, self.mu_bits)),
            *((cancelling, ones, row_bits, [n, 0], left) for n in range(1, max(2, self.qam.levels // 2))),
        ]
        samples, matrix, bits, mantissas, shifts = zip(*cases, strict=True)
        turned = as_complex(torch.stack(samples))[..., None] * torch.tensor([1, 1j, -1, -1j])
        return self.run(
            torch.view_as_real(turned),
            torch.stack(matrix),
            torch.stack(bits),
            torch.stack([torch.as_tensor(one).expand(shape) for one in mantissas]),
            torch.stack([torch.as_tensor(one).expand(shape[0]) for one in shifts]),
        )
