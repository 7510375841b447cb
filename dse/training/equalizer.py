"""The tuned receiver's numbers as parameters, and the search that ends their training."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import nn

from dse.environment.block_layout import Stream
from dse.nn import ADC, TunedEqualizer
from dse.receivers.builtin import tuned_receiver
from dse.receivers.design import Design
from dse.receivers.receiver import Receiver
from dse.scenario import Scenario
from dse.scenario.tuning import Tuning, TuningFile
from dse.statistics.experiment import Experiment
from dse.training.losses import relative_distortion

LEARNING_RATE = 0.04
MAX_TRAINED_BITS = 8
_SWEEPS = 3
_WIDER = (1.0, 1.2, 1.45, 1.75)
_WIDENING_BLOCKS = 16
_LARGEST_LOSS_DB = 6.0


class Tables(nn.Module):
    """The logarithms of a `Tuning`'s tables, one parameter each, so that Adam moves only those in use."""

    def __init__(self, q: int, k: int) -> None:
        super().__init__()
        distortions = [relative_distortion(bits) for bits in range(1, q + 1)]
        gains = [1 + distortion for distortion in distortions]
        tables = {"loading": [1.0] * q, "clipping": [1.0] * k, "distortion": distortions, "gain": gains}
        self.logarithms = nn.ModuleDict()
        for name, values in tables.items():
            self.logarithms[name] = nn.ParameterList(torch.tensor(math.log(v), dtype=torch.float32) for v in values)
        for name in ("loading", "clipping"):  # one bit keeps only the sign, so its step is a mere gain
            self.logarithms.get_parameter(f"{name}.0").requires_grad_(False)

    def receiver(self, estimator: nn.Module | None) -> Receiver:
        """Return the tuned receiver with these numbers, behind an estimator or else the scenario's."""
        numbers: Any = self.logarithms

        def equalizer(q: int, k: int, scenario: Scenario) -> TunedEqualizer:
            gain = numbers.gain[q - 1].exp()
            return TunedEqualizer(
                k,
                clipping=numbers.clipping[k - 1].exp(),
                distortion=numbers.distortion[q - 1].exp(),
                gain=gain if scenario.qam_order > 4 and not scenario.target_rate else gain.detach(),  # it has no effect
                sweeps=_SWEEPS,
            )

        return Receiver(
            "tuned",
            estimator=estimator and (lambda: estimator),
            equalizer=equalizer,
            adc=lambda q: ADC(q, loading=numbers.loading[q - 1].exp()),
        )

    def tuning(self) -> Tuning:
        numbers: Any = self.logarithms
        tables = {name: [float(f"{value.exp().item():.4g}") for value in table] for name, table in numbers.items()}
        return Tuning.model_validate(tables | {"sweeps": _SWEEPS})


def widen_clipping(tuning: Tuning, experiments: Sequence[Experiment], users: int) -> Tuning:
    """Try wider steps for each k by the analytic estimate, and keep the best.

    Straight-through gradients settle on too tight a step where a few rows are far from typical, as those
    of colliding UEs are: a single block seldom shows what clipping them costs.
    """
    widths = range(2, len(tuning.clipping) + 1)
    if not widths:
        return tuning
    shares = np.zeros((len(_WIDER), len(widths)))
    for experiment in experiments:
        scenario = experiment.scenario
        assembly = experiment.assembly
        evaluator = experiment.changed(evaluator="analytic").evaluator(users, stream=Stream.TRAIN)
        designs = [Design(min(k + 1, len(tuning.loading)), k, scenario.antennas) for k in widths]
        snrs_db = [evaluator.ideal.snr_db + min(loss_db, _LARGEST_LOSS_DB) for loss_db in evaluator.guess(designs)]
        for row, factor in enumerate(_WIDER):
            trial = tuning.model_copy(update={"clipping": tuple(factor * value for value in tuning.clipping)})
            tuned = tuned_receiver(TuningFile(format_version=1, modulation=scenario.modulation, users={1: trial}))
            receiver = replace(tuned, estimator=assembly.receiver.estimator)
            points = [
                (assembly.chain_of(receiver, design, users), round(snr_db / scenario.snr_step_db))
                for design, snr_db in zip(designs, snrs_db, strict=True)
            ]
            shares[row] += np.log(evaluator.counter.expected(points, _WIDENING_BLOCKS) + 1e-12)
    best = [1.0, *(_WIDER[index] for index in shares.argmin(0))]
    clipping = tuple(round(factor * value, 4) for factor, value in zip(best, tuning.clipping, strict=True))
    return tuning.model_copy(update={"clipping": clipping})
