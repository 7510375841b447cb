"""Finds a step in a design's curve, as a module with two modes makes.

A crossing is interpolated between two SNR points, and only one is searched for. A step spoils the first, and may
hide a lower crossing. Either way, other SNRs leave the straight line through two neighbouring points.

Lower points of the grid show the large steps. A small one passes for the curve's bend there, but not midway between
two points: wherever it lies between them, it takes the curve off their line by half its height.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from dse.receivers.chain import Chain
from dse.simulation.simulator import OperatingPoint
from dse.statistics.counter import ErrorCounter
from dse.statistics.jackknife import half_width, leave_one_out
from dse.statistics.sampling import SamplingRules
from dse.statistics.thresholds import Crossing, SnrGrid

_SURE_WIDTHS = 1.5  # half-widths beyond what a smooth curve does, that prove a step
_SUSPECT_WIDTHS = 0.5  # and those that earn a second look
_SECOND_LOOK = 4  # first stages
_BEND = 0.1  # in dB for each dB², more than that of any curve on its way to an error floor
# How far a smooth curve may also leave the line, as a share of its rise from one SNR point to the next.
_SLACK_BETWEEN_POINTS = 0.025
_SLACK_ONE_BELOW = 0.1
_SLACK_FAR_BELOW = 0.5


class _Probe(NamedTuple):
    """Compares a chain's curve with the line through `lower_point` and the next. Offsets are in steps from there."""

    chain: Chain
    lower_point: int
    offset: float  # where the curve is measured
    line_offset: float  # where the line is read

    def point(self, offset: float) -> OperatingPoint:
        return self.chain, self.lower_point + offset


class _Departure(NamedTuple):
    """How far the curve lies above a probe's line, in dB of margin."""

    excess_db: float
    width_db: float  # its half-width
    rise_db: float  # of the line, in one step
    saturated: bool  # no errors, or nothing but errors: there the margin says nothing

    def is_off(self, slack: float, bend_db: float = 0.0, widths: float = 0.0) -> bool:
        allowed_db = slack * self.rise_db + bend_db + widths * self.width_db
        return not self.saturated and abs(self.excess_db) > allowed_db

    def is_above(self, slack: float, bend_db: float = 0.0, widths: float = 0.0) -> bool:
        return self.excess_db > 0 and self.is_off(slack, bend_db, widths)


