"""Choose the variable that holds the channels."""

from collections.abc import Iterable

from dse.channels.files.contents import UNEQUAL, Contents
from dse.channels.files.parts import find_pairs, join_arrays, possible_part_axes
from dse.channels.files.paths import holds_delays
from dse.channels.files.stored import StoredArray, shape_text
from dse.errors import InputError, suggestion
from dse.portable import shell_words

_MAX_LISTED = 12


def choose_variable(contents: Contents, requested: str | None) -> tuple[str, StoredArray]:
    """Return a name that is valid as `--variable`, and its array: complex, or real with parts to find."""
    arrays = contents.arrays
    unusable = contents.unusable
    real = {name: array for name, array in arrays.items() if not array.is_complex}
    pairs = [pair for pair in find_pairs(real) if real[pair[0]].shape == real[pair[1]].shape]
    joined = {",".join(pair): join_arrays(real[pair[0]], real[pair[1]]) for pair in pairs}
    if requested is not None:
        return _requested(requested, arrays | joined, unusable, pairs)

    halves = {name for pair in pairs for name in pair}
    whole = {name: array for name, array in arrays.items() if name not in halves} | joined
    channels = {name: array for name, array in whole.items() if array.is_complex or possible_part_axes(array)}
    matrices = {name: array for name, array in channels.items() if _is_matrix(array)}
    complex_matrices = [array for array in matrices.values() if array.is_complex]
    matrices = {name: array for name, array in matrices.items() if not _is_side_data(name, array, complex_matrices)}
    # A lone real array is passed on: `--axes` may yet say where its parts are.
    candidates = matrices or channels or (whole if len(whole) == 1 else {})
    if len(candidates) == 1:
        return next(iter(candidates.items()))
    if candidates:
        options = (f"--variable {shell_words(name)}  ({_summary(candidates[name])})" for name in candidates)
        unequal = "".join(f"\n'{name}' is {why}." for name, why in unusable.items() if why == UNEQUAL)
        raise InputError(f"several variables could be the channels. Choose one:{_listing(options)}{unequal}")
    raise InputError(
        "it holds no complex array. Save the channels as one, or name their real and imaginary parts "
        f"with --variable REAL,IMAG. {_inventory(arrays, unusable)}"
    )


def _requested(
    requested: str, arrays: dict[str, StoredArray], unusable: dict[str, str], pairs: list[tuple[str, str]]
) -> tuple[str, StoredArray]:
    def look_up(name: str) -> StoredArray:
        if name in unusable:
            raise InputError(f"variable '{name}' cannot be used: it is {unusable[name]}.")
        if name not in arrays:
            raise InputError(f"there is no variable '{name}'.{suggestion(name, arrays)} {_inventory(arrays, unusable)}")
        return arrays[name]

    names = [requested] if requested in arrays else [name.strip(" /") for name in requested.split(",")]
    if len(names) == 1:
        for pair in pairs:
            if names[0] in pair:
                raise InputError(
                    f"'{names[0]}' is only one part of a complex array. Use --variable {shell_words(','.join(pair))}."
                )
        return names[0], look_up(names[0])
    parts = [look_up(name) for name in names]
    two_real_arrays = len(set(names)) == len(names) == 2 and not any(part.is_complex for part in parts)
    if not two_real_arrays or parts[0].shape != parts[1].shape:
        raise InputError(f"--variable REAL,IMAG takes two real arrays of one shape. {_inventory(arrays, unusable)}")
    return ",".join(names), join_arrays(*parts)


def _is_side_data(name: str, array: StoredArray, complex_matrices: list[StoredArray]) -> bool:
    """Whether a real array has an axis of length 2 by chance, as delays or a cell array of positions may."""
    return not array.is_complex and any(
        array.stacked_axes or holds_delays(name, array, channels) for channels in complex_matrices
    )


def _is_matrix(array: StoredArray) -> bool:
    # MATLAB gives scalars and vectors two axes as well.
    return sum(length > 1 for length in array.shape) >= 2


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
