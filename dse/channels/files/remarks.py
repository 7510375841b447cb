"""What the user must know about a reading: what was guessed, and where the values speak against it."""

from collections.abc import Iterator

from dse.channels.files.axes import ANTENNAS, DROPS, PATHS, PICKED, SAMPLED, SHORTHANDS, TAPS, USERS, Axis, Reading
from dse.channels.files.inference import Clues, axis_with_delays, possible_readings, readings_by_values, usual_readings

WARNING = "Warning: "
_FEW_UE_ANTENNAS = 4
_MAX_UE_ANTENNAS = 16


def remarks_on_guess(reading: Reading, clues: Clues, *, inferred: bool) -> Iterator[str]:
    """Say how sure the antenna axis is, and what it would be otherwise. It is a warning if the values disagree."""
    axis = reading.antenna_axis
    correlated = axis in clues.correlated
    open_question = inferred and not clues.antennas_stated
    if correlated:
        # The reading itself explains why subcarriers, or a UE's few antennas, share their beams.
        few = [other for other in reading.positions("ue_antennas") if clues.shape[other] <= _FEW_UE_ANTENNAS]
        explained = few + reading.positions(*SAMPLED, PATHS)
        rivals = [other for other in clues.could_be_antennas_beside(axis) if open_question and other not in explained]
        doubt = "its values would also fit subcarriers"
    else:
        rivals = [other for other in sorted(clues.correlated) if not clues.sample.shares_spectrum(axis, other)]
        doubt = "it lacks the phases of an array, which another axis has"
    others = [readings_by_values(rival, clues)[0] for rival in rivals]
    if not rivals and open_question and not (correlated and axis in clues.of_expected_length):
        doubt = f"only its {'phases suggest' if correlated else 'length suggests'} it"
        others = [readings_by_values(other, clues)[0] for other in range(len(reading))]
        others = others if len(reading) <= 3 else usual_readings(clues)
        others = [other for other in others if other.antenna_axis != axis and clues.length(other, ANTENNAS) > 1]
        others.sort(key=lambda other: -clues.length(other, ANTENNAS))
    if others:
        yield (
            f"{WARNING + 'it' if rivals else 'It'} is a guess that the axis of length {clues.shape[axis]} holds the "
            f"antennas: {doubt}. Another reading is {clues.offer(others[0])}. Settle it with --antennas or --axes."
        )


def remarks_on_layout(reading: Reading, clues: Clues, *, quadriga: bool) -> Iterator[str]:
    """Say what a usual layout leaves open. Axes that were named one by one need none of this."""
    users = clues.length(reading, USERS)
    drops = clues.length(reading, DROPS)
    if users > 1 and (quadriga or str(reading).replace(PATHS, "subcarriers") in SHORTHANDS["quadriga"]):
        yield _one_link(reading, users, clues)
    if users == 1 < drops:
        together = Reading(Axis({USERS: "other", DROPS: USERS}.get(axis.name, axis.name)) for axis in reading)
        yield f"Each drop has one UE. To serve the {drops} together, give {clues.offer(together)}."
    if (ue_antennas := clues.length(reading, "ue_antennas")) > min(clues.length(reading, ANTENNAS), _MAX_UE_ANTENNAS):
        others = "".join(
            f" Another reading is {clues.offer(other)}." for other in possible_readings(clues)[:1] if other != reading
        )
        yield f"{WARNING}this layout gives each UE {ue_antennas} antennas. Check --axes.{others}"
    if (axis := axis_with_delays(reading, clues)) is not None:
        yield (
            f"{WARNING}delays lie beside the channels, but the axis of length {clues.shape[axis]} is correlated, so "
            f"'{reading[axis].name}' is a guess. If it holds paths, give {clues.offer(reading.renamed(axis, PATHS))}."
        )


def remarks_on_values(reading: Reading, clues: Clues, kept: list[int]) -> Iterator[str]:
    long_axes = [axis for axis, length in enumerate(clues.shape) if length > 1]
    for axis in long_axes:
        name, pick = reading[axis]
        length = clues.shape[axis]
        if name in PICKED and axis not in kept:
            yield f"Only index {pick} of the {length} along '{name}' is used."
        if name in (PATHS, TAPS) and axis not in kept:
            yield f"The {length} {name} are summed."
        if name == PATHS and axis in clues.correlated:
            yield f"{WARNING}the axis called 'paths' is correlated, as subcarriers or symbols are. Check --axes."
        if name in SAMPLED and not (
            axis in clues.correlated or clues.sample.keeps_direction(axis, reading.antenna_axis)
        ):
            yield (
                f"{WARNING}the axis of length {length} is uncorrelated, unlike neighbouring {name}. If it holds paths "
                f"or taps, naming it 'paths' sums it: {clues.offer(reading.renamed(axis, PATHS))}."
            )
    if clues.correlated.intersection(reading.positions(DROPS)):
        yield f"{WARNING}neighbouring drops are correlated, so confidence intervals will be too narrow."
    unlike_an_array = clues.correlated.isdisjoint(reading.positions(ANTENNAS))
    if unlike_an_array and clues.correlated.intersection(reading.positions(USERS, DROPS, "base_stations")):
        yield f"{WARNING}another axis looks more like an array than the antennas do. Check --axes."


def _one_link(reading: Reading, users: int, clues: Clues) -> str:
    one_ue = reading.renamed(reading.positions(USERS)[0], "ue_antennas")
    moving = [
        f", or {clues.offer(one_ue.renamed(axis, USERS))} to serve its snapshots together"
        for axis in reading.positions(DROPS)
    ]
    return (
        f"{WARNING}the axis of length {users} is taken for {users} UEs. QuaDRiGa's fr() describes one link, where it "
        f"holds the antennas of one UE. For that, give {clues.offer(one_ue)}{''.join(moving)}."
    )
