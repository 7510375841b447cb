"""Join real and imaginary parts that were stored apart, and check that they are such parts."""

import re
from collections.abc import Collection, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dse.channels.files.stored import Array, Region, StoredArray
from dse.errors import InputError

_PART_WORDS = (("real", "imag"), ("real", "imaginary"), ("re", "im"), ("r", "i"), ("i", "q"))
# How many values it takes to judge their distribution.
_ENOUGH_TO_DOUBT = 64
_ENOUGH_TO_REFUSE = 512
_LEVELS = np.linspace(0, 1, 21)  # of the quantiles that describe it


class Pair(NamedTuple):
    """The names of two arrays, or of two fields."""

    real: str
    imaginary: str


def find_pairs(names: Collection[str]) -> list[Pair]:
    """Return the pairs among names such as H_re, H_im, realH, imagH, Hr and Hi."""
    pairs = []
    for name in names:
        for partner in dict.fromkeys(_imaginary_names(name)):
            if partner in names:
                pairs.append(Pair(name, partner))
    return pairs


def _imaginary_names(name: str) -> Iterator[str]:
    """What the imaginary part could be called, if this were the real part's name."""
    for real_word, imaginary_word in _PART_WORDS:
        for spell in (str.lower, str.title, str.upper):
            for match in re.finditer(spell(real_word), name):
                yield name[: match.start()] + spell(imaginary_word) + name[match.end() :]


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
        both = array.fetch((*region[:axis], slice(0, 2), *region[axis:]))
        real, imaginary = np.unstack(both, axis=axis)
        return _join(real, imaginary)

    shape = array.shape[:axis] + array.shape[axis + 1 :]
    stacked = tuple(other - 1 if other > axis else other for other in array.stacked_axes if other != axis)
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
    cause = _other_form(parts, len(values))
    if cause and len(values) >= _ENOUGH_TO_REFUSE:
        raise InputError(cause)
    if cause:
        return cause
    if any(map(_has_one_sign, parts)):
        return (
            "the real or the imaginary parts nearly all have one sign. Unless all UEs stand at broadside, these are "
            "magnitudes and phases, or were scaled with an offset, as to [0, 1]. Save the complex channels themselves."
        )
    return None


def _has_one_sign(quantiles: Array) -> bool:
    """Whether a part varies, and all but its outermost values lie on one side of zero."""
    inner = quantiles[1:-1]
    varies = quantiles[0] < quantiles[-1] and inner.any()
    return bool(varies and (inner[0] >= 0 or inner[-1] <= 0))


def _other_form(parts: Array, count: int) -> str | None:
    """Name the form that `count` values have in place of Re and Im, from the quantiles [2, levels] of their parts."""
    for unit, turn in (("radians", 2 * np.pi), ("degrees", 360)):
        if _one_is_a_phase(parts / turn, count):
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


def _one_is_a_phase(parts: Array, count: int) -> bool:
    """Whether just one of the parts, given by their quantiles in turns, spreads evenly over a full turn."""
    slack = 0.01 + 6 / count  # how far a sample of phases may stay from either end of the turn
    rounding = 1e-3
    for uniform in (_LEVELS, _LEVELS - 0.5):  # from 0 to 1, or from −½ to ½
        phase_gaps, other_gaps = sorted(parts - uniform, key=lambda gaps: np.abs(gaps).max())
        reaches_both_ends = -rounding < phase_gaps[0] < slack and -slack < phase_gaps[-1] < rounding
        is_even = np.abs(phase_gaps).max() < 0.2
        other_differs = np.abs(other_gaps - phase_gaps).max() > 0.1 + 3 / count**0.5
        if reaches_both_ends and is_even and other_differs:
            return True
    return False


def _join(real: Array, imaginary: Array) -> Array:
    # Assigned, because real + 1j * imaginary would turn an infinity into NaN.
    values = real.astype(np.result_type(real, imaginary, np.complex64))
    values.imag = imaginary
    return values
