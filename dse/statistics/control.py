"""Control variates.

Much of a design's sampling error comes from channels with colliding UEs, and from pilot noise that misleads the
estimator. A near-ideal chain with the same antennas and estimator shares that error, so it serves as a control variate
("control" below). All q and k share it, so it can afford the many blocks that give its mean. In turn the ideal receiver
is the control variate of all controls. Where there are `Anchors`, they take a control's many blocks.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from functools import cache, partial

import numpy as np

from dse.environment.block_layout import Stream
from dse.receivers.assembly import Chain
from dse.simulation.simulator import OperatingPoint
from dse.statistics.anchors import Anchors
from dse.statistics.counter import ErrorCounter, Shares
from dse.statistics.ideal import IdealReceiver
from dse.statistics.sampling import SampleSize, SamplingRules
from dse.statistics.thresholds import SnrGrid

CONTROL_BITS = (8, 6)  # the widest that the int8 product takes on every CPU
_TYPICAL_LOSS_DB = 0.2  # of q and k, for the designs that need the most samples


def fitted_slopes(values: Shares, control: Shares) -> Shares:
    """Return [point, replication]: the slope of `values` against `control`, each fitted on the other replications.

    It is then independent of its own replication's sampling error, so the correction adds no bias.
    """
    replications = values.shape[1]
    x = control - control.mean(1, keepdims=True)
    y = values - values.mean(1, keepdims=True)
    covariance = (x * y).sum(1, keepdims=True) - x * y * replications / (replications - 1)
    variance = (x * x).sum(1, keepdims=True) - x * x * replications / (replications - 1)
    return covariance / np.maximum(variance, 1e-6 * (x * x).sum(1, keepdims=True) + 1e-30)


def _corrected(own: Shares, control: Shares, more_control: Shares, ideal: Shares, more_ideal: Shares) -> Shares:
    expected_control = more_control - fitted_slopes(more_control, ideal) * (ideal - more_ideal)
    return own - fitted_slopes(own, control) * (control - expected_control)


class ControlVariates:
    def __init__(
        self, widest: Chain, ideal: IdealReceiver, counter: ErrorCounter, snr_grid: SnrGrid, rules: SamplingRules
    ) -> None:
        """`widest` is the paper's chain with `CONTROL_BITS`."""
        self._widest = widest
        self._ideal = ideal
        self._counter = counter
        self._snr_grid = snr_grid
        self._rules = rules
        self._controls: dict[Chain, OperatingPoint] = {}
        self._anchors = Anchors(counter.simulator, rules)
        self._anchors_of = cache(self._anchors.around)

    def _control_of(self, chain: Chain) -> Chain:
        estimator = chain.estimator or self._widest.estimator
        return self._widest._replace(antennas=chain.antennas, estimator=estimator, group=chain.group)

    def place(self, chains: Iterable[Chain]) -> None:
        """Give each chain's control one SNR point, near most of its designs. That depends on the control alone."""
        served = defaultdict(list)
        for chain in chains:
            if chain not in self._controls:
                served[self._control_of(chain)].append(chain)
        if not served or not self._rules.has_controls:
            return
        blocks = self._rules.first.design
        ideal = self._ideal
        scenario = self._counter.simulator.scenario
        starts = {
            anchor: ideal.snr_db + _TYPICAL_LOSS_DB + 11 * math.log10(scenario.antennas / anchor.antennas)
            for anchor in sorted(set().union(*map(self._anchors_of, served)))
        }
        source = partial(self._counter.shares, blocks=blocks)
        top_db = ideal.snr_db + scenario.unreachable_db
        found = self._snr_grid.find(source, starts, top_db)
        error_db = ideal.on(blocks).snr_db - ideal.snr_db
        for control, some in served.items():
            snr_db = sum(weight * found[anchor].snr_db for anchor, weight in self._anchors_of(control).items())
            snr_point = round((snr_db - error_db + _TYPICAL_LOSS_DB) / self._snr_grid.step_db)
            self._controls |= dict.fromkeys(some, (control, snr_point))

    def first_sample(self, chain: Chain) -> SampleSize:
        """Where all designs share the same few controls, these start with the blocks that they would take anyway."""
        first = self._rules.first
        shared = self._rules.usual_shared
        if not self._anchors.ladder or self._counter.simulator.stream != Stream.MAIN:  # the others confirm few designs
            return first
        few = all(anchor.antennas in self._anchors.ladder for anchor in self._anchors_of(self._control_of(chain)))
        return SampleSize(first.design, shared if few else first.control, shared)

    def shares(self, points: Sequence[OperatingPoint], samples: Mapping[Chain, SampleSize]) -> Shares:
        """Return each operating point's lost share, corrected by its control variates."""
        if not self._rules.has_controls:
            return self._counter.shares(points, [samples[chain].design for chain, _ in points])
        return _corrected(*self._levels(points, samples))

    def split_shares(self, points: Sequence[OperatingPoint], samples: Mapping[Chain, SampleSize]) -> Shares:
        """Return [3, point, replication]: `shares` with only the spread from one count of its `SampleSize`."""
        levels = self._levels(points, samples)
        own, control, more_control, ideal, more_ideal = levels - levels.mean(2, keepdims=True)
        first = fitted_slopes(own, control).mean(1, keepdims=True)
        second = fitted_slopes(more_control, ideal).mean(1, keepdims=True)
        spreads = [own - first * control, first * (more_control - second * ideal), first * second * more_ideal]
        return _corrected(*levels).mean(1, keepdims=True) + np.array(spreads)

    def _shared_sums(self, control: OperatingPoint, sample: SampleSize) -> list[tuple[OperatingPoint, int]]:
        below = self._snr_grid.point_below(self._ideal.snr_db)
        ideal = (self._ideal.chain, below + (control[1] > below))
        many = [((anchor, control[1]), sample.control) for anchor in self._anchors_of(control[0])]
        return [(control, sample.design), (ideal, sample.control), (ideal, sample.ideal), *many]

    def _levels(self, points: Sequence[OperatingPoint], samples: Mapping[Chain, SampleSize]) -> Shares:
        """Return [5, point, replication]: the arguments of `_corrected`."""
        kinds: dict[tuple[OperatingPoint, SampleSize], int] = {}
        kind_of = [kinds.setdefault((self._controls[chain], samples[chain]), len(kinds)) for chain, _ in points]
        rows: dict[tuple[OperatingPoint, int], int] = {}
        table = [[rows.setdefault(need, len(rows)) for need in self._shared_sums(*kind)] for kind in kinds]
        blocks = [*(count for _, count in rows), *(samples[chain].design for chain, _ in points)]
        shares = self._counter.shares([*(point for point, _ in rows), *points], blocks)
        control, ideal, more_ideal, more_control = shares[np.array([row[:4] for row in table]).T]
        if blended := [index for index, row in enumerate(table) if len(row) > 4]:
            weights = [list(self._anchors_of(chain).values()) for (chain, _), _ in kinds]
            anchors = shares[[table[index][3:] for index in blended]]
            more_control[blended] = self._anchors.blend(anchors, [weights[index] for index in blended])
        return np.array([shares[len(rows) :], *(part[kind_of] for part in (control, more_control, ideal, more_ideal))])
