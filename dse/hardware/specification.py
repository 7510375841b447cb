"""What the hardware team needs to know of a design: the sections of `spec.json`."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from dse._version import __version__
from dse.hardware.carrier import Carrier, carrier_of
from dse.hardware.chain_specification import ChainSpecification
from dse.hardware.datapath import Datapath
from dse.hardware.error_rate import error_rate
from dse.hardware.mu_width import MU_LOSS_DB
from dse.hardware.probe import Tap
from dse.hardware.vectors import Sampler
from dse.hardware.words import WORDS
from dse.nn import ADC, FLMMSE, TunedEqualizer
from dse.nn.front_end import is_combiner
from dse.nn.ofdm import tie_lift
from dse.receivers.user_modules import unwrapped
from dse.scenario import Scenario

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


@dataclass(frozen=True)
class Specification:
    """Describes a design's datapath, and the vectors that it was run on."""

    scenario: Scenario
    sampler: Sampler
    datapath: Datapath
    vectors: Mapping[str, Tensor]
    row_bits: Tensor  # [realizations, U]: all that were seen, which may be more than the vectors hold
    mu_loss_db: float  # a bound on what rounding μ loses
    chain: ChainSpecification | None

    def sections(self) -> dict[str, Any]:
        """Return the sections that follow the design and its operating point."""
        sections: dict[str, Any] = {}
        if self._carrier:
            sections["carrier"] = self._carrier._asdict()
        if self.sampler.probe.has_ports:
            sections["ports"] = {"adcs": self.sampler.converted_ports, "equalizer_inputs": self.datapath.antennas}
        sections["words"] = self._words()
        sections["rules"] = self._rules()
        if self.chain:
            sections |= self.chain.sections()
        return sections | {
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
        return carrier_of(self.scenario, self._group)

    @property
    def _group(self) -> int:
        return self.sampler.probe.chain.group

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
        inputs = "P" if self.sampler.probe.has_ports else "B′"
        return {
            name: {"bits": widths[name], "axes": word.axes.replace("B′", inputs), "encoding": word.encoding}
            for name, word in WORDS.items()
        }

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
        memories = self.chain.memory_bits() if self.chain else {}
        return memories | {
            "matrix": self._stored_matrices * self._bits_per_matrix,
            "mu": self._stored_matrices * self.datapath.users * bits_beside_a_row,
        }

    def _data_rates(self) -> dict[str, float]:
        datapath = self.datapath
        ofdm = self.scenario.ofdm
        sampling_rate = self.scenario.power.sampling_rate_hz
        symbol_rate = self._symbol_rate()
        rates = {
            "adcs": 2 * self.sampler.adc_bits * self.sampler.converted_ports * sampling_rate,
            **(self.chain.data_rates() if self.chain else {}),
            "equalizer_input": 2 * datapath.sample_bits * datapath.antennas * symbol_rate,
            "accumulators": 2 * datapath.widths["accumulators"] * datapath.users * symbol_rate,
            "decided_bits": datapath.widths["decided_bits"] * datapath.users * symbol_rate,
        }
        if ofdm and ofdm.carrier_occupancy:  # a short last group is read too
            rates["matrix_reads"] = self._bits_per_matrix * self._stored_matrices * ofdm.spacing_hz
        elif ofdm:
            rates["matrix_reads"] = self._bits_per_matrix * symbol_rate / self._group
        coherence_samples = self.scenario.preprocessing_samples
        if coherence_samples:
            rates["matrix_writes"] = self._stored_matrices * self._bits_per_matrix * sampling_rate / coherence_samples
        return rates

    def _symbol_rate(self) -> float:
        """Return the vectors of samples that the equalizer takes in a second."""
        ofdm = self.scenario.ofdm
        carrier = self._carrier
        if ofdm is None or carrier is None:
            return self.scenario.power.sampling_rate_hz
        if ofdm.carrier_occupancy:
            return carrier.subcarriers * carrier.spacing_hz
        return self.scenario.power.sampling_rate_hz * ofdm.occupancy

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
        rules = {"quantizer": _QUANTIZER_RULE}
        if self.sampler.probe.uplink.analog_stages:
            rules["analog"] = self._analog_rule()
        rules["adc"] = self._adc_rule()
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

    def _converter_rule(self, tap: Tap, bits: int, signal: str) -> str:
        converter = tap.module
        if type(converter) is not ADC:
            return f"{bits} bits, as the module {type(converter).__name__} defines them."
        gain_control = self.sampler.probe.uplink.impairments.setting(torch.ones(1, 1))
        step = float(converter.step(gain_control).max())
        return (
            f"The quantizer with b = {bits} and Δ = {step:.6g}·σ. σ² is the complex variance of the strongest {signal}."
        )

    def _analog_rule(self) -> str:
        names = [type(unwrapped(stage)).__name__ for stage in self.sampler.probe.uplink.analog_stages]
        return (
            f"Before the ADCs, the signal passes {', '.join(names)}. That has no codes. The vectors have its effect, "
            f"and {self.sampler.converted_ports} ADCs convert its outputs."
        )

    def _adc_rule(self) -> str:
        probe = self.sampler.probe
        is_behind_a_combiner = any(is_combiner(stage) for stage in probe.uplink.analog_stages)
        signal = "analog port" if is_behind_a_combiner else "active antenna's input"
        rule = self._converter_rule(probe.adc, self.sampler.adc_bits, signal)
        lost_bits = self.scenario.impairments.lost_bits
        if lost_bits:
            rule += f" The vectors have the noise of {lost_bits:g} lost bits."
        return rule

    def _fft_rule(self, carrier: Carrier) -> str:
        signal = "port's used bins" if self.sampler.probe.has_ports else "active antenna's used bins"
        vectors = "The arrays of vectors.npz" if self.chain else "The vectors"
        sentences = [self._fft_kind(carrier)]
        if carrier.fft_size % 1:
            sentences.append("That is the sampling rate over the spacing, which a real carrier makes a whole number.")
        if carrier.simulated_fft_size != carrier.fft_size:
            sentences.append(f"The simulation takes a slice of {carrier.simulated_fft_size} of its bins.")
        sentences += [
            f"{vectors} begin behind the FFT: adc_codes are its quantizer's.",
            self._converter_rule(self.sampler.probe.quantizer, self.datapath.sample_bits, signal),
            "Some bins are exactly zero, and must get the upper code, +1.",
        ]
        if self.sampler.probe.fft_word is None:
            sentences.append(f"For that the model adds {tie_lift(1):g}·√N0 to I and Q before the quantizer.")
        sentences += [
            f"A realization is one group of {self._group} subcarriers.",
            f"The memories hold all {carrier.groups} groups of the whole carrier.",
        ]
        return " ".join(sentences)

    def _fft_kind(self, carrier: Carrier) -> str:
        points = f"{carrier.fft_size:.10g} points"
        word = self.sampler.probe.fft_word
        if word is None:
            return f"The FFT is exact and unitary, with {points}."
        if carrier.fits_an_integer_fft:
            return f"The FFT has words of {word} bits and {points}. The chain's rules give it in integers."
        return f"The FFT has words of {word} bits and {points}. That is no power of two, so it has no integer rule."

    def _matrix_rule(self) -> str:
        kind = type(self.sampler.probe.equalizer.module)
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
