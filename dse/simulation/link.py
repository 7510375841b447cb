"""`Link`: what the executor and the accelerators know of one load."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple, cast

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from dse.environment.batch import Batch, Pilots
from dse.errors import InputError
from dse.nn import ADC, FLMMSE, ADCImpairments, PooledEqualizer, Uplink, least_squares
from dse.nn._arguments import Scalar
from dse.nn.array import centre_window
from dse.receivers.chain import PERFECT, Chain
from dse.receivers.precision import has_strong_interferers, needs_double
from dse.receivers.uplinks import uplink_of
from dse.receivers.user_modules import is_detector
from dse.scenario import Scenario
from dse.simulation.metrics import Metric
from dse.simulation.rounding import BuiltinEqualizer, Rounding, rounding_of

NOT_FINITE = -(2**32)  # in place of a count where the symbol estimates are NaN or infinite. It outweighs all others.
_HOST_DTYPES = {torch.float32: np.float32, torch.float64: np.float64, torch.int64: np.int64}


class Case(NamedTuple):
    chain: Chain
    noise_variance: float


class EstimateKey(NamedTuple):
    """All that a channel estimate depends on, beside the SNR."""

    antennas: int
    estimator: str
    pilot_adc: str  # empty if the pilots are not quantized
    fft: str = ""  # likewise
    group: int = 0
    fft_word: int = 0  # zero also if the pilots are not quantized


def has_plain_front_end(chain: Chain, modules: Mapping[str, nn.Module]) -> bool:
    """Tell whether a chain of parts has the built-in ADC, and no analog or digital stage."""
    return isinstance(modules[chain.adc], ADC) and not chain.stages


def works_across_subcarriers(module: nn.Module | None) -> bool:
    return bool(getattr(module, "across_subcarriers", False))


@dataclass(frozen=True)
class Link:
    """What all cases of a load have in common."""

    scenario: Scenario
    users: int  # that are served
    metric: Metric
    modules: Mapping[str, nn.Module]  # by the chains' keys
    device: torch.device

    @property
    def antennas(self) -> int:
        return self.scenario.antennas

    @cached_property
    def heard(self) -> int:
        return self.scenario.heard(self.users)

    @cached_property
    def pilot_symbols(self) -> int:
        return self.scenario.pilot_symbols or self.heard

    @cached_property
    def impairments(self) -> ADCImpairments:
        return ADCImpairments.of(self.scenario.impairments)

    def window(self, antennas: int) -> slice:
        return centre_window(antennas, self.antennas)

    def numbers(self, values: ArrayLike, dtype: torch.dtype = torch.float32) -> Tensor:
        """Return the host's numbers on the device, without waiting for it."""
        return torch.from_numpy(np.array(values, _HOST_DTYPES[dtype])).to(self.device, non_blocking=True)

    def uplink(self, chain: Chain, noise_variance: float) -> Uplink:
        """Return a chain of parts as the module that it stands for, in the precision that this N0 needs."""
        detects = is_detector(self.modules[chain.equalizer])
        uplink = uplink_of(chain, self.modules, self.scenario, detects=detects)
        if self.needs_double(noise_variance) and (not detects or has_strong_interferers(self.scenario)):
            uplink.solves_in_double = True
        return uplink

    def builtin_adc(self, key: str) -> ADC | None:
        module = self.modules[key]
        return module if isinstance(module, ADC) else None

    @cached_property
    def unit_step(self) -> Callable[[str], float]:
        """Gives a built-in ADC's step at unit variance, as the gain control sets it."""
        setting = self.impairments.setting(torch.ones((), dtype=torch.float32, device="cpu"))
        modules = self.modules
        return cache(lambda key: float(cast(ADC, modules[key]).step(setting)))

    @cached_property
    def rounding(self) -> Callable[[str], Rounding | None]:
        """Gives a built-in equalizer's rule, and None for a user's module."""
        modules = self.modules
        users = self.users

        def rule(key: str) -> Rounding | None:
            module = modules[key]
            if isinstance(module, PooledEqualizer) and module.users != users:
                raise InputError(
                    f"a PooledEqualizer shares its bits among {module.users} UEs, but {users} are served. "
                    "Give it the parameter `users` of the receiver's equalizer function."
                )
            return rounding_of(module) if isinstance(module, BuiltinEqualizer) else None

        return cache(rule)

    def regularization(self, key: str, noise_variance: float) -> float:
        """Return the ρ of a built-in equalizer's L-MMSE matrix."""
        module = cast(BuiltinEqualizer, self.modules[key])
        if isinstance(module, FLMMSE):
            return noise_variance
        return float(module.regularization(noise_variance, self.heard))

    def needs_double(self, noise_variance: float) -> bool:
        """Tell whether ĤᴴĤ + N0·I may be too ill-conditioned to invert in float32."""
        return needs_double(self.scenario, self.users, noise_variance)

    def estimate_key(self, chain: Chain) -> EstimateKey:
        """Return the key for a chain whose pilots pass no analog or digital stage."""
        if self.scenario.pilots == "quantized" and chain.estimator != PERFECT and self._quantizes(chain):
            return EstimateKey(chain.antennas, chain.estimator, chain.adc, chain.fft, chain.group, chain.fft_word)
        return EstimateKey(chain.antennas, chain.estimator, "", "", chain.group)

    def _quantizes(self, chain: Chain) -> bool:
        widths = [getattr(self.modules[key], "bits", None) for key in (chain.adc, chain.last_quantizer)]
        return bool(chain.fft_word) or any(bits != math.inf for bits in widths)

    def least_squares(self, pilots: Pilots, key: EstimateKey, noise_variance: Scalar) -> Tensor:
        """Return [R, B′, U] for a number, and [SNR, R, B′, U] for variances [SNR, 1]."""
        window = self.window(key.antennas)
        channel = pilots.pilot_channel[:, window]
        if isinstance(noise_variance, Tensor):
            channel = channel.expand(len(noise_variance), -1, -1, -1)
        if not key.pilot_adc:  # then the spare pilots' noise plays no part
            variance = noise_variance * (self.heard / self.pilot_symbols)
            return least_squares(channel, variance, pilots.pilot_noise[:, window])
        assert isinstance(pilots, Batch)
        noise = pilots.pilot_noise if self.pilot_symbols == self.heard else pilots.frame.pilot_noise[:, 0]
        return least_squares(channel, noise_variance, noise[:, window], self.modules[key.pilot_adc], self.impairments)

    def refined(self, estimator: nn.Module, noisy: Tensor, error_variance: float) -> Tensor:
        """Return what any estimator module makes of the least-squares estimate [R, B′, U]."""
        return estimator(noisy, error_variance)

    def watched_matrix(self, pilots: Pilots, equalizer: nn.Module, estimate: Tensor, noise_variance: float) -> Tensor:
        """Return the rows [R, S, B′] of any equalizer module."""
        precise = estimate.to(torch.complex128) if self.needs_double(noise_variance) else estimate
        return pilots.watched_rows(equalizer(precise, noise_variance)).to(estimate.dtype)
