"""Find the one sensible reading of an array's axes, if there is one."""

import math
from itertools import permutations

from dse.channels.files.axes import (
    ANTENNAS,
    DEEPMIMO_IN_MATLAB,
    DROPS,
    NAMES,
    PARTS,
    PATHS,
    PICKED,
    SAMPLED,
    SHORTHANDS,
    SIONNA_RT,
    USERS,
    Axis,
    Reading,
    parse_axes,
)
from dse.channels.files.contents import Contents
from dse.channels.files.correlation import Sample
from dse.channels.files.parts import join_along
from dse.channels.files.paths import path_counts
from dse.channels.files.stored import StoredArray, shape_text
from dse.errors import InputError

# A drop may hold spare UEs, but an axis longer than both this and the array is not taken for its UEs.
_PLAUSIBLE_USERS = 128
_MIN_ARRAY = 4  # a shorter axis is not suspected of holding the antennas
_MAX_OFFERS = 12

_PYTHON_STACK = "drops,antennas,users"
_MATRICES = ("antennas,users", "users,antennas")
# Stacks keep each matrix together, so the drops are never in the middle.
_USUAL_LAYOUTS = (
    *_MATRICES,
    _PYTHON_STACK,
    "antennas,users,drops",
    "drops,users,antennas",
    "users,antennas,drops",
    *(layout for layouts in SHORTHANDS.values() for layout in layouts if layout != DEEPMIMO_IN_MATLAB),
)


class Clues:
    """What is known about a complex array before its axes have names, and how to put a reading to the user."""

    def __init__(
        self, stored: StoredArray, part_axis: int | None, contents: Contents, antennas: int | None, stated: bool
    ) -> None:
        """`antennas` is the number expected. It is `stated` by the user, or else only a default."""
        self._stored_shape = stored.shape
        self._part_axis = part_axis
        self.array = stored if part_axis is None else join_along(stored, part_axis)
        self.shape = self.array.shape
        self.arrays = contents.arrays
        self.from_matlab = contents.from_matlab
        self.expected_antennas = antennas
        self.antennas_stated = stated
        self.of_expected_length = frozenset(axis for axis, length in enumerate(self.shape) if length == antennas)
        self.sample = Sample(self.array)
        self.correlated = self.sample.correlated
        self.path_counts = path_counts(contents.arrays, self.array)

    def length(self, reading: Reading, name: str) -> int:
        return math.prod(self.shape[axis] for axis in reading.positions(name))

    def changes_slowly(self, axis: int, reading: Reading) -> bool:
        """Whether neighbours along the axis are alike, as subcarriers and symbols are."""
        return axis in self.correlated or self.sample.keeps_direction(axis, reading.antenna_axis)

    def could_be_antennas_beside(self, subcarriers: int) -> list[int]:
        """The axes that behave as antennas would if the given one held subcarriers, the longest first."""
        axes = (axis for axis, length in enumerate(self.shape) if axis != subcarriers and length >= _MIN_ARRAY)
        alike = [axis for axis in axes if self.sample.shares_spectrum(axis, subcarriers)]
        return sorted(alike, key=lambda axis: -self.shape[axis])

    def spell(self, reading: Reading) -> str:
        """Spell a reading for the array as it is stored."""
        axis = self._part_axis
        return str(reading if axis is None else Reading((*reading[:axis], Axis(PARTS), *reading[axis:])))

    def offer(self, reading: Reading) -> str:
        sizes = ", ".join(f"{name}: {self.length(reading, name)}" for name in (ANTENNAS, USERS, DROPS))
        return f"--axes {self.spell(reading)} ({sizes})"

    def ambiguous(self, cause: str, candidates: list[Reading] | None = None) -> InputError:
        """The refusal where no single reading is sensible. It offers the candidates, or else all possible ones."""
        options = "".join(f"\n  {self.offer(reading)}" for reading in candidates or possible_readings(self))
        return InputError(
            f"cannot tell how to read the shape {shape_text(self._stored_shape)}: {cause}. "
            f"Name each axis with --axes ({', '.join(NAMES)}){', for example:' if options else '.'}{options}"
        )


