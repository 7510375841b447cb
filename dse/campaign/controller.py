"""The resolution-adaptive base station's controller: from a load and a loss budget to a design."""

import logging
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from dse.campaign.choices import Budget, Choice
from dse.campaign.modes import ModeTable
from dse.campaign.picking import pick_design
from dse.campaign.priced_run import PricedRun
from dse.campaign.run_set import RunSet
from dse.campaign.savings import Saving, saving_over_traffic
from dse.errors import InputError
from dse.report.captions import assumptions_line
from dse.scenario.assumptions import assumptions

BUDGETS_DB = (0.1, 0.5, 1.0, 1.5)
_log = logging.getLogger(__name__)


def _assumptions(run: PricedRun) -> list[str]:
    own_power = run.receiver.power if run.receiver.own else {}
    return assumptions(run.scenario, has_environment=bool(run.manifest.environment), own_power=own_power)


class Controller:
    """A look-up table from finished loads. It simulates nothing, and runs no code of a user's.

    Args:
        run: The folder of a study, a grid or `dse paper`. A study's grid is used if it has one.
        others: Further runs of the same array, receiver, estimator and power model. A design must serve them all.
        scenario: Which of the four, for a folder of `dse paper`.
        power: Changes to the runs' power model, such as `{"rf_chain_w": 0.02}` or `{"model": "mine.toml"}`.
        margin_db: By so much a loss must stay below every budget.

    `loads` are those that were simulated, and `missing_loads` those that an unfinished run has not come to.
    `assumptions` is a line on what the runs' numbers take for granted.
    """

    def __init__(
        self,
        run: str | Path,
        *others: str | Path,
        scenario: str | None = None,
        power: Mapping[str, Any] | None = None,
        margin_db: float = 0.0,
    ) -> None:
        if not 0 <= margin_db < math.inf:
            raise InputError(f"the margin must be a finite number of dB from 0 up, not {margin_db}.")
        self._margin_db = margin_db
        priced_runs = [PricedRun(path, scenario, power or {}) for path in (run, *others)]
        self._runs = RunSet(priced_runs)
        for note in self._runs.chip_notes:
            _log.warning("Warning: the runs may not be of one chip. %s", note)

        self.loads = self._runs.loads
        self.missing_loads = self._runs.missing_loads
        self.pilots = " and ".join(sorted({priced.scenario.pilots for priced in priced_runs}))
        self.assumptions = assumptions_line(*map(_assumptions, priced_runs))

    def pick(self, users: int, max_loss_db: float) -> Choice:
        """Return the cheapest design within the budget less the margin in every run, or raise `NoDesignError`.

        A load that was not simulated gets the design of the next higher one.
        """
        return pick_design(self._runs, users, Budget(max_loss_db, self._margin_db))

    def table(self, budgets_db: Sequence[float] = BUDGETS_DB) -> list[dict[str, Any]]:
        """Return a record for each simulated load and budget. Where no design fits, its values are None.

        `built_q`, `built_k`, `built_antennas` and with OFDM `built_fft_bits` are the largest of any of these modes.
        """
        return ModeTable(self._runs, budgets_db, self._margin_db).records

    def export(self, path: str | Path, budgets_db: Sequence[float] = BUDGETS_DB) -> None:
        """Write `table` as CSV, JSON or LaTeX, by the file's suffix."""
        ModeTable(self._runs, budgets_db, self._margin_db).write(Path(path), self.assumptions)

    def modes(self, budgets_db: Sequence[float] = BUDGETS_DB) -> tuple[list[str], list[list[object]], str]:
        """Return `table` for a reader: a header, rows, and a sentence on what the chip must be built for."""
        table = ModeTable(self._runs, budgets_db, self._margin_db)
        return table.header(), table.rows(), table.summary()

    def mean_saving(
        self,
        traffic: Mapping[int, float],
        max_loss_db: float,
        baseline: str | Sequence[float] | None = None,
        *,
        idle_w: float | None = None,
    ) -> Saving:
        """Return the mean power for a share of time at each load. Shares are scaled to sum to one.

        The default baseline is the one that `dse paper` derived. For other runs it is the cheapest fixed
        design on all antennas that meets the budget at every simulated load. A baseline that is not known to
        meet the budget gets a warning, which is also the result's `note`.

        A load of 0 is idle time. Both sides then draw `idle_w`, by default the power model's `overhead_w`.
        """
        return saving_over_traffic(self._runs, traffic, Budget(max_loss_db, self._margin_db), baseline, idle_w)
