"""Given designs at a scenario's loads, with no folder."""

import copy
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from torch import nn

from dse.campaign.progress import Bar, load_weights, progress_bar
from dse.compute.settings import Compute
from dse.environment.user_environment import Environment
from dse.errors import InputError
from dse.receivers.design import Design, as_design, condensed
from dse.receivers.fft_word import with_words_named
from dse.receivers.receiver import Receiver
from dse.receivers.results import BoundedPoint, Result
from dse.scenario import Scenario, load_scenario
from dse.scenario.ofdm import FFT_WORD, has_fixed_fft
from dse.statistics.curves import SNR_UNIT_DB, measure_curves
from dse.statistics.experiment import Experiment, warn_if_imprecise
from dse.statistics.meter import Meter, Progress

GivenDesign = str | Sequence[float]
_LOWEST_SNR_DB = -60
_HIGHEST_SNR_DB = 80


def evaluate_designs(
    scenario: str | Path | Scenario,
    designs: Sequence[GivenDesign],
    *,
    receiver: Receiver | None = None,
    uplink: Callable[[Design], nn.Module] | None = None,
    environment: Environment | None = None,
    against: GivenDesign | None = None,
    against_receiver: Receiver | str | None = None,
    compute: Compute | None = None,
    progress: bool | Progress | None = None,
) -> list[Result]:
    """Return a row for each of the scenario's loads and each design, in the order given.

    Args:
        designs: Each is (q, k, antennas), a `Design`, or text such as "3,3,256,mu=3". q and k may be `math.inf`.
        receiver: Your own. Its loss is measured against the paper's ideal receiver.
        uplink: Short for a `Receiver` whose whole chain is `uplink(design)`.
        environment: A module or a function `Frame` -> `Frame`, which every design and the ideal receiver are behind.
        against: The design that `loss_db` counts from, in place of the ideal receiver. `loss_ci_db` and the precision
            are then those of the paired difference.
        against_receiver: The receiver of that design: your own, or a name such as "paper". Without `against`, each
            design is compared with the same design of this receiver.
        progress: True shows a bar. A function is called with each further share of the work. The shares sum to one.
    """
    if uplink is not None:
        if receiver is not None:
            raise InputError("give receiver or uplink, not both.")
        if isinstance(uplink, nn.Module):
            raise InputError("uplink must be a function that returns a module for a design.")
        receiver = Receiver("uplink", uplink=lambda q, k, antennas: uplink(Design(q, k, antennas)))
    with Experiment(load_scenario(scenario), receiver, compute, environment=environment) as experiment:
        return Evaluation(experiment, designs, against, against_receiver).rows(progress)


def evaluate_curves(
    scenario: str | Path | Scenario,
    designs: Sequence[GivenDesign],
    snrs_db: Sequence[float],
    *,
    receiver: Receiver | None = None,
    environment: Environment | None = None,
    against: GivenDesign | None = None,
    against_receiver: Receiver | str | None = None,
    compute: Compute | None = None,
    progress: bool | Progress | None = None,
) -> list[BoundedPoint]:
    """Return the BER, the rate or the coverage at these SNRs, each with the limits of its 95% interval.

    Each load has a curve for the ideal receiver, for each design and for each reference. The other arguments are
    those of `evaluate_designs`.
    """
    with Experiment(load_scenario(scenario), receiver, compute, environment=environment) as experiment:
        return Evaluation(experiment, designs, against, against_receiver).curves(snrs_db, progress)


