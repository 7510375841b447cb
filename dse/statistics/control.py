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
from typing import NamedTuple

import numpy as np
from torch import nn

from dse.environment.block_layout import Stream
from dse.nn.front_end import is_linear
from dse.receivers.chain import Chain
from dse.simulation.simulator import OperatingPoint
from dse.statistics.anchors import Anchors
from dse.statistics.counter import ErrorCounter, Shares
from dse.statistics.ideal import IdealReceiver
from dse.statistics.jackknife import Jackknife
from dse.statistics.sampling import SampleSize, SamplingRules
from dse.statistics.thresholds import Crossing, SnrGrid

CONTROL_BITS = (8, 6)  # q and k: the widest that the int8 product takes on every CPU
_TYPICAL_LOSS_DB = 0.2  # of q and k, for the designs that need the most samples
_LOSS_DB_FOR_A_DECADE = 11  # of antennas, roughly


def control_chain(chain: Chain, widest: Chain, modules: Mapping[str, nn.Module]) -> Chain:
    """Return the chain's control: the paper's chain `widest`, with those of its parts that shape its sampling error."""
    return widest._replace(
        antennas=chain.antennas,
        estimator=chain.estimator or widest.estimator,  # a whole chain names none
        group=chain.group,
        analog=tuple(key for key in chain.analog if is_linear(modules[key])),
        digital=tuple(key for key in chain.digital if is_linear(modules[key])),
    )


def _centred(shares: Shares) -> Shares:
    return shares - shares.mean(1, keepdims=True)


def fitted_slopes(values: Shares, control: Shares) -> Shares:
    """Return [point, replication]: the slope of `values` against `control`, each fitted on the other replications.

    It is then independent of its own replication's sampling error, so the correction adds no bias.
    """
    replications = values.shape[1]
    x = _centred(control)
    y = _centred(values)
    squares = (x * x).sum(1, keepdims=True)
    covariance = (x * y).sum(1, keepdims=True) - x * y * replications / (replications - 1)
    variance = squares - x * x * replications / (replications - 1)
    return covariance / np.maximum(variance, 1e-6 * squares + 1e-30)


class _Levels(NamedTuple):
    """The shares [point, replication] that go into the correction of some operating points."""

    own: Shares  # on the design's blocks
    control: Shares  # on the same blocks
    more_control: Shares  # on the control's blocks
    ideal: Shares  # on the same blocks
    more_ideal: Shares  # on the ideal receiver's blocks

    def corrected(self) -> Shares:
        ideal_error = self.ideal - self.more_ideal
        expected_control = self.more_control - fitted_slopes(self.more_control, self.ideal) * ideal_error
        control_error = self.control - expected_control
        return self.own - fitted_slopes(self.own, self.control) * control_error


class _Sum(NamedTuple):
    point: OperatingPoint
    blocks: int


class _SharedSums(NamedTuple):
    """What all designs with one control and one sample size need. The names are those of `_Levels`."""

    control: _Sum
    ideal: _Sum
    more_ideal: _Sum
    anchors: list[_Sum]  # whose blend is `more_control`
    weights: list[float]


