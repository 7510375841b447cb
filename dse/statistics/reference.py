"""A design that losses count from, in place of the ideal receiver."""

from functools import partial

from dse.errors import InputError
from dse.receivers.assembly import Chain
from dse.statistics.control import ControlVariates
from dse.statistics.sampling import SampleSize
from dse.statistics.thresholds import Crossing, SnrGrid


class UnreachableReferenceError(InputError):
    def __init__(self, label: str) -> None:
        super().__init__(
            f"the reference {label} does not reach the target within unreachable_db of the ideal receiver, so no loss "
            "can count from it. Choose another, or raise unreachable_db."
        )


class Reference:
    """It takes just the sample of the design that it is compared with, so their sampling errors cancel."""

    def __init__(
        self, chain: Chain, label: str, guess_db: float, top_db: float, controls: ControlVariates, snr_grid: SnrGrid
    ) -> None:
        """`guess_db` and `top_db` are SNRs: where to start the search, and where to give up."""
        self.chain = chain
        self._label = label
        self._top_db = top_db
        self._controls = controls
        self._snr_grid = snr_grid
        self._found: dict[SampleSize, Crossing] = {}
        self._start_db = guess_db
        controls.place([chain])
        self.first = self.on(controls.first_sample(chain))
        self._start_db = snr_grid.step_db * (self.first.snr_point + 0.5)

    def on(self, sample: SampleSize) -> Crossing:
        if sample not in self._found:
            source = partial(self._controls.shares, samples={self.chain: sample})
            found = self._snr_grid.find(source, {self.chain: self._start_db}, self._top_db)[self.chain]
            if not isinstance(found, Crossing) or found.snr_db > self._top_db:
                raise UnreachableReferenceError(self._label)
            self._found[sample] = found
        return self._found[sample]
