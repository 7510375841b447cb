"""How often the intervals hold for a receiver that fails in one realization of a thousand."""

import numpy as np
import torch
from torch import Tensor, nn

from benchmarks.common import Options, show
from dse import Receiver, Result, evaluate_designs, load_scenario
from dse.nn import FLMMSE

_SEEDS = 100
_CHANCE = 1e-3


class _Failing(nn.Module):
    """Turns all decisions around in the realizations that a far digit of the channel picks."""

    def __init__(self, k: int) -> None:
        super().__init__()
        self.equalizer = FLMMSE(k)

    def forward(self, estimate: Tensor, noise_variance: float) -> Tensor:
        fails = (100 * estimate[..., :1, :1].abs()).frac() < _CHANCE
        return torch.where(fails, -1, 1) * self.equalizer(estimate, noise_variance)


def _row(seed: int, least: int | None) -> Result:
    settings = {"antennas": 16, "users": 4, "estimator": "perfect", "precision_db": 0.3}
    scenario = load_scenario("nlos_qpsk", seed=seed, min_realizations=least, **settings)
    return evaluate_designs(scenario, [(5, 5, 16)], receiver=Receiver("failing", equalizer=_Failing))[0]


def run(options: Options) -> None:
    truth = _row(_SEEDS, 400_000)
    table = []
    for least in (512, 2000, 5000):
        rows = [_row(seed, least) for seed in range(_SEEDS)]
        covered = np.mean([abs(row.loss_db - truth.loss_db) <= row.loss_ci_db for row in rows])
        table.append([least, f"{least * _CHANCE:g}", f"{covered:.0%}"])
    print(f"The loss is {truth.loss_db:.3f} ± {truth.loss_ci_db:.3f} dB.")
    show(["min_realizations", "failures expected in them", "covered"], table)
