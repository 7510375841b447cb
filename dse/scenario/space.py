"""The table [space], and the defaults of those of its settings that follow others."""

import math

from pydantic import Field

from dse.scenario.fields import Antennas, Bits, Groups, Settings

DEFAULT_FFT_BITS = tuple(range(2, 9))
_MOST_STEPS = 24  # between the default values of B′


class Space(Settings):
    """The designs to explore. Each setting is a list of values or a range."""

    later_settings = ("fft_word",)

    q: Bits = Field(default=tuple(range(1, 9)), description="ADC bits")
    k: Bits = Field(default=tuple(range(1, 7)), description="equalizer bits")
    antennas: Antennas | None = Field(default=None, description="active antennas; by default up to 3/32 are off")
    fft_bits: Bits | None = Field(default=None, description="with OFDM: bits behind the FFT; by default 2..8")
    group: Groups | None = Field(default=None, description="with OFDM: subcarriers for a matrix; by default ofdm.group")
    fft_word: Bits | None = Field(
        default=None, description="with a fixed FFT: its bits; by default max(q, fft_bits) + power.fft_guard_bits"
    )


def default_active_antennas(antennas: int) -> tuple[int, ...]:
    """Return at most 25 values of B′, from 29/32 of the array up to all of it.

    Example:
        >>> default_active_antennas(64)
        (58, 59, 60, 61, 62, 63, 64)
    """
    most_off = antennas * 3 // 32
    step = max(1, math.ceil(most_off / _MOST_STEPS))
    return tuple(sorted(antennas - off for off in range(0, most_off + 1, step)))
