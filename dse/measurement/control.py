"""Control variates that add no bias.

Much of a design's variance is the luck of its sample: channels with colliding UEs, and pilot noise that misleads
the estimator. A near-ideal chain with the same antennas and estimator has the same luck. All q and k share that
control, so it can afford more blocks, which tell how lucky the design's few were. In turn all controls share the
ideal receiver, which can afford more again.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from functools import partial

import numpy as np
from numpy.typing import NDArray

from dse.measurement.ideal import IdealReceiver
from dse.measurement.sampling import Sample, SamplingRules
from dse.measurement.tallies import Shares, Tallies
from dse.measurement.thresholds import Lattice
from dse.receivers.assembly import Chain
from dse.simulation.simulator import Probe

CONTROL_BITS = (8, 6)  # the widest that the int8 product takes on every CPU
_TYPICAL_LOSS_DB = 0.25  # the control's two nodes are put around its threshold plus this


def fitted_slopes(values: Shares, control: Shares) -> Shares:
    """Return [probe, group]: the slope of `values` against `control`, each fitted on the other groups.

    It is then independent of its own group's luck, so taking slope·luck away does not change the expectation.
    """
    groups = values.shape[1]
    x, y = control - control.mean(1, keepdims=True), values - values.mean(1, keepdims=True)
    covariance = (x * y).sum(1, keepdims=True) - x * y * groups / (groups - 1)
    variance = (x * x).sum(1, keepdims=True) - x * x * groups / (groups - 1)
    return covariance / np.maximum(variance, 1e-6 * (x * x).sum(1, keepdims=True) + 1e-30)


def _corrected(own: Shares, control: Shares, more_control: Shares, ideal: Shares, more_ideal: Shares) -> Shares:
    expected_control = more_control - fitted_slopes(more_control, ideal) * (ideal - more_ideal)
    return own - fitted_slopes(own, control) * (control - expected_control)


class ControlVariates:
    def __init__(
        self, widest: Chain, ideal: IdealReceiver, tallies: Tallies, lattice: Lattice, rules: SamplingRules
    ) -> None:
        """`widest` is the paper's chain with `CONTROL_BITS`."""
        self._widest, self._ideal, self._tallies, self._lattice, self._rules = widest, ideal, tallies, lattice, rules
        self._of_chain: dict[Chain, tuple[Chain, int]] = {}  # its control, and that control's lower node

    def control_of(self, chain: Chain) -> Chain:
        return self._widest._replace(antennas=chain.antennas, estimator=chain.estimator or self._widest.estimator)

    def place(self, chains: Iterable[Chain]) -> None:
        """Find where the chains' controls meet the target. That depends on nothing but the control."""
        controls = {chain: self.control_of(chain) for chain in chains if chain not in self._of_chain}
        if not controls or not self._rules.has_controls:
            return
        blocks, ideal, scenario = self._rules.first.own, self._ideal, self._tallies.simulator.scenario
        luck_db = ideal.on(blocks).snr_db - ideal.snr_db
        starts = {
            control: ideal.snr_db + _TYPICAL_LOSS_DB + 11 * math.log10(scenario.antennas / control.antennas)
            for control in controls.values()
        }
        found = self._lattice.find(
            partial(self._tallies.shares, blocks=blocks), starts, ideal.snr_db + scenario.unreachable_db
        )
        for chain, control in controls.items():
            self._of_chain[chain] = (
                control,
                self._lattice.node_below(found[control].snr_db - luck_db + _TYPICAL_LOSS_DB),
            )

    def needs(self, probes: Sequence[Probe], samples: Mapping[Chain, Sample]) -> list[list[tuple[Probe, int]]]:
        """Return the five sums that each probe's corrected share is made of."""
        ideal, ideal_node = self._ideal.chain, self._lattice.node_below(self._ideal.snr_db + _TYPICAL_LOSS_DB / 2)
        rows = []
        for probe in probes:
            (control, lower), sample = self._of_chain[probe[0]], samples[probe[0]]
            side = probe[1] > lower
            near, far = (control, lower + side), (ideal, ideal_node + side)
            rows.append(
                [
                    (probe, sample.own),
                    (near, sample.own),
                    (near, sample.control),
                    (far, sample.control),
                    (far, sample.ideal),
                ]
            )
        return rows

    def shares(self, probes: Sequence[Probe], samples: Mapping[Chain, Sample]) -> Shares:
        """Return each probe's lost share, less the luck of its blocks."""
        if not self._rules.has_controls:
            return self._tallies.shares(probes, [samples[chain].own for chain, _ in probes])
        return _corrected(*self._levels(probes, samples))

    def split_shares(self, probes: Sequence[Probe], samples: Mapping[Chain, Sample]) -> NDArray[np.float64]:
        """Return [3, probe, group]: `shares` with only the spread that comes from one count of its `Sample`."""
        levels = self._levels(probes, samples)
        own, control, more_control, ideal, more_ideal = levels - levels.mean(2, keepdims=True)
        first, second = (
            fitted_slopes(*pair).mean(1, keepdims=True) for pair in ((own, control), (more_control, ideal))
        )
        spreads = [own - first * control, first * (more_control - second * ideal), first * second * more_ideal]
        return _corrected(*levels).mean(1, keepdims=True) + np.array(spreads)

    def _levels(self, probes: Sequence[Probe], samples: Mapping[Chain, Sample]) -> NDArray[np.float64]:
        distinct: dict[tuple[Probe, int], int] = {}
        table = [[distinct.setdefault(need, len(distinct)) for need in row] for row in self.needs(probes, samples)]
        return self._tallies.shares(*zip(*distinct, strict=True))[np.array(table).T]