class StepSearch:
    """Probes the curves of chains whose modules are not known to be smooth."""

    def __init__(self, counter: ErrorCounter, snr_grid: SnrGrid, rules: SamplingRules) -> None:
        self._counter = counter
        self._layout = counter.layout
        self._snr_grid = snr_grid
        self._rules = rules
        self._bend_db = _BEND * snr_grid.step_db**2

    def find(self, crossings: Mapping[Chain, Crossing], blocks: int, ideal_db: float) -> dict[Chain, float]:
        """Return for each chain with a step how many dB from its crossing it may meet the target.

        Args:
            blocks: Those that the crossings were measured on.
            ideal_db: The ideal receiver's SNR, below which no chain meets the target.
        """
        unknown = {chain: crossing for chain, crossing in crossings.items() if not self._is_smooth(chain)}
        one_below = self._one_below(unknown)
        far_below = self._far_below(unknown, ideal_db)

        step_points = defaultdict(list)  # for each chain, the SNR points below its steps
        suspect_points = defaultdict(list)
        for probe, departure in one_below.items():
            if departure.is_off(_SLACK_ONE_BELOW, self._bend_db, _SURE_WIDTHS):
                step_points[probe.chain].append(probe.lower_point - 1)
        for probe, departure in far_below.items():
            snr_point = probe.lower_point + int(probe.offset)
            if departure.is_above(_SLACK_FAR_BELOW, 2 * self._bend_db, _SURE_WIDTHS):
                step_points[probe.chain].append(snr_point)
            elif departure.is_above(_SLACK_FAR_BELOW):
                suspect_points[probe.chain].append(snr_point)

        between = []
        for probe, departure in one_below.items():
            chain = probe.chain
            if chain not in step_points and not self._stands_as_stored(probe, departure, blocks):
                between += self._probes_between_points(chain, unknown[chain], suspect_points[chain])
        for probe in self._with_steps(between, blocks):
            step_points[probe.chain].append(probe.lower_point)
        return {chain: self._reach_db(unknown[chain], min(points)) for chain, points in step_points.items()}

    def _is_smooth(self, chain: Chain) -> bool:
        modules = [self._counter.modules.get(key) for key in chain.keys]
        return all(getattr(module, "is_smooth", True) for module in modules)

    def _reach_db(self, crossing: Crossing, step_point: int) -> float:
        step_db = self._snr_grid.step_db
        if step_point == crossing.snr_point:  # the target may be met anywhere between the two points
            return step_db
        return crossing.snr_db - step_point * step_db

    def _one_below(self, crossings: Mapping[Chain, Crossing]) -> dict[_Probe, _Departure]:
        probes = [_Probe(chain, crossing.snr_point, -1, line_offset=-1) for chain, crossing in crossings.items()]
        return self._measure(probes, self._layout.first_stage)

    def _far_below(self, crossings: Mapping[Chain, Crossing], ideal_db: float) -> dict[_Probe, _Departure]:
        """Further down, only a large step matters, and a few blocks show it. No point may beat the line two below."""
        lowest = self._snr_grid.point_below(ideal_db)
        probes = []
        for chain, crossing in crossings.items():
            for snr_point in range(lowest, crossing.snr_point - 1):
                probes.append(_Probe(chain, crossing.snr_point, snr_point - crossing.snr_point, line_offset=-2))
        return self._measure(probes, 2 * self._layout.preliminary)

    def _stands_as_stored(self, probe: _Probe, one_below: _Departure, blocks: int) -> bool:
        """Tell whether a run finished this row when only the grid's points were simulated, and they hint at no step.

        Such a run must resume without simulating. A step that spoils the row lifts the point below over the line.
        """
        finished = self._counter.is_from_grid_only_run(probe.point(0), blocks)
        checked = self._counter.is_from_grid_only_run(probe.point(-1), self._layout.first_stage)
        hints_at_a_step = one_below.is_above(_SLACK_ONE_BELOW / 2, widths=_SURE_WIDTHS)
        return finished and checked and not hints_at_a_step

    def _probes_between_points(self, chain: Chain, crossing: Crossing, suspect_points: Sequence[int]) -> list[_Probe]:
        lower_points = [crossing.snr_point, crossing.snr_point - 1, *suspect_points]
        probes = [_Probe(chain, lower_point, 0.5, line_offset=0.5) for lower_point in lower_points]
        upper_db = (crossing.snr_point + 1) * self._snr_grid.step_db
        if crossing.snr_db > upper_db:  # it was extrapolated, by less than a quarter of a step
            probes.append(_Probe(chain, crossing.snr_point, 1.25, line_offset=1.25))
        return probes

    def _with_steps(self, probes: Sequence[_Probe], blocks: int) -> list[_Probe]:
        """Return those probes between the grid's points that show a step. Doubtful ones get more blocks."""
        stepped = []
        suspects = []
        for probe, departure in self._measure(probes, self._layout.first_stage).items():
            if self._leaves_the_line(probe, departure, _SURE_WIDTHS):
                stepped.append(probe)
            elif self._leaves_the_line(probe, departure, _SUSPECT_WIDTHS):
                suspects.append(probe)
        more_blocks = max(blocks, self._rules.stage_from(_SECOND_LOOK * self._layout.first_stage))
        for probe, departure in self._measure(suspects, more_blocks).items():
            if self._leaves_the_line(probe, departure, _SURE_WIDTHS):
                stepped.append(probe)
        return stepped

    def _leaves_the_line(self, probe: _Probe, departure: _Departure, widths: float) -> bool:
        parabola = abs(probe.offset * (1 - probe.offset)) / 2
        return departure.is_off(_SLACK_BETWEEN_POINTS, parabola * self._bend_db, widths)

    def _measure(self, probes: Sequence[_Probe], blocks: int) -> dict[_Probe, _Departure]:
        """Simulate each probe and the two points of its line on the same blocks, so that their noise cancels."""
        if not probes:
            return {}
        points = [probe.point(offset) for probe in probes for offset in (probe.offset, 0, 1)]
        all_shares = leave_one_out(self._counter.shares(points, blocks)).reshape(len(probes), 3, -1)
        departures = {}
        for probe, shares in zip(probes, all_shares, strict=True):
            probed, lower, upper = self._snr_grid.margins(shares)
            rise = upper - lower
            excess = probed - (lower + probe.line_offset * rise)
            probed_share, lower_share, upper_share = shares[:, 0]
            departures[probe] = _Departure(
                excess_db=float(excess[0]),
                width_db=float(half_width(excess)),
                rise_db=float(abs(rise[0])),
                saturated=bool(upper_share < 1e-9 or max(probed_share, lower_share) > 0.99),
            )
        return departures
