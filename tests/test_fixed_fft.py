"""The FFT with real words: the module, its stage in the front end, its kernel, its knob and its watts."""

import math

import pytest
import torch
from torch import nn

from dse.nn import FixedPointFFT
from dse.nn.fixed_fft import SINGLE_PRECISION_BITS, input_gain, integer_twiddles, stage_radices, to_words


def gaussian(*shape, seed=0):
    return torch.randn(shape, dtype=torch.cfloat, generator=torch.Generator().manual_seed(seed))


def divided(number, divisor):
    """Return number/divisor, rounded half to even."""
    quotient, remainder = divmod(number, divisor)
    if 2 * remainder > divisor or (2 * remainder == divisor and quotient % 2):
        return quotient + 1
    return quotient


def over_root_two(number):
    return int(math.copysign((math.isqrt(2 * number**2) + 1) // 2, number))


def fft_in_integers(block, bits, table):
    """Follow the module's docstring, on a list of (I, Q)."""

    def saturated(*parts):
        return tuple(max(-(2 ** (bits - 1)), min(2 ** (bits - 1) - 1, part)) for part in parts)

    length = len(block)
    if length == 1:
        return block
    if length == 2:
        (a, b), (c, d) = block
        return [saturated(over_root_two(a + sign * c), over_root_two(b + sign * d)) for sign in (1, -1)]
    output = [None] * length
    for k in range(4):
        branch = []
        for n in range(length // 4):
            real = imag = 0
            for m in range(4):
                c, d = [(1, 0), (0, -1), (-1, 0), (0, 1)][k * m % 4]
                a, b = block[n + m * length // 4]
                real += a * c - b * d
                imag += a * d + b * c
            c, d = table[k * n * len(table) // length]
            branch.append(saturated(divided(real * c - imag * d, 2**bits), divided(real * d + imag * c, 2**bits)))
        output[k::4] = fft_in_integers(branch, bits, table)
    return output


@pytest.mark.parametrize("bits", [1, 2, 5, 10, 11, 16])
@pytest.mark.parametrize("size", [1, 2, 4, 32, 256])
def test_the_words_are_those_of_the_docstring_in_whole_numbers(bits, size):
    words = to_words(gaussian(size) * 2 ** (bits - 1) * 0.7, bits)  # many of them saturate
    table = integer_twiddles(size, bits).tolist()
    expected = fft_in_integers([tuple(word) for word in torch.view_as_real(words).long().tolist()], bits, table)
    learned = FixedPointFFT(nn.Parameter(torch.tensor(bits + 0.2)))
    with torch.no_grad():
        outputs = [FixedPointFFT(bits)(words), learned(words)]
    for output in [*outputs, FixedPointFFT(bits)(words), learned(words)]:
        assert output.dtype == words.dtype
        assert torch.view_as_real(output).tolist() == [list(word) for word in expected]


@pytest.mark.parametrize("bits", [SINGLE_PRECISION_BITS, 16])
def test_the_stage_of_radix_two_rounds_every_sum_exactly(bits):
    sums = torch.arange(-(2**bits), 2**bits - 1)
    pairs = torch.stack([sums // 2, sums - sums // 2], -1).to(torch.cfloat)
    expected = torch.tensor([over_root_two(number) for number in sums.tolist()])
    limit = 2 ** (bits - 1)
    assert torch.equal(FixedPointFFT(bits)(pairs)[:, 0].real.long(), expected.clamp(-limit, limit - 1))


def sqnr_db(bits, size=4096):
    gain = input_gain(bits, torch.tensor(1.0))
    words = to_words(gain * gaussian(8, size), bits)
    error = FixedPointFFT(bits)(words) - torch.fft.fft(words, norm="ortho")
    return 10 * math.log10(words.abs().square().mean() / error.abs().square().mean())


def test_seven_bits_give_26_db_with_4096_points():
    assert sqnr_db(7) == pytest.approx(26, abs=0.5)
    assert (sqnr_db(9) - sqnr_db(5)) / 4 == pytest.approx(5.6, abs=0.4)


def test_gradients_pass_straight_through_to_the_words_and_the_width():
    words = to_words(gaussian(3, 32) * 40, 10).requires_grad_()
    weights = gaussian(3, 32, seed=1)
    fft = FixedPointFFT(nn.Parameter(torch.tensor(10.0)))
    (fft(words) * weights.conj()).real.sum().backward()
    torch.testing.assert_close(words.grad, torch.fft.ifft(weights, norm="ortho"), atol=0.01, rtol=0)

    fft = FixedPointFFT(nn.Parameter(torch.tensor(5.0)))
    samples = gaussian(16, 64)
    gain = input_gain(fft.bits, torch.tensor(1.0))
    error = fft(gain * samples) / gain - torch.fft.fft(samples, norm="ortho")
    error.abs().square().mean().backward()
    assert fft.bits.grad < 0


def test_the_fft_refuses_what_it_cannot_transform():
    assert stage_radices(4096) == [4] * 6
    with pytest.raises(ValueError, match="power of two, got 12"):
        FixedPointFFT(8)(gaussian(12))
    with pytest.raises(ValueError, match="complex tensor"):
        FixedPointFFT(8)(torch.ones(16))
    with pytest.raises(ValueError, match="one width"):
        FixedPointFFT(torch.tensor([5.0, 6.0]))(gaussian(16))
    with pytest.raises(ValueError, match="from 1 to 16"):
        FixedPointFFT(17)
