"""The equalizer's row: its codes on a built-in channel, and the energy that the paper's formula gives it."""

from typing import NamedTuple

import torch
from torch import Tensor

from benchmarks.gates.simulation import Stimulus, Words
from dse.channels import draw_channels
from dse.nn import ADC, BEACHES, FLMMSE, QAM, EqualizerPower, PowerControl, least_squares, strongest_variance
from dse.nn.array import centre_window
from dse.nn.uplink import noise_variance_at

ANTENNAS = 16  # of the row's 256 entries, the middle ones are mapped
_USERS = 16
_SNR_DB = 2.0  # about where this link reaches its target
_CYCLES = 21


class FlatLink(NamedTuple):
    """One drop for each stretch, in double precision."""

    samples: Tensor  # [stretches, B, cycles]
    variance: Tensor  # [stretches], which the gain control is set to
    estimate: Tensor  # [stretches, B, U]
    noise_variance: float


def draw_link(stretches: int, generator: torch.Generator) -> FlatLink:
    raw = draw_channels("nlos_qpsk", stretches, _USERS, generator=generator)
    channel = PowerControl()(raw.to(torch.complex128))
    noise_variance = float(noise_variance_at(_SNR_DB, _USERS))
    symbols = QAM(4).random((stretches, _USERS, _CYCLES), generator=generator).to(channel.dtype)
    signal = channel @ symbols
    noise = torch.randn(signal.shape, dtype=channel.dtype, generator=generator)
    pilot_noise = torch.randn(channel.shape, dtype=channel.dtype, generator=generator)
    return FlatLink(
        samples=signal + noise_variance**0.5 * noise,
        variance=strongest_variance(channel, noise_variance),
        estimate=BEACHES()(least_squares(channel, noise_variance, pilot_noise), noise_variance / _USERS),
        noise_variance=noise_variance,
    )


def stimulus(link: FlatLink, q: int, k: int) -> Stimulus:
    """Return the first UE's weights, which stay for a stretch, the samples, and the modules' output in integers."""
    window = centre_window(ANTENNAS, link.samples.shape[-2])
    adc = ADC(q)
    equalizer = FLMMSE(k)
    samples = adc.codes(link.samples[:, window], link.variance)
    weights = equalizer.codes(link.estimate, link.noise_variance)

    row = equalizer(link.estimate, link.noise_variance)[:, :1, window]
    output = row @ adc(link.samples[:, window], link.variance)
    in_units = output / (weights.scale[:, :1] * samples.scale[:, :1])
    return Stimulus(
        inputs={
            "samples": _unsigned(samples.codes.transpose(1, 2), q),
            "weights": _unsigned(weights.codes[:, :1, window].expand(-1, _CYCLES, -1, -1), k),
        },
        outputs={"result": torch.view_as_real(in_units).round().long().numpy()},
    )


def _unsigned(codes: Tensor, bits: int) -> Words:
    """Number odd codes [stretches, cycles, antennas, 2] from zero, as one burst in each stretch."""
    words = (codes.long() + 2**bits - 1) // 2
    return words.flatten(-2).unsqueeze(1).numpy()


def formula_energy(q: int, k: int) -> float:
    """Return the joules for one sample on each of the row's antennas."""
    power = EqualizerPower()
    return float(power(q, k, ANTENNAS, 1)) / power.sampling_rate_hz
