"""What a table's labels mean: its quantities, their names and their units. All text is in lower case."""

import re
from typing import NamedTuple

from dse.scenario.toml_files import spelling


def _with_prefixes(units: tuple[str, ...], prefixes: dict[str, int]) -> dict[str, int]:
    return {prefix + unit: exponent for prefix, exponent in prefixes.items() for unit in units}


WATT_UNITS = _with_prefixes(("w", "watts"), {"": 0, "k": 3, "m": -3, "u": -6, "μ": -6, "n": -9})
RATE_UNITS = _with_prefixes(("hz", "s/s", "sps"), {"": 0, "k": 3, "m": 6, "g": 9})
_BIT_UNITS = {"": 0, "bit": 0, "bits": 0}


class Quantity(NamedTuple):
    names: str  # a pattern for a label's letters and digits
    units: dict[str, int]  # as powers of ten. Without "" among them, a number needs a unit.


AXES = ("q", "k")
WATTS = "watts"
# How the table was measured. Each becomes the setting equalizer_NAME.
CONDITIONS = ("antennas", "users", "rate_hz", "static_share")
QUANTITIES = {
    "q": Quantity("q|q?(adc|input|fft)bitsq?", _BIT_UNITS),
    "k": Quantity("k|k?(equalizer|eq|matrix)bitsk?", _BIT_UNITS),
    WATTS: Quantity("(total)?(equalizer|eq)?power|total|equalizer|p(eq)?", WATT_UNITS),
    "antennas": Quantity("b|(equalizer|numberof)?antennas", {"": 0}),
    "users": Quantity("u|(equalizer|numberof)?(users|ues)", {"": 0}),
    "rate_hz": Quantity("(equalizer|sample|sampling)?rate|fs", RATE_UNITS),
    "static_share": Quantity("(equalizer)?(static|leakage)(power)?(share|fraction)", {"": 0, "%": -2}),
}

_WATT_UNIT = "|".join(WATT_UNITS)
_RATE_UNIT = "|".join(RATE_UNITS)
_UNIT_IN_A_TITLE = re.compile(rf"(?:[(\[]|\bin |power[ _/]*|^units?[ :=]+)({_WATT_UNIT})\b")
_ANOTHER_POWER = re.compile(r"leak|static|idle|dynamic|internal|switching|clock|\badcs?\b")
_PER_SOMETHING = re.compile(
    rf"(?<![^\W\d_])({_WATT_UNIT})[ )\]_]*(/|per(?![a-z])|[·*] ?({_RATE_UNIT}))"
    rf"|(\bper|_per_|power ?/|^/) ?\d* ?({_RATE_UNIT}|antenna|user|ue|sample|lane|channel)(?![a-z])"
)
_FACTOR = re.compile(r"(?<![a-z\d])[x×*] ?10+\b|\b10 ?\^|\b1e[-+]?\d|thousands|millions")


class Heading(NamedTuple):
    quantity: str
    unit: str = ""


def read_heading(text: str) -> Heading | None:
    """Return the quantity that a label names, with its unit. The label may hold nothing else."""
    label = _letters(re.sub(r"\bin\b", "", text))
    if label == "watts":
        return Heading(WATTS, "w")
    for name, quantity in QUANTITIES.items():
        for unit in ("", *quantity.units):
            if re.fullmatch(f"({quantity.names}){_letters(unit)}", label):
                return Heading(name, unit)
    return None


def named_axis(text: str) -> str | None:
    """Return "q" or "k" if the label names that width."""
    heading = read_heading(text)
    return heading.quantity if heading and heading.quantity in AXES else None


def units_in_title(text: str) -> set[str]:
    """Return the units that a title gives for the whole power. One about a part, such as the leakage, gives none."""
    if _ANOTHER_POWER.search(text):
        return set()
    return set(_UNIT_IN_A_TITLE.findall(text))


def without_power(text: str) -> str:
    """Return a matrix's corner without the power's name and unit: "q\\k" for "power (mw) q\\k"."""
    text = re.sub(rf"[(\[]({_WATT_UNIT})[)\]]|\bin ({_WATT_UNIT})\b|(?<=power)[ _/]*({_WATT_UNIT})\b", "", text)
    return re.sub(r"\b(total )?(equalizer )?power\b", "", text).strip(" :,")


def refuse_scaled_watts(line: int, text: str) -> None:
    """Refuse a label such as "uw/mhz" or "mw x 1000", under which the numbers are not the watts."""
    if _PER_SOMETHING.search(text) or _FACTOR.search(text):
        raise ValueError(
            f"line {line}: {text!r} gives the power per something, or with a factor. "
            "Give the whole equalizer's power at its rate, in W, mW, µW or nW"
        )


def _letters(text: str) -> str:
    return spelling(text.replace("%", "percent"))
