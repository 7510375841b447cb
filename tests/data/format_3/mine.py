"""The receivers of the stored runs. Their counts are stored under a hash of this code, so never edit it."""

from torch import nn

import dse
from dse.nn import ADC, BEACHES, FLMMSE, Uplink


class Blend(nn.Module):
    def __init__(self):
        super().__init__()
        self.denoiser = BEACHES()

    def forward(self, estimate, error_variance):
        return 0.75 * self.denoiser(estimate, error_variance) + 0.25 * estimate


class BackedOff(nn.Module):
    def __init__(self, q):
        super().__init__()
        self.adc = ADC(q)

    def forward(self, samples, variance):
        return self.adc(samples, 1.25 * variance)


class Loaded(nn.Module):
    def __init__(self, k):
        super().__init__()
        self.equalizer = FLMMSE(k)

    def forward(self, estimate, noise_variance):
        return self.equalizer(estimate, 1.5 * noise_variance)


class Wrapper(nn.Module):
    def __init__(self, q, k, antennas):
        super().__init__()
        self.uplink = Uplink(q, k, antennas, estimator="ls")

    def forward(self, channel, symbols, snr_db, **noises):
        return self.uplink(channel, symbols, snr_db, **noises)


class Subclass(Uplink):
    def estimate(self, channel, noise_variance, pilot_noise):
        return 0.5 * (super().estimate(channel, noise_variance, pilot_noise) + channel)


def whole_chain(q, k, antennas, kind):
    if kind == "wrapper":
        return Wrapper(q, k, antennas)
    return Subclass(q, k, antennas)


parts = dse.Receiver(
    "parts", estimator=Blend, adc=BackedOff, equalizer=Loaded, power={"driver": lambda antennas: 1e-3 * antennas}
)
chain = dse.Receiver("chain", knobs={"kind": ["wrapper", "subclass"]}, uplink=whole_chain)
plain = dse.Receiver("plain", uplink=lambda q, k, antennas: Uplink(q, k, antennas, estimator="ls"))
