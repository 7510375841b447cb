"""What travels through the front end, and what a link's waveform must tell about it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from typing import NamedTuple

import torch
from torch import Tensor

from dse.nn._arguments import Scalar
from dse.nn.combiners import Draw


class Signal(NamedTuple):
    """What each stage maps."""

    samples: Tensor  # [..., ports, time]. Behind an FFT, [..., S, ports, T].
    channel: Tensor  # from the UEs to these ports: [..., ports, UEs], or with OFDM [..., S, ports, UEs]
    variance: Tensor  # [..., ports], which the gain control is set by


class Stage(NamedTuple):
    """One entry of the front end's list. Stages with equal keys give equal results."""

    key: Hashable
    apply: Callable[[Signal], Signal]


class Burst(NamedTuple):
    """The pilots or the data, as they reach the antennas."""

    key: Hashable
    channel: Tensor
    noise_variance: Scalar
    in_time: Callable[[Tensor], Tensor]  # the white noise's variance [..., B or 1, 1] -> samples [..., B, time]
    on_subcarriers: Callable[[], Tensor] | None = None  # what ideal converters and an exact FFT would make of those


class Pilots(NamedTuple):
    burst: Burst
    despread: Callable[[Tensor], Tensor]  # the front end's output -> the LS estimate


class Waveform(ABC):
    """All in which a flat link and OFDM differ. One serves one frame."""

    @property
    def key(self) -> Hashable:
        """What every estimate depends on, of the waveform's settings."""
        return ()

    @property
    def stage_keys(self) -> tuple[Hashable, ...]:
        """The keys of the stages that the waveform adds to the list."""
        return ()

    @property
    def has_exact_fft(self) -> bool:
        return True

    @abstractmethod
    def data(self, channel: Tensor, signal: Tensor, noise_variance: Scalar, noise: Tensor) -> Burst:
        """Return the data, for the noiseless `signal` H·s and unit noise."""

    @abstractmethod
    def pilots(self, channel: Tensor, noise_variance: Scalar, noise: Tensor) -> Pilots:
        """Return the pilots that pass the converters."""

    @abstractmethod
    def ideal_estimate(self, channel: Tensor, noise_variance: Scalar, noise: Tensor) -> Tensor:
        """Return the LS estimate on the antennas from pilots that bypass the converters."""

    @abstractmethod
    def true_estimate(self, channel: Tensor) -> Tensor:
        """Return what perfect knowledge gives in the estimate's place."""

    @abstractmethod
    def pilot_length(self, noise: Tensor) -> int:
        """Return the number of pilots behind one estimate, so that E0 is N0 over it."""

    @abstractmethod
    def in_time(self, channel: Tensor) -> Tensor:
        """Return a matrix G [..., ports, columns] for which G·Gᴴ is the covariance of the UEs' signal in time."""

    def covariance(self, channel: Tensor) -> Tensor:
        """Return the covariance [..., B′, B′] of the UEs' signal on the whole carrier, in complex128."""
        factor = self.in_time(channel).to(torch.complex128)
        return factor @ factor.mH

    @abstractmethod
    def per_realization(self, noise_variance: Scalar) -> Scalar:
        """Return N0 as a number, or with one value for each realization."""

    @abstractmethod
    def variance(self, channel: Tensor, noise_variance: Scalar) -> Tensor:
        """Return the variance [..., ports] of the samples in time."""

    @abstractmethod
    def combined(self, matrix: Tensor, values: Tensor) -> Tensor:
        """Return a realization's matrix times its channel, its estimate or its values on subcarriers."""

    def fft(self, burst: Burst, draw: Draw) -> list[Stage]:
        """Return the stages from samples in time to values on subcarriers."""
        return []

    def behind_the_fft(self, burst: Burst) -> list[Stage]:
        """Return the stages from those values to the equalizer's input."""
        return []

    def in_groups(self, values: Tensor) -> Tensor:
        """Return the front end's output with one matrix of samples for each estimate."""
        return values
