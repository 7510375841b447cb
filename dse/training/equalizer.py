"""The tuned receiver's numbers as parameters, and the search that ends their training."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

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
_WIDER = (1.0, 1.2, 1.45, 1.75)  # factors on the trained clipping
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
            logarithms = [torch.tensor(math.log(value), dtype=torch.float32) for value in values]
            self.logarithms[name] = nn.ParameterList(logarithms)
        for name in ("loading", "clipping"):  # one bit keeps only the sign, so its step is a mere gain
            self.logarithms.get_parameter(f"{name}.0").requires_grad_(False)

    def entry(self, table: str, bits: int) -> Tensor:
        """Return a table's number for a width, with its gradient."""
        return self.logarithms.get_parameter(f"{table}.{bits - 1}").exp()

    def receiver(self, estimator: nn.Module | None) -> Receiver:
        """Return the tuned receiver with these numbers, behind an estimator or else the scenario's."""

        def equalizer(q: int, k: int, scenario: Scenario) -> TunedEqualizer:
            gain = self.entry("gain", q)
            return TunedEqualizer(
                k,
                clipping=self.entry("clipping", k),
                distortion=self.entry("distortion", q),
                gain=gain if _gain_matters(scenario) else gain.detach(),
                sweeps=_SWEEPS,
            )

        return Receiver(
            "tuned",
            estimator=None if estimator is None else lambda: estimator,
            equalizer=equalizer,
            adc=lambda q: ADC(q, loading=self.entry("loading", q)),
        )

    def tuning(self) -> Tuning:
        """Return the numbers as a file has them, with four digits."""
        tables = {}
        for name, table in self.logarithms.items():
            tables[name] = [float(f"{logarithm.exp().item():.4g}") for logarithm in table.parameters()]
        return Tuning.model_validate(tables | {"sweeps": _SWEEPS})


def _gain_matters(scenario: Scenario) -> bool:
    """Tell whether the size of the output's gain acts on the metric. If not, its gradient is rounding noise."""
    if scenario.target_rate:
        return scenario.tracking == "none"
    return scenario.qam_order > 4


def widen_clipping(tuning: Tuning, experiments: Sequence[Experiment], users: int) -> Tuning:
    """Try wider steps for each k by the analytic estimate, and keep the best.

    Straight-through gradients settle on too tight a step where a few rows are far from typical, as those
    of colliding UEs are: a single block seldom shows what clipping them costs.
    """
    if len(tuning.clipping) < 2:
        return tuning
    log_shares = np.sum([_log_shares(tuning, experiment, users) for experiment in experiments], axis=0)
    factors = [1.0, *(_WIDER[index] for index in log_shares.argmin(0))]  # one bit has no clipping to widen
    clipping = tuple(round(factor * value, 4) for factor, value in zip(factors, tuning.clipping, strict=True))
    return tuning.model_copy(update={"clipping": clipping})


def _log_shares(tuning: Tuning, experiment: Experiment, users: int) -> NDArray[np.float64]:
    """Return [factor, k from 2]: the logarithm of the expected metric, near the paper receiver's threshold."""
    scenario = experiment.scenario
    assembly = experiment.assembly
    evaluator = experiment.changed(evaluator="analytic").evaluator(users, stream=Stream.TRAIN)
    most_q = len(tuning.loading)
    designs = [Design(min(k + 1, most_q), k, scenario.antennas) for k in range(2, len(tuning.clipping) + 1)]
    snrs_db = [evaluator.ideal.snr_db + min(loss_db, _LARGEST_LOSS_DB) for loss_db in evaluator.guess(designs)]
    snr_points = [round(snr_db / scenario.snr_step_db) for snr_db in snrs_db]
    shares = []
    for factor in _WIDER:
        widened = tuning.model_copy(update={"clipping": tuple(factor * value for value in tuning.clipping)})
        numbers = TuningFile(format_version=1, modulation=scenario.modulation, users={1: widened})
        receiver = replace(tuned_receiver(numbers), estimator=assembly.receiver.estimator)
        chains = [assembly.chain_of(receiver, design, users) for design in designs]
        shares.append(evaluator.counter.expected(list(zip(chains, snr_points, strict=True)), _WIDENING_BLOCKS))
    return np.log(np.array(shares) + 1e-12)
