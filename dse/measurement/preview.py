"""Design -> SNR loss by the analytic estimate: the threshold search's first guess, and the quick preview."""

import math
from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from dse.compute.engine import Engine
from dse.measurement.crossing import MarginScale, bracket, interpolate, search_lattice
from dse.receivers.design import Design, Probe
from dse.simulation.simulator import Simulator

MAX_SNR_DB = 40.0  # an ideal receiver that needs more counts as having an error floor
_BLOCKS = 4
_ANCHOR_RATIO = 0.9
_FINEST_BITS = 10  # finer converters count as ideal: their exact response has 2^q terms
_HEADROOM_DB = 3.0  # lets B′ be interpolated next to the unreachable designs


class AnalyticLosses:
    """Solves the analytic BER at B′ = B, 0.9·B, 0.81·B, … and interpolates in log B′."""

    def __init__(self, simulator: Simulator, reference: Simulator, engine: Engine) -> None:
        self._simulator, self._reference, self._engine = simulator, reference, engine
        self._scenario = scenario = simulator.blocks.scenario
        self._scale = MarginScale(simulator.blocks.qam, scenario.target_ber)
        steps = math.ceil(-math.log(scenario.antennas) / math.log(_ANCHOR_RATIO)) + 1
        self._anchors = sorted({max(1, round(scenario.antennas * _ANCHOR_RATIO**i)) for i in range(steps)})
        self._snr_db: dict[Design, float] = {}

    @cached_property
    def ideal_snr_db(self) -> float:
        ideal = Design(math.inf, math.inf, self._scenario.antennas)
        start = self._scale.awgn_snr_db + 10 * math.log10(self._simulator.blocks.users / ideal.antennas) + 3
        return self._solve(self._reference, {ideal: start}, MAX_SNR_DB)[ideal]

    def __call__(self, designs: Sequence[Design]) -> list[float]:
        """Return each design's estimated loss in dB, or inf."""
        ideal = self.ideal_snr_db
        if ideal == math.inf:
            return [math.inf] * len(designs)
        blends = [self._blend(design) for design in designs]
        missing = {anchor for blend in blends for anchor, _ in blend} - self._snr_db.keys()
        starts = {anchor: ideal + self._rough_loss(anchor) for anchor in sorted(missing)}
        self._snr_db |= self._solve(self._simulator, starts, ideal + self._scenario.unreachable_db + _HEADROOM_DB)
        return [sum(weight * self._snr_db[anchor] for anchor, weight in blend) - ideal for blend in blends]

    def _rough_loss(self, design: Design) -> float:
        return 8 * (3.0**-design.q + 3.0**-design.k) + 10 * math.log10(self._scenario.antennas / design.antennas)

    def _blend(self, design: Design) -> list[tuple[Design, float]]:
        q = design.q if design.q <= _FINEST_BITS else math.inf
        upper = next(i for i, anchor in enumerate(self._anchors) if anchor >= design.antennas)
        high = self._anchors[upper]
        if high == design.antennas:
            return [(Design(q, design.k, high), 1.0)]
        low = self._anchors[upper - 1]
        weight = math.log(design.antennas / low) / math.log(high / low)
        return [(Design(q, design.k, high), weight), (Design(q, design.k, low), 1 - weight)]

    def _solve(self, simulator: Simulator, starts_db: dict[Design, float], top_db: float) -> dict[Design, float]:
        def measure(probes: Sequence[Probe]) -> NDArray[np.float64]:
            sharing = defaultdict(list)
            for design, node in probes:
                sharing[design.antennas, node].append((design, node))
            tasks = [(range(_BLOCKS), group) for group in sharing.values()]
            rates: dict[Probe, float] = {}
            for (_, group), values in zip(tasks, self._engine.map(simulator, Simulator.estimate, tasks), strict=True):
                rates.update(zip(group, values, strict=True))
            return self._scale(np.array([rates[probe] for probe in probes]))

        step = self._scenario.snr_step_db
        starts = {design: start / step for design, start in starts_db.items()}
        return {
            design: math.inf
            if (node := bracket(margins)) is None
            else step * interpolate(node, margins[node], margins[node + 1])
            for design, margins in search_lattice(starts, math.ceil(top_db / step), step, measure).items()
        }
