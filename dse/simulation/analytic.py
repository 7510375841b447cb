"""The Bussgang estimate of the BER: smooth, differentiable, and an approximation."""

from functools import cache

import torch
from torch import Tensor, nn

from dse.nn import ADC, QAM
from dse.nn._arguments import Scalar, check_matrix, energy, is_infinite, per_matrix
from dse.nn.adc import antenna_variance
from dse.nn.quantizers import gaussian_response

_LOG_STEPS = (-16, 12)
_POINTS_PER_OCTAVE = 128


def linearize(adc: ADC, channel: Tensor, noise_variance: Scalar) -> Tensor:
    """Return [2, ..., B′, 1]: each converter's gain, and the variance of its noise plus distortion."""
    variance = antenna_variance(channel, noise_variance)
    noise = per_matrix(noise_variance, channel).expand_as(variance)
    if is_infinite(adc.bits):
        return torch.stack([torch.ones_like(noise), noise])
    if isinstance(adc.bits, Tensor):
        raise ValueError("the analytic estimate needs an ADC with a fixed number of bits")
    step = adc.step(variance.amax(-2, keepdim=True)) / (variance / 2).sqrt()
    position = ((step.log2() - _LOG_STEPS[0]) * _POINTS_PER_OCTAVE).clamp(
        0, (_LOG_STEPS[1] - _LOG_STEPS[0]) * _POINTS_PER_OCTAVE - 1
    )
    table, index = _response_table(int(adc.bits)).to(step), position.long()
    gain, distortion = torch.lerp(table[:, index], table[:, index + 1], position - index)
    return torch.stack([gain, gain.square() * noise + variance * distortion])


@cache
def _response_table(bits: int) -> Tensor:
    """Gain and distortion on a fine grid of steps. The exact sums have 2^q terms for every antenna."""
    octaves = _LOG_STEPS[1] - _LOG_STEPS[0]
    steps = torch.logspace(*_LOG_STEPS, octaves * _POINTS_PER_OCTAVE + 1, base=2, dtype=torch.float64, device="cpu")
    gain, power = torch.cat([torch.stack(gaussian_response(part, bits)) for part in steps.split(256)], 1)
    return torch.stack([gain, (power - gain.square()).relu()])


class AnalyticBER(nn.Module):
    """An estimate of each UE's BER that draws no symbols and no noise.

    Each converter becomes its exact gain and distortion for a Gaussian input, the distortion is taken as
    independent between antennas, and all that is left beside a UE's own symbol as Gaussian. The QAM error
    integrals, with the complex gain error, are exact. It fails where few UEs meet a one-bit ADC.

    Shapes:
        channel [..., B′, U], the equalizer's matrix Vᴴ [..., U, B′], N0 [...] or a number -> [..., U].

    Example:
        >>> one = torch.ones(1, 1, dtype=torch.cfloat)
        >>> AnalyticBER(QAM(4))(one, one, 0.25)
        tensor([0.0228])
    """

    def __init__(self, qam: QAM) -> None:
        super().__init__()
        self.qam = qam

    def forward(self, channel: Tensor, matrix: Tensor, noise_variance: Scalar, adc: ADC | None = None) -> Tensor:
        check_matrix("channel", channel, "antennas, users")
        if matrix.shape[-2:] != channel.mT.shape[-2:]:
            raise ValueError(f"matrix must have shape [..., users, antennas], got {list(matrix.shape)}")
        return self.from_linearized(channel, matrix, linearize(adc or ADC(torch.inf), channel, noise_variance))

    def from_linearized(self, channel: Tensor, matrix: Tensor, converters: Tensor) -> Tensor:
        coupling = matrix @ (converters[0] * channel)
        own = coupling.diagonal(dim1=-2, dim2=-1)
        interference = (energy(coupling).sum(-1) - energy(own)).relu()
        return self.qam.error_rate(own, interference + (energy(matrix) @ converters[1])[..., 0])
