"""The readings that an array could have, and what speaks against each."""

from itertools import permutations

from dse.channels.files.axes import (
    ANTENNAS,
    BASE_STATIONS,
    DEEPMIMO_IN_MATLAB,
    DROPS,
    NAMES,
    OTHER,
    PATHS,
    PICKED,
    SAMPLED,
    SHORTHANDS,
    USERS,
    Axis,
    Reading,
    parse_layout,
)
from dse.channels.files.clues import Clues
from dse.channels.files.stored import shape_text
from dse.errors import InputError

# A drop may hold spare UEs, but an axis longer than both this and the array is not taken for its UEs.
_PLAUSIBLE_USERS = 128
_MAX_OFFERS = 12

PYTHON_STACK = "drops,antennas,users"
_MATRICES = ("antennas,users", "users,antennas")
# Stacks keep each matrix together, so the drops are never in the middle.
_STACKS = (PYTHON_STACK, "antennas,users,drops", "drops,users,antennas", "users,antennas,drops")


def usual_readings(clues: Clues) -> list[Reading]:
    """The matrices, stacks of matrices and tools' layouts that have the array's number of axes."""
    layouts = [*_MATRICES, *_STACKS]
    for tool_layouts in SHORTHANDS.values():
        layouts += [layout for layout in tool_layouts if layout != DEEPMIMO_IN_MATLAB]
    if len(clues.array.stacked_axes) > 1:  # a grid of cells
        drops = ",".join([DROPS] * len(clues.array.stacked_axes))
        for matrix in _MATRICES:
            layouts.append(f"{matrix},{drops}" if clues.from_matlab else f"{drops},{matrix}")
    readings = map(parse_layout, layouts)
    return [with_paths(reading, clues) for reading in readings if len(reading) == len(clues.shape)]


def readings_by_values(antennas: int, clues: Clues) -> list[Reading]:
    """With the antennas known, correlated axes are subcarriers or symbols, and the others drops, UEs or paths."""
    others = [axis for axis, length in enumerate(clues.shape) if axis != antennas and length > 1]
    sampled = [axis for axis in others if axis in clues.correlated]
    free = [axis for axis in others if axis not in clues.correlated]
    known = {antennas: ANTENNAS} | dict(zip(reversed(sampled), SAMPLED, strict=False))

    slowest_first = free[::-1] if clues.from_matlab else free
    orders = [(USERS,)] if len(free) < 2 else [(DROPS, USERS, PATHS), (USERS, DROPS, PATHS)]
    readings = []
    for order in orders:
        guessed = dict(zip(slowest_first, order, strict=False))
        readings.append(_reading(known | guessed, clues))
    return readings


def possible_readings(clues: Clues) -> list[Reading]:
    """Readings to offer the user: those that the values support come first."""
    rank = len(clues.shape)
    telling_axes = [axis for axis in range(rank) if rank <= 3 or clues.shape[axis] > 1]
    likely_antennas = set(clues.of_expected_length)
    if not clues.antennas_stated:
        likely_antennas |= clues.correlated

    readings = usual_readings(clues)
    if rank == 4:
        readings.append(parse_layout(DEEPMIMO_IN_MATLAB))
    for axis in sorted(likely_antennas) or telling_axes:
        readings += readings_by_values(axis, clues)
    if 1 <= len(telling_axes) <= 3:
        for order in permutations((ANTENNAS, USERS, DROPS)[: len(telling_axes)]):
            readings.append(_reading(dict(zip(telling_axes, order, strict=True)), clues))

    # Readings that differ only in what they call an axis of length 1 are one offer.
    distinct: dict[tuple[Axis, ...], Reading] = {}
    for reading in readings:
        distinct.setdefault(tuple(reading[axis] for axis in telling_axes), reading)
    with_an_array = [reading for reading in distinct.values() if clues.length(reading, ANTENNAS) > 1]
    likely = [reading for reading in with_an_array if reading.antenna_axis in likely_antennas]
    offers = sorted(likely or with_an_array, key=lambda reading: objection(reading, clues) is not None)
    return offers[:_MAX_OFFERS]


def with_paths(reading: Reading, clues: Clues) -> Reading:
    """Tools store impulse responses like frequency responses. Delays beside the array tell them apart."""
    axis = axis_with_delays(reading, clues)
    if axis is None or axis in clues.correlated:
        return reading
    return reading.renamed(axis, PATHS)


def axis_with_delays(reading: Reading, clues: Clues) -> int | None:
    """The first axis of symbols or subcarriers, if the file has as many delays."""
    first = min(reading.positions(*SAMPLED), default=None)
    if first is not None and clues.shape[first] in clues.path_counts:
        return first
    return None


def objection(reading: Reading, clues: Clues) -> str | None:
    """Why a reading is not to be assumed, or None if it is sensible."""
    shape = clues.shape
    for axis in reading.positions(USERS, DROPS):
        if axis in clues.correlated:
            return (
                f"neighbours along the axis of length {shape[axis]} are correlated, as subcarriers or "
                "snapshots are and independent UEs or drops are not"
            )
    for axis in reading.positions(*PICKED):
        if shape[axis] > 1 and (axis not in clues.correlated or reading[axis].name == BASE_STATIONS):
            return f"nothing shows that the axis of length {shape[axis]} holds {reading[axis].name}"
    for axis in reading.positions(PATHS):
        if shape[axis] not in clues.path_counts:
            return f"nothing shows that the axis of length {shape[axis]} holds paths"
    users = clues.length(reading, USERS)
    if reading.positions(DROPS) and users > max(clues.length(reading, ANTENNAS), _PLAUSIBLE_USERS):
        return f"the usual layout would put {users} UEs in each drop"
    return None


def ambiguous(clues: Clues, cause: str, candidates: list[Reading] | None = None) -> InputError:
    """The refusal where no single reading is sensible. It offers the candidates, or else all possible ones."""
    offers = "".join(f"\n  {clues.offer(reading)}" for reading in candidates or possible_readings(clues))
    ending = f", for example:{offers}" if offers else "."
    return InputError(
        f"cannot tell how to read the shape {shape_text(clues.stored_shape)}: {cause}. "
        f"Name each axis with --axes ({', '.join(NAMES)}){ending}"
    )


def _reading(names: dict[int, str], clues: Clues) -> Reading:
    return Reading(Axis(names.get(axis, OTHER)) for axis in range(len(clues.shape)))
