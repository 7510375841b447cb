"""A scenario made ready to simulate: its channels opened, its device checked, its engine started."""

import dataclasses
import logging
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Self

import torch

from dse.channels.sources import open_source
from dse.compute.engine import Engine, ThreadEngine, check_device, usable_cores
from dse.errors import InputError
from dse.measurement.counter import Counter
from dse.measurement.evaluator import Evaluator
from dse.measurement.preview import AnalyticLosses
from dse.measurement.reference import Reference
from dse.measurement.results import Result
from dse.measurement.store import CountStore
from dse.receivers.design import Design, as_design
from dse.scenario import Scenario, load_scenario
from dse.scenario.tuning import load_tuning
from dse.simulation.blocks import Blocks, Stream
from dse.simulation.kernels.pipeline import is_compiled
from dse.simulation.receivers import UplinkFactory
from dse.simulation.simulator import Simulator

_log = logging.getLogger(__name__)


@dataclass(frozen=True, kw_only=True)
class Compute:
    """Where to simulate. The default is threads in this process, on the CPU.

    Attributes:
        device: A Torch device. On a cluster, "cuda" gives each worker a GPU of its own where there are several.
        workers: Start a local Dask cluster with this many processes.
        scheduler: Or join the Dask cluster at this address.
    """

    device: str = "cpu"
    workers: int | None = None
    scheduler: str | None = None

    def __post_init__(self) -> None:
        if self.workers is not None and self.scheduler is not None:
            raise InputError("give --workers or --scheduler, not both.")
        if self.workers is not None and not 1 <= self.workers <= 1024:
            raise InputError(f"--workers must be from 1 to 1024, not {self.workers}.")

    def checked_device(self) -> torch.device:
        try:
            device = torch.device(self.device)
        except RuntimeError:
            raise InputError(f"'{self.device}' is not a device. Use cpu, cuda, cuda:1 or the like.") from None
        if not self.scheduler:  # a remote cluster's devices are checked there
            check_device(device)
        return device

    def start_engine(self) -> Engine:
        if not self.scheduler and self.checked_device().type == "cpu" and not is_compiled():
            _log.info("The first simulation compiles the kernels, which takes about half a minute, once.")
        if self.workers is None and self.scheduler is None:
            return ThreadEngine(usable_cores() if self.checked_device().type == "cpu" else 1)
        try:
            from dse.compute.cluster import DaskEngine
        except ModuleNotFoundError as error:
            raise InputError(f"a cluster needs {error.name}: install this package's `cluster` extra.") from None
        return DaskEngine(self.workers, self.scheduler, self.checked_device())


class System:
    """Makes evaluators. Use it in a `with` block, which stops the engine unless that was passed in."""

    def __init__(self, scenario: Scenario, compute: Compute | None = None, engine: Engine | None = None) -> None:
        self._compute = compute or Compute()
        self.device = self._compute.checked_device()
        self.scenario, self.source = open_source(scenario)
        self.tuning = load_tuning(self.scenario)
        self._shared_engine = engine

    @cached_property
    def engine(self) -> Engine:
        return self._shared_engine or self._compute.start_engine()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        if "engine" in vars(self) and not self._shared_engine:
            self.engine.close()

    def reference(self, users: int, counts: Path | None = None, stream: Stream = Stream.MAIN) -> Reference:
        """Return a load's reference. Its evaluators keep their error counts in the file `counts`."""
        paper = Simulator(Blocks(self.scenario, self.source, users, stream), self.device)
        store = CountStore(counts, users, stream.name.lower()) if counts else None
        return Reference(Counter(paper, self.engine, store), AnalyticLosses(paper, paper, self.engine))

    def evaluator(self, reference: Reference, owner: str = "grid", uplink: UplinkFactory | None = None) -> Evaluator:
        """Return an evaluator for the scenario's receiver, whose counts are kept apart from other owners'."""
        simulator = paper = reference.counter.simulator
        guess = reference.guess
        if self.tuning or uplink:
            tuning = self.tuning.for_load(reference.blocks.users) if self.tuning else None
            simulator = Simulator(reference.blocks, self.device, tuning, uplink)
            # A user's modules need not fit the analytic model, so the paper's receiver gives their first guess.
            if not uplink or self.scenario.evaluator == "analytic":
                guess = AnalyticLosses(simulator, paper, self.engine)
        store = reference.counter.store
        counter = Counter(simulator, self.engine, store and dataclasses.replace(store, owner=owner))
        return Evaluator(reference, counter, guess, trust_guess=uplink is None)


def warn_if_imprecise(rows: Iterable[Result], scenario: Scenario) -> None:
    widths = [row.loss_ci_db for row in rows if row.status == "imprecise"]
    if widths:
        cause = (
            "the channel file has too few drops" if scenario.channel.file else "their BER is nearly flat at the target"
        )
        _log.warning(
            "%d designs are less precise than asked (up to ±%.2g dB) because %s. Their status is 'imprecise'.",
            len(widths), max(widths), cause,
        )  # fmt: skip


def evaluate_designs(
    scenario: str | Path | Scenario,
    designs: Sequence[str | Sequence[float]],
    *,
    uplink: UplinkFactory | None = None,
    compute: Compute | None = None,
    progress: Callable[[float], None] | None = None,
) -> list[Result]:
    """Return a row for each of the scenario's loads and each design, in the order given.

    Args:
        designs: Each is (q, k, antennas), where q and k may be `math.inf`.
        uplink: Builds your own receiver for a `Design`. Its loss is measured against the paper's ideal one.
        progress: Called with each further share of the work that is done. The shares sum to one.
    """
    system = System(load_scenario(scenario), compute)
    checked: list[Design] = [as_design(design, system.scenario.antennas) for design in designs]
    loads = system.scenario.users
    report = progress and (lambda done: progress(done / (len(loads) * len(set(checked)))))
    with system:
        # The highest load is the one that may turn out hopeless, so it goes first.
        by_load = {
            users: system.evaluator(system.reference(users), uplink=uplink).evaluate(checked, progress=report)
            for users in loads[::-1]
        }
    rows = [row for users in loads for row in by_load[users]]
    warn_if_imprecise(rows, system.scenario)
    return rows
