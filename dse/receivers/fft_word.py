"""The word of a design's FFT: the one that it names, or the one that follows from its other widths."""

import math
from collections.abc import Sequence

from dse.errors import InputError
from dse.limits import MAX_BITS
from dse.receivers.design import Design
from dse.receivers.domains import elements_of
from dse.scenario import Scenario
from dse.scenario.ofdm import FFT_WORD, KNOBS, has_fixed_fft

_SAFE_GUARD_BITS = 3


def fixed_word(design: Design, guard_bits: int) -> float:
    """Return the bits of a design's fixed-point FFT, which are simulated and priced. Infinity is an exact FFT."""
    if FFT_WORD in design.knobs:
        word = design.value_of(FFT_WORD)
        if word != math.inf and word not in range(1, MAX_BITS + 1):
            raise InputError(f"design {design}: fft_word must be a whole number from 1 to {MAX_BITS}, or inf.")
        return word if word == math.inf else int(word)
    widest = max(*elements_of(design.q), design.value_of("fft_bits"))
    if widest == math.inf:
        return math.inf
    return min(math.ceil(widest) + guard_bits, MAX_BITS)


def fft_word_of(design: Design, scenario: Scenario) -> float:
    """Return the word that a scenario simulates for a design."""
    return fixed_word(design, scenario.power.fft_guard_bits) if has_fixed_fft(scenario) else math.inf


def check_fft_word(design: Design, scenario: Scenario, knobs: Sequence[str]) -> None:
    """Refuse a word that nothing would follow. Without a fixed FFT, a receiver's own knob may have that name."""
    if has_fixed_fft(scenario):
        return
    if FFT_WORD in design.knobs and FFT_WORD not in knobs:
        raise InputError(f"design {design}: fft_word is the word of a fixed-point FFT. Set ofdm.fft = 'fixed'.")
    if FFT_WORD in knobs and FFT_WORD not in design.knobs:
        raise InputError(f"design {design} needs a value for the knob 'fft_word'.")


def with_words_named(designs: Sequence[Design], scenario: Scenario) -> list[Design]:
    """Return designs that all name their word, if the space or any of them does. Their rows then make one table."""
    is_named = FFT_WORD in scenario.knobs or any(FFT_WORD in design.knobs for design in designs)
    if not (is_named and has_fixed_fft(scenario)):
        return list(designs)
    return [with_word(design, fft_word_of(design, scenario)) for design in designs]


def with_word(design: Design, word: float) -> Design:
    """Return the design with that word, which follows OFDM's other knobs."""
    values = design._asdict()
    values.pop(FFT_WORD, None)
    of_waveform = {name: values.pop(name) for name in KNOBS}
    of_waveform[FFT_WORD] = word
    return Design(**of_waveform, **values)


def guard_bits_fault(scenario: Scenario) -> str | None:
    """Say, of the FFT, why the watts that few guard bits save are not real. An exact FFT loses nothing by them."""
    guard_bits = scenario.power.fft_guard_bits
    if not scenario.ofdm or has_fixed_fft(scenario) or guard_bits >= _SAFE_GUARD_BITS:
        return None
    return (
        f"is priced with power.fft_guard_bits = {guard_bits} but simulated as exact, so the losses leave out its "
        "rounding. Set ofdm.fft = 'fixed' to count it."
    )
