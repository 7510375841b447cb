"""One view of an array in a file, whatever the format."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dse.errors import InputError
from dse.limits import MAX_IN_MEMORY_BYTES

Array = NDArray[Any]
Region = tuple[slice, ...]

TILE_ENTRIES = 2**22


@dataclass(frozen=True)
class StoredArray:
    """An array that is read a region at a time, its axes ordered as the user's own tool shows them."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    fetch: Callable[[Region], Array]
    column_major: bool = False
    stacked_axes: tuple[int, ...] = ()  # those that run over the members of a cell array or a list

    @classmethod
    def of(cls, values: Array) -> "StoredArray":
        return cls(values.shape, values.dtype, values.__getitem__, np.isfortran(values))

    @property
    def is_complex(self) -> bool:
        return self.dtype.kind == "c"

    def fetch_all(self) -> Array:
        return self.fetch((slice(None),) * len(self.shape))

    def fetch_finite(self, region: Region) -> Array:
        """Return the region, whose slices must name their starts, or refuse its first NaN or infinity."""
        values = self.fetch(region)
        is_finite = np.isfinite(values)
        if is_finite.all():
            return values
        offset = np.unravel_index(is_finite.argmin(), is_finite.shape)
        index = [int(cut.start + step) for cut, step in zip(region, offset, strict=True)]
        raise InputError(
            f"it holds {'NaN' if np.isnan(values[offset]) else 'infinity'} at index {index}, counting "
            "from 0. Remove that drop, or set the UE's channel to zero to have it left out."
        )

    def tiles(self) -> Iterator[Region]:
        """Cover the array with regions of bounded size, in the order in which it is stored."""
        fastest_first = self.shape if self.column_major else self.shape[::-1]
        room = TILE_ENTRIES
        cuts_by_axis = []
        for length in fastest_first:
            step = min(length, room)
            room //= step
            cuts_by_axis.append([slice(start, min(start + step, length)) for start in range(0, length, step)])
        for slowest_first in product(*reversed(cuts_by_axis)):
            yield slowest_first[::-1] if self.column_major else slowest_first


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
