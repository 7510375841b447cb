"""Find the one sensible reading of an array's axes, if there is one."""

from dse.channels.files.axes import (
    ANTENNAS,
    DEEPMIMO_IN_MATLAB,
    DROPS,
    SIONNA_RT,
    UE_ANTENNAS,
    USERS,
    Reading,
    parse_layout,
)
from dse.channels.files.candidates import (
    PYTHON_STACK,
    ambiguous,
    objection,
    readings_by_values,
    usual_readings,
    with_paths,
)
from dse.channels.files.clues import MIN_ARRAY, Clues


def infer_reading(clues: Clues) -> Reading:
    """Return the reading of an array for which the user named no axes, or raise `InputError`."""
    axis = _find_antenna_axis(clues)
    usual = [reading for reading in usual_readings(clues) if reading.antenna_axis == axis]
    sensible = [reading for reading in usual if not objection(reading, clues)]
    if not sensible and (clues.antennas_stated or axis not in clues.correlated):
        sensible = [reading for reading in readings_by_values(axis, clues) if _speaks_for_itself(reading, clues)]
    if not sensible:
        cause = objection(usual[0], clues) if usual else None
        raise ambiguous(clues, cause or "it is in none of the usual layouts")

    members = set(clues.array.stacked_axes)  # of a cell array or a list, which are drops
    stacks = [reading for reading in sensible if set(reading.positions(DROPS)) == members]
    sensible = stacks or sensible
    if len(sensible) > 1:
        raise ambiguous(clues, "either of two axes could be the UEs, and the other the drops", sensible)
    if _may_be_python_stack(axis, clues):
        cause = "an axis of drops or UEs may have the scenario's number of antennas by chance"
        raise ambiguous(clues, cause, [*sensible, parse_layout(PYTHON_STACK)])
    return sensible[0]


def _find_antenna_axis(clues: Clues) -> int:
    axes = _axes_with_stated_antennas(clues) if clues.antennas_stated else _axes_like_an_array(clues)
    if len(axes) != 1:
        raise ambiguous(clues, "neither the values nor the number of antennas (--antennas) single out the antenna axis")
    return min(axes)


def _axes_with_stated_antennas(clues: Clues) -> frozenset[int]:
    fitting = clues.of_expected_length
    if not fitting:
        raise ambiguous(clues, f"no axis has the {clues.expected_antennas} antennas that were asked for")
    if fitting & clues.correlated:
        return fitting & clues.correlated
    inside_the_members = fitting - set(clues.array.stacked_axes)
    return inside_the_members or fitting


def _axes_like_an_array(clues: Clues) -> frozenset[int]:
    """Weigh two clues: phases that progress, and the default number of antennas."""
    correlated = clues.correlated
    by_length = clues.of_expected_length
    if clues.from_matlab and len(clues.shape) == 3 and by_length == {2} and 2 not in correlated:
        # MATLAB stacks along the last axis, so this is likelier a number of drops that equals B by chance.
        by_length = frozenset()
    if not correlated or not by_length:
        return correlated or by_length
    if correlated & by_length:
        return correlated & by_length
    # An uncalibrated array has no phase progression, but its subcarriers do.
    return by_length.intersection(clues.could_be_antennas_beside(max(correlated)))


def _may_be_python_stack(axis: int, clues: Clues) -> bool:
    """Whether a default length alone speaks against the order that is commonest outside MATLAB."""
    if clues.from_matlab or clues.correlated or clues.antennas_stated or len(clues.shape) != 3 or axis == 1:
        return False
    _, antennas, users = clues.shape
    return users <= antennas


def _speaks_for_itself(reading: Reading, clues: Clues) -> bool:
    """Whether an unusual layout is beyond doubt: one axis is left for the UEs, and they differ along it."""
    users = reading.positions(USERS)
    return (
        bool(users)
        and set(reading.positions(DROPS)) <= set(clues.array.stacked_axes)
        and not clues.sample.keeps_direction(users[0], reading.antenna_axis)
        and not objection(reading, clues)
    )


def choose_variant(variants: list[Reading], clues: Clues) -> Reading:
    """Of a shorthand's readings, take that with the fewest antennas at the UE, unless a clue speaks for another."""
    if clues.antennas_stated:
        variants = [reading for reading in variants if reading.antenna_axis in clues.of_expected_length] or variants
    variants = [reading for reading in variants if clues.length(reading, ANTENNAS) > 1] or variants
    if len(variants) == 2 and str(variants[1]) == DEEPMIMO_IN_MATLAB:
        variants = _deepmimo_variants(variants[0], variants[1], clues)

    def antennas_at_the_ue(reading: Reading) -> int:
        return clues.shape[reading.positions(UE_ANTENNAS, USERS, ANTENNAS)[0]]

    best, *others = sorted(variants, key=antennas_at_the_ue)
    for other in others:
        if antennas_at_the_ue(other) == antennas_at_the_ue(best) or _has_a_clue_more(other, best, clues):
            cause = "the base station could be the receiver or the transmitter, or on another axis"
            raise ambiguous(clues, cause, variants)
    array_is_elsewhere = clues.correlated and best.antenna_axis not in clues.correlated and not clues.antennas_stated
    if array_is_elsewhere and str(best) in SIONNA_RT:
        raise ambiguous(clues, "the axis that is missing from Sionna's seven may not be the batch")
    return with_paths(best, clues)


def _deepmimo_variants(python: Reading, matlab: Reading, clues: Clues) -> list[Reading]:
    """Rule out MATLAB's order where it is implausible."""
    ue_antennas, antennas, subcarriers, _ = clues.shape  # in MATLAB's order
    python_fits = objection(python, clues) is None
    matlab_fits = objection(matlab, clues) is None
    if antennas < MIN_ARRAY or antennas <= ue_antennas:
        return [python]
    if not clues.from_matlab and (python_fits or not matlab_fits):
        return [python]
    if python_fits and not matlab_fits and antennas < subcarriers:
        raise ambiguous(clues, "the UEs could be the first axis or the last", [python, matlab])
    return [python, matlab]


def _has_a_clue_more(reading: Reading, rival: Reading, clues: Clues) -> bool:
    """Whether the phases, or the length, speak for the reading's antenna axis and not for its rival's."""
    return any(
        reading.antenna_axis in axes and rival.antenna_axis not in axes
        for axes in (clues.correlated, clues.of_expected_length)
    )
