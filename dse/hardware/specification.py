"""What the hardware team needs to know of a design, as data and as a page."""

import json
import math
import re
from collections.abc import Mapping
from typing import Any

import torch
from scipy.special import stdtrit
from torch import Tensor

from dse._version import __version__
from dse.hardware.datapath import Datapath
from dse.hardware.vectors import MU_LOSS_DB, Sampler
from dse.nn import ADC, FLMMSE, TunedEqualizer
from dse.nn.ofdm import tie_lift
from dse.receivers.user_modules import unwrapped
from dse.scenario import Scenario

_CODE = "two's complement n, for the odd code 2n + 1"
_SIGNED = "two's complement"
WORDS = {  # their axes, and their encoding
    "adc_codes": ("R, B′, T, 2", _CODE),
    "matrix_codes": ("R, U, B′, 2", f"{_CODE}. A narrower row is sign-extended"),
    "row_bits": ("R, U", "unsigned: the width of that row of the matrix"),
    "mu": ("R, U, 2", _SIGNED),
    "mu_shift": ("R, U", "unsigned"),
    "accumulators": ("R, U, T, 2", _SIGNED),
    "estimates": ("R, U, T, 2", f"{_SIGNED}, in units of the QAM's spacing, with as many fractional bits as mu has"),
    "decided_bits": ("R, U, T", "the symbol's bits, the first as the most significant"),
}
_TITLES = {"mu": "The width of μ", "memory_bits": "Memories, in bits", "data_rates_bit_per_s": "Data rates, in bit/s"}
_MATRIX_RULES = {
    FLMMSE: "A row is that of the L-MMSE matrix through the quantizer, with Δ = 2^(1−b) times its largest part.",
    TunedEqualizer: "A row's codes are chosen by coordinate descent, starting from the quantized L-MMSE row.",
}


def specification(
    scenario: Scenario, sampler: Sampler, path: Datapath, arrays: Mapping[str, Tensor], row_bits: Tensor, mu_db: float
) -> dict[str, Any]:
    """`row_bits` are all widths that were seen, and `mu_db` bounds what rounding μ loses."""
    widths = path.widths
    ofdm = scenario.ofdm
    rate = scenario.power.sampling_rate_hz
    busy = rate * (ofdm.used if ofdm else 1)
    observed = int(arrays["accumulators"].abs().max())
    matrices = math.ceil(busy / ofdm.spacing_hz / sampler.uplink.group) if ofdm else 1
    matrix_bits = 2 * path.antennas * int(row_bits.sum(-1).max())
    row_words = 2 * path.mu_bits + widths["mu_shift"] + widths["row_bits"] * _widths_vary(row_bits)
    errors = (arrays["decided_bits"] != arrays["sent_bits"]).flatten(1).double().mean(1)
    ber_ci = float(stdtrit(len(errors) - 1, 0.975) * errors.std()) / len(errors) ** 0.5 if len(errors) > 1 else math.inf
    rates = {
        "adcs": 2 * sampler.adc_bits * path.antennas * rate,
        "equalizer_input": 2 * path.sample_bits * path.antennas * busy,
        "accumulators": 2 * widths["accumulators"] * path.users * busy,
        "decided_bits": widths["decided_bits"] * path.users * busy,
    }
    if ofdm:
        rates["matrix_reads"] = matrix_bits * busy / sampler.uplink.group
    if scenario.power.coherence_samples:
        rates["matrix_writes"] = matrices * matrix_bits * rate / scenario.power.coherence_samples
    return {
        "words": {
            name: {"bits": widths[name], "axes": axes, "encoding": encoding} for name, (axes, encoding) in WORDS.items()
        },
        "rules": _rules(scenario, sampler, path, row_bits),
        "accumulator": {
            "worst_case": path.largest_accumulator,
            "worst_case_bits": widths["accumulators"],
            "observed": observed,
            "observed_bits": observed.bit_length() + 1,
        },
        "mu": {"bits": path.mu_bits, "allowed_loss_db": MU_LOSS_DB, "loss_bound_db": mu_db},
        "memory_bits": {"matrix": matrices * matrix_bits, "mu": matrices * path.users * row_words},
        "data_rates_bit_per_s": rates,
        "vectors": {"realizations": len(errors), "samples": arrays["adc_codes"].shape[2], "seed": scenario.seed}
        | {"ber": float(errors.mean()), "ber_ci": ber_ci},
        "dse_version": __version__,
        "settings": scenario.model_dump(),
    }


def _widths_vary(row_bits: Tensor) -> bool:
    return bool((row_bits != row_bits[0]).any())


