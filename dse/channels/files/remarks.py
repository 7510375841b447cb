"""What the user must know about a reading: what was guessed, and where the values speak against it."""

import math
from collections import Counter
from collections.abc import Iterator

from dse.channels.files.axes import (
    ANTENNAS,
    BASE_STATIONS,
    DROPS,
    OTHER,
    PATHS,
    PICKED,
    SAMPLED,
    SHORTHANDS,
    SUBCARRIERS,
    TAPS,
    UE_ANTENNAS,
    USERS,
    Axis,
    Reading,
)
from dse.channels.files.candidates import axis_with_delays, possible_readings, readings_by_values, usual_readings
from dse.channels.files.clues import Clues
from dse.channels.files.paths import is_named_as_delays
from dse.channels.files.spectrum import Spectrum
from dse.channels.files.stored import Array
from dse.errors import InputError

WARNING = "Warning: "
_FEW_UE_ANTENNAS = 4
_MAX_UE_ANTENNAS = 16


def remarks_on_guess(reading: Reading, clues: Clues, *, inferred: bool) -> Iterator[str]:
    """Say how sure the antenna axis is, and what it would be otherwise. It is a warning if the values disagree."""
    axis = reading.antenna_axis
    is_correlated = axis in clues.correlated
    is_open = inferred and not clues.antennas_stated

    def guess(doubt: str, other: Reading) -> str:
        return (
            f"is a guess that the axis of length {clues.shape[axis]} holds the antennas: {doubt}. "
            f"Another reading is {clues.offer(other)}. Settle it with --antennas or --axes."
        )

    if is_correlated:
        rivals = _arrays_beside(reading, clues) if is_open else []
        doubt = "its values would also fit subcarriers"
    else:
        rivals = [other for other in sorted(clues.correlated) if not clues.sample.shares_spectrum(axis, other)]
        doubt = "it lacks the phases of an array, which another axis has"
    has_both_clues = is_correlated and axis in clues.of_expected_length
    if rivals:
        yield f"{WARNING}it {guess(doubt, readings_by_values(rivals[0], clues)[0])}"
    elif is_open and not has_both_clues and (other := _with_other_antennas(reading, clues)):
        doubt = "only its phases suggest it" if is_correlated else "only its length suggests it"
        yield f"It {guess(doubt, other)}"


def _arrays_beside(reading: Reading, clues: Clues) -> list[int]:
    """The axes that would be the antennas if the reading's antennas were subcarriers."""
    # The reading itself explains why subcarriers, or a UE's few antennas, share their beams.
    explained = [axis for axis in reading.positions(UE_ANTENNAS) if clues.shape[axis] <= _FEW_UE_ANTENNAS]
    explained += reading.positions(*SAMPLED, PATHS, TAPS)
    return [axis for axis in clues.could_be_antennas_beside(reading.antenna_axis) if axis not in explained]


def _with_other_antennas(reading: Reading, clues: Clues) -> Reading | None:
    """Of the readings that have their antennas on another axis, the one with the most."""
    if len(reading) <= 3:
        others = [readings_by_values(axis, clues)[0] for axis in range(len(reading))]
    else:
        others = usual_readings(clues)
    others = [other for other in others if other.antenna_axis != reading.antenna_axis]
    others = [other for other in others if clues.length(other, ANTENNAS) > 1]
    return max(others, key=lambda other: clues.length(other, ANTENNAS), default=None)


def remarks_on_layout(reading: Reading, clues: Clues, *, quadriga: bool) -> Iterator[str]:
    """Say what a usual layout leaves open. Axes that were named one by one need none of this."""
    users = clues.length(reading, USERS)
    drops = clues.length(reading, DROPS)
    as_a_response = str(reading).replace(PATHS, SUBCARRIERS).replace(TAPS, SUBCARRIERS)
    if users > 1 and (quadriga or as_a_response in SHORTHANDS["quadriga"]):
        yield _one_link(reading, users, clues)

    if users == 1 and drops > 1:
        new_names = {USERS: OTHER, DROPS: USERS}
        together = Reading(Axis(new_names.get(axis.name, axis.name)) for axis in reading)
        yield f"Each drop has one UE. To serve the {drops} together, give {clues.offer(together)}."

    ue_antennas = clues.length(reading, UE_ANTENNAS)
    if ue_antennas > min(clues.length(reading, ANTENNAS), _MAX_UE_ANTENNAS):
        warning = f"{WARNING}this layout gives each UE {ue_antennas} antennas. Check --axes."
        others = possible_readings(clues)
        if others and others[0] != reading:
            warning += f" Another reading is {clues.offer(others[0])}."
        yield warning

    axis = axis_with_delays(reading, clues)
    if axis is not None:
        yield (
            f"{WARNING}delays lie beside the channels, but the axis of length {clues.shape[axis]} is correlated, so "
            f"'{reading[axis].name}' is a guess. If it holds paths, give {clues.offer(reading.renamed(axis, PATHS))}."
        )
    elif warning_on_delays := _unused_delays(reading, clues):
        yield warning_on_delays


