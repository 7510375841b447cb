"""Given designs at a scenario's loads, with no folder."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from torch import nn

from dse.campaign.progress import load_weights, progress_bar
from dse.compute.settings import Compute
from dse.environment.user_environment import Environment
from dse.errors import InputError
from dse.receivers.design import Design, as_design, condensed
from dse.receivers.receiver import Receiver
from dse.receivers.results import BoundedPoint, Result
from dse.scenario import Scenario, load_scenario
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
        task = _Task(experiment, designs, against, against_receiver)
        hopeless = [] if experiment.has_named_loads else experiment.hopeless_loads()
        rows: list[Result] = []
        with _loads(experiment.scenario, hopeless, progress) as loads:
            for users, report in loads:
                rows[:0] = task.rows(users, report)
    warn_if_imprecise(rows, experiment.scenario)
    return rows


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
    if not len(snrs_db) or not all(_LOWEST_SNR_DB <= snr_db <= _HIGHEST_SNR_DB for snr_db in snrs_db):
        raise InputError(f"curves need SNRs from {_LOWEST_SNR_DB} to {_HIGHEST_SNR_DB} dB.")
    snrs_db = sorted({round(float(snr_db), 3) for snr_db in snrs_db})
    with Experiment(load_scenario(scenario), receiver, compute, environment=environment) as experiment:
        if experiment.scenario.evaluator == "analytic":
            raise InputError("curves are counted bit-true, and the analytic estimate has none.")
        task = _Task(experiment, designs, against, against_receiver)
        experiment.scenario = experiment.scenario.model_copy(update={"snr_step_db": SNR_UNIT_DB})
        points: list[BoundedPoint] = []
        with _loads(experiment.scenario, [], progress) as loads:
            for users, report in loads:
                points[:0] = task.curves(users, snrs_db, report)
    return points


class _Task:
    """The designs of each load and their references, all checked and built."""

    def __init__(
        self,
        experiment: Experiment,
        designs: Sequence[GivenDesign],
        against: GivenDesign | None,
        against_receiver: Receiver | str | None,
    ) -> None:
        self._experiment = experiment
        self._other = experiment if against_receiver is None else experiment.with_receiver(against_receiver)
        self._designs: dict[int, list[Design]] = {}
        self._references: dict[int, list[Design]] = {}
        for users in experiment.scenario.users[::-1]:
            own = self._designs[users] = _built(experiment, designs, users)
            if against is not None:
                self._references[users] = _built(self._other, [against], users) * len(own)
            elif against_receiver is not None:
                self._references[users] = [self._counterpart(design, users) for design in own]

    def _counterpart(self, design: Design, users: int) -> Design:
        knobs = {name: value for name, value in design.knobs.items() if name in self._other.receiver.knobs}
        alike = condensed(Design(*design, **knobs), [*Design._fields, *knobs])
        try:
            return _built(self._other, [alike], users)[0]
        except InputError as error:
            raise InputError(f"for receiver '{self._other.receiver.name}', {error} Name one with --against.") from None

    def rows(self, users: int, report: Progress) -> list[Result]:
        evaluator = self._experiment.evaluator(users)
        designs = self._designs[users]
        if users not in self._references:
            return evaluator.evaluate(designs, progress=report)
        pairs = list(zip(designs, self._references[users], strict=True))
        rows = dict[Design, Result]()
        for reference in (distinct := dict.fromkeys(self._references[users])):
            some = [design for design, theirs in pairs if theirs == reference]
            found = evaluator.compare(some, reference, self._other.assembly, _scaled(report, 1 / len(distinct)))
            rows |= {row.design: row for row in found}
        return [rows[design] for design in designs]

    def curves(self, users: int, snrs_db: Sequence[float], report: Progress) -> list[BoundedPoint]:
        evaluator = self._experiment.evaluator(users)
        other = self._other
        chains = {"ideal": evaluator.ideal.chain}
        chains |= {str(design): evaluator.assembly.chain(design, users) for design in self._designs[users]}
        whose = f", reference ({other.receiver.name})" * (other is not self._experiment)
        chains |= {f"{one}{whose}": other.assembly.chain(one, users) for one in self._references.get(users, ())}
        with Meter([users], evaluator.counter, report).step([users], 1.0):
            return measure_curves(evaluator.counter, chains, snrs_db)


def _built(experiment: Experiment, designs: Sequence[GivenDesign], users: int) -> list[Design]:
    checked = [as_design(design, experiment.scenario.antennas, experiment.receiver.knobs, users) for design in designs]
    experiment.build(checked, [users])
    return checked


@contextmanager
def _loads(
    scenario: Scenario, left_out: Sequence[int], progress: bool | Progress | None
) -> Iterator[Iterator[tuple[int, Progress]]]:
    """Give each load with where its progress goes. The highest is first, since it may turn out hopeless."""
    weights = load_weights([users for users in scenario.users if users not in left_out])
    with progress_bar(scenario.name, not callable(progress) and bool(progress)) as bar:

        def each() -> Iterator[tuple[int, Progress]]:
            for users in reversed(weights):
                bar.text = f"U = {users}"
                yield users, _scaled(progress if callable(progress) else bar.advance, weights[users])

        yield each()


def _scaled(report: Progress, weight: float) -> Progress:
    return lambda share: report(weight * share)
