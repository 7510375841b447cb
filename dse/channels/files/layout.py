"""Settle what each axis of the chosen variable is, from `--axes` or by inference."""

import math
from dataclasses import dataclass

from dse.channels.files.axes import (
    ANTENNAS,
    DROPS,
    NAMES,
    PARTS,
    PATHS,
    USERS,
    Axis,
    Reading,
    parse_axes,
    positions,
    spell,
)
from dse.channels.files.contents import Contents
from dse.channels.files.correlation import Sample
from dse.channels.files.inference import AmbiguousAxesError, Clues, choose_variant, infer_reading, possible_readings
from dse.channels.files.parts import check_parts, join_along, possible_part_axes
from dse.channels.files.paths import path_counts, sum_along
from dse.channels.files.remarks import WARNING, remarks_on_guess, remarks_on_layout, remarks_on_values
from dse.channels.files.stored import StoredArray, shape_text
from dse.errors import InputError


@dataclass(frozen=True)
class Layout:
    """A complex array with named axes and its paths summed. `axes` spells the reading for the array as it is stored."""

    array: StoredArray
    reading: Reading
    axes: str
    remarks: tuple[str, ...]

    def length(self, name: str) -> int:
        return math.prod(self.array.shape[axis] for axis in positions(self.reading, name))


def resolve_layout(
    stored: StoredArray, contents: Contents, axes: str | None, *, antennas: int | None, antennas_stated: bool
) -> Layout:
    if not stored.shape:
        raise InputError("the variable is a single number. Save a matrix of antennas by UEs.")
    given = [] if axes is None else parse_axes(axes)
    part_axis = _find_part_axis(stored, given)
    array = stored if part_axis is None else join_along(stored, part_axis)
    given = [tuple(axis for axis in reading if axis.name != PARTS) for reading in given]
    clues = Clues(
        shape=array.shape,
        sample=Sample(array),
        expected_antennas=antennas,
        antennas_stated=antennas_stated,
        from_matlab=contents.from_matlab,
        stacked_axes=array.stacked_axes,
        path_counts=path_counts(contents.arrays, array),
    )
    doubts = [WARNING + doubt] if (doubt := check_parts(clues.sample.values)) else []

    def spell_as_stored(reading: Reading) -> str:
        return spell(reading if part_axis is None else (*reading[:part_axis], Axis(PARTS), *reading[part_axis:]))

    def offer(reading: Reading) -> str:
        sizes = ", ".join(f"{name}: {clues.length(reading, name)}" for name in (ANTENNAS, USERS, DROPS))
        return f"--axes {spell_as_stored(reading)} ({sizes})"

    try:
        reading = _accept(given, clues) if given else infer_reading(clues)
    except AmbiguousAxesError as error:
        options = "".join(f"\n  {offer(candidate)}" for candidate in error.candidates)
        raise InputError(
            f"cannot tell how to read the shape {shape_text(stored.shape)}: {error}. "
            f"Name each axis with --axes ({', '.join(NAMES)}){', for example:' if options else '.'}{options}"
        ) from None
    grounds = "inferred" if not given else "as given" if len(given) == 1 else "the shorthand's layout that fits"
    remarks = [f"Axes: {spell_as_stored(reading)} ({grounds}).", *doubts, *remarks_on_values(reading, clues, offer)]
    if len(given) != 1:
        remarks += remarks_on_guess(reading, clues, offer, inferred=not given)
        remarks += remarks_on_layout(reading, clues, offer, quadriga=given == parse_axes("quadriga"))
    for axis in positions(reading, PATHS):
        array = sum_along(array, axis)
    return Layout(array, reading, spell_as_stored(reading), tuple(remarks))


def _find_part_axis(stored: StoredArray, given: list[Reading]) -> int | None:
    rank = len(stored.shape)
    if given and (named := positions(given[0], PARTS)):
        if stored.is_complex or len(given[0]) != rank or stored.shape[named[0]] != 2:
            raise InputError(
                f"'{PARTS}' in --axes must name an axis of length 2 of a real array, but the variable is "
                f"{shape_text(stored.shape)} and {'complex' if stored.is_complex else 'real'}."
            )
        return named[0]
    if stored.is_complex:
        return None
    lengths = {len(reading) for reading in given}
    ends = [] if rank in lengths and rank - 1 not in lengths else possible_part_axes(stored)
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


def _accept(given: list[Reading], clues: Clues) -> Reading:
    rank = len(clues.shape)
    fitting = [reading for reading in given if len(reading) == rank]
    if not fitting and clues.from_matlab:  # it drops trailing axes of length 1
        shortened = (
            reading[:rank] for reading in given if len(reading) > rank and not any(a.pick for a in reading[rank:])
        )
        fitting = [reading for reading in dict.fromkeys(shortened) if positions(reading, ANTENNAS)]
    if not fitting:
        raise AmbiguousAxesError(
            f"{spell(given[0])} names {len(given[0])} axes, and the complex array has {rank}", possible_readings(clues)
        )
    reading = fitting[0] if len(given) == 1 else choose_variant(fitting, clues)
    for axis, length in zip(reading, clues.shape, strict=True):
        if axis.pick >= length:
            raise InputError(f"--axes asks for {axis}, but that axis has the indices 0 to {length - 1}.")
    return reading
