"""The fixed-point FFT: its stages, its twiddles and the gain at its input."""

import math

import torch
from torch import Tensor

from dse.nn._arguments import Scalar, check_bits, is_infinite
from dse.nn._transforms import RealModule, constant, derivatives_wanted
from dse.nn._values import nonzero, widened
from dse.nn.quantizers import round_through, straight_through

FULL_SCALE_SIGMAS = 4
SINGLE_PRECISION_BITS = 12  # up to this width, float32 gives every stage's words exactly
_ROOT_BITS = 60  # fractional bits of the roots of unity that the twiddles are rounded from
_ROOT_HALF_BITS = 40  # and of 1/√2, enough to round every sum of two words as the exact value does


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
    roots = torch.tensor(parts, dtype=torch.float64, device="cpu")
    return ((roots * 2**_ROOT_BITS).round().long(),)


def integer_twiddles(size: int, bits: int) -> Tensor:
    """Return the table T[i] = round(2^(bits−1)·exp(−2πj·i/size)), as int64 [size, 2] for I and Q.

    Example:
        >>> integer_twiddles(8, 5)[:3].tolist()
        [[16, 0], [11, -11], [0, -16]]
    """
    (roots,) = _roots_of_unity(size)
    return _divided(roots, 2 ** (_ROOT_BITS + 1 - bits))


def _divided(numbers: Tensor, divisor: int | Tensor) -> Tensor:
    """Divide integers by an even one, and round half to even."""
    quotient = numbers // divisor
    remainder = numbers - quotient * divisor
    rounds_up = 2 * remainder + quotient % 2 > divisor
    return torch.where(rounds_up, quotient + 1, quotient)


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


def _saturated(parts: Tensor, full_scale: Scalar) -> Tensor:
    if not derivatives_wanted() and not isinstance(full_scale, Tensor):
        return parts.round().clamp(-full_scale, full_scale - 1)
    words = straight_through(parts.round(), parts)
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
        blocks = to_words(words, self.bits).unsqueeze(-2)  # [..., blocks, L]
        twiddles = self._twiddles(size, blocks.real)
        for radix in radices:
            outputs = self._radix_4(blocks, twiddles) if radix == 4 else self._radix_2(blocks)
            blocks = to_words(outputs, self.bits)
        return blocks.squeeze(-1)

    @property
    def _needs_integers(self) -> bool:
        """Whether floats may round a product wrongly. Then they carry only the gradient."""
        return isinstance(self.bits, Tensor) or self.bits > SINGLE_PRECISION_BITS

    def _twiddles(self, size: int, like: Tensor) -> Tensor:
        """Return T [N], with the precision and the device of `like`."""
        (roots,) = _roots_of_unity(size)
        roots = roots.to(like.device, non_blocking=True)
        full_scale = _full_scale(self.bits, like)
        table = _divided(roots, 2**_ROOT_BITS // _as_integer(full_scale)).to(like.dtype)
        if isinstance(full_scale, Tensor):
            table = straight_through(table, roots.to(like.dtype) * (full_scale / 2.0**_ROOT_BITS))
        return torch.view_as_complex(table)

    def _radix_4(self, blocks: Tensor, twiddles: Tensor) -> Tensor:
        """Map [..., blocks, L] to [..., 4·blocks, L/4], with y_k of all blocks before y_(k+1)."""
        count, length = blocks.shape[-2:]
        positions = torch.arange(length // 4, device=blocks.device)
        divisor = 2 * _full_scale(self.bits, blocks.real)
        outputs = []
        for k, total in enumerate(_dft_4(*blocks.chunk(4, -1))):
            twiddle = twiddles.index_select(0, k * count * positions)
            output = total * (twiddle / divisor)
            if self._needs_integers:
                output = _with_value(_divided(_integer_product(total, twiddle), _as_integer(divisor)), output)
            outputs.append(output)
        return torch.cat(outputs, -2)

    def _radix_2(self, blocks: Tensor) -> Tensor:
        """Map [..., blocks, 2] to [..., 2·blocks, 1]."""
        first, second = blocks.chunk(2, -1)
        sums = torch.cat([first + second, first - second], -2)
        output = sums * math.sqrt(0.5)
        if not self._needs_integers:
            return output
        root_half = round(math.sqrt(0.5) * 2**_ROOT_HALF_BITS)
        return _with_value(_divided(_integer_parts(sums) * root_half, 2**_ROOT_HALF_BITS), output)


def _dft_4(first: Tensor, second: Tensor, third: Tensor, fourth: Tensor) -> list[Tensor]:
    even_sum = first + third
    even_difference = first - third
    odd_sum = second + fourth
    odd_difference = second - fourth
    turned = torch.complex(odd_difference.imag, -odd_difference.real)  # times −j
    return [even_sum + odd_sum, even_difference + turned, even_sum - odd_sum, even_difference - turned]


def _as_integer(value: Scalar) -> int | Tensor:
    return value.detach().long() if isinstance(value, Tensor) else int(value)


def _integer_parts(words: Tensor) -> Tensor:
    return torch.view_as_real(words.detach()).long()


def _integer_product(left: Tensor, right: Tensor) -> Tensor:
    """Return the product of whole complex numbers, as int64 [..., 2]."""
    left_real, left_imag = _integer_parts(left).unbind(-1)
    right_real, right_imag = _integer_parts(right).unbind(-1)
    real = left_real * right_real - left_imag * right_imag
    imag = left_real * right_imag + left_imag * right_real
    return torch.stack([real, imag], -1)


def _with_value(integers: Tensor, approximation: Tensor) -> Tensor:
    """Return int64 [..., 2] as complex numbers that have the gradient of their `approximation`."""
    parts = torch.view_as_real(approximation)
    return torch.view_as_complex(straight_through(integers.to(parts.dtype), parts).contiguous())
