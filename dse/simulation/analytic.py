"""The Bussgang estimate of the BER: smooth, differentiable, and an approximation."""

from torch import Tensor, nn

from dse.nn import ADC, QAM
from dse.nn._arguments import Scalar, check_equalizer, share_batch
from dse.nn.linearization import linear_response, linearize


class AnalyticBER(nn.Module):
    """An estimate of each UE's BER that draws no symbols and no noise.

    Each converter becomes its exact gain and distortion for a Gaussian input, the distortion is taken as
    independent between antennas, and all that is left beside a UE's own symbol as Gaussian. The QAM error
    integrals, with the complex gain error, are exact. It fails where few UEs meet a one-bit ADC.

    Shapes:
        channel [..., B′, U], the equalizer's matrix Vᴴ [..., U, B′], N0 [...] or a number -> [..., U].

    Example:
        >>> import torch
        >>> one = torch.ones(1, 1, dtype=torch.cfloat)
        >>> AnalyticBER(QAM(4))(one, one, 0.25)
        tensor([0.0228])
    """

    def __init__(self, qam: QAM) -> None:
        super().__init__()
        self.qam = qam

    def forward(self, channel: Tensor, matrix: Tensor, noise_variance: Scalar, adc: ADC | None = None) -> Tensor:
        check_equalizer("channel", channel, matrix)
        if isinstance(noise_variance, Tensor) and noise_variance.dim() > 0:
            channel = share_batch(channel, matrix.shape[:-2])
        adc_gain, noise = linearize(adc, channel, noise_variance)
        gain, variance = linear_response(channel, matrix, adc_gain, noise)
        return self.qam.error_rate(gain, variance)
