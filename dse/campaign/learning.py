"""Training as whole runs: the tuned receiver's numbers, and the learned estimator with such numbers for it."""

from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path

from torch.utils.tensorboard import SummaryWriter

from dse.campaign.progress import Bar, progress_bar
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
from dse.training.equalizer import train
from dse.training.estimator import train_estimator

_ESTIMATOR_SHARE = 0.7  # of the time
_STEPS_FOR_A_TABLES_STEP = 20


def train_tuned_receiver(
    scenario: Scenario, steps: int, compute: Compute, environment: Environment | None = None
) -> TuningFile:
    """Learn the tuned receiver's numbers for each of the scenario's loads."""
    require_flat(scenario, "training", "What is trained on a flat link can then be used with OFDM.")
    if steps < 1:
        raise InputError(f"--steps must be at least 1, not {steps}.")
    with Experiment(scenario.replace(receiver=PAPER.name), compute=compute, environment=environment) as experiment:
        loads = sorted(set(experiment.scenario.users) - set(experiment.hopeless_loads()))
        with progress_bar(scenario.name) as bar:
            tunings = {users: train([experiment], users, steps, bar.part(1 / len(loads))) for users in loads}
    return TuningFile(format_version=1, modulation=scenario.modulation, users=tunings)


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
    device, seed = compute.checked_device(), scenarios[0].seed
    with progress_bar("training") as bar, SummaryWriter(str(logs)) as writer:

        def report(step: int, values: dict[str, float]) -> None:
            for tag, value in values.items():
                writer.add_scalar(tag, value, step)
            bar.advance(_ESTIMATOR_SHARE / (steps + 1))

        bar.text = "the estimator"
        estimator = train_estimator(scenarios, start=start, steps=steps, seed=seed, device=device, report=report)
        save_estimator(estimator, folder / WEIGHTS_FILE, command)
        tunings = _tunings(scenarios, estimator, -(-steps // _STEPS_FOR_A_TABLES_STEP), compute, bar)
    numbers = TuningFile(format_version=2, modulation=ANY_MODULATION, users=tunings)
    write_atomically(folder / LEARNED_FILE, numbers.as_toml(command))


def _tunings(
    scenarios: Sequence[Scenario], estimator: LearnedEstimator, steps: int, compute: Compute, bar: Bar
) -> dict[int, Tuning]:
    """One table for each load serves all channels and modulations. It is trained on the largest arrays."""
    receiver, largest = Receiver("learned", estimator=lambda: estimator), max(s.antennas for s in scenarios)
    settings = {"receiver": PAPER.name, "pilots": "ideal", "target_ber": 0.01, "precision_db": 0.1}
    with ExitStack() as stack:
        experiments = [
            stack.enter_context(Experiment(scenario.replace(modulation=modulation, **settings), receiver, compute))
            for scenario in scenarios
            if scenario.antennas == largest
            for modulation in ("16qam", "qpsk")
        ]
        loads, tunings = experiments[0].scenario.users, {}
        for users in loads:
            bar.text = f"the equalizer at U = {users}"
            if able := [experiment for experiment in experiments if experiment.serves(users)]:
                tunings[users] = train(able, users, steps, bar.part((1 - _ESTIMATOR_SHARE) / len(loads)))
    if not tunings:
        raise InputError("even the ideal receiver misses a BER of 1% at every load, so there is no equalizer to train.")
    return tunings