class Evaluation:
    """The designs of each load and their references, all checked and built. The arguments are `evaluate_designs`'s."""

    def __init__(
        self,
        experiment: Experiment,
        designs: Sequence[GivenDesign],
        against: GivenDesign | None,
        against_receiver: Receiver | str | None,
    ) -> None:
        self._experiment = experiment
        self._has_second_receiver = against_receiver is not None
        self._reference_experiment = experiment
        if against_receiver is not None:
            self._reference_experiment = experiment.with_receiver(against_receiver)
        self._designs: dict[int, list[Design]] = {}  # by load
        self._references: dict[int, list[Design]] = {}  # by load, one for each design
        for users in reversed(experiment.scenario.users):
            self._designs[users] = _built(experiment, designs, users)
            if against is not None:
                (reference,) = _built(self._reference_experiment, [against], users)
                self._references[users] = [reference for _ in self._designs[users]]
            elif self._has_second_receiver:
                self._references[users] = [self._counterpart(design, users) for design in self._designs[users]]

    def rows(self, progress: bool | Progress | None) -> list[Result]:
        """Measure the losses, and return the rows by rising load."""
        experiment = self._experiment
        hopeless = [] if experiment.has_named_loads else experiment.hopeless_loads()
        loads = [users for users in experiment.scenario.users if users not in hopeless]
        rows: list[Result] = []
        with _load_progress(experiment.scenario.name, loads, progress) as load_progress:
            for users in reversed(loads):  # the highest first, since it may turn out hopeless
                rows = self._rows_at(users, load_progress.start(users)) + rows
        warn_if_imprecise(rows, experiment.scenario)
        return rows

    def curves(self, snrs_db: Sequence[float], progress: bool | Progress | None) -> list[BoundedPoint]:
        """Count the errors at these SNRs, and return the points by rising load."""
        scenario = self._experiment.scenario
        if len(snrs_db) == 0 or not all(_LOWEST_SNR_DB <= snr_db <= _HIGHEST_SNR_DB for snr_db in snrs_db):
            raise InputError(f"curves need SNRs from {_LOWEST_SNR_DB} to {_HIGHEST_SNR_DB} dB.")
        if scenario.evaluator == "analytic":
            raise InputError("curves are counted bit-true, and the analytic estimate has none.")
        distinct_snrs_db = sorted({round(float(snr_db), 3) for snr_db in snrs_db})
        points: list[BoundedPoint] = []
        with _load_progress(scenario.name, scenario.users, progress) as load_progress:
            for users in reversed(scenario.users):
                points = self._curves_at(users, distinct_snrs_db, load_progress.start(users)) + points
        return points

    def _counterpart(self, design: Design, users: int) -> Design:
        """Return the second receiver's design with the same values, in the knobs that it has."""
        receiver = self._reference_experiment.receiver
        names = set(receiver.knobs)
        if has_fixed_fft(self._experiment.scenario):
            names.add(FFT_WORD)
        knobs = {name: value for name, value in design.knobs.items() if name in names}
        alike = condensed(Design(*design, **knobs), [*Design._fields, *knobs])
        try:
            return _built(self._reference_experiment, [alike], users)[0]
        except InputError as error:
            raise InputError(f"for receiver '{receiver.name}', {error} Name one with --against.") from None

    def _rows_at(self, users: int, report: Progress) -> list[Result]:
        evaluator = self._experiment.evaluator(users)
        designs = self._designs[users]
        if users not in self._references:
            return evaluator.evaluate(designs, progress=report)
        by_reference: dict[Design, list[Design]] = {}
        for design, reference in zip(designs, self._references[users], strict=True):
            by_reference.setdefault(reference, []).append(design)
        report_each = _scaled(report, 1 / max(1, len(by_reference)))
        rows = {}
        for reference, compared in by_reference.items():
            for row in evaluator.compare(compared, reference, self._reference_experiment.assembly, report_each):
                rows[row.design] = row
        return [rows[design] for design in designs]

    def _curves_at(self, users: int, snrs_db: Sequence[float], report: Progress) -> list[BoundedPoint]:
        # The counter knows an SNR as a number of steps, so any SNR needs the finest step.
        experiment = copy.copy(self._experiment)
        experiment.scenario = experiment.scenario.model_copy(update={"snr_step_db": SNR_UNIT_DB})
        evaluator = experiment.evaluator(users)
        chains = {"ideal": evaluator.ideal.chain}
        for design in self._designs[users]:
            chains[str(design)] = evaluator.assembly.chain(design, users)
        for reference in self._references.get(users, ()):
            name = str(reference)
            if self._has_second_receiver:
                name += f", reference ({self._reference_experiment.receiver.name})"
            chains[name] = self._reference_experiment.assembly.chain(reference, users)
        with Meter([users], evaluator.counter, report).step([users], 1.0):
            return measure_curves(evaluator.counter, chains, snrs_db)


def _built(experiment: Experiment, designs: Sequence[GivenDesign], users: int) -> list[Design]:
    checked = [as_design(design, experiment.scenario.antennas, experiment.receiver.knobs, users) for design in designs]
    checked = with_words_named(checked, experiment.scenario)
    experiment.build(checked, [users])
    return checked


class _LoadProgress:
    """Divides the progress of the whole among the loads."""

    def __init__(self, loads: Sequence[int], bar: Bar, report: Progress) -> None:
        self._weights = load_weights(loads)
        self._bar = bar
        self._report = report

    def start(self, users: int) -> Progress:
        """Name the load on the bar, and return where its own shares go."""
        self._bar.text = f"U = {users}"
        return _scaled(self._report, self._weights[users])


@contextmanager
def _load_progress(name: str, loads: Sequence[int], progress: bool | Progress | None) -> Iterator[_LoadProgress]:
    shows_bar = bool(progress) and not callable(progress)
    with progress_bar(name, shows_bar) as bar:
        yield _LoadProgress(loads, bar, progress if callable(progress) else bar.advance)


def _scaled(report: Progress, weight: float) -> Progress:
    return lambda share: report(weight * share)
