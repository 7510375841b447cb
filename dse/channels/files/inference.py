"""Find the one sensible reading of an array's axes, if there is one."""

import math
from dataclasses import dataclass
from itertools import permutations

from dse.channels.files.axes import (
    ANTENNAS,
    DEEPMIMO_IN_MATLAB,
    DROPS,
    PATHS,
    PICKED,
    SAMPLED,
    SHORTHANDS,
    SIONNA_RT,
    USERS,
    Axis,
    Reading,
    parse_axes,
    positions,
    renamed,
    spell,
)
from dse.channels.files.correlation import Sample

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


@dataclass(frozen=True)
class Clues:
    """What is known about an array before its axes have names."""

    shape: tuple[int, ...]
    sample: Sample
    expected_antennas: int | None
    antennas_stated: bool  # by the user, and not only a default
    from_matlab: bool
    stacked_axes: tuple[int, ...]
    path_counts: frozenset[int]  # according to delays that lie beside the array

    @property
    def correlated(self) -> frozenset[int]:
        return self.sample.correlated

    @property
    def of_expected_length(self) -> frozenset[int]:
        return frozenset(axis for axis, length in enumerate(self.shape) if length == self.expected_antennas)

    def length(self, reading: Reading, name: str) -> int:
        return math.prod(self.shape[axis] for axis in positions(reading, name))

    def could_be_antennas_beside(self, subcarriers: int) -> list[int]:
        """The axes that behave as antennas would if the given one held subcarriers, the longest first."""
        axes = (axis for axis, length in enumerate(self.shape) if axis != subcarriers and length >= _MIN_ARRAY)
        alike = [axis for axis in axes if self.sample.shares_spectrum(axis, subcarriers)]
        return sorted(alike, key=lambda axis: -self.shape[axis])


class AmbiguousAxesError(Exception):
    """There is no single sensible reading. `candidates` holds possible ones, the likeliest first."""

    def __init__(self, cause: str, candidates: list[Reading]) -> None:
        super().__init__(cause)
        self.candidates = candidates


def infer_reading(clues: Clues) -> Reading:
    """Return the reading, or raise `AmbiguousAxesError`."""
    axis = _find_antenna_axis(clues)
    usual = [reading for reading in usual_readings(clues) if antenna_axis(reading) == axis]
    sensible = [reading for reading in usual if not _objection(reading, clues)]
    if not sensible and (clues.antennas_stated or axis not in clues.correlated):
        sensible = [reading for reading in readings_by_values(axis, clues) if _speaks_for_itself(reading, clues)]
    if len(sensible) > 1:  # the members of a cell array or a list are drops
        stacks = [reading for reading in sensible if set(positions(reading, DROPS)) == set(clues.stacked_axes)]
        sensible = stacks or sensible
    if len(sensible) > 1:
        raise AmbiguousAxesError("either of two axes could be the UEs, and the other the drops", sensible)
    if not sensible:
        objection = _objection(usual[0], clues) if usual else None
        raise AmbiguousAxesError(objection or "it is in none of the usual layouts", possible_readings(clues))
    if _may_be_python_stack(axis, clues):
        raise AmbiguousAxesError(
            "an axis of drops or UEs may have the scenario's number of antennas by chance",
            [*sensible, *parse_axes(_PYTHON_STACK)],
        )
    return sensible[0]


def choose_variant(variants: list[Reading], clues: Clues) -> Reading:
    """Of a shorthand's readings, take that with the fewest antennas at the UE, unless a clue speaks for another."""
    if clues.antennas_stated:
        variants = [reading for reading in variants if antenna_axis(reading) in clues.of_expected_length] or variants
    variants = [reading for reading in variants if clues.length(reading, ANTENNAS) > 1] or variants
    if len(variants) == 2 and spell(variants[1]) == DEEPMIMO_IN_MATLAB:
        python_fits, matlab_fits = (_objection(reading, clues) is None for reading in variants)
        has_array = clues.shape[1] >= _MIN_ARRAY and clues.shape[1] > clues.shape[0]
        if not has_array or (not clues.from_matlab and (python_fits or not matlab_fits)):
            variants = variants[:1]
        elif python_fits and not matlab_fits and clues.shape[1] < clues.shape[2]:
            raise AmbiguousAxesError("the UEs could be the first axis or the last", variants)

    def ue_end(reading: Reading) -> int:
        return clues.shape[positions(reading, "ue_antennas", USERS, ANTENNAS)[0]]

    best, *others = sorted(variants, key=ue_end)
    for other in others:
        favoured = (
            antenna_axis(other) in axes and antenna_axis(best) not in axes
            for axes in (clues.correlated, clues.of_expected_length)
        )
        if ue_end(other) == ue_end(best) or any(favoured):
            raise AmbiguousAxesError(
                "the base station could be the receiver or the transmitter, or on another axis", variants
            )
    elsewhere = clues.correlated and antenna_axis(best) not in clues.correlated and not clues.antennas_stated
    if elsewhere and spell(best) in SIONNA_RT:
        raise AmbiguousAxesError(
            "the axis that is missing from Sionna's seven may not be the batch", possible_readings(clues)
        )
    return with_paths(best, clues)


