"""Learning the tuned receiver's numbers through the straight-through chain."""

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from dse.environment.block_layout import Stream
from dse.nn import ADC, TunedEqualizer, Uplink
from dse.nn.tuned import coordinate_descent
from dse.receivers.builtin import tuned_receiver
from dse.receivers.design import Design
from dse.scenario.tuning import Tuning, TuningFile
from dse.simulation.kernels.descent import fast_descent
from dse.statistics.experiment import Experiment
from dse.training.loop import minimize
from dse.training.losses import relative_distortion
from dse.training.samples import TrainingSamples

_SWEEPS = 3
_LEARNING_RATE = 0.04
_TRAINED_LOSS_DB = 6.0  # designs that lose more with the paper's receiver are left out
_MAX_BITS = 8
_WIDER, _WIDENING_BLOCKS = (1.0, 1.2, 1.45, 1.75), 16


def _initial_logarithms(widest: Design) -> nn.ModuleDict:
    """Return the logarithms of a `Tuning`'s tables, one parameter each, so that Adam moves only those in use."""
    q, k = int(widest.q), int(widest.k)
    distortions = [relative_distortion(bits) for bits in range(1, q + 1)]
    gains = [1 + distortion for distortion in distortions]
    tables = {"loading": [1.0] * q, "clipping": [1.0] * k, "distortion": distortions, "gain": gains}
    logarithms = nn.ModuleDict()
    for name, values in tables.items():
        logarithms[name] = nn.ParameterList(torch.tensor(math.log(value), dtype=torch.float32) for value in values)
    # One bit keeps only the sign, so its step is a mere gain.
    for name in ("loading", "clipping"):
        logarithms.get_parameter(f"{name}.0").requires_grad_(False)
    return logarithms


class _Lesson:
    """One scenario at one load: its samples, and the designs to learn on, each with an SNR near its threshold."""

    def __init__(self, experiment: Experiment, users: int) -> None:
        self.experiment, self.scenario = experiment, experiment.scenario
        self.evaluator = experiment.evaluator(users, stream=Stream.TRAIN)
        self.samples = TrainingSamples(experiment, users)
        space, antennas = self.scenario.space, self.scenario.antennas
        candidates = sorted({Design(min(q, _MAX_BITS), min(k, _MAX_BITS), antennas) for q in space.q for k in space.k})
        self.widest = candidates[-1]
        self._guess = experiment.changed(evaluator="analytic").evaluator(users, stream=Stream.TRAIN).guess
        self._gain_db = min(0.0, *self._guess([self.widest]))  # of a better estimator than the ideal receiver's
        # Widths that are far out of balance stand on no front.
        balanced = [design for design in candidates if -1 <= design.q - design.k <= 3]
        losses = zip(balanced, self._guess(balanced), strict=True)
        self.designs = [design for design, loss in losses if loss < _TRAINED_LOSS_DB] or [self.widest]
        key = experiment.assembly.chain(self.widest, users).estimator
        estimator = experiment.assembly.modules.get(key)
        self.estimator = estimator and copy.deepcopy(estimator).to(experiment.placement.device)

    def snr_db(self, design: Design) -> float:
        return self.evaluator.ideal.snr_db + (self._gain_db + min(_TRAINED_LOSS_DB, *self._guess([design]))) / 2


@torch.enable_grad()
def train(experiments: Sequence[Experiment], users: int, steps: int, progress: Callable[[float], object]) -> Tuning:
    """Minimize the smooth metric near each design's threshold, one design and one fresh block for each step.

    The experiments take turns. They have the paper's ADC and equalizer, with the estimator to train for.
    """
    lessons, placement = [_Lesson(experiment, users) for experiment in experiments], experiments[0].placement
    numbers: Any = _initial_logarithms(lessons[0].widest).to(placement.device)

    def loss(step: int) -> Tensor:
        number, lesson = step // len(lessons), lessons[step % len(lessons)]
        design, scenario = lesson.designs[number % len(lesson.designs)], lesson.scenario
        q, k = int(design.q) - 1, int(design.k) - 1
        numbers.gain.requires_grad_(scenario.qam_order > 4 and not scenario.target_rate)  # else it changes nothing
        equalizer = TunedEqualizer(
            design.k,
            clipping=numbers.clipping[k].exp(),
            distortion=numbers.distortion[q].exp(),
            gain=numbers.gain[q].exp(),
            sweeps=_SWEEPS,
            descent=fast_descent if placement.backend == "kernels" else coordinate_descent,
        )
        adc = ADC(design.q, loading=numbers.loading[q].exp())
        uplink = Uplink(adc=adc, equalizer=equalizer, estimator=lesson.estimator or "perfect")
        lesson.samples.take(range(number, number + 1))
        progress(1 / steps)
        return lesson.samples.lost_share(uplink, lesson.snr_db(design)) / lesson.samples.metric.target

    optimizer = torch.optim.Adam(numbers.parameters(), _LEARNING_RATE)
    minimize(numbers, map(loss, range(steps)), [optimizer], steps, final_rate=0.1)
    tables = {name: tuple(float(f"{value.exp().item():.4g}") for value in table) for name, table in numbers.items()}
    return _widen_clipping(Tuning(**tables, sweeps=_SWEEPS), lessons)


def _widen_clipping(tuning: Tuning, lessons: Sequence[_Lesson]) -> Tuning:
    """Try wider steps for each k by the analytic estimate, and keep the best.

    Straight-through gradients settle on too tight a step where a few rows are far from typical, as those
    of colliding UEs are: a single block seldom shows what clipping them costs.
    """
    widths = range(2, len(tuning.clipping) + 1)
    if not widths:
        return tuning
    shares = np.zeros((len(_WIDER), len(widths)))
    for (row, factor), lesson in product(enumerate(_WIDER), lessons):
        scenario, assembly = lesson.scenario, lesson.experiment.assembly
        trial = tuning.model_copy(update={"clipping": tuple(factor * value for value in tuning.clipping)})
        tuned = tuned_receiver(TuningFile(format_version=1, modulation=scenario.modulation, users={1: trial}))
        receiver = replace(tuned, estimator=assembly.receiver.estimator)
        designs = [Design(min(k + 1, len(tuning.loading)), k, scenario.antennas) for k in widths]
        chains = [assembly.chain_of(receiver, design, lesson.evaluator.users) for design in designs]
        snr_points = [round(lesson.snr_db(design) / scenario.snr_step_db) for design in designs]
        points = list(zip(chains, snr_points, strict=True))
        shares[row] += np.log(lesson.evaluator.counter.expected(points, _WIDENING_BLOCKS) + 1e-12)
    best = [1.0, *(_WIDER[index] for index in shares.argmin(0))]
    clipping = tuple(round(factor * value, 4) for factor, value in zip(best, tuning.clipping, strict=True))
    return tuning.model_copy(update={"clipping": clipping})
