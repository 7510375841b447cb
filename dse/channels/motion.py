"""Moving UEs: what a channel was when the pilots were sent, one lag before the data."""

import math

import torch
from torch import Tensor

from dse.channels.delays import phasors
from dse.channels.waves import LIGHT_M_PER_S, Paths
from dse.scenario import Scenario
from dse.scenario.channel import ChannelSettings

_KMH_PER_M_PER_S = 3.6


def largest_doppler_hz(settings: ChannelSettings) -> float:
    """Return the shift of a path that a UE moves straight along."""
    return settings.speed_kmh / _KMH_PER_M_PER_S * 1e9 * settings.carrier_ghz / LIGHT_M_PER_S


class Motion:
    """The motion of the UEs of `count` realizations, which are the count·users rows of all tensors here.

    Each realization has one lag, uniform up to the pilots' interval. Whatever the channel, its mean correlation over
    a lag is J0(2π·f_d·lag). The host draws all random numbers.
    """

    def __init__(self, scenario: Scenario, count: int, users: int, generator: torch.Generator) -> None:
        assert scenario.pilot_interval_s
        self._generator = generator
        self.lags_s = scenario.pilot_interval_s * self._uniform(count)
        # How far each UE gets in its lag: [rows, 1].
        self._wavelengths = largest_doppler_hz(scenario.channel) * self.lags_s.repeat_interleave(users)[:, None]

    def doppler_turns(self, paths: Paths) -> Tensor:
        """Return by how much each path [rows, 1 + scattered] turns in the lag, as its UE moves in a random direction.

        As in Clarke's model only a path's azimuth at the UE counts. Its elevation could only make it turn less.
        """
        to_the_array = torch.atan2(-paths.user[:, 1:2], -paths.user[:, :1])
        azimuths = torch.cat([to_the_array, paths.azimuths[1]], 1)
        headings = 2 * math.pi * self._uniform(len(azimuths), 1)
        return self._turns(azimuths - headings).to(paths.turns.dtype)

    def earlier_gains(self, gains: Tensor) -> Tensor:
        """Return the gains [rows, path, antenna] a lag before, for paths that get uniform random angles."""
        angles = 2 * math.pi * self._uniform(*gains.shape[:2])
        return gains * phasors(-self._turns(angles))[..., None].to(gains)

    def earlier_fading(self, taps: Tensor) -> Tensor:
        """Return what independent CN(0, 1) values [rows, tap, antenna] were a lag before."""
        correlation = torch.special.bessel_j0(2 * math.pi * self._wavelengths)[..., None]
        fresh_share = (1 - correlation.square()).relu()
        fresh = torch.randn(taps.shape, dtype=taps.dtype, device="cpu", generator=self._generator)
        return correlation.float() * taps + fresh_share.sqrt().float() * fresh

    def _turns(self, angles_to_heading: Tensor) -> Tensor:
        """Whole turns are left out, since they would take the digits of single precision."""
        return (self._wavelengths * angles_to_heading.cos()).frac()

    def _uniform(self, *shape: int) -> Tensor:
        return torch.rand(shape, dtype=torch.float64, device="cpu", generator=self._generator)