def with_paths(reading: Reading, clues: Clues) -> Reading:
    """Tools store impulse responses like frequency responses. Delays beside the array tell them apart."""
    axis = axis_with_delays(reading, clues)
    return reading if axis is None or axis in clues.correlated else renamed(reading, axis, PATHS)


def axis_with_delays(reading: Reading, clues: Clues) -> int | None:
    first = sorted(positions(reading, *SAMPLED))[:1]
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
    distinct: dict[Reading, Reading] = {}
    for reading in readings:
        distinct.setdefault(tuple(reading[axis] for axis in named), reading)
    readings = [reading for reading in distinct.values() if clues.length(reading, ANTENNAS) > 1]
    readings = [reading for reading in readings if antenna_axis(reading) in supported] or readings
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


def antenna_axis(reading: Reading) -> int:
    return positions(reading, ANTENNAS)[0]


def _reading(names: dict[int, str], clues: Clues) -> Reading:
    return tuple(Axis(names.get(axis, "other")) for axis in range(len(clues.shape)))


def usual_readings(clues: Clues) -> list[Reading]:
    layouts = list(_USUAL_LAYOUTS)
    if len(clues.stacked_axes) > 1:
        drops = ",".join([DROPS] * len(clues.stacked_axes))
        layouts += [f"{matrix},{drops}" if clues.from_matlab else f"{drops},{matrix}" for matrix in _MATRICES]
    readings = (reading for layout in layouts for reading in parse_axes(layout))
    return [with_paths(reading, clues) for reading in readings if len(reading) == len(clues.shape)]


def _find_antenna_axis(clues: Clues) -> int:
    correlated, expected = clues.correlated, clues.of_expected_length
    # MATLAB stacks along the last axis, so this is likelier a number of drops that equals B by chance.
    matlab_drops = {2} - correlated if clues.from_matlab and len(clues.shape) == 3 and expected == {2} else set()
    if clues.antennas_stated:
        if not expected:
            raise AmbiguousAxesError(
                f"no axis has the {clues.expected_antennas} antennas that were asked for", possible_readings(clues)
            )
        agreed = expected & correlated or expected - set(clues.stacked_axes) or expected
    elif correlated and (uncalibrated := expected.intersection(clues.could_be_antennas_beside(max(correlated)))):
        # Such an array has no phase progression, but its subcarriers do.
        agreed = correlated & expected or uncalibrated - matlab_drops or correlated
    else:
        expected -= matlab_drops
        agreed = correlated & expected if correlated and expected else correlated or expected
    if len(agreed) != 1:
        raise AmbiguousAxesError(
            "neither the values nor the number of antennas (--antennas) single out the antenna axis",
            possible_readings(clues),
        )
    return min(agreed)


def _may_be_python_stack(axis: int, clues: Clues) -> bool:
    """Whether a default length alone speaks against the order that is commonest outside MATLAB."""
    if clues.from_matlab or clues.correlated or clues.antennas_stated or len(clues.shape) != 3 or axis == 1:
        return False
    return clues.shape[2] <= clues.shape[1]


def _speaks_for_itself(reading: Reading, clues: Clues) -> bool:
    """Whether an unusual layout is beyond doubt: one axis is left for the UEs, and they differ along it."""
    users = positions(reading, USERS)
    return (
        bool(users)
        and set(positions(reading, DROPS)) <= set(clues.stacked_axes)
        and not clues.sample.keeps_direction(users[0], antenna_axis(reading))
        and not _objection(reading, clues)
    )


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
    for axis in positions(reading, PATHS):
        if shape[axis] not in clues.path_counts:
            return f"nothing shows that the axis of length {shape[axis]} holds paths"
    users = clues.length(reading, USERS)
    if positions(reading, DROPS) and users > max(clues.length(reading, ANTENNAS), _PLAUSIBLE_USERS):
        return f"the usual layout would put {users} UEs in each drop"
    return None
