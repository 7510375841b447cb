"""Join real and imaginary parts that were stored apart."""

import re
from collections.abc import Collection
from dataclasses import replace

import numpy as np

from dse.channels.files.stored import Array, Region, StoredArray

_PART_WORDS = [
    (spell(real), spell(imaginary))
    for real, imaginary in (("real", "imag"), ("real", "imaginary"), ("re", "im"), ("r", "i"), ("i", "q"))
    for spell in (str.lower, str.title, str.upper)
]


def find_pairs(names: Collection[str]) -> list[tuple[str, str]]:
    """Return the (real, imaginary) pairs among names such as H_re, H_im, realH, imagH, Hr and Hi."""
    pairs = (
        (name, name[: match.start()] + imaginary_word + name[match.end() :])
        for name in names
        for real_word, imaginary_word in _PART_WORDS
        for match in re.finditer(real_word, name)
    )
    return [pair for pair in dict.fromkeys(pairs) if pair[1] in names]


def join_arrays(real: StoredArray, imaginary: StoredArray) -> StoredArray:
    dtype = np.result_type(real.dtype, imaginary.dtype, np.complex64)
    return replace(real, dtype=dtype, fetch=lambda region: _join(real.fetch(region), imaginary.fetch(region)))


def join_fields(array: StoredArray) -> StoredArray | None:
    """Return a compound array as a complex one, or None if its fields are not two parts."""
    names = array.dtype.names or ()
    pairs = find_pairs(names)
    if len(names) != 2 or len(pairs) != 1 or any(array.dtype[name].kind not in "iuf" for name in names):
        return None
    real, imaginary = pairs[0]

    def fetch(region: Region) -> Array:
        values = array.fetch(region)
        return _join(values[real], values[imaginary])

    dtype = np.result_type(array.dtype[real], array.dtype[imaginary], np.complex64)
    return replace(array, dtype=dtype, fetch=fetch)


def join_along(array: StoredArray, axis: int) -> StoredArray:
    """Return the complex array whose real part is index 0 of `axis` and imaginary part index 1."""

    def fetch(region: Region) -> Array:
        return _join(*np.unstack(array.fetch((*region[:axis], slice(0, 2), *region[axis:])), axis=axis))

    shape = array.shape[:axis] + array.shape[axis + 1 :]
    stacked = tuple(other - (other > axis) for other in array.stacked_axes if other != axis)
    return StoredArray(shape, np.result_type(array.dtype, np.complex64), fetch, array.column_major, stacked)


def possible_part_axes(array: StoredArray) -> list[int]:
    """The ends of a real array's shape that may hold the parts of a matrix or a stack of matrices."""
    rank = len(array.shape)
    return [axis for axis in (0, rank - 1) if rank >= 3 and array.shape[axis] == 2]


def _join(real: Array, imaginary: Array) -> Array:
    # Assigned, because real + 1j * imaginary would turn an infinity into NaN.
    values = real.astype(np.result_type(real, imaginary, np.complex64))
    values.imag = imaginary
    return values
