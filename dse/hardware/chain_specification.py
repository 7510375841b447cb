"""The specification's part between the ADCs and the equalizer: the digital combiner and the integer FFT."""

from dataclasses import dataclass
from typing import Any

from dse.hardware.chain import ChainVectors
from dse.hardware.combiner import ROUNDING_ERROR_DB
from dse.hardware.error_rate import error_rate
from dse.hardware.front_end import GAIN_BITS
from dse.hardware.words import CHAIN_WORDS
from dse.nn.fixed_fft import FULL_SCALE_SIGMAS, stage_radices

_SUM_RULE = (
    "combiner_sums(p, m) is the sum over a of combiner_codes(p, a)·antenna_codes(a, m): the complex product of the "
    "codes, without conjugation, rounding or clipping. One matrix serves all samples of a drop, pilots and data alike."
)
_RADIX_4_RULE = (
    "The FFT decimates in frequency. A block x of L ≥ 4 words, at first L = M, gives four blocks of L/4 words. For "
    "k < 4 and n < L/4, y_k(n) = fit(fft_twiddles(k·n·M/L)·s/2^b), where s is the sum over m < 4 of "
    "(−j)^(k·m)·x(n + m·L/4). Only fit rounds. Each y_k passes the next stages, and its output r is this block's "
    "output 4·r + k. A block of one word is its own output."
)
_RADIX_2_RULE = (
    "In the last stage, a block of two words gives the outputs fit((x(0) + x(1))/√2) and fit((x(0) − x(1))/√2). The "
    "root is exact: in integers, s/√2 rounds to sign(s)·⌊(isqrt(2·s²) + 1)/2⌋."
)
_TWIDDLE_RULE = (
    "fft_twiddles(i) is 2^(b−1)·exp(−2πj·i/M), with I and Q rounded to nearest. They are not saturated, so 1, −1, j "
    "and −j are exact."
)


