"""Settle what each axis of the chosen variable is, from `--axes` or by inference."""

from functools import reduce

from dse.channels.files.axes import ANTENNAS, DROPS, PARTS, PATHS, TAPS, USERS, Reading, parse_axes
from dse.channels.files.band import find_band
from dse.channels.files.contents import Contents
from dse.channels.files.inference import Clues, choose_variant, infer_reading
from dse.channels.files.parts import check_parts, possible_part_axes
from dse.channels.files.paths import sum_along
from dse.channels.files.remarks import WARNING, remarks_on_guess, remarks_on_layout, remarks_on_values
from dse.channels.files.stored import StoredArray, shape_text
from dse.errors import InputError
from dse.scenario.ofdm import OFDMSettings


class Layout:
    """A complex array with named axes. `axes` spells the reading for the array as it is stored.

    Paths and taps are summed, except along the axis that `band` keeps for OFDM.
    """

    def __init__(
        self,
        stored: StoredArray,
        contents: Contents,
        axes: str | None,
        antennas: int | None,
        stated: bool,
        ofdm: OFDMSettings | None,
    ) -> None:
        if not stored.shape:
            raise InputError("the variable is a single number. Save a matrix of antennas by UEs.")
        given = [] if axes is None else parse_axes(axes)
        clues = Clues(stored, _find_part_axis(stored, given), contents, antennas, stated)
        doubts = [WARNING + doubt] if (doubt := check_parts(clues.sample.values)) else []
        given = [Reading(axis for axis in reading if axis.name != PARTS) for reading in given]
        self.reading = reading = _accept(given, clues) if given else infer_reading(clues)
        self.band = find_band(reading, clues, contents, ofdm, named=len(given) == 1) if ofdm else None
        self.kept = [self.band.axis] if self.band else []
        summed = [axis for axis in reading.positions(PATHS, TAPS) if axis not in self.kept]
        self.array = reduce(sum_along, summed, clues.array)
        self.axes = clues.spell(reading)
        self.drops, self.antennas, self.users = (clues.length(reading, name) for name in (DROPS, ANTENNAS, USERS))
        grounds = "inferred" if not given else "as given" if len(given) == 1 else "the shorthand's layout that fits"
        self.remarks = [f"Axes: {self.axes} ({grounds}).", *doubts, *remarks_on_values(reading, clues, self.kept)]
        self.remarks += [self.band.remark] if self.band else []
        if len(given) != 1:
            self.remarks += remarks_on_guess(reading, clues, inferred=not given)
            self.remarks += remarks_on_layout(reading, clues, quadriga=given == parse_axes("quadriga"))


def _find_part_axis(stored: StoredArray, given: list[Reading]) -> int | None:
    rank = len(stored.shape)
    if given and (named := given[0].positions(PARTS)):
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
        longer = (reading for reading in given if len(reading) > rank)
        shortened = (Reading(reading[:rank]) for reading in longer if not any(axis.pick for axis in reading[rank:]))
        fitting = [reading for reading in dict.fromkeys(shortened) if reading.positions(ANTENNAS)]
    if not fitting:
        raise clues.ambiguous(f"{given[0]} names {len(given[0])} axes, and the complex array has {rank}")
    reading = fitting[0] if len(given) == 1 else choose_variant(fitting, clues)
    for axis, length in zip(reading, clues.shape, strict=True):
        if axis.pick >= length:
            raise InputError(f"--axes asks for {axis}, but that axis has the indices 0 to {length - 1}.")
    return reading
