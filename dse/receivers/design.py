"""A design: the three numbers that the base station can choose."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from dse.errors import InputError
from dse.limits import MAX_BITS


class Design(NamedTuple):
    """ADC bits q, equalizer bits k and active antennas B′. q and k may be `math.inf`."""

    q: float
    k: float
    antennas: int

    def __str__(self) -> str:
        return f"({self.q}, {self.k}, {self.antennas})"


# A design at one node of the SNR lattice: the unit that error counts are kept for.
Probe = tuple[Design, int]


def as_design(value: str | Sequence[float], antennas: int) -> Design:
    """Read "3,3,256" or three numbers, and check that an array of `antennas` can have that design."""
    parts = value.strip("()[] ").replace("∞", "inf").split(",") if isinstance(value, str) else value
    try:
        q, k, active = (float(part) for part in parts)
    except (TypeError, ValueError):
        raise InputError(f"design {value!r} is not q,k,antennas, such as 3,3,256 or inf,4,240.") from None
    for name, bits in (("q", q), ("k", k)):
        if bits != math.inf and bits not in range(1, MAX_BITS + 1):
            raise InputError(f"design {value}: {name} must be a whole number from 1 to {MAX_BITS}, or inf.")
    if not (1 <= active <= antennas and active.is_integer()):
        raise InputError(f"design {value}: the active antennas must be a whole number from 1 to {antennas}.")
    return Design(q if q == math.inf else int(q), k if k == math.inf else int(k), int(active))
