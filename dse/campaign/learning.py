"""The built-in trainings: the tuned receiver's numbers, and the learned estimator with such numbers for it."""

import math
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

from dse.campaign.locking import locked
from dse.campaign.progress import Bar, progress_bar
from dse.campaign.training import train_receiver
from dse.compute.settings import Compute
from dse.environment.user_environment import Environment
from dse.errors import InputError
from dse.nn import LearnedEstimator
from dse.receivers.builtin import PAPER
from dse.receivers.receiver import Receiver
from dse.receivers.weights import WEIGHTS_FILE, save_estimator
from dse.report.files import write_atomically
from dse.scenario import Scenario
from dse.scenario.impairments import Impairments
from dse.scenario.ofdm import require_flat
from dse.scenario.tuning import ANY_MODULATION, LEARNED_FILE, Tuning, TuningFile
from dse.statistics.experiment import Experiment
from dse.training.equalizer import LEARNING_RATE, MAX_TRAINED_BITS, Tables, widen_clipping
from dse.training.estimator import train_estimator
from dse.training.local import local_device

_ESTIMATOR_SHARE = 0.7  # of the time
_STEPS_FOR_A_TABLES_STEP = 20


def train_tuned_receiver(
    scenario: Scenario, steps: int, logs: Path, compute: Compute, environment: Environment | None = None
) -> TuningFile:
    """Learn the tuned receiver's numbers for each of the scenario's loads."""
    require_flat(scenario, "training", "What is trained on a flat link can then be used with OFDM.")
    if steps < 1:
        raise InputError(f"--steps must be at least 1, not {steps}.")
    with Experiment(scenario.replace(receiver=PAPER.name), compute=compute, environment=environment) as experiment:
        loads = sorted(set(experiment.scenario.users) - set(experiment.hopeless_loads()))
        training = _TablesTraining(steps, logs, compute, environment=environment)
        with progress_bar(scenario.name) as bar:
            tunings = {users: training.at_load([experiment], users, bar.part(1 / len(loads))) for users in loads}
    return TuningFile(format_version=1, modulation=scenario.modulation, users=tunings)


@dataclass(frozen=True)
class _TablesTraining:
    """Trains the tuned receiver's tables, behind an estimator or else the scenario's."""

    steps: int
    logs: Path
    compute: Compute
    estimator: LearnedEstimator | None = None
    environment: Environment | None = None

    def at_load(self, experiments: Sequence[Experiment], users: int, progress: Callable[[float], object]) -> Tuning:
        """The experiments have the paper's ADC and equalizer, behind the estimator."""
        space = experiments[0].scenario.space
        q_values = _trained_widths(space.q)
        k_values = _trained_widths(space.k)
        tables = Tables(q_values[-1], k_values[-1])
        scenarios = []
        for experiment in experiments:
            trained_space = {"q": q_values, "k": k_values, "antennas": [experiment.scenario.antennas]}
            scenarios.append(experiment.scenario.replace(users=users, space=trained_space))
        train_receiver(
            scenarios,
            tables.receiver(self.estimator),
            steps=self.steps,
            learning_rate=LEARNING_RATE,
            environment=self.environment,
            out=self.logs / f"load_U{users:02}",
            compute=self.compute,
            progress=progress,
        )
        return widen_clipping(tables.tuning(), experiments, users)


def _trained_widths(widths: Sequence[int]) -> list[int]:
    return sorted({min(bits, MAX_TRAINED_BITS) for bits in widths})


def train_learned_receiver(
    scenarios: Sequence[Scenario],
    start: LearnedEstimator,
    steps: int,
    compute: Compute,
    folder: Path,
    logs: Path,
    command: str,
) -> None:
    """Write the receiver's two files to `folder`, and the curves to `logs`. The seed is the first scenario's."""
    for name in (WEIGHTS_FILE, LEARNED_FILE):
        if (folder / name).exists():
            raise InputError(f"{folder / name} exists. Remove it first, or name another folder.")
    if not all(map(_is_flat_and_clean, scenarios)):
        raise InputError(
            "the learned receiver trains on a flat, clean link, without OFDM, pilot_symbols, coverage, motion or "
            "impairments."
        )
    device = local_device(compute.checked_device())
    seed = scenarios[0].seed
    with locked(logs), progress_bar("training") as bar:
        bar.text = "the estimator"
        progress = bar.part(_ESTIMATOR_SHARE)
        estimator = train_estimator(
            scenarios, logs, start=start, steps=steps, seed=seed, device=device, progress=progress
        )
        tables_steps = math.ceil(steps / _STEPS_FOR_A_TABLES_STEP)
        tunings = _tunings(scenarios, _TablesTraining(tables_steps, logs, compute, estimator), bar)
    save_estimator(estimator, folder / WEIGHTS_FILE, command)
    numbers = TuningFile(format_version=2, modulation=ANY_MODULATION, users=tunings)
    write_atomically(folder / LEARNED_FILE, numbers.as_toml(command))


def _is_flat_and_clean(scenario: Scenario) -> bool:
    unclean_settings = (scenario.ofdm, scenario.pilot_symbols, scenario.coverage, scenario.channel.speed_kmh)
    return not any(unclean_settings) and scenario.impairments == Impairments()


def _tunings(scenarios: Sequence[Scenario], training: _TablesTraining, bar: Bar) -> dict[int, Tuning]:
    """One table for each load serves all channels and modulations."""
    estimator = training.estimator
    receiver = Receiver("learned", estimator=lambda: estimator)
    tunings = {}
    with ExitStack() as stack:
        experiments = [
            stack.enter_context(Experiment(scenario, receiver, training.compute))
            for scenario in _scenarios_for_tables(scenarios)
        ]
        loads = experiments[0].scenario.users
        for users in loads:
            bar.text = f"the equalizer at U = {users}"
            serving = [experiment for experiment in experiments if experiment.serves(users)]
            if serving:
                tunings[users] = training.at_load(serving, users, bar.part((1 - _ESTIMATOR_SHARE) / len(loads)))
    if not tunings:
        raise InputError("even the ideal receiver misses a BER of 1% at every load, so there is no equalizer to train.")
    return tunings


def _scenarios_for_tables(scenarios: Sequence[Scenario]) -> list[Scenario]:
    """Return those with the largest array, each with two modulations."""
    most_antennas = max(scenario.antennas for scenario in scenarios)
    largest = [scenario for scenario in scenarios if scenario.antennas == most_antennas]
    settings = {"receiver": PAPER.name, "pilots": "ideal", "target_ber": 0.01, "precision_db": 0.1}
    return [scenario.replace(modulation=name, **settings) for scenario in largest for name in ("16qam", "qpsk")]
