"""Learning the tuned receiver's numbers through the straight-through chain."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import nn

from dse.measurement.evaluator import Evaluator
from dse.measurement.experiment import Experiment
from dse.nn import ADC, PowerControl, TunedEqualizer, Uplink, optimal_step
from dse.nn.quantizers import gaussian_response
from dse.nn.tuned import coordinate_descent
from dse.receivers.builtin import tuned_receiver
from dse.receivers.design import Design
from dse.scenario.tuning import Tuning, TuningFile
from dse.search.smooth_chain import TrainingSamples
from dse.simulation.blocks import Stream
from dse.simulation.kernels.descent import fast_descent

SWEEPS = 3
_LEARNING_RATE = 0.04
_TRAINED_LOSS_DB = 6.0  # designs that lose more with the paper's receiver are left out
_MAX_BITS = 8
_WIDER, _WIDENING_BLOCKS = (1.0, 1.2, 1.45, 1.75), 16


class _Numbers(nn.Module):
    """Logarithms of the numbers, one parameter each, so that Adam moves only those that a design uses."""

    def __init__(self, widest_q: int, widest_k: int) -> None:
        super().__init__()

        def table(values: list[float]) -> nn.ParameterList:
            return nn.ParameterList(
                nn.Parameter(torch.tensor(math.log(value), dtype=torch.float32)) for value in values
            )

        steps = {q: torch.tensor(optimal_step(q), dtype=torch.float64) for q in range(1, widest_q + 1)}
        gains = [float(gaussian_response(step, q)[0]) for q, step in steps.items()]
        self.loading, self.clipping = table([1.0] * widest_q), table([1.0] * widest_k)
        self.distortion = table([1 / gain - 1 for gain in gains])  # the MSE-optimal quantizer's, at its input
        self.gain = table([1 / gain for gain in gains])
        # One bit keeps only the sign, so its step is a mere gain.
        self.loading[0].requires_grad_(False)
        self.clipping[0].requires_grad_(False)

    def tuning(self) -> Tuning:
        def values(table: nn.ParameterList) -> tuple[float, ...]:
            return tuple(float(f"{value.exp().item():.4g}") for value in table)

        return Tuning(
            loading=values(self.loading),
            distortion=values(self.distortion),
            gain=values(self.gain),
            clipping=values(self.clipping),
            sweeps=SWEEPS,
        )


@torch.enable_grad()
def train(
    experiment: Experiment, users: int, steps: int, progress: Callable[[float], object] = lambda _: None
) -> Tuning:
    """Minimize the smooth metric near each design's threshold, one design and one fresh block for each step."""
    evaluator, samples = experiment.evaluator(users, stream=Stream.TRAIN), TrainingSamples(experiment, users)
    scenario, device = experiment.scenario, experiment.placement.device
    qs, ks = ([min(bits, _MAX_BITS) for bits in axis] for axis in (scenario.space.q, scenario.space.k))
    candidates = sorted({Design(q, k, scenario.antennas) for q in qs for k in ks})
    losses = dict(zip(candidates, evaluator.guess(candidates), strict=True))
    # Widths that are far out of balance stand on no front.
    useful = [d for d in candidates if losses[d] < _TRAINED_LOSS_DB and -1 <= d.q - d.k <= 3] or candidates[-1:]
    numbers = _Numbers(qs[-1], ks[-1]).to(device)
    numbers.gain.requires_grad_(scenario.qam_order > 4 and not scenario.target_rate)  # else it changes nothing
    optimizer = torch.optim.Adam(numbers.parameters(), _LEARNING_RATE)
    schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1.0, 0.1, steps)
    descent = fast_descent if experiment.placement.backend == "kernels" else coordinate_descent
    for number in range(steps):
        design = useful[number % len(useful)]
        q, k = int(design.q) - 1, int(design.k) - 1
        equalizer = TunedEqualizer(
            design.k,
            clipping=numbers.clipping[k].exp(),
            distortion=numbers.distortion[q].exp(),
            gain=numbers.gain[q].exp(),
            sweeps=SWEEPS,
            descent=descent,
        )
        uplink = Uplink(
            adc=ADC(design.q, loading=numbers.loading[q].exp()),
            equalizer=equalizer,
            estimator=scenario.estimator,
            pilots=scenario.pilots,
            power_control=PowerControl(scenario.power_control_ratio),
        )
        samples.take(range(number, number + 1))
        snr_db = evaluator.ideal.snr_db + min(losses[design], _TRAINED_LOSS_DB) / 2
        optimizer.zero_grad()
        (samples.lost_share(uplink, snr_db) / samples.metric.target).backward()
        optimizer.step()
        schedule.step()
        progress(1 / steps)
    return widen_clipping(numbers.tuning(), experiment, evaluator)


def widen_clipping(tuning: Tuning, experiment: Experiment, evaluator: Evaluator) -> Tuning:
    """Try wider steps for each k by the analytic estimate, and keep the best.

    Straight-through gradients settle on too tight a step where a few rows are far from typical, as those
    of colliding UEs are: a single block seldom shows what clipping them costs.
    """
    scenario, widths = evaluator.scenario, range(2, len(tuning.clipping) + 1)
    designs = [Design(min(k + 1, len(tuning.loading)), k, scenario.antennas) for k in widths]
    snrs_db = [evaluator.ideal.snr_db + min(loss, _TRAINED_LOSS_DB) / 2 for loss in evaluator.guess(designs)]
    nodes, rates = [round(snr_db / scenario.snr_step_db) for snr_db in snrs_db], []
    for factor in _WIDER if designs else ():
        trial = tuning.model_copy(update={"clipping": tuple(factor * value for value in tuning.clipping)})
        receiver = tuned_receiver(TuningFile(format_version=1, modulation=scenario.modulation, users={1: trial}))
        chains = [experiment.assembly.chain_of(receiver, design, evaluator.users) for design in designs]
        rates.append(evaluator.tallies.expected(list(zip(chains, nodes, strict=True)), _WIDENING_BLOCKS))
    best = [1.0, *(_WIDER[index] for index in (np.argmin(rates, 0) if designs else ()))]
    return tuning.model_copy(
        update={"clipping": tuple(round(a * b, 4) for a, b in zip(best, tuning.clipping, strict=True))}
    )
