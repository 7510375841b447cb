"""The same link in Sionna, with the steps that it lacks in plain Torch."""

import math

import torch
from sionna.phy.channel import AWGN
from sionna.phy.mapping import BinarySource, Demapper, Mapper
from sionna.phy.mimo import lmmse_matrix
from torch import Tensor

from dse import Design
from dse.nn import ADC, BEACHES, AntennaSelection, least_squares, midrise, strongest_variance


class SionnaLink:
    def __init__(self, bits_per_symbol: int, vectors: int, device: str) -> None:
        self._bits_per_symbol, self._vectors = bits_per_symbol, vectors
        self._source, self._awgn = BinarySource(device=device), AWGN(device=device)
        self._mapper = Mapper("qam", bits_per_symbol, device=device)
        self._demapper = Demapper("maxlog", "qam", bits_per_symbol, hard_out=True, device=device)

    @torch.no_grad()
    def ber(self, design: Design, channel: Tensor, pilot_noise: Tensor, snr_db: float) -> float:
        """Simulate normalized channels [R, B, U], with one `lmmse_matrix` for each one's vectors."""
        select, (count, _, users) = AntennaSelection(design.antennas), channel.shape
        channel, variance = select(channel), users * 10 ** (-snr_db / 10)
        bits = self._source([count, users, self._vectors * self._bits_per_symbol])
        samples = ADC(design.q)(
            self._awgn(channel @ self._mapper(bits), variance), strongest_variance(channel, variance)
        )
        estimate = BEACHES()(least_squares(channel, variance, select(pilot_noise)), variance / users)
        matrix = lmmse_matrix(estimate / math.sqrt(variance))  # whitened, for the cheap U × U form
        peak = torch.maximum(matrix.real.abs(), matrix.imag.abs()).amax(-1, keepdim=True).clamp(min=1e-30)
        matrix = midrise(matrix, peak * 2.0 ** (1 - design.k), design.k)
        estimates = ((matrix @ samples) / (matrix * estimate.mT).sum(-1, keepdim=True)).nan_to_num(0, 0, 0)
        return float((self._demapper(estimates, torch.ones((), device=channel.device)) != bits).float().mean())
