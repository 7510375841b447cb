"""The vocabulary of `--axes`."""

import re
from typing import NamedTuple

from dse.errors import InputError, suggestion

DROPS = "drops"
ANTENNAS = "antennas"
USERS = "users"
PARTS = "parts"
PATHS = "paths"
TAPS = "taps"
SUBCARRIERS = "subcarriers"
SYMBOLS = "symbols"
UE_ANTENNAS = "ue_antennas"
BASE_STATIONS = "base_stations"
OTHER = "other"

# Samples of one channel, so that neighbours are alike.
SAMPLED = (SUBCARRIERS, SYMBOLS)
# A flat system has one base station and single-antenna UEs: one index of each of these is read.
PICKED = (*SAMPLED, UE_ANTENNAS, BASE_STATIONS, OTHER)
NAMES = (DROPS, ANTENNAS, USERS, PATHS, TAPS, *PICKED, PARTS)

# The base station can be at either end of the link: the receiver, then the transmitter.
SIONNA_RT = (
    "base_stations,antennas,users,ue_antennas,symbols,subcarriers",
    "users,ue_antennas,base_stations,antennas,symbols,subcarriers",
)
SIONNA_BATCHES = tuple(f"drops,{layout}" for layout in SIONNA_RT)
DEEPMIMO_IN_MATLAB = "ue_antennas,antennas,subcarriers,users"
SHORTHANDS = {
    "sionna": (*SIONNA_BATCHES, *SIONNA_RT),
    "deepmimo": ("users,ue_antennas,antennas,subcarriers", DEEPMIMO_IN_MATLAB),
    "quadriga": ("antennas,users,subcarriers,drops", "users,antennas,subcarriers,drops"),
}


class Axis(NamedTuple):
    """What one axis of an array is. `pick` is the index read along an axis named in `PICKED`."""

    name: str
    pick: int = 0

    def __str__(self) -> str:
        return f"{self.name}={self.pick}" if self.pick else self.name


class Reading(tuple[Axis, ...]):
    """What each axis of an array is. As a string, it is valid as `--axes`."""

    def __str__(self) -> str:
        return ",".join(map(str, self))

    @property
    def antenna_axis(self) -> int:
        return self.positions(ANTENNAS)[0]

    def positions(self, *names: str) -> list[int]:
        """The axes that bear the first name, then those that bear the second, and so on."""
        positions = []
        for name in names:
            positions += [position for position, axis in enumerate(self) if axis.name == name]
        return positions

    def renamed(self, position: int, name: str, pick: int = 0) -> "Reading":
        return Reading((*self[:position], Axis(name, pick), *self[position + 1 :]))

    def without(self, name: str) -> "Reading":
        return Reading(axis for axis in self if axis.name != name)


def parse_axes(text: str) -> list[Reading]:
    """Return the readings that `text` may stand for: one, or several for a shorthand."""
    tight = re.sub(r"\s*=\s*", "=", text.lower())
    words = re.findall(r"[^\s,()\[\]]+", tight)
    if len(words) == 1 and words[0] in SHORTHANDS:
        return [parse_layout(layout) for layout in SHORTHANDS[words[0]]]
    reading = Reading(_parse_axis(word) for word in words)
    if not reading.positions(ANTENNAS):
        raise InputError(f"--axes must say which axis holds the base station's '{ANTENNAS}'.")
    if len(reading.positions(PARTS)) > 1:
        raise InputError(f"--axes may name only one axis '{PARTS}'.")
    return [reading]


def parse_layout(layout: str) -> Reading:
    """Return the reading of one of our own comma lists of names."""
    return Reading(Axis(name) for name in layout.split(","))


def _parse_axis(word: str) -> Axis:
    given, has_pick, pick = word.partition("=")
    name = given.replace("-", "_")
    if f"{name}s" in NAMES:
        name += "s"
    if name not in NAMES:
        raise InputError(
            f"--axes has no name '{given}'.{suggestion(name, [*NAMES, *SHORTHANDS])} Give a comma list of "
            f"{', '.join(NAMES)}; or just one of {', '.join(SHORTHANDS)}."
        )
    if has_pick and not (name in PICKED and pick.isdecimal()):
        raise InputError(f"--axes cannot take '{word}'. An index from 0 may follow {', '.join(PICKED)}.")
    return Axis(name, int(pick or 0))
