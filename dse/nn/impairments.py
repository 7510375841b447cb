"""What real converters do wrong, and the gain control through which any converter is called."""

import dataclasses
import math
from typing import Any

from torch import Tensor, nn

from dse.nn._arguments import is_infinite


@dataclasses.dataclass(frozen=True, kw_only=True)
class ADCImpairments:
    """The flaws of an `Uplink`'s converters. The simulator's accelerators read them through these methods too.

    Attributes:
        gain_error_db: The gain control is off by this much. Positive values shrink the step, and clip more.
        lost_bits: e. Gaussian noise of variance (4^e − 1)·Δ²/12 on I and on Q leaves q − e effective bits.

    Example:
        >>> ADCImpairments(lost_bits=1).noise_variance(2.0, step=1.0)
        2.5
    """

    gain_error_db: float = 0.0
    lost_bits: float = 0.0

    def __post_init__(self) -> None:
        is_finite = math.isfinite(self.gain_error_db) and math.isfinite(self.lost_bits)
        if not is_finite or self.lost_bits < 0:
            raise ValueError(f"impairments must be finite, and lost_bits not negative, got {self}")

    @classmethod
    def of(cls, settings: Any) -> "ADCImpairments":
        """Return those among a scenario's `impairments`."""
        return cls(**{field.name: getattr(settings, field.name) for field in dataclasses.fields(cls)})

    def setting(self, variance: Tensor) -> Tensor:
        """Return the variance that the gain control is set to, where the true one is `variance`."""
        return variance * 10 ** (-self.gain_error_db / 10) if self.gain_error_db else variance

    def noise_variance(self, noise_variance: Any, step: Any) -> Any:
        """Return the variance of all noise at the input of a converter with the step Δ. It is linear in N0 and Δ²."""
        return noise_variance + (4**self.lost_bits - 1) / 6 * step**2

    @property
    def adds_noise(self) -> bool:
        return bool(self.noise_variance(0.0, 1.0))


NO_IMPAIRMENTS = ADCImpairments()


def gain_setting(adc: nn.Module, variance: Tensor, impairments: ADCImpairments) -> Tensor:
    """Return what the gain control makes of the ports' variances [..., B]: the strongest [..., 1], or each its own."""
    if not getattr(adc, "per_antenna", False):
        variance = variance.amax(-1, keepdim=True)
    return impairments.setting(variance)


def converter_step(adc: Any, variance: Tensor) -> Tensor:
    """Return Δ for each antenna's setting [..., B, 1]. Ideal converters have none."""
    if is_infinite(getattr(adc, "bits", 0)):
        return 0 * variance
    if not callable(getattr(adc, "step", None)):
        raise ValueError(f"lost_bits needs the step of {type(adc).__name__}: give it a method step(variance)")
    return adc.step(variance)


def noise_at_converters(adc: nn.Module, variance: Tensor, thermal: Tensor, impairments: ADCImpairments) -> Tensor:
    """Return the variance [..., B or 1, 1] of the thermal noise [..., 1, 1] and the converters' own.

    Both are white and Gaussian, so one unit noise, scaled, can stand for their sum.
    """
    if not impairments.adds_noise:
        return thermal
    setting = gain_setting(adc, variance, impairments).expand_as(variance)
    return impairments.noise_variance(thermal, converter_step(adc, setting[..., None]))


def behind_gain_control(adc: nn.Module, samples: Tensor, variance: Tensor, impairments: ADCImpairments) -> Tensor:
    """Pass samples [..., B, T] through any module (samples, variance), behind the gain control.

    `variance` [..., B] is the true one on each port.
    """
    setting = gain_setting(adc, variance, impairments)
    if getattr(adc, "per_antenna", False):
        return adc(samples, setting.expand(samples.shape[:-1]))
    return adc(samples, setting[..., 0])
