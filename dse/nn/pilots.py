"""The DFT pilots of a flat link."""

import torch
from torch import Tensor
from torch.nn.functional import pad


def received_pilots(channel: Tensor, noise_variance: Tensor, noise: Tensor) -> Tensor:
    """Return what reaches the antennas [..., B, P], for noise of the variance [..., B or 1, 1].

    The unit `noise` [..., B, P] is given as it is after despreading, so the noisy estimate is spread as a whole.
    """
    users = channel.shape[-1]
    length = max(users, noise.shape[-1])
    if length > users:
        channel = pad(channel, (0, length - users))
    return torch.fft.fft(channel + (noise_variance / length).sqrt() * noise)


def despread_pilots(received: Tensor, users: int) -> Tensor:
    """Return the LS estimate [..., B, U]."""
    return torch.fft.ifft(received)[..., :users]
