"""Find the one sensible reading of an array's axes, if there is one."""

from dataclasses import dataclass
from itertools import permutations

from dse.channels.files.axes import ANTENNAS, DROPS, PICKED, SHORTHANDS, USERS, Axis, Reading, parse_axes, positions

# A drop may hold spare UEs, but an axis longer than both this and the array is not taken for its UEs.
_PLAUSIBLE_USERS = 128

_PYTHON_STACK = "drops,antennas,users"
# Stacks keep each matrix together, so the drops are never in the middle.
_USUAL_LAYOUTS = (
    "antennas,users",
    "users,antennas",
    _PYTHON_STACK,
    "antennas,users,drops",
    "drops,users,antennas",
    "users,antennas,drops",
    *SHORTHANDS,
)


@dataclass(frozen=True)
class Clues:
    """What is known about an array before its axes have names."""

    shape: tuple[int, ...]
    correlated: frozenset[int]
    expected_antennas: int | None
    from_matlab: bool

    @property
    def of_expected_length(self) -> frozenset[int]:
        return frozenset(axis for axis, length in enumerate(self.shape) if length == self.expected_antennas)


class AmbiguousAxesError(Exception):
    """There is no single sensible reading. `candidates` holds possible ones, the likeliest first."""

    def __init__(self, cause: str, candidates: list[Reading]) -> None:
        super().__init__(cause)
        self.candidates = candidates


def infer_reading(clues: Clues) -> tuple[Reading, str]:
    """Return the reading and the grounds for it, or raise `AmbiguousAxesError`."""
    antenna_axis = _find_antenna_axis(clues)
    if antenna_axis is None:
        raise AmbiguousAxesError(
            "neither the values nor the scenario's number of antennas single out the antenna axis",
            possible_readings(clues),
        )
    usual = [reading for reading in _usual_readings(clues) if _antenna_axis(reading) == antenna_axis]
    sensible = [reading for reading in usual if not _objection(reading, clues)]
    if len(sensible) > 1:
        raise AmbiguousAxesError("either of two axes could be the UEs, and the other the drops", sensible)
    if not sensible:
        objection = _objection(usual[0], clues) if usual else None
        raise AmbiguousAxesError(objection or "it is in none of the usual layouts", possible_readings(clues))
    if _may_be_python_stack(antenna_axis, clues):
        raise AmbiguousAxesError(
            "an axis of drops or UEs may have the scenario's number of antennas by chance",
            [*sensible, *parse_axes(_PYTHON_STACK)],
        )
    evidence = (
        "phases progress as along an array"
        if antenna_axis in clues.correlated
        else "length is the scenario's number of antennas"
    )
    return sensible[0], f"inferred: the antennas are the axis whose {evidence}, and one usual layout fits"


def choose_link_direction(directions: list[Reading], clues: Clues) -> Reading:
    """Of a shorthand's readings, take that with the larger array, unless a clue speaks for the other."""
    if len(directions) == 1:
        return directions[0]
    smaller, larger = sorted(directions, key=lambda reading: clues.shape[_antenna_axis(reading)])
    small, large = _antenna_axis(smaller), _antenna_axis(larger)
    tied = clues.shape[small] == clues.shape[large]
    if tied or any(small in axes and large not in axes for axes in (clues.correlated, clues.of_expected_length)):
        raise AmbiguousAxesError("the base station could be the receiver or the transmitter", directions)
    return larger


def possible_readings(clues: Clues) -> list[Reading]:
    """Readings to offer the user, cut down to those whose antenna axis a clue supports, if any."""
    rank = len(clues.shape)
    named = [axis for axis in range(rank) if rank <= 3 or clues.shape[axis] > 1]
    readings = _usual_readings(clues)
    if 1 <= len(named) <= 3:
        orders = list(permutations((ANTENNAS, USERS, DROPS)[: len(named)]))
        if len(named) > 1 and len(clues.correlated) > 1:
            orders += permutations((ANTENNAS, "subcarriers", USERS)[: len(named)])
        for order in orders:
            names = dict(zip(named, order, strict=True))
            readings.append(tuple(Axis(names.get(axis, "other")) for axis in range(rank)))
    readings = [reading for reading in dict.fromkeys(readings) if clues.shape[_antenna_axis(reading)] > 1]
    supported = clues.correlated | clues.of_expected_length
    return [reading for reading in readings if _antenna_axis(reading) in supported] or readings


def _usual_readings(clues: Clues) -> list[Reading]:
    readings = (reading for layout in _USUAL_LAYOUTS for reading in parse_axes(layout))
    return [reading for reading in readings if len(reading) == len(clues.shape)]


def _antenna_axis(reading: Reading) -> int:
    return positions(reading, ANTENNAS)[0]


def _find_antenna_axis(clues: Clues) -> int | None:
    correlated, expected = clues.correlated, clues.of_expected_length
    if clues.from_matlab and len(clues.shape) == 3 and expected == {2} and 2 not in correlated:
        # MATLAB stacks along the last axis, so this is likelier a number of drops that equals B by chance.
        expected = frozenset()
    agreed = correlated & expected if correlated and expected else correlated or expected
    return min(agreed) if len(agreed) == 1 else None


def _may_be_python_stack(antenna_axis: int, clues: Clues) -> bool:
    """Whether a length alone speaks against the order that is commonest outside MATLAB."""
    if clues.from_matlab or clues.correlated or len(clues.shape) != 3 or antenna_axis == 1:
        return False
    return clues.shape[2] <= clues.shape[1]


def _objection(reading: Reading, clues: Clues) -> str | None:
    """Why a reading is not to be assumed, or None if it is sensible."""
    shape = clues.shape
    for axis in positions(reading, USERS, DROPS):
        if axis in clues.correlated:
            return (
                f"neighbours along the axis of length {shape[axis]} are correlated, as subcarriers or "
                "snapshots are and independent UEs or drops are not"
            )
    for axis in positions(reading, *PICKED):
        if shape[axis] > 1 and (axis not in clues.correlated or reading[axis].name == "base_stations"):
            return f"nothing shows that the axis of length {shape[axis]} holds {reading[axis].name}"
    users = shape[positions(reading, USERS)[0]]
    if positions(reading, DROPS) and users > max(shape[_antenna_axis(reading)], _PLAUSIBLE_USERS):
        return f"the usual layout would put {users} UEs in each drop"
    return None
