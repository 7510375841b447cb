"""A fixed-point FFT in the front end: the gain before it, and the stages of the carrier's FFT that a slice lacks."""

import math
from statistics import NormalDist

import torch
from torch import Tensor

from dse.nn.combiners import Draw
from dse.nn.fixed_fft import FixedPointFFT, input_gain, is_power_of_two, stage_radices, to_words
from dse.nn.ofdm import quarter_turns

# On I and on Q, in squared units. A stage of radix 4 adds a fifth more than its rounding alone would: a quarter of its
# outputs are halves, which round worse, and the others meet a rounded twiddle.
_ROUNDING_VARIANCE = 1 / 12
_STAGE_VARIANCE = 1.2 * _ROUNDING_VARIANCE


def stages_as_noise(fft_size: int, carrier_size: float) -> float:
    """Return how many radix-4 stages of the carrier's FFT are simulated only as noise.

    Where N is no power of two, that is all but the last, for which the output is rounded.

    Example:
        >>> stages_as_noise(256, 4096), stages_as_noise(192, 4096)
        (2.0, 5.0)
    """
    simulated_size = fft_size if is_power_of_two(fft_size) else 4
    return max(0.0, math.log2(carrier_size / simulated_size) / 2)


def rounding_variance(fft: FixedPointFFT, fft_size: int, carrier_size: float, variance: Tensor) -> Tensor:
    """Return about the variance that all roundings add to a bin, with `variance` as in `fixed_point_bins`."""
    stages: float = len(stage_radices(fft_size)) if is_power_of_two(fft_size) else 1
    stages += stages_as_noise(fft_size, carrier_size)
    in_units = _ROUNDING_VARIANCE + stages * _STAGE_VARIANCE  # the input's, and the stages'
    return 2 * in_units / input_gain(fft.bits, variance).square()


def rounding_noise(draw: Draw, burst: str, shape: tuple[int, int, int], carrier_size: float) -> Tensor | None:
    """Return what those stages add to the words [..., antennas, symbols, N] of that `shape`, or None if nothing.

    It is whole-numbered, so that it leaves words. The FFT then sums N of its values, which makes it Gaussian.
    """
    antennas, symbols, fft_size = shape
    variance = _STAGE_VARIANCE * stages_as_noise(fft_size, carrier_size)
    if not variance:
        return None
    amplitude = math.ceil(math.sqrt(2 * variance))
    share_of_errors = variance / amplitude**2
    threshold = NormalDist(sigma=math.sqrt(0.5)).inv_cdf(1 - share_of_errors / 2)
    parts = torch.view_as_real(draw(f"FFT's errors, {burst}", (antennas, 1, fft_size)))
    errors = torch.view_as_complex(torch.where(parts.abs() > threshold, amplitude * parts.sign(), 0))
    # Other phases in each symbol stand in for fresh noise, and save most of the draws.
    return errors * quarter_turns(draw(f"FFT's turns, {burst}", (1, symbols, fft_size)))


def fixed_point_bins(fft: FixedPointFFT, symbols: Tensor, variance: Tensor, noise: Tensor | None) -> Tensor:
    """Return the bins [..., ports, T, N] of samples with that shape, at the samples' scale.

    Args:
        variance: [...], of the strongest bins, as the gain control has it.
        noise: From `rounding_noise`.
    """
    gain = input_gain(fft.bits, variance)[..., None, None, None]
    words = to_words(gain * symbols, fft.bits)
    if noise is not None:
        words = words + noise
    if is_power_of_two(words.shape[-1]):
        return fft(words) / gain
    return to_words(torch.fft.fft(words, norm="ortho"), fft.bits) / gain