@dataclass(frozen=True)
class ChainSpecification:
    """Describes the integer front end, and the OFDM symbols of `chain.npz`."""

    chain: ChainVectors
    sampling_rate_hz: float

    def sections(self) -> dict[str, Any]:
        front_end = self.chain.front_end
        words = {name: {"bits": bits, **CHAIN_WORDS[name]._asdict()} for name, bits in front_end.widths.items()}
        sections: dict[str, Any] = {}
        if front_end.combiner:
            sections["combiner"] = self._combiner()
        if front_end.fft_word:
            sections["fft"] = {
                "points": front_end.points,
                "word_bits": front_end.fft_word,
                "radices": stage_radices(front_end.points),
                "output_bits": front_end.output_bits,
            }
        return sections | {"chain_words": words, "chain_rules": self._rules(), "chain_vectors": self._summary()}

    def memory_bits(self) -> dict[str, int]:
        front_end = self.chain.front_end
        memories = {}
        if front_end.combiner:
            memories["combiner"] = 2 * front_end.combiner.bits * front_end.ports * front_end.antennas
        if front_end.fft_word:
            memories["fft_symbol"] = 2 * front_end.fft_word * front_end.ports * front_end.points
        return memories

    def data_rates(self) -> dict[str, float]:
        front_end = self.chain.front_end
        words_per_second = 2 * front_end.ports * self.sampling_rate_hz
        widths = front_end.widths
        return {name: widths[name] * words_per_second for name in ("combiner_sums", "fft_input") if name in widths}

    def _combiner(self) -> dict[str, float]:
        front_end = self.chain.front_end
        assert front_end.combiner
        observed = int(self.chain.arrays["combiner_sums"].abs().max())
        section: dict[str, float] = {
            "inputs": front_end.antennas,
            "ports": front_end.ports,
            "coefficient_bits": front_end.combiner.bits,
            "worst_case_sum": front_end.largest_sum,
            "observed_sum": observed,
        }
        if front_end.combiner.error_db is not None:
            section["allowed_error_db"] = ROUNDING_ERROR_DB
            section["error_bound_db"] = front_end.combiner.error_db
        return section

    def _summary(self) -> dict[str, float]:
        arrays = self.chain.arrays
        symbols = len(arrays["antenna_codes"])
        wrong = arrays["decided_bits"] != arrays["sent_bits"]
        return {
            "symbols": symbols,
            "points": self.chain.front_end.points,
            "used_subcarriers": self.chain.front_end.subcarriers,
            "equalized_subcarriers": arrays["bins"].numel(),
            **error_rate(wrong.reshape(symbols, -1))._asdict(),
        }

    def _rules(self) -> dict[str, str]:
        front_end = self.chain.front_end
        rules = {"files": self._file_rule()}
        if front_end.combiner:
            rules["combiner_codes"] = self._coefficient_rule()
            rules["combiner_sums"] = _SUM_RULE
        if front_end.fft_word:
            rules |= self._fft_rules(front_end.fft_word)
        rules["equalizer"] = self._equalizer_rule()
        return rules

    def _file_rule(self) -> str:
        front_end = self.chain.front_end
        return (
            "chain.npz and chain_NAME.hex hold D OFDM symbols without their cyclic prefix, each of another drop. A "
            f"symbol has M = {front_end.points} samples on each of A = {front_end.antennas} ADCs, and on each of "
            f"P = {front_end.ports} ports."
        )

    def _coefficient_rule(self) -> str:
        width = self.chain.front_end.combiner
        assert width
        if width.error_db is None:
            return "Row p of the design's combiner_matrix is combiner_scale(p)·combiner_codes(p). Its norm is 1."
        return (
            "The design's combiner_matrix has no width of its own, and its loss was measured without one. Here each "
            f"row passes the quantizer with b = {width.bits} and Δ = 2^(1−b) times its largest part, and is then about "
            f"combiner_scale(p)·combiner_codes(p). The error's power on a port stayed under {width.error_db:.1f} dB "
            "over N0 for all drops that the widths were found on."
        )

    def _fft_rules(self, word: int) -> dict[str, str]:
        front_end = self.chain.front_end
        source = "combiner_sums" if front_end.combiner else "antenna_codes"
        scales = "Δ/2 of the ADCs and combiner_scale(p)" if front_end.combiner else "Δ/2 of the ADCs"
        half = 2 ** (front_end.output_bits - 1)
        rules = {
            "fit": (
                f"The FFT's words have b = {word} bits. To fit a number is to round I and Q to the nearest integer, on "
                f"a tie to the even one, and then to saturate them from {-(2 ** (word - 1))} to {2 ** (word - 1) - 1}."
            ),
            "fft_input": f"fft_input(p, m) = fit({source}(p, m)·fft_gain(p)/2^fft_gain_shift(p)).",
            "fft_gain": (
                f"fft_gain·2^−fft_gain_shift is 2^(b−1)/({FULL_SCALE_SIGMAS}σ) times {scales}, rounded to a mantissa "
                f"of {GAIN_BITS} bits. 2σ² is the variance of the strongest bins, as the gain control takes it."
            ),
            "fft_twiddles": _TWIDDLE_RULE,
            "radix_4": _RADIX_4_RULE,
        }
        if 2 in stage_radices(front_end.points):
            rules["radix_2"] = _RADIX_2_RULE
        rules["fft_output"] = "The outputs of the first block, fft_input(p), are the bins 0 to M − 1: a unitary FFT."
        rules["fft_codes"] = (
            f"On I and on Q, n is {-half} plus the number of that symbol's fft_thresholds that are not above "
            "fft_output. The code is 2n + 1. The thresholds are those of the quantizer behind the FFT, in words."
        )
        return rules

    def _equalizer_rule(self) -> str:
        groups, group = self.chain.arrays["bins"].shape
        if self.chain.front_end.fft_word:
            source = "fft_codes(d, p, bins(g, t))"
        else:
            source = "the code of bin bins(g, t), from combiner_scale(p)·combiner_sums(d, p) by the rule `fft`"
        return (
            f"The equalizer takes {groups} groups of {group} subcarriers around bin 0 of each symbol. Its words and "
            f"rules are those of vectors.npz, with T = {group} and the realization r = {groups}·d + g for group g of "
            f"symbol d. There adc_codes(r, p, t) is {source}. The other used bins carry data too."
        )