class ControlVariates:
    """Gives operating points' lost shares with less sampling error. `place` their chains first.

    Args:
        widest: The paper's chain with `CONTROL_BITS`.
    """

    def __init__(
        self, widest: Chain, ideal: IdealReceiver, counter: ErrorCounter, snr_grid: SnrGrid, rules: SamplingRules
    ) -> None:
        self._widest = widest
        self._ideal = ideal
        self._counter = counter
        self._scenario = counter.simulator.scenario
        self._snr_grid = snr_grid
        self._rules = rules
        self._controls: dict[Chain, OperatingPoint] = {}
        self._anchors = Anchors(counter.simulator, rules)
        self._anchors_of = cache(self._anchors.around)

    def place(self, chains: Iterable[Chain]) -> None:
        """Give each chain's control one SNR point, near most of its designs. That depends on the control alone."""
        served = defaultdict(list)
        for chain in chains:
            if chain not in self._controls:
                served[control_chain(chain, self._widest, self._counter.modules)].append(chain)
        if not served or not self._rules.has_controls:
            return
        blocks = self._rules.first.design
        anchors_db = self._anchor_snrs_db(served, blocks)
        sampling_error_db = self._ideal.on(blocks).snr_db - self._ideal.snr_db
        for control, its_chains in served.items():
            snr_db = sum(weight * anchors_db[anchor] for anchor, weight in self._anchors_of(control).items())
            snr_point = round((snr_db - sampling_error_db + _TYPICAL_LOSS_DB) / self._snr_grid.step_db)
            self._controls |= dict.fromkeys(its_chains, (control, snr_point))

    def _anchor_snrs_db(self, controls: Iterable[Chain], blocks: int) -> dict[Chain, float]:
        """Return the SNRs at which the controls' anchors meet the target, or come closest."""
        anchors = {anchor for control in controls for anchor in self._anchors_of(control)}
        ideal_db = self._ideal.snr_db
        starts_db = {}
        for anchor in sorted(anchors):
            decades = math.log10(self._scenario.antennas / anchor.antennas)
            starts_db[anchor] = ideal_db + _TYPICAL_LOSS_DB + _LOSS_DB_FOR_A_DECADE * decades
        source = partial(self._counter.shares, blocks=blocks)
        thresholds = self._snr_grid.find(source, starts_db, ideal_db + self._scenario.unreachable_db)
        return {anchor: threshold.snr_db for anchor, threshold in thresholds.items()}

    def first_sample(self, chain: Chain) -> SampleSize:
        """Where all designs share the same few controls, these start with the blocks that they would take anyway."""
        first = self._rules.first
        has_few_designs = self._counter.simulator.stream != Stream.MAIN  # the other streams confirm a few
        if has_few_designs or not self._anchors.ladder:
            return first
        shared = self._rules.usual_shared
        anchors = self._anchors_of(control_chain(chain, self._widest, self._counter.modules))
        if all(anchor.antennas in self._anchors.ladder for anchor in anchors):
            return first._replace(control=shared, ideal=shared)
        return first._replace(ideal=shared)

    def shares(self, points: Sequence[OperatingPoint], samples: Mapping[Chain, SampleSize]) -> Shares:
        """Return each operating point's lost share, corrected by its control variates."""
        if not self._rules.has_controls:
            return self._counter.shares(points, [samples[chain].design for chain, _ in points])
        return self._levels(points, samples).corrected()

    def split_snrs(self, crossings: Mapping[Chain, Crossing], samples: Mapping[Chain, SampleSize]) -> Jackknife:
        """Return the SNRs [3, chain, 1 + replication], each with only the spread from one count of its sample."""
        lower_points = [(chain, crossing.snr_point) for chain, crossing in crossings.items()]
        upper_points = [(chain, crossing.snr_point + 1) for chain, crossing in crossings.items()]
        lower = self._split_shares(lower_points, samples)
        upper = self._split_shares(upper_points, samples)
        return self._snr_grid.between([crossing.snr_point for crossing in crossings.values()], lower, upper)

    def _split_shares(self, points: Sequence[OperatingPoint], samples: Mapping[Chain, SampleSize]) -> Shares:
        """Return [3, point, replication]: `shares` with only the spread from one count of its `SampleSize`."""
        levels = self._levels(points, samples)
        spread = _Levels(*map(_centred, levels))
        control_slope = fitted_slopes(spread.own, spread.control).mean(1, keepdims=True)
        ideal_slope = fitted_slopes(spread.more_control, spread.ideal).mean(1, keepdims=True)
        from_design = spread.own - control_slope * spread.control
        from_control = control_slope * (spread.more_control - ideal_slope * spread.ideal)
        from_ideal = control_slope * ideal_slope * spread.more_ideal
        return levels.corrected().mean(1, keepdims=True) + np.array([from_design, from_control, from_ideal])

    def _levels(self, points: Sequence[OperatingPoint], samples: Mapping[Chain, SampleSize]) -> _Levels:
        # Thousands of points have a few dozen pairs of control and sample size, so each pair's levels are made once.
        pairs: dict[tuple[OperatingPoint, SampleSize], int] = {}
        pair_of_point = []
        for chain, _ in points:
            pair = (self._controls[chain], samples[chain])
            pair_of_point.append(pairs.setdefault(pair, len(pairs)))
        needs = [self._shared_sums(control, sample) for control, sample in pairs]

        own_blocks = [samples[chain].design for chain, _ in points]
        own, shared = self._count(points, own_blocks, needs)
        return _Levels(
            own=own,
            control=np.array([shared[need.control] for need in needs])[pair_of_point],
            more_control=self._more_control(needs, shared)[pair_of_point],
            ideal=np.array([shared[need.ideal] for need in needs])[pair_of_point],
            more_ideal=np.array([shared[need.more_ideal] for need in needs])[pair_of_point],
        )

    def _shared_sums(self, control_point: OperatingPoint, sample: SampleSize) -> _SharedSums:
        control, snr_point = control_point
        below = self._snr_grid.point_below(self._ideal.snr_db)
        ideal_point = (self._ideal.chain, below + 1 if snr_point > below else below)  # the nearer of its two
        anchors = self._anchors_of(control)
        return _SharedSums(
            control=_Sum(control_point, sample.design),
            ideal=_Sum(ideal_point, sample.control),
            more_ideal=_Sum(ideal_point, sample.ideal),
            anchors=[_Sum((anchor, snr_point), sample.control) for anchor in anchors],
            weights=list(anchors.values()),
        )

    def _count(
        self, points: Sequence[OperatingPoint], blocks: Sequence[int], needs: Sequence[_SharedSums]
    ) -> tuple[Shares, dict[_Sum, Shares]]:
        """Return the points' shares and the shared ones, from one pass over the blocks."""
        sums = []
        for need in needs:
            sums += [need.control, need.ideal, need.more_ideal, *need.anchors]
        sums = list(dict.fromkeys(sums))
        all_points = [*points, *(shared.point for shared in sums)]
        all_blocks = [*blocks, *(shared.blocks for shared in sums)]
        shares = self._counter.shares(all_points, all_blocks)
        return shares[: len(points)], dict(zip(sums, shares[len(points) :], strict=True))

    def _more_control(self, needs: Sequence[_SharedSums], shared: Mapping[_Sum, Shares]) -> Shares:
        """Return each control's shares on its many blocks: its own, or the blend of its anchors'."""
        shares = np.array([shared[need.anchors[0]] for need in needs])
        blended_rows = [row for row, need in enumerate(needs) if len(need.anchors) > 1]
        if blended_rows:
            blended = [needs[row] for row in blended_rows]
            anchors = np.array([[shared[anchor] for anchor in need.anchors] for need in blended])
            shares[blended_rows] = self._anchors.blend(anchors, [need.weights for need in blended])
        return shares
