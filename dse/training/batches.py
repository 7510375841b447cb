"""Random situations to learn from: a load, a window of antennas, a modulation, an SNR and a design."""

import math
import random
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from dse.nn import AntennaSelection
from dse.nn.estimators import PilotMode
from dse.training.drops import Drops


class _Modulation(NamedTuple):
    order: int
    share: float  # of the batches
    sinr_db: float  # at which its BER is 1%


_MODULATIONS = (
    _Modulation(4, 0.5, 7.3),
    _Modulation(16, 0.38, 13.9),
    _Modulation(64, 0.08, 19.7),
    _Modulation(256, 0.04, 25.4),
)
_ODD_WINDOWS = 0.2  # the share of batches with any number of antennas, and not one of the scenario's
_QUANTIZED_PILOTS = 0.4  # the share of batches with those


@dataclass(frozen=True)
class TrainingBatch:
    """Channels with all their randomness, so that two estimators can be compared on the same samples."""

    channel: Tensor  # [R, B′, U], of a normalized channel
    pilot_noise: Tensor  # [R, B′, U]
    snr_db: Tensor  # [R]
    bits: int  # q, and k too
    pilots: PilotMode
    order: int
    seed: int  # of the data, which only the whole chain needs


def draw_batch(
    drops: Drops, size: int, spread_db: float, generator: torch.Generator, device: torch.device | str
) -> TrainingBatch:
    """Return about `size` UEs, at SNRs within ±`spread_db` of where their BER is roughly 1%."""
    choice = random.Random(int(torch.randint(2**62, (), generator=generator)))
    scenario = drops.scenario
    users = choice.choice(drops.loads)
    antennas = choice.choice(scenario.active_antennas)
    if choice.random() < _ODD_WINDOWS:
        antennas = choice.randint(min(2 * users, scenario.antennas), scenario.antennas)
    (modulation,) = choice.choices(_MODULATIONS, [one.share for one in _MODULATIONS])
    centre_db = _working_snr_db(antennas, users, modulation.sinr_db, richness=choice.uniform(0.05, 0.55))
    # Each bit lowers the ADC's distortion by about 5.5 dB. With the fewest bits here it is near the noise.
    bits = max(1, round((centre_db + 2) / 5.5) + choice.choice((1, 1, 2, 3)))
    count = max(1, size // users)
    channel = AntennaSelection(antennas)(drops.draw(count, users, generator))
    offsets = 2 * torch.rand(count, dtype=torch.float32, generator=generator) - 1
    pilot_noise = torch.randn(channel.shape, dtype=torch.complex64, generator=generator)
    return TrainingBatch(
        channel=channel.to(device),
        pilot_noise=pilot_noise.to(device),
        snr_db=(centre_db + spread_db * offsets).to(device),
        bits=bits,
        pilots="quantized" if choice.random() < _QUANTIZED_PILOTS else "ideal",
        order=modulation.order,
        seed=choice.getrandbits(62),
    )


def _working_snr_db(antennas: int, users: int, sinr_db: float, richness: float) -> float:
    """Return the SNR at which zero forcing reaches an SINR, with an allowance for estimation and quantization.

    Below 0 dB, estimation costs a further `richness` dB for each dB: about 0.1 with one path, 0.5 with many.
    """
    perfect_db = sinr_db + 10 * math.log10(users / max(1, antennas - users + 1))
    return perfect_db + 3 + richness * max(0.0, -perfect_db)
