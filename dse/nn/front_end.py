"""The front end: one ordered list of stages, which pilots and data both pass.

    [analog …] → ADC → [digital …] → [FFT → quantizer]

A flat link is that list without the FFT.
"""

from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import NamedTuple, Protocol, TypeVar

import torch
from torch import Tensor, nn

from dse.nn._arguments import Scalar, is_infinite, per_matrix
from dse.nn.combiners import Draw, sample_covariance
from dse.nn.impairments import NO_IMPAIRMENTS, ADCImpairments, behind_gain_control, noise_at_converters
from dse.nn.signals import Burst, Signal, Stage, Waveform

_Result = TypeVar("_Result")
Key = tuple[Hashable, ...]


class Memo(Protocol):
    """Returns what `compute` gives, and may know it from another design that has the same key."""

    def __call__(self, key: Key, compute: Callable[[], _Result], /) -> _Result: ...


def without_memo(key: Key, compute: Callable[[], _Result], /) -> _Result:
    return compute()


def is_combiner(stage: nn.Module) -> bool:
    return getattr(stage, "combines", False) is True


def is_linear(stage: nn.Module) -> bool:
    """Tell whether a stage is one matrix for all samples. A plain stage says so by its attribute `is_linear`."""
    return is_combiner(stage) or getattr(stage, "is_linear", False) is True


def ports_behind(stages: Sequence[nn.Module], antennas: int) -> int:
    """Return the number of outputs of a list of stages with so many inputs."""
    ports = [getattr(stage, "ports") for stage in stages if is_combiner(stage)]  # noqa: B009
    return ports[-1] if ports else antennas


class Hardware(NamedTuple):
    """The modules of a front end."""

    analog: Sequence[nn.Module]
    adc: nn.Module
    digital: Sequence[nn.Module]
    impairments: ADCImpairments
    covariance_samples: int


class Placed(NamedTuple):
    """An analog or a digital stage, in one frame."""

    module: nn.Module
    matrix: Tensor | None  # its own [..., ports, inputs], if it is linear
    from_antennas: Tensor | None  # the product of all matrices up to here, or None if there is none yet


class Passed(NamedTuple):
    """A burst behind some stages."""

    key: Key  # names the burst and those stages
    signal: Signal