def infer_reading(clues: Clues) -> Reading:
    """Return the reading, or raise `InputError`."""
    axis = _find_antenna_axis(clues)
    usual = [reading for reading in usual_readings(clues) if reading.antenna_axis == axis]
    sensible = [reading for reading in usual if not _objection(reading, clues)]
    if not sensible and (clues.antennas_stated or axis not in clues.correlated):
        sensible = [reading for reading in readings_by_values(axis, clues) if _speaks_for_itself(reading, clues)]
    if len(sensible) > 1:  # the members of a cell array or a list are drops
        stacks = [reading for reading in sensible if set(reading.positions(DROPS)) == set(clues.array.stacked_axes)]
        sensible = stacks or sensible
    if len(sensible) > 1:
        raise clues.ambiguous("either of two axes could be the UEs, and the other the drops", sensible)
    if not sensible:
        objection = _objection(usual[0], clues) if usual else None
        raise clues.ambiguous(objection or "it is in none of the usual layouts")
    if _may_be_python_stack(axis, clues):
        raise clues.ambiguous(
            "an axis of drops or UEs may have the scenario's number of antennas by chance",
            [*sensible, *parse_axes(_PYTHON_STACK)],
        )
    return sensible[0]


def choose_variant(variants: list[Reading], clues: Clues) -> Reading:
    """Of a shorthand's readings, take that with the fewest antennas at the UE, unless a clue speaks for another."""
    if clues.antennas_stated:
        variants = [reading for reading in variants if reading.antenna_axis in clues.of_expected_length] or variants
    variants = [reading for reading in variants if clues.length(reading, ANTENNAS) > 1] or variants
    if len(variants) == 2 and str(variants[1]) == DEEPMIMO_IN_MATLAB:
        python_fits, matlab_fits = (_objection(reading, clues) is None for reading in variants)
        has_array = clues.shape[1] >= _MIN_ARRAY and clues.shape[1] > clues.shape[0]
        if not has_array or (not clues.from_matlab and (python_fits or not matlab_fits)):
            variants = variants[:1]
        elif python_fits and not matlab_fits and clues.shape[1] < clues.shape[2]:
            raise clues.ambiguous("the UEs could be the first axis or the last", variants)

    def ue_end(reading: Reading) -> int:
        return clues.shape[reading.positions("ue_antennas", USERS, ANTENNAS)[0]]

    best, *others = sorted(variants, key=ue_end)
    for other in others:
        favoured = (
            other.antenna_axis in axes and best.antenna_axis not in axes
            for axes in (clues.correlated, clues.of_expected_length)
        )
        if ue_end(other) == ue_end(best) or any(favoured):
            raise clues.ambiguous(
                "the base station could be the receiver or the transmitter, or on another axis", variants
            )
    elsewhere = clues.correlated and best.antenna_axis not in clues.correlated and not clues.antennas_stated
    if elsewhere and str(best) in SIONNA_RT:
        raise clues.ambiguous("the axis that is missing from Sionna's seven may not be the batch")
    return with_paths(best, clues)


def with_paths(reading: Reading, clues: Clues) -> Reading:
    """Tools store impulse responses like frequency responses. Delays beside the array tell them apart."""
    axis = axis_with_delays(reading, clues)
    return reading if axis is None or axis in clues.correlated else reading.renamed(axis, PATHS)


def axis_with_delays(reading: Reading, clues: Clues) -> int | None:
    first = sorted(reading.positions(*SAMPLED))[:1]
    return next((axis for axis in first if clues.shape[axis] in clues.path_counts), None)


def possible_readings(clues: Clues) -> list[Reading]:
    """Readings to offer the user: those that the values support come first."""
    rank = len(clues.shape)
    named = [axis for axis in range(rank) if rank <= 3 or clues.shape[axis] > 1]
    supported = clues.of_expected_length | (frozenset() if clues.antennas_stated else clues.correlated)
    readings = usual_readings(clues) + [reading for reading in parse_axes(DEEPMIMO_IN_MATLAB) if rank == 4]
    readings += [reading for axis in sorted(supported) or named for reading in readings_by_values(axis, clues)]
    if 1 <= len(named) <= 3:
        for order in permutations((ANTENNAS, USERS, DROPS)[: len(named)]):
            readings.append(_reading(dict(zip(named, order, strict=True)), clues))
    # Readings that differ only in what they call an axis of length 1 are one offer.
    distinct: dict[tuple[Axis, ...], Reading] = {}
    for reading in readings:
        distinct.setdefault(tuple(reading[axis] for axis in named), reading)
    readings = [reading for reading in distinct.values() if clues.length(reading, ANTENNAS) > 1]
    readings = [reading for reading in readings if reading.antenna_axis in supported] or readings
    return sorted(readings, key=lambda reading: _objection(reading, clues) is not None)[:_MAX_OFFERS]


