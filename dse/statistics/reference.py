"""What losses count from: the ideal receiver, or a design in its place.

Either takes just the sample of the design that it is compared with, so their sampling errors cancel.
"""

from collections.abc import Sequence
from functools import partial
from typing import Protocol

import numpy as np

from dse.errors import InputError
from dse.receivers.chain import Chain
from dse.statistics.control import ControlVariates
from dse.statistics.ideal import IdealReceiver
from dse.statistics.jackknife import Jackknife
from dse.statistics.sampling import SampleSize, SamplingRules
from dse.statistics.thresholds import Crossing, SnrGrid


class UnreachableReferenceError(InputError):
    def __init__(self, label: str) -> None:
        super().__init__(
            f"the reference {label} does not reach the target within unreachable_db of the ideal receiver, so no loss "
            "can count from it. Choose another, or raise unreachable_db."
        )


class Reference(Protocol):
    chain: Chain

    def first_crossing(self) -> Crossing:
        """Return its crossing on its first sample."""

    def paired_with(self, chain: Chain, crossing: Crossing, sample: SampleSize) -> Crossing:
        """Return the crossing to subtract from that of a chain, which was measured on `sample`."""

    def split_snrs(self, samples: Sequence[SampleSize]) -> Jackknife:
        """Return what to subtract from `ControlVariates.split_snrs`, as [3, sample, 1 + replication]."""


class IdealReference:
    def __init__(self, ideal: IdealReceiver, rules: SamplingRules) -> None:
        self.chain = ideal.chain
        self._ideal = ideal
        self._rules = rules

    def first_crossing(self) -> Crossing:
        return self._ideal.on(self._rules.first.ideal)

    def paired_with(self, chain: Chain, crossing: Crossing, sample: SampleSize) -> Crossing:
        return self._ideal.on(sample.ideal)

    def split_snrs(self, samples: Sequence[SampleSize]) -> Jackknife:
        from_ideal = np.array([self._ideal.on(sample.ideal).jackknife for sample in samples])
        nothing = np.zeros_like(from_ideal)  # it has no spread from the design's blocks, or the control's
        return np.array([nothing, nothing, from_ideal])


class DesignReference:
    """A design that is corrected by its control variates, like those that are compared with it.

    Args:
        label: Names it in the error that it does not reach the target.
        start_db: The SNR at which to start the search.
        top_db: The SNR at which to give up.
    """

    def __init__(
        self, chain: Chain, label: str, start_db: float, top_db: float, controls: ControlVariates, snr_grid: SnrGrid
    ) -> None:
        self.chain = chain
        self._label = label
        self._top_db = top_db
        self._controls = controls
        self._snr_grid = snr_grid
        controls.place([chain])
        first_sample = controls.first_sample(chain)
        self._first = self._search(first_sample, start_db)
        self._crossings = {first_sample: self._first}

    def first_crossing(self) -> Crossing:
        return self._first

    def paired_with(self, chain: Chain, crossing: Crossing, sample: SampleSize) -> Crossing:
        if chain == self.chain:  # exactly 0, even where two searches would end on other SNR points
            return crossing
        return self._on(sample)

    def split_snrs(self, samples: Sequence[SampleSize]) -> Jackknife:
        snrs = [self._controls.split_snrs({self.chain: self._on(sample)}, {self.chain: sample}) for sample in samples]
        return np.concatenate(snrs, 1)

    def _on(self, sample: SampleSize) -> Crossing:
        if sample not in self._crossings:
            self._crossings[sample] = self._search(sample, self._snr_grid.midway_db(self._first))
        return self._crossings[sample]

    def _search(self, sample: SampleSize, start_db: float) -> Crossing:
        source = partial(self._controls.shares, samples={self.chain: sample})
        threshold = self._snr_grid.find(source, {self.chain: start_db}, self._top_db)[self.chain]
        if not isinstance(threshold, Crossing) or threshold.snr_db > self._top_db:
            raise UnreachableReferenceError(self._label)
        return threshold
