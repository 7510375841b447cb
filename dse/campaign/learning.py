"""The built-in trainings: the tuned receiver's numbers, and the learned estimator with such numbers for it."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from functools import partial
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
from dse.scenario.ofdm import require_flat
from dse.scenario.settings import Impairments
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
        train = partial(_tuning, [experiment], None, steps, logs, compute, environment)
        with progress_bar(scenario.name) as bar:
            tunings = {users: train(users, bar.part(1 / len(loads))) for users in loads}
    return TuningFile(format_version=1, modulation=scenario.modulation, users=tunings)


def _tuning(
    experiments: Sequence[Experiment],
    estimator: LearnedEstimator | None,
    steps: int,
    logs: Path,
    compute: Compute,
    environment: Environment | None,
    users: int,
    progress: Callable[[float], object],
) -> Tuning:
    """Train one load's tables. The experiments have the paper's ADC and equalizer, behind the estimator."""
    space = experiments[0].scenario.space
    widths = {name: sorted({min(bits, MAX_TRAINED_BITS) for bits in getattr(space, name)}) for name in ("q", "k")}
    tables = Tables(widths["q"][-1], widths["k"][-1])
    train_receiver(
        [
            one.scenario.replace(users=users, space=widths | {"antennas": [one.scenario.antennas]})
            for one in experiments
        ],
        tables.receiver(estimator),
        steps=steps,
        learning_rate=LEARNING_RATE,
        environment=environment,
        out=logs / f"load_U{users:02}",
        compute=compute,
        progress=progress,
    )
    return widen_clipping(tables.tuning(), experiments, users)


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
    if any(s.ofdm or s.pilot_symbols or s.coverage or s.impairments != Impairments() for s in scenarios):
        raise InputError(
            "the learned receiver trains on a flat, clean link, without OFDM, pilot_symbols, coverage or impairments."
        )
    device = local_device(compute.checked_device())
    seed = scenarios[0].seed
    with locked(logs), progress_bar("training") as bar:
        bar.text, progress = "the estimator", bar.part(_ESTIMATOR_SHARE)
        estimator = train_estimator(
            scenarios, logs, start=start, steps=steps, seed=seed, device=device, progress=progress
        )
        tunings = _tunings(scenarios, estimator, -(-steps // _STEPS_FOR_A_TABLES_STEP), logs, compute, bar)
    save_estimator(estimator, folder / WEIGHTS_FILE, command)
    numbers = TuningFile(format_version=2, modulation=ANY_MODULATION, users=tunings)
    write_atomically(folder / LEARNED_FILE, numbers.as_toml(command))


def _tunings(
    scenarios: Sequence[Scenario], estimator: LearnedEstimator, steps: int, logs: Path, compute: Compute, bar: Bar
) -> dict[int, Tuning]:
    """One table for each load serves all channels and modulations. It is trained on the largest arrays."""
    receiver = Receiver("learned", estimator=lambda: estimator)
    largest = max(s.antennas for s in scenarios)
    settings = {"receiver": PAPER.name, "pilots": "ideal", "target_ber": 0.01, "precision_db": 0.1}
    with ExitStack() as stack:
        experiments = [
            stack.enter_context(Experiment(scenario.replace(modulation=modulation, **settings), receiver, compute))
            for scenario in scenarios
            if scenario.antennas == largest
            for modulation in ("16qam", "qpsk")
        ]
        loads = experiments[0].scenario.users
        tunings = {}
        for users in loads:
            bar.text = f"the equalizer at U = {users}"
            if able := [experiment for experiment in experiments if experiment.serves(users)]:
                progress = bar.part((1 - _ESTIMATOR_SHARE) / len(loads))
                tunings[users] = _tuning(able, estimator, steps, logs, compute, None, users, progress)
    if not tunings:
        raise InputError("even the ideal receiver misses a BER of 1% at every load, so there is no equalizer to train.")
    return tunings