def readings_by_values(antennas: int, clues: Clues) -> list[Reading]:
    """With the antennas known, correlated axes are subcarriers or symbols, and the others drops, UEs or paths."""
    others = [axis for axis, length in enumerate(clues.shape) if axis != antennas and length > 1]
    sampled = [axis for axis in others if axis in clues.correlated]
    free = [axis for axis in others if axis not in clues.correlated]
    names = {antennas: ANTENNAS} | dict(zip(sampled[::-1], SAMPLED, strict=False))
    orders = [(USERS,)] if len(free) < 2 else [(DROPS, USERS, PATHS), (USERS, DROPS, PATHS)]
    slowest_first = free[::-1] if clues.from_matlab else free
    return [_reading(names | dict(zip(slowest_first, order, strict=False)), clues) for order in orders]


def _reading(names: dict[int, str], clues: Clues) -> Reading:
    return Reading(Axis(names.get(axis, "other")) for axis in range(len(clues.shape)))


def usual_readings(clues: Clues) -> list[Reading]:
    layouts = list(_USUAL_LAYOUTS)
    if len(clues.array.stacked_axes) > 1:
        drops = ",".join([DROPS] * len(clues.array.stacked_axes))
        layouts += [f"{matrix},{drops}" if clues.from_matlab else f"{drops},{matrix}" for matrix in _MATRICES]
    readings = (reading for layout in layouts for reading in parse_axes(layout))
    return [with_paths(reading, clues) for reading in readings if len(reading) == len(clues.shape)]


def _find_antenna_axis(clues: Clues) -> int:
    correlated = clues.correlated
    expected = clues.of_expected_length
    # MATLAB stacks along the last axis, so this is likelier a number of drops that equals B by chance.
    matlab_drops = {2} - correlated if clues.from_matlab and len(clues.shape) == 3 and expected == {2} else set()
    if clues.antennas_stated:
        if not expected:
            raise clues.ambiguous(f"no axis has the {clues.expected_antennas} antennas that were asked for")
        agreed = expected & correlated or expected - set(clues.array.stacked_axes) or expected
    elif correlated and (uncalibrated := expected.intersection(clues.could_be_antennas_beside(max(correlated)))):
        # Such an array has no phase progression, but its subcarriers do.
        agreed = correlated & expected or uncalibrated - matlab_drops or correlated
    else:
        expected -= matlab_drops
        agreed = correlated & expected if correlated and expected else correlated or expected
    if len(agreed) != 1:
        raise clues.ambiguous("neither the values nor the number of antennas (--antennas) single out the antenna axis")
    return min(agreed)


def _may_be_python_stack(axis: int, clues: Clues) -> bool:
    """Whether a default length alone speaks against the order that is commonest outside MATLAB."""
    if clues.from_matlab or clues.correlated or clues.antennas_stated or len(clues.shape) != 3 or axis == 1:
        return False
    return clues.shape[2] <= clues.shape[1]


def _speaks_for_itself(reading: Reading, clues: Clues) -> bool:
    """Whether an unusual layout is beyond doubt: one axis is left for the UEs, and they differ along it."""
    users = reading.positions(USERS)
    return (
        bool(users)
        and set(reading.positions(DROPS)) <= set(clues.array.stacked_axes)
        and not clues.sample.keeps_direction(users[0], reading.antenna_axis)
        and not _objection(reading, clues)
    )


def _objection(reading: Reading, clues: Clues) -> str | None:
    """Why a reading is not to be assumed, or None if it is sensible."""
    shape = clues.shape
    for axis in reading.positions(USERS, DROPS):
        if axis in clues.correlated:
            return (
                f"neighbours along the axis of length {shape[axis]} are correlated, as subcarriers or "
                "snapshots are and independent UEs or drops are not"
            )
    for axis in reading.positions(*PICKED):
        if shape[axis] > 1 and (axis not in clues.correlated or reading[axis].name == "base_stations"):
            return f"nothing shows that the axis of length {shape[axis]} holds {reading[axis].name}"
    for axis in reading.positions(PATHS):
        if shape[axis] not in clues.path_counts:
            return f"nothing shows that the axis of length {shape[axis]} holds paths"
    users = clues.length(reading, USERS)
    if reading.positions(DROPS) and users > max(clues.length(reading, ANTENNAS), _PLAUSIBLE_USERS):
        return f"the usual layout would put {users} UEs in each drop"
    return None
