"""OFDM's groups of subcarriers as the realizations of a flat link, so that a flat accelerator makes their matrices."""

from dataclasses import dataclass
from functools import cached_property, partial

import torch
from torch import Tensor, nn

from dse.environment.batch import Pilots
from dse.nn import ofdm
from dse.nn._arguments import Scalar
from dse.receivers.chain import PERFECT, Chain
from dse.simulation.demodulator import Demodulator
from dse.simulation.link import EstimateKey, Link, works_across_subcarriers


@dataclass(frozen=True)
class GroupLink(Link):
    """The flat link that one size of group is. Its cases have one SNR."""

    group: int
    noise_variance: float

    @cached_property
    def pilot_symbols(self) -> int:
        return self.group * (self.scenario.pilot_symbols or self.heard)

    def refined(self, estimator: nn.Module, noisy: Tensor, error_variance: float) -> Tensor:
        if not works_across_subcarriers(estimator):
            return estimator(noisy, error_variance)
        assert self.scenario.ofdm
        groups = self.scenario.ofdm.subcarriers // self.group
        return estimator(noisy.unflatten(0, (-1, groups)), error_variance).flatten(0, 1)

    def _everyone_served(self, channel: Tensor) -> Tensor:
        """Return the watched UEs [R·S/G, served UE] of the groups' channels."""
        return torch.arange(self.users, device=channel.device).repeat(len(channel), 1)


@dataclass(frozen=True)
class _AntennaPilots(Pilots):
    """Its `pilot_channel` and `pilot_noise` are what least squares makes of pilots that bypass the ADCs."""

    demodulator: Demodulator


@dataclass(frozen=True)
class AntennaLink(GroupLink):
    """For chains whose FFTs work on the antennas, behind built-in ADCs. All B′ are windows on one array."""

    def pilots(self, demodulator: Demodulator, chain: Chain) -> Pilots:
        """Return the groups for the chains that have this one's kind of pilots."""
        batch = demodulator.batch
        group = self.group
        mean = demodulator.once(("mean", group), lambda: ofdm.group_means(batch.frame.pilot_channel, group))
        mean = mean.flatten(0, 1)
        noiseless = mean
        noise = mean  # a placeholder, where no pilots bypass the ADCs
        if chain.estimator != PERFECT and not self.estimate_key(chain).pilot_adc:
            noiseless, noise = demodulator.once(("bypassing", group), partial(demodulator.bypassing_pilots, group))
        watched = self._everyone_served(mean)
        no_peaks = batch.peaks[:0]
        return _AntennaPilots(mean, noiseless, noise, watched, no_peaks, demodulator, has_own_pilot_channel=True)

    def least_squares(self, pilots: Pilots, key: EstimateKey, noise_variance: Scalar) -> Tensor:
        if not key.pilot_adc:
            return super().least_squares(pilots, key, noise_variance)
        assert isinstance(pilots, _AntennaPilots)
        return _for_each_snr(pilots.demodulator.least_squares(key, self.noise_variance), noise_variance)


@dataclass(frozen=True)
class PortLink(GroupLink):
    """For chains with one front end of any kind. Its last ports are the antennas, and it gives the LS estimate."""

    ports: int

    @property
    def antennas(self) -> int:
        return self.ports

    def on_ports(self, chain: Chain) -> Chain:
        """Return what follows the FFT, as a chain of this link."""
        return chain._replace(antennas=self.ports, analog=(), adc=chain.fft, digital=())

    def pilots(self, least_squares: Tensor) -> Pilots:
        """Return the groups for an estimate [R, S/G, ports, U]. It has its noise already, so they add none."""
        estimate = least_squares.flatten(0, 1).contiguous()
        watched = self._everyone_served(estimate)
        no_peaks = torch.empty(0, device="cpu")
        return Pilots(estimate, estimate, torch.zeros_like(estimate), watched, no_peaks)

    def estimate_key(self, chain: Chain) -> EstimateKey:
        return EstimateKey(self.ports, chain.estimator, pilot_adc="", group=self.group)

    def least_squares(self, pilots: Pilots, key: EstimateKey, noise_variance: Scalar) -> Tensor:
        return _for_each_snr(pilots.pilot_channel, noise_variance)


def _for_each_snr(estimate: Tensor, noise_variance: Scalar) -> Tensor:
    """Variances [SNR, 1] ask for an axis of SNRs, of which these links have one."""
    return estimate[None] if isinstance(noise_variance, Tensor) else estimate
