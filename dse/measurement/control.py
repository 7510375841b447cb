"""Control variates that add no bias.

Much of a design's variance is the luck of its sample: channels with colliding UEs, and pilot noise that misleads
the estimator. A near-ideal chain with the same antennas and estimator has the same luck. All q and k share that
control, so it can afford more blocks, which tell how lucky the design's few were. In turn all controls share the
ideal receiver, which can afford more again.
"""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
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
_FEWEST_TO_GO_BY = 4
_TYPICAL_LOSS_DB = 0.2  # of q and k, for the designs that need the most samples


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
        self._controls: dict[Chain, Probe] = {}
        self._anticipated: set[Probe] = set()

    def control_of(self, chain: Chain) -> Chain:
        return self._widest._replace(antennas=chain.antennas, estimator=chain.estimator or self._widest.estimator)

    def place(self, chains: Iterable[Chain]) -> None:
        """Give each chain's control one node, where most of its designs will be. That depends on the control alone."""
        controls = {chain: self.control_of(chain) for chain in chains if chain not in self._controls}
        if not controls or not self._rules.has_controls:
            return
        blocks, ideal, scenario = self._rules.first.own, self._ideal, self._tallies.simulator.scenario
        starts = {
            control: ideal.snr_db + _TYPICAL_LOSS_DB + 11 * math.log10(scenario.antennas / control.antennas)
            for control in controls.values()
        }
        source, top_db = partial(self._tallies.shares, blocks=blocks), ideal.snr_db + scenario.unreachable_db
        found, luck_db = self._lattice.find(source, starts, top_db), ideal.on(blocks).snr_db - ideal.snr_db
        for chain, control in controls.items():
            node = round((found[control].snr_db - luck_db + _TYPICAL_LOSS_DB) / self._lattice.step_db)
            self._controls[chain] = control, node

    def anticipate(self, chains: Collection[Chain]) -> None:
        """Expect to be asked about these chains later, a few at a time."""
        self.place(chains)
        self._anticipated = {self._controls[chain] for chain in chains if chain in self._controls}

    def needs(self, samples: Mapping[Chain, Sample]) -> set[tuple[Probe, int]]:
        """Return the sums that these chains' corrections are made of.

        A pass over the blocks has a cost of its own. So what most of their controls need, anticipated ones get too.
        """
        needs = {need for chain, sample in samples.items() for need in self._shared_sums(chain, sample)}
        rising = sorted(samples, key=lambda chain: samples[chain].control)
        most = sorted({self._controls[chain]: samples[chain].control for chain in rising}.values())
        if len(most) >= _FEWEST_TO_GO_BY:
            needs.update((control, most[2 * len(most) // 3]) for control in self._anticipated)
        return needs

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

    def _shared_sums(self, chain: Chain, sample: Sample) -> list[tuple[Probe, int]]:
        control, below = self._controls[chain], self._lattice.node_below(self._ideal.snr_db)
        ideal = (self._ideal.chain, below + (control[1] > below))
        return [(control, sample.own), (control, sample.control), (ideal, sample.control), (ideal, sample.ideal)]

    def _levels(self, probes: Sequence[Probe], samples: Mapping[Chain, Sample]) -> NDArray[np.float64]:
        """Return [5, probe, group]: the arguments of `_corrected`."""
        rows: dict[tuple[Probe, int], int] = {}
        shared = {
            chain: [rows.setdefault(need, len(rows)) for need in self._shared_sums(chain, samples[chain])]
            for chain in {chain for chain, _ in probes}
        }
        table = [[rows.setdefault((probe, samples[probe[0]].own), len(rows)), *shared[probe[0]]] for probe in probes]
        return self._tallies.shares(*zip(*rows, strict=True))[np.array(table).T]
