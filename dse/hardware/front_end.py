"""The front end in integers, from the ADCs' codes through a combiner and the FFT to the equalizer's input.

The axes are D OFDM symbols, A converted antennas, P ports, and M samples or bins. An axis of 2 is I, Q.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from dse.hardware.combiner import CoefficientWidth
from dse.hardware.datapath import SHIFT_BITS, as_complex, fixed_point
from dse.nn.fixed_fft import FixedPointFFT, integer_twiddles

GAIN_BITS = 16  # of the mantissa at the FFT's input


@dataclass(frozen=True)
class IntegerFrontEnd:
    """The sizes and the word widths of what stands between the ADCs and the equalizer."""

    antennas: int
    ports: int
    points: int  # of one OFDM symbol in the vectors
    subcarriers: int  # that carry data there
    adc_bits: int
    combiner: CoefficientWidth | None
    fft_word: int | None  # None where the FFT is not in integers
    output_bits: int

    @property
    def largest_sum(self) -> int:
        """That of the combiner."""
        assert self.combiner
        largest_sample = 2**self.adc_bits - 1
        largest_coefficient = 2**self.combiner.bits - 1
        return 2 * self.antennas * largest_sample * largest_coefficient

    @property
    def widths(self) -> dict[str, int]:
        """The bits of a word in each hex file."""
        widths = {"antenna_codes": self.adc_bits}
        if self.combiner:
            widths["combiner_codes"] = self.combiner.bits
            widths["combiner_sums"] = self.largest_sum.bit_length() + 1
        if self.fft_word:
            widths["fft_gain"] = GAIN_BITS
            widths["fft_gain_shift"] = SHIFT_BITS
            widths["fft_input"] = self.fft_word
            widths["fft_twiddles"] = self.fft_word + 1
            widths["fft_output"] = self.fft_word
            widths["fft_thresholds"] = self.fft_word + 1
            widths["fft_codes"] = self.output_bits
        widths["bins"] = max(1, (self.points - 1).bit_length())
        return widths

    def transform(self, samples: Tensor, gain: Tensor, thresholds: Tensor) -> dict[str, Tensor]:
        """Return the FFT's arrays by their names in `chain.npz`.

        Shapes:
            integer samples [D, P, M, 2], the real gain [D, P] from those to words, thresholds [D, 2^w − 1].
        """
        assert self.fft_word
        complex_mantissa, shift = fixed_point(gain.to(torch.complex128), GAIN_BITS + 1)
        mantissa = complex_mantissa[..., 0]
        scaled = _shifted_half_to_even(samples * mantissa[..., None, None], shift[..., None, None])
        full_scale = 2 ** (self.fft_word - 1)
        words = scaled.clamp(-full_scale, full_scale - 1)
        bins = torch.view_as_real(FixedPointFFT(self.fft_word)(as_complex(words))).long()
        return {
            "fft_gain": mantissa,
            "fft_gain_shift": shift,
            "fft_input": words.int(),
            "fft_twiddles": integer_twiddles(self.points, self.fft_word),
            "fft_output": bins.int(),
            "fft_thresholds": thresholds,
            "fft_codes": self._codes(bins, thresholds).int(),
        }

    def _codes(self, bins: Tensor, thresholds: Tensor) -> Tensor:
        reached = torch.searchsorted(thresholds, bins.flatten(1), right=True).view(bins.shape)
        levels = reached - 2 ** (self.output_bits - 1)
        return 2 * levels + 1


def combined(coefficients: Tensor, samples: Tensor) -> Tensor:
    """Return the complex product [D, P, M, 2] of the codes [D, P, A, 2] and [D, A, M, 2]."""
    return torch.view_as_real(as_complex(coefficients) @ as_complex(samples)).long()


def _shifted_half_to_even(values: Tensor, shift: Tensor) -> Tensor:
    """Return values/2^shift, rounded to the nearest integer, and on a tie to the even one."""
    below = values >> shift
    rest = values - (below << shift)
    half = torch.ones_like(shift) << (shift - 1).clamp(min=0)
    rounds_up = (rest > half) | ((rest == half) & (below % 2 == 1))
    return torch.where(rounds_up, below + 1, below)