def _rules(scenario: Scenario, sampler: Sampler, path: Datapath, row_bits: Tensor) -> dict[str, str]:
    uplink = sampler.uplink
    half = path.qam.levels // 2
    labels = ", ".join("".join(map(str, label)) for label in path.qam.labels.tolist())

    def converter(module: Any, bits: int, signal: str) -> str:
        if type(module := unwrapped(module)) is not ADC:
            return f"{bits} bits, as the module {type(module).__name__} defines them."
        step = float(module.step(uplink.impairments.setting(torch.ones(1, 1))).max())
        variance = f"σ² is the complex variance of the strongest active antenna's {signal}."
        return f"The quantizer with b = {bits} and Δ = {step:.6g}·σ. {variance}"

    rules = {
        "quantizer": "With b bits and the step Δ, I and Q each give n = clamp(⌊x/Δ⌋, −2^(b−1), 2^(b−1) − 1). A value "
        "on a threshold gets the upper n. The code is 2n + 1, and stands for the level (2n + 1)·Δ/2.",
        "adc": converter(uplink.adc, sampler.adc_bits, "input"),
    }
    if lost := scenario.impairments.lost_bits:
        rules["adc"] += f" The vectors have the noise of {lost:g} lost bits."
    if ofdm := scenario.ofdm:
        rules["fft"] = (
            f"The FFT is exact and unitary, with {ofdm.fft_size} points. The vectors begin behind it: adc_codes are "
            f"its quantizer's. {converter(uplink.fft, path.sample_bits, 'used bins')} Some bins are exactly zero, and "
            f"must get the upper code, +1. For that the model adds {tie_lift(1):g}·√N0 to I and Q before the "
            f"quantizer. A realization is one group of {uplink.group} subcarriers. The memories hold all groups of "
            "the whole carrier."
        )
    kind = type(unwrapped(uplink.equalizer))
    top = path.mu_bits - 1
    rules["matrix"] = _MATRIX_RULES.get(kind, f"The module {kind.__name__} makes the codes.")
    if _widths_vary(row_bits):
        rules["matrix"] += f" The rows' widths change with each matrix. They were seen up to {int(row_bits.max())} bits"
        rules["matrix"] += (
            f", and can reach {path.matrix_bits}." if sampler.most_bits else ". A wider one would not fit."
        )
    return rules | {
        "accumulators": "accumulators(u, t) is the sum over b of matrix_codes(u, b)·adc_codes(b, t): the complex "
        "product of the codes, without conjugation, rounding or clipping. It is always even.",
        "mu": "μ takes an accumulator to the symbol in units of the QAM's spacing, and includes both steps. It is "
        f"mu·2^−mu_shift. The shift puts the larger part of the complex mu between 2^{top - 1} and 2^{top}, as far as "
        f"its word allows. Both parts are rounded to nearest, and clipped to ±{2**top - 1}.",
        "estimates": f"I and Q of the exact complex product mu·accumulators, times 2^({path.mu_bits} − mu_shift), are "
        "rounded toward −∞ and saturated to their word.",
        "decisions": f"On I and on Q, the level is clamp(⌊estimate/2^{path.mu_bits}⌋, {-half}, {half - 1}), so a "
        f"value on a threshold gets the upper one. From the lowest level up, the labels are {labels}. A symbol's bits "
        "take turns between I's label and Q's, I first (3GPP TS 38.211).",
        "hex_files": "One word on each line, in the order of the axes with the last one fastest. R counts realizations "
        "and T their samples. An axis of 2 is I, Q.",
        "corner_cases": "Each has 4 samples, a quarter turn apart. Case 0: full scale, with estimates in range. "
        "Case 1: full scale, with saturated ones. Case 2: an all-zero channel estimate. The others: estimates "
        "exactly on each threshold.",
    }


def _text(value: Any) -> str:
    """Users' names stay text."""
    text = f"{value:.6g}" if isinstance(value, float) else value if isinstance(value, str) else json.dumps(value)
    return re.sub(r"([\\`*\[\]<>|&~$]|\b_|_\b)", r"\\\1", " ".join(text.split()))


def as_markdown(spec: Mapping[str, Any]) -> str:
    lines = ["# Fixed-point specification", "", f"Made by dse {spec['dse_version']}. `spec.json` has all settings."]
    for title, table in spec.items():
        if title not in ("dse_version", "settings"):
            columns = ["bits", "axes", "encoding"] if title == "words" else ["value"]
            cells = ([name, *(row.values() if title == "words" else [row])] for name, row in table.items())
            lines += ["", f"## {_TITLES.get(title, title.replace('_', ' ').capitalize())}", ""]
            lines += [
                f"| {' | '.join(map(_text, row))} |"
                for row in (["name", *columns], ["---"] * (1 + len(columns)), *cells)
            ]
    return "\n".join(lines) + "\n"
