"""For OFDM: the axis of a file that tells how its channels change over frequency, and the delays that go with it."""

import math
from dataclasses import dataclass
from itertools import combinations

import numpy as np
import torch
from torch import Tensor

from dse.channels.delays import centred, frequency_response, tap_response
from dse.channels.files.axes import ANTENNAS, DROPS, PATHS, TAPS, USERS, Reading
from dse.channels.files.contents import Contents
from dse.channels.files.inference import Clues
from dse.channels.files.paths import holds_delays
from dse.channels.files.stored import Array, StoredArray, require_loadable, shape_text
from dse.errors import InputError
from dse.scenario.ofdm import OFDMSettings

_LONGEST_DELAY_S = 1e-4  # 30 km
_NO_PATH = -1  # Sionna's delay for a path that does not exist. DeepMIMO's is NaN.


@dataclass(frozen=True, eq=False)
class Band:
    """`delays` are [UE, path, antenna] in seconds, with a length of one where all share them."""

    axis: int
    kind: str
    ofdm: OFDMSettings
    remark: str
    delays: Array | None = None

    def respond(self, values: Tensor, rows: Array) -> Tensor:
        """Return [UE, subcarriers, antennas] for the stored values [UE, along the axis, antennas] of these UEs."""
        if self.kind == TAPS:
            return tap_response(values, self.ofdm.subcarriers, self.ofdm.fft_size)
        if self.delays is None:
            return centred(values, self.ofdm.subcarriers)
        delays = torch.from_numpy(self.delays[rows % len(self.delays)])
        if (delays.isnan() & (values != 0)).any():
            raise InputError("a path has a gain but no delay. Set the gains of missing paths to zero.")
        return frequency_response(values, delays.nan_to_num(0), self.ofdm.subcarriers, self.ofdm.spacing_hz)

    def at_the_carrier(self, values: Array) -> Array:
        return values.sum(1) if self.kind in (PATHS, TAPS) else values[:, values.shape[1] // 2]


def find_band(reading: Reading, clues: Clues, contents: Contents, ofdm: OFDMSettings, *, named: bool) -> Band | None:
    """Return None where one subcarrier is all that is needed. `named` is whether the user has named each axis."""
    if ofdm.subcarriers == 1:
        return None
    axis = next((axis for axis in reading.positions(PATHS, TAPS, "subcarriers") if clues.shape[axis] > 1), None)
    if axis is None:
        raise InputError(
            f"OFDM needs paths with delays, taps or {ofdm.subcarriers} subcarriers, but read as {clues.spell(reading)} "
            "it has none of them. Check --axes, or use a scenario without [ofdm]."
        )
    kind, pick = reading[axis]
    length = clues.shape[axis]
    if kind == PATHS:
        name, delays = _delays(axis, reading, clues, contents)
        return Band(axis, kind, ofdm, f"The {length} paths have the delays in '{name}'.", delays)
    if kind == TAPS:
        apart_ns = 1e9 / (ofdm.fft_size * ofdm.spacing_hz)
        return Band(
            axis, kind, ofdm, f"The {length} taps are taken to be {apart_ns:.4g} ns apart, one sample of the FFT."
        )
    if not (named or axis in clues.correlated or clues.sample.keeps_direction(axis, reading.antenna_axis)):
        raise InputError(
            f"the axis of length {length} is uncorrelated, as paths are, but there are no delays for them. Save those "
            "beside the channels as 'delays', in seconds, or name that axis 'taps' or 'subcarriers' in --axes."
        )
    if pick:
        raise InputError(
            f"--axes picks {reading[axis]}, but OFDM reads the middle {ofdm.subcarriers}. Remove the index."
        )
    if length < ofdm.subcarriers:
        raise InputError(f"it has too few subcarriers: {length}, where ofdm.subcarriers is {ofdm.subcarriers}.")
    used = f"The middle {ofdm.subcarriers} of {length} subcarriers are used, taken to be {ofdm.spacing_hz:g} Hz apart."
    return Band(axis, kind, ofdm, used)


def _delays(paths: int, reading: Reading, clues: Clues, contents: Contents) -> tuple[str, Array]:
    found = {
        name: (array, fitting)
        for name, array in contents.arrays.items()
        if holds_delays(name, array, clues.array) and (fitting := _placements(array, paths, reading, clues))
    }
    found = {name: value for name, value in found.items() if "tau" in name.lower() or "delay" in name.lower()} or found
    if len(found) != 1:
        raise InputError(
            f"OFDM needs one array with the delays of the {clues.shape[paths]} paths, and "
            f"{' and '.join(found) or 'nothing'} could be that. Save them beside the channels as 'delays', in seconds, "
            "with their axes in the channels' order."
        )
    ((name, (array, (places, *others))),) = found.items()
    if others:
        raise InputError(
            f"cannot tell which axes the delays '{name}' ({shape_text(array.shape)}) run along. Save them in the "
            "channels' shape, with a length of 1 on the axes that share them."
        )
    require_loadable(8 * math.prod(array.shape), "an array of delays")
    values = np.array(array.fetch((slice(None),) * len(array.shape)), np.float64)
    values[values == _NO_PATH] = np.nan
    if (longest := np.nan_to_num(np.abs(values)).max()) > _LONGEST_DELAY_S:
        raise InputError(f"the delays '{name}' reach {longest:.3g}, which is plainly not in seconds. Convert them.")
    values = values.reshape([length if axis in places else 1 for axis, length in enumerate(clues.shape)])
    ues = reading.positions(DROPS, USERS)
    antennas = reading.positions(ANTENNAS)
    for axes in (ues, antennas):
        if set(axes) & set(places):
            shape = [clues.shape[axis] if axis in axes else length for axis, length in enumerate(values.shape)]
            values = np.broadcast_to(values, shape)
    picked = [axis for axis in range(values.ndim) if axis not in (*ues, paths, *antennas)]
    picks = tuple(reading[axis].pick if axis in places else 0 for axis in picked)
    values = values.transpose(*picked, *ues, paths, *antennas)[picks]
    return name, values.reshape(math.prod(values.shape[: len(ues)]), clues.shape[paths], -1).copy()


def _placements(delays: StoredArray, paths: int, reading: Reading, clues: Clues) -> list[tuple[int, ...]]:
    """Return the sets of the channels' axes that the delays may run along. Those with the most UE axes win."""
    lengths = [length for length in delays.shape if length > 1]
    if len(delays.shape) == len(clues.shape) and all(
        a in (1, b) for a, b in zip(delays.shape, clues.shape, strict=True)
    ):
        return [tuple(axis for axis, length in enumerate(delays.shape) if length > 1)] * (delays.shape[paths] > 1)
    fitting = [
        axes
        for axes in combinations(range(len(clues.shape)), len(lengths))
        if paths in axes and [clues.shape[axis] for axis in axes] == lengths
    ]
    ues = set(reading.positions(DROPS, USERS))
    return [axes for axes in fitting if len(ues.intersection(axes)) == max(len(ues.intersection(a)) for a in fitting)]
