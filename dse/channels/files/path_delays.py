"""For OFDM: find the delays that belong to a file's paths, and check them against the gains."""

import math
from itertools import combinations
from typing import NamedTuple

import numpy as np

from dse.channels.files.axes import ANTENNAS, DROPS, USERS, Reading
from dse.channels.files.layout import Layout
from dse.channels.files.paths import holds_delays, is_named_as_delays
from dse.channels.files.stored import TILE_ENTRIES, Array, StoredArray, require_loadable, shape_text
from dse.channels.files.vectors import Vectors
from dse.errors import InputError

_LONGEST_DELAY_S = 1e-4  # 30 km
_NO_PATH = -1  # Sionna RT's delay for a path that does not exist. DeepMIMO's is NaN.
_NO_GAIN = 1e-6  # of the amplitude of the UE's strongest path

Placement = tuple[int, ...]  # the axes of the channels that the delays run along


class PathDelays(NamedTuple):
    name: str
    seconds: Array  # [UE, path, antenna], with a length of one where all share them


def find_delays(layout: Layout, path_axis: int, vectors: Vectors) -> PathDelays:
    """Return the paths' delays. A path without gain is padding, so whatever stands for its delay is passed over."""
    name = _choose_array(layout, path_axis)
    array = layout.clues.arrays[name]
    placement, *others = _placements(array, path_axis, layout)
    if others:
        raise InputError(
            f"cannot tell which axes the delays '{name}' ({shape_text(array.shape)}) run along. Save them in the "
            "channels' shape, with a length of 1 on the axes that share them."
        )
    require_loadable(8 * math.prod(array.shape), "an array of delays")
    stored = np.array(array.fetch_all(), np.float64)
    seconds = _by_ue(stored, placement, path_axis, layout.reading, layout.clues.shape)
    is_plausible = np.abs(seconds) <= _LONGEST_DELAY_S
    _require_no_gain(PathDelays(name, seconds), ~is_plausible, layout, vectors)
    return PathDelays(name, np.where(is_plausible, seconds, 0))


def _choose_array(layout: Layout, path_axis: int) -> str:
    arrays = layout.clues.arrays
    fitting = [name for name, array in arrays.items() if not array.is_complex and _placements(array, path_axis, layout)]
    likely = [name for name in fitting if holds_delays(name, arrays[name], layout.clues.array)]
    candidates = [name for name in likely if is_named_as_delays(name)] or likely
    if len(candidates) == 1:
        return candidates[0]
    if candidates:
        found = f"{' and '.join(candidates)} could be that"
    elif fitting:
        found = f"nothing but its shape says that {' or '.join(fitting)} is that"
    else:
        found = "nothing could be that"
    raise InputError(
        f"OFDM needs one array with the delays of the {layout.clues.shape[path_axis]} paths, and {found}. "
        "Save them beside the channels as 'delays', in seconds, with their axes in the channels' order."
    )


def _placements(delays: StoredArray, path_axis: int, layout: Layout) -> list[Placement]:
    """Return the ways in which the delays fit the channels. Those with the most axes of drops and UEs win."""
    shape = layout.clues.shape
    same_rank = len(delays.shape) == len(shape)
    if same_rank and all(own in (1, length) for own, length in zip(delays.shape, shape, strict=True)):
        long_axes = tuple(axis for axis, length in enumerate(delays.shape) if length > 1)
        return [long_axes] if path_axis in long_axes else []

    lengths = [length for length in delays.shape if length > 1]
    ue_axes = set(layout.reading.positions(DROPS, USERS))
    ue_axes_covered = {}
    for axes in combinations(range(len(shape)), len(lengths)):
        if path_axis in axes and [shape[axis] for axis in axes] == lengths:
            ue_axes_covered[axes] = len(ue_axes.intersection(axes))
    most = max(ue_axes_covered.values(), default=0)
    return [axes for axes, covered in ue_axes_covered.items() if covered == most]


def _by_ue(stored: Array, placement: Placement, path_axis: int, reading: Reading, shape: tuple[int, ...]) -> Array:
    """Arrange the stored delays as [UE, path, antenna]."""
    delays = stored.reshape([length if axis in placement else 1 for axis, length in enumerate(shape)])
    ue_axes = reading.positions(DROPS, USERS)
    antenna_axes = reading.positions(ANTENNAS)
    for merged in (ue_axes, antenna_axes):
        if set(merged) & set(placement):  # axes that become one must all be there
            widened = [shape[axis] if axis in merged else length for axis, length in enumerate(delays.shape)]
            delays = np.broadcast_to(delays, widened)

    kept = [*ue_axes, path_axis, *antenna_axes]
    picked = [axis for axis in range(len(shape)) if axis not in kept]
    picks = tuple(reading[axis].pick if axis in placement else 0 for axis in picked)
    delays = delays.transpose(*picked, *kept)[picks]
    ues = math.prod(delays.shape[: len(ue_axes)])
    return delays.reshape(ues, shape[path_axis], -1)


def _require_no_gain(delays: PathDelays, is_implausible: Array, layout: Layout, vectors: Vectors) -> None:
    """Refuse the file unless every path with an implausible delay is padding."""
    paths = delays.seconds.shape[1]
    all_ues = layout.drops * layout.users
    suspects = np.flatnonzero(np.broadcast_to(is_implausible.any(axis=(1, 2)), all_ues))
    at_a_time = max(1, TILE_ENTRIES // (paths * layout.antennas))
    for first in range(0, len(suspects), at_a_time):
        ues = suspects[first : first + at_a_time]
        rows = ues % len(delays.seconds)
        amplitudes = np.abs(vectors[ues]).reshape(len(ues), paths, layout.antennas)
        has_gain = amplitudes > _NO_GAIN * amplitudes.max(axis=(1, 2), keepdims=True)
        wrong = np.broadcast_to(delays.seconds[rows], has_gain.shape)[has_gain & is_implausible[rows]]
        numbers = wrong[np.isfinite(wrong) & (wrong != _NO_PATH)]
        if len(numbers):
            raise InputError(
                f"the delays '{delays.name}' reach {np.abs(numbers).max():.3g}, which is plainly not in seconds. "
                "Convert them."
            )
        if len(wrong):
            raise InputError("a path has a gain but no delay. Set the gains of missing paths to zero.")