def _unused_delays(reading: Reading, clues: Clues) -> str | None:
    """Warn where the file has a delay for each of what were taken for its drops or UEs."""
    if any(clues.shape[axis] > 1 for axis in reading.positions(PATHS, TAPS, SUBCARRIERS)):
        return None
    for name, array in clues.arrays.items():
        lengths = [length for length in array.shape if length > 1]
        if array.is_complex or not is_named_as_delays(name) or not Counter(lengths) <= Counter(clues.shape):
            continue
        axes = [axis for axis in reading.positions(DROPS, USERS) if clues.shape[axis] in lengths]
        stacked = [axis for axis in axes if axis in clues.array.stacked_axes]
        if axes:
            axis = max(stacked or axes)
            return (
                f"{WARNING}the delays '{name}' run along the axis of length {clues.shape[axis]}, which is read as "
                f"{reading[axis].name}. If it holds paths, give {clues.offer(reading.renamed(axis, PATHS))}."
            )
    return None


def _one_link(reading: Reading, users: int, clues: Clues) -> str:
    one_ue = reading.renamed(reading.positions(USERS)[0], UE_ANTENNAS)
    ways_out = clues.offer(one_ue)
    for axis in reading.positions(DROPS):
        ways_out += f", or {clues.offer(one_ue.renamed(axis, USERS))} to serve its snapshots together"
    return (
        f"{WARNING}the axis of length {users} is taken for {users} UEs. QuaDRiGa's fr() describes one link, where it "
        f"holds the antennas of one UE. For that, give {ways_out}."
    )


def remarks_on_values(reading: Reading, clues: Clues, band_axis: int | None) -> Iterator[str]:
    """Say which values are left out or summed, and warn of axes that do not behave as their names say."""
    for axis, length in enumerate(clues.shape):
        if length == 1:
            continue
        name, pick = reading[axis]
        if name in PICKED and axis != band_axis:
            yield f"Only index {pick} of the {length} along '{name}' is used."
        if name in (PATHS, TAPS) and axis != band_axis:
            yield f"The {length} {name} are summed."
        if name == PATHS and axis in clues.correlated:
            yield f"{WARNING}the axis called 'paths' is correlated, as subcarriers or symbols are. Check --axes."
        if name in SAMPLED and not clues.changes_slowly(axis, reading):
            yield (
                f"{WARNING}the axis of length {length} is uncorrelated, unlike neighbouring {name}. If it holds paths "
                f"or taps, naming it 'paths' sums it: {clues.offer(reading.renamed(axis, PATHS))}."
            )
    if clues.correlated.intersection(reading.positions(DROPS)):
        yield f"{WARNING}neighbouring drops are correlated, so confidence intervals will be too narrow."
    unlike_an_array = clues.correlated.isdisjoint(reading.positions(ANTENNAS))
    if unlike_an_array and clues.correlated.intersection(reading.positions(USERS, DROPS, BASE_STATIONS)):
        yield f"{WARNING}another axis looks more like an array than the antennas do. Check --axes."


def remarks_on_subcarrier(reading: Reading, clues: Clues, axis: int, responses: Array) -> Iterator[str]:
    """Warn if the one subcarrier that is read is a guard bin. `responses` are a sample [UE, subcarrier, antenna]."""
    if not len(responses):
        return
    pick = reading[axis].pick
    spectrum = Spectrum(responses)
    better = spectrum.nearest_with_signal(responses.shape[1] // 2)
    if spectrum.has_signal[pick] or not spectrum.has_signal[better]:
        return
    way_out = f"Read one that carries signal, as with {clues.offer(reading.renamed(axis, SUBCARRIERS, better))}."
    if not responses[:, pick].any():
        raise InputError(f"subcarrier {pick} is all zero, as a guard bin or a null at DC is. {way_out}")
    level = spectrum.levels[pick]
    if 0 < level < 0.1:
        sign = f"is {-10 * math.log10(level):.0f} dB below the others"
    else:
        sign = "does not go on from its neighbours"
    yield f"{WARNING}subcarrier {pick} {sign}, so it seems to be a guard bin, and not the channel. {way_out}"
