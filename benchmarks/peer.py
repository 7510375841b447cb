"""The same link in Sionna, with the steps that it lacks in plain Torch."""

import math

import torch
from sionna.phy.channel import AWGN
from sionna.phy.mapping import BinarySource, Demapper, Mapper
from sionna.phy.mimo import lmmse_matrix
from sionna.phy.ofdm import OFDMDemodulator, OFDMModulator
from torch import Tensor
from torch.nn.functional import pad

from dse import Design, Scenario
from dse.nn import ADC, BEACHES, AntennaSelection, least_squares, midrise, ofdm, strongest_variance


def _equalized(samples: Tensor, estimate: Tensor, variance: float, bits: float) -> Tensor:
    matrix = lmmse_matrix(estimate / math.sqrt(variance))  # whitened, for the cheap U × U form
    peak = torch.maximum(matrix.real.abs(), matrix.imag.abs()).amax(-1, keepdim=True).clamp(min=1e-30)
    matrix = midrise(matrix, peak * 2.0 ** (1 - bits), bits)
    return ((matrix @ samples) / (matrix * estimate.mT).sum(-1, keepdim=True)).nan_to_num(0, 0, 0)


class SionnaLink:
    def __init__(self, bits_per_symbol: int, vectors: int, device: str) -> None:
        self._bits_per_symbol = bits_per_symbol
        self._vectors = vectors
        self._source = BinarySource(device=device)
        self._awgn = AWGN(device=device)
        self._mapper = Mapper("qam", bits_per_symbol, device=device)
        self._demapper = Demapper("maxlog", "qam", bits_per_symbol, hard_out=True, device=device)

    @torch.no_grad()
    def ber(self, design: Design, channel: Tensor, pilot_noise: Tensor, snr_db: float) -> float:
        """Simulate normalized channels [R, B, U], with one `lmmse_matrix` for each one's vectors."""
        select = AntennaSelection(design.antennas)
        count, _, users = channel.shape
        channel = select(channel)
        variance = users * 10 ** (-snr_db / 10)
        bits = self._source([count, users, self._vectors * self._bits_per_symbol])
        samples = ADC(design.q)(
            self._awgn(channel @ self._mapper(bits), variance), strongest_variance(channel, variance)
        )
        estimate = BEACHES()(least_squares(channel, variance, select(pilot_noise)), variance / users)
        estimates = _equalized(samples, estimate, variance, design.k)
        return float((self._demapper(estimates, torch.ones((), device=channel.device)) != bits).float().mean())


class SionnaOFDMLink:
    """With quantized pilots. Its `LMMSEEqualizer` would solve for every resource element, so it is left out."""

    def __init__(self, scenario: Scenario, symbols: int) -> None:
        assert scenario.ofdm
        assert scenario.pilot_symbols
        self._size = scenario.ofdm.fft_size
        self._pilots = scenario.pilot_symbols
        self._symbols = symbols
        self._bits_per_symbol = scenario.bits_per_symbol
        self._source = BinarySource(device="cpu")
        self._mapper = Mapper("qam", scenario.bits_per_symbol, device="cpu")
        self._awgn = AWGN(device="cpu")
        self._modulator, self._demodulator = OFDMModulator(device="cpu"), OFDMDemodulator(self._size, 0, device="cpu")

    @torch.no_grad()
    def estimates(self, design: Design, channel: Tensor, snr_db: float) -> tuple[Tensor, Tensor]:
        """Return the estimates and the sent symbols [R, group, U, G·T], for normalized channels [R, S, B, U]."""
        channel = AntennaSelection(design.antennas)(channel)
        group = int(design.knobs["group"])
        count, used, _, users = channel.shape
        guard = (self._size - channel.shape[1]) // 2
        variance = users * 10 ** (-snr_db / 10)
        pilots = ofdm.dft_pilots(channel, group, self._pilots)
        symbols = self._mapper(self._source([count, used, users, self._symbols * self._bits_per_symbol]))
        turns = ofdm.quarter_turns(torch.randn(count, used, 1, self._pilots, dtype=channel.dtype))
        sent = torch.cat([turns * pilots.repeat(used // group, 1, 1), symbols], -1)
        samples = self._awgn(self._modulator(pad((channel @ sent).movedim(1, -1), (guard, guard))), variance)
        samples = ADC(design.q)(samples, strongest_variance(ofdm.as_one_matrix(channel, self._size), variance))
        bins = self._demodulator(samples)[..., guard:-guard]
        quantizer = ADC(float(design.knobs["fft_bits"]))
        bins = quantizer(bins.flatten(2), strongest_variance(ofdm.as_one_matrix(channel, used), variance)).view_as(bins)
        heard, data = bins.movedim(-1, 1).split([self._pilots, self._symbols], -1)
        estimate = BEACHES()(ofdm.despread(heard, ofdm.despreading(pilots, turns)), variance / (group * self._pilots))
        return _equalized(ofdm.in_groups(data, group), estimate, variance, design.k), ofdm.in_groups(symbols, group)
