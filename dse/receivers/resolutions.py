"""The knobs that are resolutions: more of one costs power, and loses no more."""

from collections.abc import Iterable, Mapping
from types import MappingProxyType
from typing import NamedTuple


class Resolution(NamedTuple):
    """A chip is built for the largest value of its modes, and a search starts from the largest.

    Attributes:
        symbol: As it is printed.
        in_bits: Whether it is a word's width, so that one more halves the error's amplitude.
    """

    symbol: str
    in_bits: bool


# By the knob's name. Every design has q, k and antennas. It may lack any other.
RESOLUTIONS: Mapping[str, Resolution] = MappingProxyType(
    {
        "q": Resolution("q", in_bits=True),
        "k": Resolution("k", in_bits=True),
        "antennas": Resolution("B′", in_bits=False),
        "fft_bits": Resolution("fft_bits", in_bits=True),
        "fft_word": Resolution("fft_word", in_bits=True),
    }
)


def resolutions_among(knobs: Iterable[str]) -> list[str]:
    """Return the names that are resolutions, in the table's order."""
    names = set(knobs)
    return [name for name in RESOLUTIONS if name in names]


def is_width(knob: str) -> bool:
    """Tell whether a knob is a number of bits."""
    return knob in RESOLUTIONS and RESOLUTIONS[knob].in_bits
