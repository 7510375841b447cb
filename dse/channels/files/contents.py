"""Name the arrays inside structs, dicts, cell arrays and lists, by one rule for all formats."""

import math
from dataclasses import replace
from functools import cache
from itertools import chain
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
# Leaves by the names of the structs and dicts that lead to them.
_Leaves = dict[tuple[str, ...], Leaf]


class Contents:
    """The numeric arrays of a file by name, and why each of its other entries cannot be used."""

    def __init__(self, format_name: str, root: Node, *, from_matlab: bool = False, separator: str = ".") -> None:
        prefix = () if isinstance(root, dict) else (UNNAMED,)
        leaves = {separator.join(prefix + path): leaf for path, leaf in _leaves(root, from_matlab).items()}
        self.format = format_name
        self.from_matlab = from_matlab
        self.arrays = {name: leaf for name, leaf in leaves.items() if isinstance(leaf, StoredArray)}
        self.unusable = {name: leaf for name, leaf in leaves.items() if isinstance(leaf, str)}


def _leaves(node: Node, from_matlab: bool) -> _Leaves:
    if isinstance(node, str):
        return {(): node}
    if isinstance(node, StoredArray):
        return {(): _as_numbers(node)}
    if isinstance(node, Cells):
        return _leaves_of_cells(node, from_matlab)
    leaves: _Leaves = {}
    for key, member in node.items():
        for path, leaf in _leaves(member, from_matlab).items():
            leaves[key, *path] = leaf
    return leaves


def _leaves_of_cells(cells: Cells, from_matlab: bool) -> _Leaves:
    """What the members hold under one name becomes one array. Arrays that cannot be stacked are named by number."""
    members = [_leaves(member, from_matlab) for member in cells.members]
    paths = dict.fromkeys(chain.from_iterable(members))
    first_number = 1 if from_matlab else 0
    leaves: _Leaves = {}
    for path in paths:
        column = [member.get(path, EMPTY) for member in members]
        leaves[path] = _joined(column, cells.shape, from_matlab)
        if isinstance(leaves[path], str):  # such as Sionna's (a, tau)
            for number, leaf in enumerate(column, start=first_number):
                if isinstance(leaf, StoredArray):
                    leaves[str(number), *path] = leaf
    return leaves or {(): EMPTY}


def _as_numbers(array: StoredArray) -> Leaf:
    if not array.dtype.names and array.dtype.kind not in "iufc":
        return NOT_NUMERIC
    if not math.prod(array.shape):
        return EMPTY
    if array.dtype.names:
        return join_fields(array) or NOT_NUMERIC
    return array


def _joined(members: list[Leaf], grid: tuple[int, ...], from_matlab: bool) -> Leaf:
    arrays = [member for member in members if isinstance(member, StoredArray)]
    if len(members) == 1 or not arrays:
        return members[0]
    shapes = {array.shape for array in arrays}
    has_other_things = any(isinstance(member, str) and member != EMPTY for member in members)
    if len(shapes) > 1 or has_other_things:
        return UNEQUAL
    stack = _stacked(members, tuple(length for length in grid if length > 1), from_matlab)
    if math.prod(stack.shape) > TILE_ENTRIES:
        return stack
    whole = cache(stack.fetch_all)  # thousands of small reads are slow: do them once
    return replace(stack, fetch=lambda region: whole()[region])


def _stacked(members: list[Leaf], grid: tuple[int, ...], from_matlab: bool) -> StoredArray:
    """Stack equal arrays along new axes: last in MATLAB, and first in Python. An empty cell counts as zeros."""
    arrays = [member for member in members if isinstance(member, StoredArray)]
    inner = arrays[0].shape
    dtype = np.result_type(*{array.dtype for array in arrays})
    if from_matlab:
        shape = inner + grid
        inner_axes = range(len(inner))
        grid_axes = range(len(inner), len(shape))
    else:
        shape = grid + inner
        grid_axes = range(len(grid))
        inner_axes = range(len(grid), len(shape))
    numbers = np.arange(len(members)).reshape(grid)

    def fetch(region: Region) -> Array:
        wanted = numbers[tuple(region[axis] for axis in grid_axes)]
        inner_region = tuple(region[axis] for axis in inner_axes)
        lengths = [len(range(length)[cut]) for length, cut in zip(inner, inner_region, strict=True)]
        values = np.zeros((*wanted.shape, *lengths), dtype)
        for place, number in np.ndenumerate(wanted):
            member = members[number]
            if isinstance(member, StoredArray):
                values[place] = member.fetch(inner_region)
        return np.moveaxis(values, range(len(grid)), grid_axes)

    stacked_inside = [inner_axes[axis] for axis in arrays[0].stacked_axes]
    return StoredArray(shape, dtype, fetch, column_major=from_matlab, stacked_axes=(*grid_axes, *stacked_inside))
