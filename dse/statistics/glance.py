"""Rough losses from the first few blocks. Designs share those blocks, so their differences are far less rough."""

from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

from dse.receivers.chain import Chain
from dse.statistics.counter import ErrorCounter
from dse.statistics.ideal import IdealReceiver
from dse.statistics.jackknife import Jackknife, leave_one_out
from dse.statistics.thresholds import Crossing, Floor, SnrGrid

_LEAST_REPLICATIONS = 8  # that a glance's spread is told from


class Glance(NamedTuple):
    """A loss without control variates, against the ideal receiver on the same blocks."""

    losses_db: Jackknife
    is_bound: bool  # the target was not met, and the loss is at least this

    @property
    def loss_db(self) -> float:
        return float(self.losses_db[0])


class Glances:
    """A glance depends on its chain and its blocks alone.

    Attributes:
        sizes: The rising numbers of blocks that a glance can have. A file with very few drops allows none.
    """

    def __init__(self, counter: ErrorCounter, snr_grid: SnrGrid, ideal: IdealReceiver) -> None:
        self._counter = counter
        self._snr_grid = snr_grid
        self._ideal = ideal
        self._unreachable_db = counter.simulator.scenario.unreachable_db
        self._known: dict[tuple[Chain, int], Glance] = {}
        layout = counter.layout
        self.sizes: list[int] = []
        if layout.replications >= _LEAST_REPLICATIONS:
            quarter = max(layout.first_stage // 4, _LEAST_REPLICATIONS)
            if quarter > layout.replications:  # replications stay equal in size
                quarter -= quarter % layout.replications
            self.sizes = sorted({quarter, layout.first_stage})

    def at(self, guesses_db: Mapping[Chain, float], blocks: int) -> dict[Chain, Glance]:
        """Return the chains' glances. There are none if the ideal receiver misses the target on these blocks."""
        ideal = self._ideal.threshold(blocks)
        if isinstance(ideal, Floor):
            return {}
        new_db = {chain: guess_db for chain, guess_db in guesses_db.items() if (chain, blocks) not in self._known}
        fewer = [size for size in self.sizes if size < blocks]
        if fewer:
            new_db |= {chain: glance.loss_db for chain, glance in self.at(new_db, fewer[-1]).items()}
        starts_db = {chain: ideal.snr_db + guess_db for chain, guess_db in new_db.items()}
        source = partial(self._counter.shares, blocks=blocks)
        top_db = ideal.snr_db + self._unreachable_db
        for chain, threshold in self._snr_grid.find(source, starts_db, top_db).items():
            if isinstance(threshold, Crossing):
                glance = Glance(threshold.jackknife - ideal.jackknife, is_bound=False)
            else:
                glance = Glance(self._least_snrs_db(chain, threshold, blocks, top_db) - ideal.jackknife, is_bound=True)
            self._known[chain, blocks] = glance
        return {chain: self._known[chain, blocks] for chain in guesses_db}

    def _least_snrs_db(self, chain: Chain, floor: Floor, blocks: int, top_db: float) -> Jackknife:
        """The margin that is missing at the best SNR up to `top_db` takes at least as many further dB."""
        point = (chain, round(floor.snr_db / self._snr_grid.step_db))
        (margins_db,) = self._snr_grid.margins(leave_one_out(self._counter.shares([point], blocks)))
        return max(floor.snr_db, top_db) - margins_db
