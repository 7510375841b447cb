"""One view of an array in a file, whatever the format."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dse.errors import InputError
from dse.limits import MAX_IN_MEMORY_BYTES

Array = NDArray[Any]
Region = tuple[slice, ...]

TILE_ENTRIES = 2**22
NOT_NUMERIC = "not an array of numbers"


@dataclass(frozen=True)
class StoredArray:
    """An array that is read a region at a time, its axes ordered as the user's own tool shows them."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    fetch: Callable[[Region], Array]
    column_major: bool = False

    @property
    def is_complex(self) -> bool:
        return self.dtype.kind == "c"

    def tiles(self) -> Iterator[Region]:
        """Cover the array with regions of bounded size, in the order in which it is stored."""
        fastest_first = 1 if self.column_major else -1
        room = TILE_ENTRIES
        cuts = []
        for length in self.shape[::fastest_first]:
            step = min(length, room)
            room //= step
            cuts.append([slice(start, min(start + step, length)) for start in range(0, length, step)])
        for region in product(*reversed(cuts)):
            yield region[::-fastest_first]


@dataclass
class Contents:
    """The numeric arrays of a file by name, and why each of its other entries cannot be used."""

    format: str
    from_matlab: bool = False
    arrays: dict[str, StoredArray] = field(default_factory=dict)
    unusable: dict[str, str] = field(default_factory=dict)

    def add(self, name: str, array: StoredArray) -> None:
        if array.dtype.kind not in "iufc" and array.dtype.names is None:
            self.unusable[name] = NOT_NUMERIC
        elif math.prod(array.shape) == 0:
            self.unusable[name] = "empty"
        else:
            self.arrays[name] = array

    def add_numpy(self, name: str, values: Array) -> None:
        self.add(name, StoredArray(values.shape, values.dtype, values.__getitem__, np.isfortran(values)))


def shape_text(shape: Sequence[int]) -> str:
    return " x ".join(map(str, shape)) or "scalar"


def size_text(size_bytes: int) -> str:
    return f"{size_bytes / 2**30:,.1f} GiB"


def require_loadable(size_bytes: int, format_name: str) -> None:
    """Refuse contents too large for a format that can only be read whole."""
    if size_bytes > MAX_IN_MEMORY_BYTES:
        raise InputError(
            f"it holds {size_text(size_bytes)}, and {format_name} can only be read whole, up to "
            f"{size_text(MAX_IN_MEMORY_BYTES)}. Save it as .npy, HDF5 or MAT v7.3, which are read in parts."
        )