class FrontEnd:
    """One design's front end in one frame. Making it sets the combiners, from the channel during the pilots."""

    def __init__(
        self,
        hardware: Hardware,
        waveform: Waveform,
        pilot_channel: Tensor,
        noise_variance: Scalar,
        draw: Draw,
        memo: Memo = without_memo,
    ) -> None:
        self.hardware = hardware
        self.waveform = waveform
        self._pilot_channel = pilot_channel
        self._noise_variance = noise_variance
        self._draw = draw
        self._memo = memo
        placed = self._place([*hardware.analog, *hardware.digital])
        self.analog = placed[: len(hardware.analog)]
        self.digital = placed[len(hardware.analog) :]
        self._from_antennas = placed[-1].from_antennas if placed else None

    def convert(self, channel: Tensor, signal: Tensor, noise_variance: Scalar, noise: Tensor) -> Tensor:
        """Return the data at the list's end: [..., ports, T], or with OFDM [..., S, ports, T]."""
        return self._pass(self.waveform.data(channel, signal, noise_variance, noise))

    def least_squares(self, channel: Tensor, noise_variance: Scalar, noise: Tensor, *, quantized: bool) -> Tensor:
        """Return the LS estimate on the last ports. Pilots that are not `quantized` take only the linear stages."""
        if not quantized:
            return self.linear_part(self.waveform.ideal_estimate(channel, noise_variance, noise))
        pilots = self.waveform.pilots(channel, noise_variance, noise)
        return pilots.despread(self._pass(pilots.burst))

    def linear_part(self, values: Tensor) -> Tensor:
        """Return a channel or an estimate behind the linear stages. Like the ADCs, the others count as a gain of 1."""
        return self._behind(self._from_antennas, values)

    def estimate_key(self, *, quantized: bool) -> Key:
        """Return all of this front end that an estimate depends on."""
        hardware = self.hardware
        if quantized:
            return (self.waveform.key, *hardware.analog, hardware.adc, *hardware.digital, *self.waveform.stage_keys)
        stages = [*hardware.analog, *hardware.digital]
        return (self.waveform.key, *(stage for stage in stages if is_linear(stage)))

    def _pass(self, burst: Burst) -> Tensor:
        """Return a burst's samples behind the last stage."""
        return self._through(self.waveform.behind_the_fft(burst), self._transformed(burst)).signal.samples

    def _transformed(self, burst: Burst) -> Passed:
        """Return a burst behind the FFT, or on a flat link behind the digital stages."""
        if burst.on_subcarriers is not None and self._commutes_with_the_fft():
            key = ("samples", burst.key, ("exact", *self.hardware.analog, *self.hardware.digital))
            return Passed(key, self._memo(key, partial(self._on_subcarriers, burst)))
        digital = [self._stage(burst, placed) for placed in self.digital]
        return self._through([*digital, *self._fft(burst)], self._converted(burst))

    def _converted(self, burst: Burst) -> Passed:
        """Return a burst behind the ADCs."""
        key = ("samples", burst.key, self.hardware.adc if self._merges_noise() else "antennas")
        on_antennas = Passed(key, self._memo(key, partial(self._on_antennas, burst)))
        analog = [self._stage(burst, placed) for placed in self.analog]
        adc = Stage(("adc", self.hardware.adc), partial(self._convert, burst))
        return self._through([*analog, adc], on_antennas)

    def _fft(self, burst: Burst) -> list[Stage]:
        return self.waveform.fft(burst, self._draw)

    def _through(self, stages: Sequence[Stage], start: Passed) -> Passed:
        """Designs share the results of their common first stages."""
        key, signal = start
        for stage in stages:
            key = (*key, stage.key)
            signal = self._memo(key, partial(stage.apply, signal))
        return Passed(key, signal)

    def _stage(self, burst: Burst, placed: Placed) -> Stage:
        if is_combiner(placed.module):
            return Stage(placed.module, partial(self._combine, burst, placed))
        return Stage(placed.module, partial(_call_plain, placed.module))

    # The stages' bodies

    def _on_antennas(self, burst: Burst) -> Signal:
        variance = self.waveform.variance(burst.channel, burst.noise_variance)
        white = self._thermal_noise(burst.noise_variance, variance)
        if self._merges_noise():
            white = noise_at_converters(self.hardware.adc, variance, white, self.hardware.impairments)
        return Signal(burst.in_time(white), burst.channel, variance)

    def _on_subcarriers(self, burst: Burst) -> Signal:
        assert burst.on_subcarriers is not None
        channel = self.linear_part(burst.channel)
        variance = self.waveform.variance(channel, burst.noise_variance)
        return Signal(self.linear_part(burst.on_subcarriers()), channel, variance)

    def _combine(self, burst: Burst, placed: Placed, signal: Signal) -> Signal:
        assert placed.matrix is not None
        channel = self._behind(placed.from_antennas, burst.channel)
        return Signal(placed.matrix @ signal.samples, channel, self.waveform.variance(channel, burst.noise_variance))

    def _convert(self, burst: Burst, signal: Signal) -> Signal:
        adc = self.hardware.adc
        impairments = self.hardware.impairments
        samples = signal.samples
        if impairments.adds_noise and not self._merges_noise():
            own_noise = noise_at_converters(adc, signal.variance, signal.variance.new_zeros(1, 1), impairments)
            samples = samples + own_noise.sqrt() * self._draw(f"converters, {burst.key}", samples.shape[-2:])
        return signal._replace(samples=behind_gain_control(adc, samples, signal.variance, impairments))

    def _merges_noise(self) -> bool:
        """Tell whether the converters' own noise meets the antennas' unchanged, so that one draw serves for both."""
        return self.hardware.impairments.adds_noise and not self.hardware.analog

    def _commutes_with_the_fft(self) -> bool:
        """Tell whether the way through time would change nothing that the combiners' matrices do not."""
        hardware = self.hardware
        is_ideal = is_infinite(getattr(hardware.adc, "bits", 0))
        only_combiners = all(is_combiner(stage) for stage in [*hardware.analog, *hardware.digital])
        return is_ideal and only_combiners and self.waveform.has_exact_fft

    def _thermal_noise(self, noise_variance: Scalar, variance: Tensor) -> Tensor:
        return per_matrix(self.waveform.per_realization(noise_variance), variance[..., None], "noise_variance")

    def _behind(self, matrix: Tensor | None, values: Tensor) -> Tensor:
        return values if matrix is None else self.waveform.combined(matrix, values)

    # Setting the linear stages' matrices

    def _place(self, stages: Sequence[nn.Module]) -> list[Placed]:
        placed: list[Placed] = []
        key: Key = ("linear part",)
        from_antennas = None
        for stage in stages:
            matrix = None
            if is_linear(stage):
                key = (*key, stage)
                matrix = self._memo(key, partial(self._matrix_of, stage, from_antennas))
                from_antennas = matrix if from_antennas is None else matrix @ from_antennas
            placed.append(Placed(stage, matrix, from_antennas))
        return placed

    def _matrix_of(self, stage: nn.Module, from_antennas: Tensor | None) -> Tensor:
        dtype = self._pilot_channel.dtype
        if not is_combiner(stage):
            channel = self._behind(from_antennas, self._pilot_channel)
            variance = self.waveform.variance(channel, self._noise_variance)
            identity = torch.diag_embed(torch.ones_like(variance)).to(dtype)
            return behind_gain_control(stage, identity, variance, NO_IMPAIRMENTS)
        covariance = self._covariance()
        if from_antennas is not None:
            earlier = from_antennas.to(covariance.dtype)
            covariance = earlier @ covariance @ earlier.mH
        if not getattr(stage, "wants_double", False):
            covariance = covariance.to(dtype)
        return stage(covariance, self.waveform.per_realization(self._noise_variance)).to(dtype)

    def _covariance(self) -> Tensor:
        """Return the sample covariance on the antennas, in complex128."""
        return self._memo(("covariance",), self._sample_covariance)

    def _sample_covariance(self) -> Tensor:
        signal = self.waveform.covariance(self._pilot_channel)
        noise_variance = per_matrix(self.waveform.per_realization(self._noise_variance), signal, "noise_variance")
        identity = torch.eye(signal.shape[-1], dtype=torch.float64, device=signal.device)
        covariance = signal + noise_variance * identity
        return sample_covariance(covariance, self.hardware.covariance_samples, self._draw)


def _call_plain(module: nn.Module, signal: Signal) -> Signal:
    """A plain stage is told the true variance, and the gain control behind it takes that as unchanged."""
    return signal._replace(samples=behind_gain_control(module, signal.samples, signal.variance, NO_IMPAIRMENTS))
