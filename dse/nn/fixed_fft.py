"""The fixed-point FFT: its stages, its twiddles and the gain at its input."""

import math

import torch
from torch import Tensor

from dse.nn._arguments import Scalar, check_bits, is_infinite
from dse.nn._transforms import RealModule, constant, derivatives_wanted
from dse.nn._values import nonzero, widened
from dse.nn.quantizers import round_through, straight_through

FULL_SCALE_SIGMAS = 4
ROUNDING_VARIANCE = 1 / 12  # of one stage, on I and on Q, in squared units
SINGLE_PRECISION_BITS = 10  # up to this width, float32 gives every stage's words exactly


def is_power_of_two(size: int) -> bool:
    return size >= 1 and size & (size - 1) == 0


def stage_radices(size: int) -> list[int]:
    """Return the radix of each stage of an FFT with `size` points, from the first to the last.

    Example:
        >>> stage_radices(32)
        [4, 4, 2]
    """
    if not is_power_of_two(size):
        raise ValueError(f"the size of a fixed-point FFT must be a power of two, got {size}")
    fours, twos = divmod(size.bit_length() - 1, 2)
    return [4] * fours + [2] * twos


@constant
def _roots_of_unity(size: int) -> tuple[Tensor]:
    angles = [2 * math.pi * index / size for index in range(size)]
    parts = [(math.cos(angle), -math.sin(angle)) for angle in angles]
    return (torch.tensor(parts, dtype=torch.float64, device="cpu"),)


def integer_twiddles(size: int, bits: int) -> Tensor:
    """Return the table T[i] = round(2^(bits−1)·exp(−2πj·i/size)), as int64 [size, 2] for I and Q.

    Example:
        >>> integer_twiddles(8, 5)[:3].tolist()
        [[16, 0], [11, -11], [0, -16]]
    """
    (roots,) = _roots_of_unity(size)
    return (roots * 2 ** (bits - 1)).round().long()


def input_gain(bits: Scalar, variance: Tensor) -> Tensor:
    """Return the units for each unit of a sample, 2^(bits−1)/(4σ), where the strongest bins have the variance 2σ².

    Example:
        >>> input_gain(7, torch.tensor(2.0))
        tensor(16.)
    """
    sigma = nonzero(widened(variance) / 2).sqrt()
    return _full_scale(bits, sigma) / (FULL_SCALE_SIGMAS * sigma)


def to_words(values: Tensor, bits: Scalar) -> Tensor:
    """Round I and Q half to even, and saturate them to two's complement. The gradient is one inside the range."""
    parts = torch.view_as_real(widened(values).resolve_conj())
    return torch.view_as_complex(_saturated(parts, _full_scale(bits, parts)).contiguous())


def _full_scale(bits: Scalar, like: Tensor) -> Scalar:
    """Return 2^(bits−1). For learned bits it is a tensor without axes, with the precision and device of `like`."""
    if not isinstance(bits, Tensor):
        return 2.0 ** (bits - 1)
    if bits.numel() != 1:
        raise ValueError(f"an FFT has one width of its words, got bits of shape {list(bits.shape)}")
    width = round_through(bits.reshape(()).to(device=like.device, dtype=like.dtype))
    scale = torch.as_tensor(2.0 ** (width - 1))
    return straight_through(scale.round(), scale)  # a device's power function need not be exact


def _rounded(parts: Tensor) -> Tensor:
    if derivatives_wanted():
        return straight_through(parts.round(), parts)
    return parts.round()


def _saturated(parts: Tensor, full_scale: Scalar) -> Tensor:
    words = _rounded(parts)
    if not derivatives_wanted():
        return words.clamp(-full_scale, full_scale - 1)  # type: ignore[arg-type]
    # Not by `clamp`, whose slope on the edge depends on Torch's release.
    words = torch.where(words < -full_scale, -full_scale, words)
    return torch.where(words > full_scale - 1, full_scale - 1, words)


