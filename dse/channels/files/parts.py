"""Join real and imaginary parts that were stored apart, and check that they are such parts."""

import re
from collections.abc import Collection
from dataclasses import replace

import numpy as np

from dse.channels.files.stored import Array, Region, StoredArray
from dse.errors import InputError

_PART_WORDS = [
    (spell(real), spell(imaginary))
    for real, imaginary in (("real", "imag"), ("real", "imaginary"), ("re", "im"), ("r", "i"), ("i", "q"))
    for spell in (str.lower, str.title, str.upper)
]
_ENOUGH_TO_DOUBT, _ENOUGH_TO_REFUSE = 64, 512  # values, to judge their distribution by
_LEVELS = np.linspace(0, 1, 21)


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


def check_parts(values: Array) -> str | None:
    """Refuse values that are clearly not real and imaginary parts, and return a doubt if they may not be.

    A channel's phases go round the circle, so its two parts are distributed alike, around zero. A line of sight
    that all UEs share at broadside breaks this, which is why one sign alone is no reason to refuse.
    """
    values = values[values != 0]
    if len(values) < _ENOUGH_TO_DOUBT:
        return None
    parts = np.quantile(np.stack([values.real, values.imag], dtype=float), _LEVELS, axis=1).T
    if cause := _other_form(parts, len(values)):
        if len(values) >= _ENOUGH_TO_REFUSE:
            raise InputError(cause)
        return cause
    if any(part[0] < part[-1] and (part[1] >= 0 or part[-2] <= 0) and part[1:-1].any() for part in parts):
        return (
            "the real or the imaginary parts nearly all have one sign. Unless all UEs stand at broadside, these are "
            "magnitudes and phases, or were scaled with an offset, as to [0, 1]. Save the complex channels themselves."
        )
    return None


def _other_form(parts: Array, count: int) -> str | None:
    """Name the form that `count` values have in place of Re and Im, from the quantiles [2, levels] of their parts."""
    slack = 0.01 + 6 / count  # how far a sample of phases may stay from either end of the turn
    for unit, turn in (("radians", 2 * np.pi), ("degrees", 360)):
        for uniform in (_LEVELS, _LEVELS - 0.5):  # the quantiles of a phase, in turns
            phase, other = sorted(parts / turn - uniform, key=lambda gaps: np.abs(gaps).max())
            fills_the_turn = -1e-3 < phase[0] < slack and -slack < phase[-1] < 1e-3 and np.abs(phase).max() < 0.2
            if fills_the_turn and np.abs(other - phase).max() > 0.1 + 3 / count**0.5:
                return (
                    f"its values look like magnitudes and phases in {unit}, not real and imaginary parts. Save "
                    "magnitude * exp(1j * phase), with the phase in radians and the magnitude not in dB."
                )
    if parts.min() >= 0 and parts.max() <= 1 and all(0.3 < np.median(part) < 0.65 for part in parts):
        return (
            "its values look scaled to [0, 1], as for training a network, which adds the same offset to every "
            "channel. Undo the scaling, so that the real and imaginary parts lie around zero."
        )
    return None


def _join(real: Array, imaginary: Array) -> Array:
    # Assigned, because real + 1j * imaginary would turn an infinity into NaN.
    values = real.astype(np.result_type(real, imaginary, np.complex64))
    values.imag = imaginary
    return values
