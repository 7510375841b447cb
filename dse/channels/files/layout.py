"""Settle what each axis of the chosen variable is, from `--axes` or by inference."""

from dse.channels.files.axes import ANTENNAS, DROPS, PARTS, PATHS, SUBCARRIERS, TAPS, USERS, Reading, parse_axes
from dse.channels.files.candidates import ambiguous
from dse.channels.files.clues import Clues
from dse.channels.files.contents import Contents
from dse.channels.files.inference import choose_variant, infer_reading
from dse.channels.files.lines import sample_lines
from dse.channels.files.options import ReadingOptions
from dse.channels.files.parts import check_parts, possible_part_axes
from dse.channels.files.paths import sum_along
from dse.channels.files.remarks import (
    WARNING,
    remarks_on_guess,
    remarks_on_layout,
    remarks_on_subcarrier,
    remarks_on_values,
)
from dse.channels.files.stored import StoredArray, shape_text
from dse.channels.files.taps import looks_like_taps
from dse.errors import InputError


class Layout:
    """A complex array with named axes.

    Attributes:
        array: Its paths and taps are summed, except along `band_axis`.
        band_axis: For OFDM, the axis of paths, taps or subcarriers that gives the channel over the band.
            For moving UEs on a flat link, that of the paths.
        axes: The reading, spelt for the array as it is stored.
        remarks: What the user must know about the reading.
    """

    def __init__(self, stored: StoredArray, contents: Contents, options: ReadingOptions) -> None:
        if not stored.shape:
            raise InputError("the variable is a single number. Save a matrix of antennas by UEs.")
        given = [] if options.axes is None else parse_axes(options.axes)
        self.clues = Clues(stored, _find_part_axis(stored, given), contents, options.antennas, options.require_antennas)
        self._options = options
        self._given = [reading.without(PARTS) for reading in given]
        self._each_axis_named = len(given) == 1
        self._doubts: list[str] = []
        if doubt := check_parts(self.clues.sample.values):
            self._doubts.append(doubt)

        self.reading = _accept(self._given, self.clues) if given else infer_reading(self.clues)
        self._tell_taps_from_subcarriers()
        self.band_axis = self._find_band_axis() if options.is_wideband else None
        if options.moving:
            self.band_axis = self._find_moving_paths()
        self.array = self._summed_array()
        self.axes = self.clues.spell(self.reading)
        self.drops = self.clues.length(self.reading, DROPS)
        self.antennas = self.clues.length(self.reading, ANTENNAS)
        self.users = self.clues.length(self.reading, USERS)
        self.remarks = self._remarks()

    def _long_axes(self, *names: str) -> list[int]:
        return [axis for axis in self.reading.positions(*names) if self.clues.shape[axis] > 1]

    def _tell_taps_from_subcarriers(self) -> None:
        """Tools store sampled impulse responses in the layout of frequency responses."""
        axes = self._long_axes(SUBCARRIERS)
        if not axes or self._long_axes(PATHS, TAPS):
            return
        axis = axes[0]
        as_taps = self.reading.renamed(axis, TAPS)
        seem_taps = looks_like_taps(sample_lines(self.clues.array, self.reading, axis).values)
        if self._options.tap_rate_hz is not None and not self._each_axis_named:
            self.reading = as_taps
            if not seem_taps:
                self._doubts.append("channel.tap_rate_hz is set, but the values do not look like taps. Check it.")
            return
        if not seem_taps:
            return

        sign = f"the power gathers at a few places of the axis of length {self.clues.shape[axis]}, as that of taps does"
        if self._each_axis_named:
            self._doubts.append(f"{sign}. If they are taps, give {self.clues.offer(as_taps)}.")
        elif self._options.is_wideband:
            raise InputError(
                f"{sign}. Give their rate as channel.tap_rate_hz, which for Sionna's cir_to_time_channel is its "
                f"bandwidth. If they are subcarriers after all, give {self.clues.offer(self.reading)}."
            )
        else:
            self._doubts.append(f"{sign}, so it is read as taps. Confirm that with {self.clues.offer(as_taps)}.")
            self.reading = as_taps

    def _find_band_axis(self) -> int:
        spelt = self.clues.spell(self.reading)
        axes = self._long_axes(PATHS, TAPS, SUBCARRIERS)
        if not axes:
            raise InputError(
                f"OFDM needs paths with delays, taps or subcarriers, but read as {spelt} it has none of them. "
                "Check --axes, or use a scenario without [ofdm]."
            )
        axis = axes[0]
        name, pick = self.reading[axis]
        if self._options.tap_rate_hz is not None and name != TAPS:
            raise InputError(f"channel.tap_rate_hz is for taps, but read as {spelt} it has {name}. Remove the setting.")
        if self._options.band_order is not None and name == PATHS:
            raise InputError("channel.band_order is for subcarriers or taps, but it has paths. Remove the setting.")
        if name == SUBCARRIERS and not (self._each_axis_named or self.clues.changes_slowly(axis, self.reading)):
            raise InputError(
                f"the axis of length {self.clues.shape[axis]} is uncorrelated, as paths are, but there are no delays "
                "for them. Save those beside the channels as 'delays', in seconds, or name that axis 'taps' or "
                "'subcarriers' in --axes."
            )
        if pick:
            raise InputError(f"--axes picks {self.reading[axis]}, but OFDM reads the band's middle. Remove the index.")
        return axis

    def _find_moving_paths(self) -> int:
        paths = self.reading.positions(PATHS)
        if not paths or self.band_axis not in (None, paths[0]):
            raise InputError(
                "channel.speed_kmh turns each path by its own Doppler shift, but read as "
                f"{self.clues.spell(self.reading)} it holds only sums of paths. Save the paths' gains and name their "
                "axis 'paths' in --axes, or set the speed to 0."
            )
        return paths[0]

    def _summed_array(self) -> StoredArray:
        array = self.clues.array
        for axis in self.reading.positions(PATHS, TAPS):
            if axis != self.band_axis:
                array = sum_along(array, axis)
        return array

    def _remarks(self) -> list[str]:
        if self._each_axis_named:
            grounds = "as given"
        elif self._given:
            grounds = "the shorthand's layout that fits"
        else:
            grounds = "inferred"
        remarks = [f"Axes: {self.axes} ({grounds})."]
        remarks += [WARNING + doubt for doubt in self._doubts]
        remarks += remarks_on_values(self.reading, self.clues, self.band_axis)
        for axis in self._long_axes(SUBCARRIERS):
            if axis != self.band_axis:
                responses = sample_lines(self.array, self.reading, axis).values
                remarks += remarks_on_subcarrier(self.reading, self.clues, axis, responses)
        if not self._each_axis_named:
            remarks += remarks_on_guess(self.reading, self.clues, inferred=not self._given)
            remarks += remarks_on_layout(self.reading, self.clues, quadriga=self._given == parse_axes("quadriga"))
        return remarks


