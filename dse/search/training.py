"""Learning the tuned receiver's numbers through the straight-through chain."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor, nn

from dse.measurement.reference import Reference
from dse.nn import ADC, QAM, PowerControl, TunedEqualizer, Uplink, optimal_step
from dse.nn.quantizers import gaussian_response
from dse.receivers.design import Design
from dse.scenario.tuning import Tuning
from dse.simulation.blocks import stack_blocks
from dse.simulation.receivers import Receivers
from dse.simulation.simulator import Simulator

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
            return nn.ParameterList(nn.Parameter(torch.tensor(math.log(value))) for value in values)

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


def train(
    reference: Reference, device: torch.device, steps: int, progress: Callable[[int], object] = lambda _: None
) -> Tuning:
    """Minimize the smooth BER near each design's threshold, one design and one fresh block for each step.

    `reference` must be on the training stream, whose blocks no result is measured on.
    """
    scenario, blocks = reference.scenario, reference.blocks
    qs, ks = ([min(bits, _MAX_BITS) for bits in axis] for axis in (scenario.space.q, scenario.space.k))
    candidates = sorted({Design(q, k, scenario.antennas) for q in qs for k in ks})
    losses = dict(zip(candidates, reference.guess(candidates), strict=True))
    # Widths that are far out of balance stand on no front.
    useful = [d for d in candidates if losses[d] < _TRAINED_LOSS_DB and -1 <= d.q - d.k <= 3] or candidates[-1:]
    numbers, qam = _Numbers(qs[-1], ks[-1]).to(device), QAM(blocks.qam.order).to(device)
    numbers.gain.requires_grad_(qam.order > 4)  # QPSK decisions do not depend on it
    optimizer = torch.optim.Adam(numbers.parameters(), _LEARNING_RATE)
    schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1.0, 0.1, steps)
    descent = Receivers(scenario, None, device).descent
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
        block = stack_blocks([blocks[number]], device)
        symbols = qam.from_levels(block.levels)
        snr_db = reference.snr_db[0] + min(losses[design], _TRAINED_LOSS_DB) / 2
        estimates: Tensor = uplink(block.channel, symbols, snr_db, noise=block.noise, pilot_noise=block.pilot_noise)
        optimizer.zero_grad()
        (qam.smooth_ber(estimates, symbols).mean() / scenario.target_ber).backward()
        optimizer.step()
        schedule.step()
        progress(1)
    return widen_clipping(numbers.tuning(), reference, device)


def widen_clipping(tuning: Tuning, reference: Reference, device: torch.device) -> Tuning:
    """Try wider steps for each k by the analytic BER, and keep the best.

    Straight-through gradients settle on too tight a step where a few rows are far from typical, as those
    of colliding UEs are: a single block seldom shows what clipping them costs.
    """
    scenario, widths = reference.scenario, range(2, len(tuning.clipping) + 1)
    designs = [Design(min(k + 1, len(tuning.loading)), k, scenario.antennas) for k in widths]
    snrs_db = [reference.snr_db[0] + min(loss, _TRAINED_LOSS_DB) / 2 for loss in reference.guess(designs)]
    probes = [(design, round(snr_db / scenario.snr_step_db)) for design, snr_db in zip(designs, snrs_db, strict=True)]
    rates = []
    for factor in _WIDER:
        trial = tuning.model_copy(update={"clipping": tuple(factor * value for value in tuning.clipping)})
        rates.append(Simulator(reference.blocks, device, trial).estimate(range(_WIDENING_BLOCKS), probes))
    best = [1.0, *(_WIDER[index] for index in np.argmin(rates, 0))]
    return tuning.model_copy(
        update={"clipping": tuple(round(a * b, 4) for a, b in zip(best, tuning.clipping, strict=True))}
    )
