"""Name the arrays inside structs, dicts, cell arrays and lists, by one rule for all formats."""

import math
from dataclasses import replace
from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np

from dse.channels.files.parts import join_fields
from dse.channels.files.stored import TILE_ENTRIES, Array, Region, StoredArray

NOT_NUMERIC = "not an array of numbers"
EMPTY = "empty"
UNEQUAL = "a list, or a cell or struct array, of unequal members; pad drops to one size with all-zero UEs"
MATLAB_OBJECT = "a MATLAB object or sparse matrix"
# The name of the one array in a file that stores no names.
UNNAMED = "array"


class Cells(NamedTuple):
    """A cell array, a struct array or a list. `members` are in row-major order."""

    shape: tuple[int, ...]
    members: "list[Node]"


# A string stands for an entry that cannot be used, and says why.
Leaf = StoredArray | str
Node = Leaf | Cells | dict[str, "Node"]


class Contents:
    """The numeric arrays of a file by name, and why each of its other entries cannot be used."""

    def __init__(self, format_name: str, root: Node, *, from_matlab: bool = False, separator: str = ".") -> None:
        leaves = {
            separator.join(path if isinstance(root, dict) else (UNNAMED, *path)): leaf
            for path, leaf in _leaves(root, from_matlab).items()
        }
        self.format = format_name
        self.from_matlab = from_matlab
        self.arrays = {name: leaf for name, leaf in leaves.items() if isinstance(leaf, StoredArray)}
        self.unusable = {name: leaf for name, leaf in leaves.items() if isinstance(leaf, str)}


def _leaves(node: Node, from_matlab: bool) -> dict[tuple[str, ...], Leaf]:
    if isinstance(node, dict):
        return {(key, *path): leaf for key in node for path, leaf in _leaves(node[key], from_matlab).items()}
    if not isinstance(node, Cells):
        return {(): node if isinstance(node, str) else _numeric(node)}
    members = [_leaves(member, from_matlab) for member in node.members]
    leaves: dict[tuple[str, ...], Leaf] = {}
    for path in dict.fromkeys(path for member in members for path in member):
        column = [member.get(path, EMPTY) for member in members]
        leaves[path] = joined = _join(column, node.shape, from_matlab)
        if isinstance(joined, str):  # such as Sionna's (a, tau)
            for number, leaf in enumerate(column, start=int(from_matlab)):
                if isinstance(leaf, StoredArray):
                    leaves[str(number), *path] = leaf
    return leaves or {(): EMPTY}


def _numeric(array: StoredArray) -> Leaf:
    if array.dtype.names:
        return (join_fields(array) or NOT_NUMERIC) if math.prod(array.shape) else EMPTY
    if array.dtype.kind not in "iufc":
        return NOT_NUMERIC
    return array if math.prod(array.shape) else EMPTY


def _join(members: list[Leaf], grid: tuple[int, ...], from_matlab: bool) -> Leaf:
    """Stack equal arrays along new axes: last in MATLAB, and first in Python. An empty cell counts as zeros."""
    arrays = [member for member in members if isinstance(member, StoredArray)]
    if len(members) == 1 or not arrays:
        return members[0]
    inner = arrays[0].shape
    if any(member.shape != inner if isinstance(member, StoredArray) else member != EMPTY for member in members):
        return UNEQUAL
    grid = tuple(length for length in grid if length > 1)
    dtype = np.result_type(*{array.dtype for array in arrays})
    shape = inner + grid if from_matlab else grid + inner
    new = slice(len(inner), None) if from_matlab else slice(len(grid))
    old = slice(len(inner)) if from_matlab else slice(len(grid), None)
    numbers = np.arange(len(members)).reshape(grid)

    def fetch(region: Region) -> Array:
        wanted = numbers[region[new]]
        lengths = [len(range(length)[cut]) for length, cut in zip(inner, region[old], strict=True)]
        values = np.zeros((*wanted.shape, *lengths), dtype)
        for place in product(*map(range, wanted.shape)):
            if isinstance(member := members[wanted[place]], StoredArray):
                values[place] = member.fetch(region[old])
        return np.moveaxis(values, range(len(grid)), range(len(shape))[new])

    axes = range(len(shape))
    stacked = (*axes[new], *(axes[old][axis] for axis in arrays[0].stacked_axes))
    stack = StoredArray(shape, dtype, fetch, column_major=from_matlab, stacked_axes=stacked)
    if math.prod(shape) > TILE_ENTRIES:
        return stack
    whole = cache(lambda: fetch((slice(None),) * len(shape)))  # thousands of small reads are slow: do them once
    return replace(stack, fetch=lambda region: whole()[region])
