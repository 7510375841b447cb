"""Choose the variable that holds the channels."""

from collections.abc import Iterable
from itertools import chain
from typing import NamedTuple

from dse.channels.files.contents import UNEQUAL, Contents
from dse.channels.files.parts import Pair, find_pairs, join_arrays, possible_part_axes
from dse.channels.files.paths import holds_delays
from dse.channels.files.stored import StoredArray, shape_text
from dse.errors import InputError, suggestion
from dse.portable import shell_words

_MAX_LISTED = 12


class Variable(NamedTuple):
    name: str  # valid as `--variable`
    array: StoredArray  # complex, or real with its parts still to be found


def choose_variable(contents: Contents, requested: str | None) -> Variable:
    """Return the requested variable, or else the only one that could be the channels."""
    real = {name: array for name, array in contents.arrays.items() if not array.is_complex}
    pairs = [pair for pair in find_pairs(real) if real[pair.real].shape == real[pair.imaginary].shape]
    joined = {",".join(pair): join_arrays(real[pair.real], real[pair.imaginary]) for pair in pairs}
    if requested is not None:
        return _requested(requested, contents.arrays | joined, contents.unusable, pairs)

    halves = set(chain.from_iterable(pairs))
    whole = {name: array for name, array in contents.arrays.items() if name not in halves}
    candidates = _candidates(whole | joined)
    if not candidates:
        raise InputError(
            "it holds no complex array. Save the channels as one, or name their real and imaginary parts "
            f"with --variable REAL,IMAG. {_inventory(contents.arrays, contents.unusable)}"
        )
    if len(candidates) > 1:
        options = [f"--variable {shell_words(name)}  ({_summary(array)})" for name, array in candidates.items()]
        unequal = "".join(f"\n'{name}' is {why}." for name, why in contents.unusable.items() if why == UNEQUAL)
        raise InputError(f"several variables could be the channels. Choose one:{_listing(options)}{unequal}")
    name, array = candidates.popitem()
    return Variable(name, array)


def _candidates(arrays: dict[str, StoredArray]) -> dict[str, StoredArray]:
    """The arrays that are likeliest to be channels: matrices that are or may be complex, or else such vectors."""
    maybe_complex = {name: array for name, array in arrays.items() if array.is_complex or possible_part_axes(array)}
    matrices = {name: array for name, array in maybe_complex.items() if _is_matrix(array)}
    complex_matrices = [array for array in matrices.values() if array.is_complex]
    channels = {name: array for name, array in matrices.items() if not _is_side_data(name, array, complex_matrices)}
    if channels or maybe_complex:
        return channels or maybe_complex
    # A lone real array is passed on: `--axes` may yet say where its parts are.
    return arrays if len(arrays) == 1 else {}


def _requested(requested: str, arrays: dict[str, StoredArray], unusable: dict[str, str], pairs: list[Pair]) -> Variable:
    def look_up(name: str) -> StoredArray:
        if name in unusable:
            raise InputError(f"variable '{name}' cannot be used: it is {unusable[name]}.")
        if name not in arrays:
            raise InputError(f"there is no variable '{name}'.{suggestion(name, arrays)} {_inventory(arrays, unusable)}")
        return arrays[name]

    names = [requested] if requested in arrays else [name.strip(" /") for name in requested.split(",")]
    if len(names) == 1:
        name = names[0]
        its_pairs = [pair for pair in pairs if name in pair]
        if its_pairs:
            both = shell_words(",".join(its_pairs[0]))
            raise InputError(f"'{name}' is only one part of a complex array. Use --variable {both}.")
        return Variable(name, look_up(name))

    parts = [look_up(name) for name in names]
    two_real_arrays = len(set(names)) == len(names) == 2 and not any(part.is_complex for part in parts)
    if not two_real_arrays or parts[0].shape != parts[1].shape:
        raise InputError(f"--variable REAL,IMAG takes two real arrays of one shape. {_inventory(arrays, unusable)}")
    return Variable(",".join(names), join_arrays(*parts))


def _is_side_data(name: str, array: StoredArray, complex_matrices: list[StoredArray]) -> bool:
    """Whether a real array has an axis of length 2 by chance, as delays or a cell array of positions may."""
    return not array.is_complex and any(
        array.stacked_axes or holds_delays(name, array, channels) for channels in complex_matrices
    )


def _is_matrix(array: StoredArray) -> bool:
    # MATLAB gives scalars and vectors two axes as well.
    long_axes = [length for length in array.shape if length > 1]
    return len(long_axes) >= 2


def _summary(array: StoredArray) -> str:
    return f"{shape_text(array.shape)}, {'complex' if array.is_complex else 'real'}"


def _inventory(arrays: dict[str, StoredArray], unusable: dict[str, str]) -> str:
    entries = {name: _summary(array) for name, array in arrays.items()} | unusable
    if not entries:
        return "It has no variables, and may be truncated."
    return "It holds:" + _listing(f"{name}: {summary}" for name, summary in entries.items())


def _listing(entries: Iterable[str]) -> str:
    lines = list(entries)
    if len(lines) > _MAX_LISTED:
        lines[_MAX_LISTED:] = [f"and {len(lines) - _MAX_LISTED} more"]
    return "".join(f"\n  {line}" for line in lines)