def _find_part_axis(stored: StoredArray, given: list[Reading]) -> int | None:
    """Return the axis that holds the real and imaginary parts, or None for a complex array."""
    rank = len(stored.shape)
    if given and given[0].positions(PARTS):
        (axis,) = given[0].positions(PARTS)
        if stored.is_complex or len(given[0]) != rank or stored.shape[axis] != 2:
            raise InputError(
                f"'{PARTS}' in --axes must name an axis of length 2 of a real array, but the variable is "
                f"{shape_text(stored.shape)} and {'complex' if stored.is_complex else 'real'}."
            )
        return axis
    if stored.is_complex:
        return None

    named_ranks = {len(reading) for reading in given}
    no_axis_is_left = rank in named_ranks and rank - 1 not in named_ranks
    ends = possible_part_axes(stored)
    if no_axis_is_left or not ends:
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
    """Return the one of the user's readings that fits the array."""
    rank = len(clues.shape)
    fitting = [reading for reading in given if len(reading) == rank]
    if not fitting and clues.from_matlab:
        fitting = _without_trailing_axes(given, rank)
    if not fitting:
        raise ambiguous(clues, f"{given[0]} names {len(given[0])} axes, and the complex array has {rank}")
    reading = fitting[0] if len(given) == 1 else choose_variant(fitting, clues)
    for axis, length in zip(reading, clues.shape, strict=True):
        if axis.pick >= length:
            raise InputError(f"--axes asks for {axis}, but that axis has the indices 0 to {length - 1}.")
    return reading


def _without_trailing_axes(readings: list[Reading], rank: int) -> list[Reading]:
    """MATLAB drops trailing axes of length 1."""
    fitting = []
    for reading in readings:
        shortened = Reading(reading[:rank])
        dropped = reading[rank:]
        could_have_length_one = dropped and not any(axis.pick for axis in dropped)
        if could_have_length_one and shortened.positions(ANTENNAS) and shortened not in fitting:
            fitting.append(shortened)
    return fitting
