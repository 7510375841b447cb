"""Settle what each axis of the chosen variable is, from `--axes` or by inference."""

import math
from dataclasses import dataclass

from dse.channels.files.axes import (
    ANTENNAS,
    DROPS,
    NAMES,
    PARTS,
    PICKED,
    USERS,
    Axis,
    Reading,
    parse_axes,
    positions,
    spell,
)
from dse.channels.files.correlation import correlated_axes
from dse.channels.files.inference import (
    AmbiguousAxesError,
    Clues,
    choose_link_direction,
    infer_reading,
    possible_readings,
)
from dse.channels.files.parts import join_along, possible_part_axes
from dse.channels.files.stored import StoredArray, shape_text
from dse.errors import InputError


@dataclass(frozen=True)
class Layout:
    """A complex array with named axes. `axes` spells the reading for the array as it is stored."""

    array: StoredArray
    reading: Reading
    axes: str
    remarks: tuple[str, ...]

    def length(self, name: str) -> int:
        return _length(self.array.shape, self.reading, name)


def resolve_layout(
    stored: StoredArray, axes: str | None, *, expected_antennas: int | None, from_matlab: bool
) -> Layout:
    if not stored.shape:
        raise InputError("the variable is a single number. Save a matrix of antennas by UEs.")
    given = [] if axes is None else parse_axes(axes)
    part_axis = _find_part_axis(stored, given[0] if given else None)
    array = stored if part_axis is None else join_along(stored, part_axis)
    given = [tuple(axis for axis in reading if axis.name != PARTS) for reading in given]
    clues = Clues(array.shape, correlated_axes(array), expected_antennas, from_matlab)

    def spell_as_stored(reading: Reading) -> str:
        return spell(reading if part_axis is None else (*reading[:part_axis], Axis(PARTS), *reading[part_axis:]))

    try:
        reading, grounds = _accept(given, clues) if given else infer_reading(clues)
    except AmbiguousAxesError as error:
        options = "".join(
            f"\n  --axes {spell_as_stored(candidate)}  ({_sizes(array.shape, candidate)})"
            for candidate in error.candidates
        )
        raise InputError(
            f"cannot tell how to read the shape {shape_text(stored.shape)}: {error}. "
            f"Name each axis with --axes ({', '.join(NAMES)}){', for example:' if options else '.'}{options}"
        ) from None
    axes = spell_as_stored(reading)
    return Layout(array, reading, axes, (f"Axes: {axes} ({grounds}).", *_remarks(reading, clues)))


def _find_part_axis(stored: StoredArray, given: Reading | None) -> int | None:
    rank = len(stored.shape)
    if given and (named := positions(given, PARTS)):
        if stored.is_complex or len(given) != rank or stored.shape[named[0]] != 2:
            raise InputError(
                f"'{PARTS}' in --axes must name an axis of length 2 of a real array, but the variable is "
                f"{shape_text(stored.shape)} and {'complex' if stored.is_complex else 'real'}."
            )
        return named[0]
    if stored.is_complex:
        return None
    ends = [] if given and len(given) == rank else possible_part_axes(stored)
    if not ends:
        raise InputError(
            f"the variable ({shape_text(stored.shape)}) is real, and channels are complex. Name both parts "
            f"with --variable REAL,IMAG, or call the axis of length 2 that holds them '{PARTS}' in --axes."
        )
    if len(ends) > 1:
        raise InputError(
            f"the first or the last axis of {shape_text(stored.shape)} could hold the real and imaginary "
            f"parts. Name each axis with --axes, and that one '{PARTS}'."
        )
    return ends[0]


def _accept(given: list[Reading], clues: Clues) -> tuple[Reading, str]:
    if len(given[0]) != len(clues.shape):
        raise AmbiguousAxesError(
            f"{spell(given[0])} names {len(given[0])} axes, and the complex array has {len(clues.shape)}",
            possible_readings(clues),
        )
    reading = choose_link_direction(given, clues)
    for axis, length in zip(reading, clues.shape, strict=True):
        if axis.pick >= length:
            raise InputError(f"--axes asks for {axis}, but that axis has the indices 0 to {length - 1}.")
    return reading, "as given" if len(given) == 1 else "as given, with the larger array as the base station"


def _remarks(reading: Reading, clues: Clues) -> list[str]:
    remarks = [
        f"Only index {reading[axis].pick} of the {clues.shape[axis]} along '{reading[axis].name}' is used."
        for axis in positions(reading, *PICKED)
        if clues.shape[axis] > 1
    ]
    if clues.correlated.intersection(positions(reading, DROPS)):
        remarks.append("Warning: neighbouring drops are correlated, so confidence intervals will be too narrow.")
    if clues.correlated.intersection(positions(reading, USERS, DROPS)) and clues.correlated.isdisjoint(
        positions(reading, ANTENNAS)
    ):
        remarks.append("Warning: another axis looks more like an array than the antennas do. Check --axes.")
    return remarks


def _length(shape: tuple[int, ...], reading: Reading, name: str) -> int:
    return math.prod(shape[axis] for axis in positions(reading, name))


def _sizes(shape: tuple[int, ...], reading: Reading) -> str:
    return ", ".join(f"{name}: {_length(shape, reading, name)}" for name in (ANTENNAS, USERS, DROPS))
