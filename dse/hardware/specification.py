"""What the hardware team needs to know of a design: the sections of `spec.json`."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from dse._version import __version__
from dse.hardware.datapath import Datapath
from dse.hardware.error_rate import error_rate
from dse.hardware.vectors import MU_LOSS_DB, Sampler
from dse.nn import ADC, FLMMSE, TunedEqualizer
from dse.nn.ofdm import tie_lift
from dse.receivers.user_modules import unwrapped
from dse.scenario import Scenario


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

_QUANTIZER_RULE = (
    "With b bits and the step Δ, I and Q each give n = clamp(⌊x/Δ⌋, −2^(b−1), 2^(b−1) − 1). A value on a threshold "
    "gets the upper n. The code is 2n + 1, and stands for the level (2n + 1)·Δ/2."
)
_MATRIX_RULES: dict[type, str] = {
    FLMMSE: "A row is that of the L-MMSE matrix through the quantizer, with Δ = 2^(1−b) times its largest part.",
    TunedEqualizer: "A row's codes are chosen by coordinate descent, starting from the quantized L-MMSE row.",
}
_ACCUMULATOR_RULE = (
    "accumulators(u, t) is the sum over b of matrix_codes(u, b)·adc_codes(b, t): the complex product of the codes, "
    "without conjugation, rounding or clipping. It is always even."
)
_HEX_FILE_RULE = (
    "One word on each line, in the order of the axes with the last one fastest. R counts realizations and T their "
    "samples. An axis of 2 is I, Q."
)
_CORNER_RULE = (
    "Each has 4 samples, a quarter turn apart. Case 0: full scale, with estimates in range. Case 1: full scale, with "
    "saturated ones. Case 2: an all-zero channel estimate. The others: estimates exactly on each threshold."
)


class Carrier(NamedTuple):
    """The whole OFDM carrier, which the hardware serves and the power is counted for. A slice of it is simulated."""

    fft_size: float  # the sampling rate over the spacing, which need not be whole
    subcarriers: float
    groups: int
    spacing_hz: float
    simulated_fft_size: int
    simulated_subcarriers: int


@dataclass(frozen=True)
class Specification:
    """Describes a design's datapath, and the vectors that it was run on."""

    scenario: Scenario
    sampler: Sampler
    datapath: Datapath
    vectors: Mapping[str, Tensor]
    row_bits: Tensor  # [realizations, U]: all that were seen, which may be more than the vectors hold
    mu_loss_db: float  # a bound on what rounding μ loses

    def sections(self) -> dict[str, Any]:
        """Return the sections that follow the design and its operating point."""
        sections: dict[str, Any] = {}
        if self._carrier:
            sections["carrier"] = self._carrier._asdict()
        return sections | {
            "words": self._words(),
            "rules": self._rules(),
            "accumulator": self._accumulator(),
            "mu": {"bits": self.datapath.mu_bits, "allowed_loss_db": MU_LOSS_DB, "loss_bound_db": self.mu_loss_db},
            "memory_bits": self._memory_bits(),
            "data_rates_bit_per_s": self._data_rates(),
            "vectors": self._vector_summary(),
            "dse_version": __version__,
            "settings": self.scenario.model_dump(),
        }

    @property
    def _carrier(self) -> Carrier | None:
        ofdm = self.scenario.ofdm
        if ofdm is None:
            return None
        bins = self.scenario.power.sampling_rate_hz / ofdm.spacing_hz
        subcarriers = bins * ofdm.occupancy
        return Carrier(
            fft_size=_whole_if_close(bins),
            subcarriers=_whole_if_close(subcarriers),
            groups=math.ceil(_whole_if_close(subcarriers / self.sampler.uplink.group)),
            spacing_hz=ofdm.spacing_hz,
            simulated_fft_size=ofdm.fft_size,
            simulated_subcarriers=ofdm.subcarriers,
        )

    @property
    def _stored_matrices(self) -> int:
        return self._carrier.groups if self._carrier else 1

    @property
    def _bits_per_matrix(self) -> int:
        return 2 * self.datapath.antennas * int(self.row_bits.sum(-1).max())

    @property
    def _row_bits_vary(self) -> bool:
        return bool((self.row_bits != self.row_bits[0]).any())

    def _words(self) -> dict[str, dict[str, int | str]]:
        widths = self.datapath.widths
        return {name: {"bits": widths[name], **word._asdict()} for name, word in WORDS.items()}

    def _accumulator(self) -> dict[str, int]:
        observed = int(self.vectors["accumulators"].abs().max())
        return {
            "worst_case": self.datapath.largest_accumulator,
            "worst_case_bits": self.datapath.widths["accumulators"],
            "observed": observed,
            "observed_bits": observed.bit_length() + 1,
        }

    def _memory_bits(self) -> dict[str, int]:
        widths = self.datapath.widths
        bits_beside_a_row = 2 * widths["mu"] + widths["mu_shift"]
        if self._row_bits_vary:
            bits_beside_a_row += widths["row_bits"]
        return {
            "matrix": self._stored_matrices * self._bits_per_matrix,
            "mu": self._stored_matrices * self.datapath.users * bits_beside_a_row,
        }

    def _data_rates(self) -> dict[str, float]:
        datapath = self.datapath
        ofdm = self.scenario.ofdm
        sampling_rate = self.scenario.power.sampling_rate_hz
        symbol_rate = sampling_rate * ofdm.occupancy if ofdm else sampling_rate
        rates = {
            "adcs": 2 * self.sampler.adc_bits * datapath.antennas * sampling_rate,
            "equalizer_input": 2 * datapath.sample_bits * datapath.antennas * symbol_rate,
            "accumulators": 2 * datapath.widths["accumulators"] * datapath.users * symbol_rate,
            "decided_bits": datapath.widths["decided_bits"] * datapath.users * symbol_rate,
        }
        if ofdm:
            rates["matrix_reads"] = self._bits_per_matrix * symbol_rate / self.sampler.uplink.group
        coherence_samples = self.scenario.preprocessing_samples
        if coherence_samples:
            rates["matrix_writes"] = self._stored_matrices * self._bits_per_matrix * sampling_rate / coherence_samples
        return rates

    def _vector_summary(self) -> dict[str, float]:
        realizations, _, samples, _ = self.vectors["adc_codes"].shape
        errors = error_rate(self.vectors["decided_bits"] != self.vectors["sent_bits"])
        return {
            "realizations": realizations,
            "samples": samples,
            "seed": self.scenario.seed,
            **errors._asdict(),
            "ber_upper_bound": min(1.0, errors.ber + errors.ber_ci),
        }

    def _rules(self) -> dict[str, str]:
        rules = {"quantizer": _QUANTIZER_RULE, "adc": self._adc_rule()}
        if self._carrier:
            rules["fft"] = self._fft_rule(self._carrier)
        return rules | {
            "matrix": self._matrix_rule(),
            "accumulators": _ACCUMULATOR_RULE,
            "mu": self._mu_rule(),
            "estimates": self._estimate_rule(),
            "decisions": self._decision_rule(),
            "hex_files": _HEX_FILE_RULE,
            "corner_cases": _CORNER_RULE,
        }

    def _converter_rule(self, module: nn.Module, bits: int, signal: str) -> str:
        converter = unwrapped(module)
        if type(converter) is not ADC:
            return f"{bits} bits, as the module {type(converter).__name__} defines them."
        gain_control = self.sampler.uplink.impairments.setting(torch.ones(1, 1))
        step = float(converter.step(gain_control).max())
        return (
            f"The quantizer with b = {bits} and Δ = {step:.6g}·σ. "
            f"σ² is the complex variance of the strongest active antenna's {signal}."
        )

    def _adc_rule(self) -> str:
        rule = self._converter_rule(self.sampler.uplink.adc, self.sampler.adc_bits, "input")
        lost_bits = self.scenario.impairments.lost_bits
        if lost_bits:
            rule += f" The vectors have the noise of {lost_bits:g} lost bits."
        return rule

    def _fft_rule(self, carrier: Carrier) -> str:
        uplink = self.sampler.uplink
        sentences = [f"The FFT is exact and unitary, with {carrier.fft_size:.10g} points."]
        if carrier.fft_size % 1:
            sentences.append("That is the sampling rate over the spacing, which a real carrier makes a whole number.")
        if carrier.simulated_fft_size != carrier.fft_size:
            sentences.append(f"The simulation takes a slice of {carrier.simulated_fft_size} of its bins.")
        sentences += [
            "The vectors begin behind the FFT: adc_codes are its quantizer's.",
            self._converter_rule(uplink.fft, self.datapath.sample_bits, "used bins"),
            "Some bins are exactly zero, and must get the upper code, +1.",
            f"For that the model adds {tie_lift(1):g}·√N0 to I and Q before the quantizer.",
            f"A realization is one group of {uplink.group} subcarriers.",
            f"The memories hold all {carrier.groups} groups of the whole carrier.",
        ]
        return " ".join(sentences)

    def _matrix_rule(self) -> str:
        kind = type(unwrapped(self.sampler.uplink.equalizer))
        rule = _MATRIX_RULES.get(kind, f"The module {kind.__name__} makes the codes.")
        if not self._row_bits_vary:
            return rule
        rule += f" The rows' widths change with each matrix. They were seen up to {int(self.row_bits.max())} bits"
        if self.sampler.most_bits:
            return f"{rule}, and can reach {self.datapath.matrix_bits}."
        return f"{rule}. A wider one would not fit."

    def _mu_rule(self) -> str:
        top = self.datapath.mu_bits - 1
        return (
            "μ takes an accumulator to the symbol in units of the QAM's spacing, and includes both steps. It is "
            f"mu·2^−mu_shift. The shift puts the larger part of the complex mu between 2^{top - 1} and 2^{top}, as far "
            f"as its word allows. Both parts are rounded to nearest, and clipped to ±{2**top - 1}."
        )

    def _estimate_rule(self) -> str:
        return (
            f"I and Q of the exact complex product mu·accumulators, times 2^({self.datapath.mu_bits} − mu_shift), are "
            "rounded toward −∞ and saturated to their word."
        )

    def _decision_rule(self) -> str:
        qam = self.datapath.qam
        half = qam.levels // 2
        labels = ["".join(map(str, bits)) for bits in qam.labels.tolist()]
        return (
            f"On I and on Q, the level is clamp(⌊estimate/2^{self.datapath.mu_bits}⌋, {-half}, {half - 1}), so a value "
            f"on a threshold gets the upper one. From the lowest level up, the labels are {', '.join(labels)}. "
            "A symbol's bits take turns between I's label and Q's, I first (3GPP TS 38.211)."
        )


def _whole_if_close(value: float) -> float:
    """Undo the rounding error of a quotient that is whole on paper."""
    return round(value) if math.isclose(value, round(value), rel_tol=1e-9) else value
