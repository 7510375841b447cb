"""The arrays that have hex files: their axes, and how a word is encoded."""

from typing import NamedTuple


class Word(NamedTuple):
    axes: str
    encoding: str


_SIGNED = "two's complement"
_CODE = "two's complement n, for the odd code 2n + 1"
_ESTIMATE = f"{_SIGNED}, in units of the QAM's spacing, with as many fractional bits as mu has"
WORDS = {
    "adc_codes": Word("R, B′, T, 2", _CODE),
    "matrix_codes": Word("R, U, B′, 2", f"{_CODE}. A narrower row is sign-extended"),
    "row_bits": Word("R, U", "unsigned: the width of that row of the matrix"),
    "mu": Word("R, U, 2", _SIGNED),
    "mu_shift": Word("R, U", "unsigned"),
    "accumulators": Word("R, U, T, 2", _SIGNED),
    "estimates": Word("R, U, T, 2", _ESTIMATE),
    "decided_bits": Word("R, U, T", "the symbol's bits, the first as the most significant"),
}
# What a chain of whole OFDM symbols may have before those.
CHAIN_WORDS = {
    "antenna_codes": Word("D, A, M, 2", _CODE),
    "combiner_codes": Word("D, P, A, 2", _CODE),
    "combiner_sums": Word("D, P, M, 2", _SIGNED),
    "fft_gain": Word("D, P", "unsigned"),
    "fft_gain_shift": Word("D, P", "unsigned"),
    "fft_input": Word("D, P, M, 2", _SIGNED),
    "fft_twiddles": Word("M, 2", f"{_SIGNED}, with b − 1 fractional bits"),
    "fft_output": Word("D, P, M, 2", _SIGNED),
    "fft_thresholds": Word("D, 2^w − 1", f"{_SIGNED}, rising"),
    "fft_codes": Word("D, P, M, 2", _CODE),
    "bins": Word("groups, T", "unsigned"),
}
