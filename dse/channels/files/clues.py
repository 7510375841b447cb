"""What is known about a complex array before its axes have names."""

import math

from dse.channels.files.axes import ANTENNAS, DROPS, PARTS, USERS, Axis, Reading
from dse.channels.files.contents import Contents
from dse.channels.files.correlation import Sample
from dse.channels.files.parts import join_along
from dse.channels.files.paths import path_counts
from dse.channels.files.stored import StoredArray

MIN_ARRAY = 4  # a shorter axis is not suspected of holding the antennas


class Clues:
    """The sizes and values of an array, what lies beside it, and how to put a reading of it to the user.

    Attributes:
        array: The complex array, whose axes all others here count. The stored one may have one more, for the parts.
        arrays: All arrays of the file, by name.
        antennas_stated: Whether the user asked for `expected_antennas`. Otherwise that is only a default.
        of_expected_length: The axes that are as long as `expected_antennas`.
        correlated: The axes along which the phases progress, as they do over antennas or subcarriers.
        path_counts: The numbers of paths that delays in the file may stand for.
    """

    def __init__(
        self, stored: StoredArray, part_axis: int | None, contents: Contents, antennas: int | None, stated: bool
    ) -> None:
        self.stored_shape = stored.shape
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
        """The product of the lengths of the axes with that name, which is 1 if there is none."""
        return math.prod(self.shape[axis] for axis in reading.positions(name))

    def changes_slowly(self, axis: int, reading: Reading) -> bool:
        """Whether neighbours along the axis are alike, as subcarriers and symbols are."""
        return axis in self.correlated or self.sample.keeps_direction(axis, reading.antenna_axis)

    def could_be_antennas_beside(self, subcarriers: int) -> list[int]:
        """The axes that behave as antennas would if the given one held subcarriers, the longest first."""
        others = [axis for axis, length in enumerate(self.shape) if axis != subcarriers and length >= MIN_ARRAY]
        alike = [axis for axis in others if self.sample.shares_spectrum(axis, subcarriers)]
        return sorted(alike, key=lambda axis: -self.shape[axis])

    def spell(self, reading: Reading) -> str:
        """Spell a reading for the array as it is stored."""
        axes = list(reading)
        if self._part_axis is not None:
            axes.insert(self._part_axis, Axis(PARTS))
        return str(Reading(axes))

    def offer(self, reading: Reading) -> str:
        """The flag that asks for a reading, with the sizes that it gives."""
        sizes = ", ".join(f"{name}: {self.length(reading, name)}" for name in (ANTENNAS, USERS, DROPS))
        return f"--axes {self.spell(reading)} ({sizes})"