class FixedPointFFT(RealModule):
    """The unitary FFT on words of b bits, bit-true on any device.

    A word has an I and a Q from −2^(b−1) to 2^(b−1) − 1. To *fit* a number is to round I and Q to the nearest whole
    number, half to even, and then to saturate them to that range. The input is fitted first, which changes no word.

    The FFT decimates in frequency. Its twiddles are T[i] = round(2^(b−1)·exp(−2πj·i/N)) for i < N, with I and Q rounded
    apart. They are not saturated, so T[0] = 2^(b−1) is exactly one. For a block x of L words, at first L = N:

    - L ≥ 4 is a stage of radix 4. For k < 4 and n < L/4, with nothing rounded inside the brackets,
      y_k[n] = fit(T[k·n·N/L] · Σ_m (−j)^(k·m)·x[n + m·L/4] / 2^b), where m runs from 0 to 3. Each block y_k goes
      through the next stages, and its output r is this block's output 4·r + k.
    - L = 2, which only a last stage can have, gives fit((x[0] + x[1])/√2) and fit((x[0] − x[1])/√2). The √2 is exact:
      in whole numbers, s/√2 rounds to sign(s)·((isqrt(2·s²) + 1) // 2).
    - L = 1 is the word itself.

    Gradients pass each rounding unchanged, and stop where a word saturates. A learned `bits` gets those of the range
    and of the twiddles' precision.

    Args:
        bits: b. Infinity is the exact FFT; an `nn.Parameter` is learned, and rounded when used.

    Shapes:
        words [..., N] complex, where N is a power of two -> the bins [..., N], in the order of `torch.fft.fft`.

    Example:
        >>> FixedPointFFT(4)(torch.tensor([7, 7, 7, 2 + 1j])).real
        tensor([7., 0., 2., 0.])
    """

    def __init__(self, bits: Scalar) -> None:
        super().__init__()
        self.bits = check_bits(bits)

    def forward(self, words: Tensor) -> Tensor:
        if not words.is_complex() or not words.dim():
            raise ValueError(f"words must be a complex tensor [..., N], got {words.dtype} of shape {list(words.shape)}")
        words = widened(words)
        if is_infinite(check_bits(self.bits)):
            return torch.fft.fft(words, norm="ortho")
        size = words.shape[-1]
        radices = stage_radices(size)
        blocks = to_words(self._in_exact_precision(words), self.bits).unsqueeze(-2)  # [..., blocks, L]
        twiddles = self._twiddles(size, blocks.real)
        for radix in radices:
            exact = _radix_4(blocks, twiddles) if radix == 4 else _radix_2(blocks)
            blocks = to_words(exact, self.bits)
        return blocks.squeeze(-1).to(words.dtype)

    def _in_exact_precision(self, words: Tensor) -> Tensor:
        if isinstance(self.bits, Tensor) or self.bits > SINGLE_PRECISION_BITS:
            return words.to(torch.complex128)
        return words

    def _twiddles(self, size: int, like: Tensor) -> Tensor:
        """Return T/2^b [N]: the table, with a stage's scaling."""
        (roots,) = _roots_of_unity(size)
        if isinstance(self.bits, Tensor):
            roots = roots.to(like.device, non_blocking=True)
        full_scale = _full_scale(self.bits, roots)
        scaled = _rounded(roots * full_scale) / (2 * full_scale)
        return torch.view_as_complex(scaled.to(like.dtype).to(like.device, non_blocking=True))


def _radix_4(blocks: Tensor, twiddles: Tensor) -> Tensor:
    """Map [..., blocks, L] to [..., 4·blocks, L/4], with y_k of all blocks before y_(k+1)."""
    count, length = blocks.shape[-2:]
    first, second, third, fourth = blocks.chunk(4, -1)
    even_sum = first + third
    even_difference = first - third
    odd_sum = second + fourth
    odd_difference = -1j * (second - fourth)
    sums = [even_sum + odd_sum, even_difference + odd_difference, even_sum - odd_sum, even_difference - odd_difference]
    positions = torch.arange(length // 4, device=blocks.device)
    turned = [total * twiddles.index_select(0, k * count * positions) for k, total in enumerate(sums)]
    return torch.cat(turned, -2)


def _radix_2(blocks: Tensor) -> Tensor:
    """Map [..., blocks, 2] to [..., 2·blocks, 1]."""
    first, second = blocks.chunk(2, -1)
    return torch.cat([first + second, first - second], -2) * math.sqrt(0.5)
