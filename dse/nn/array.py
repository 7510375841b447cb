"""What happens to the channel before the converters: power control and antenna selection."""

from typing import Any

import torch
from torch import Tensor

from dse.nn._arguments import Scalar, check_matrix, energy, real_dtype, smallest_divisor
from dse.nn._transforms import RealModule, read_on_host
from dse.nn.quantizers import round_through, straight_through


class PowerControl(RealModule):
    """Limit each UE's gain ‖h_u‖² to `ratio` times the weakest, then scale H to mean |H_bu|² = 1.

    Args:
        ratio: 4 is the paper's ±3 dB, 1 gives equal gains, inf only normalizes.

    Shapes:
        channel [..., B, U] complex, at any scale -> [..., B, U]. An all-zero UE stays zero.

    Example:
        >>> PowerControl()(torch.tensor([[1e-20 + 0j, 9e-20]])).abs().square()
        tensor([[0.4000, 1.6000]])
    """

    def __init__(self, ratio: float = 4.0) -> None:
        super().__init__()
        self.ratio = ratio

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "ratio" and not value >= 1:
            raise ValueError(f"ratio must be at least 1, got {value}")
        super().__setattr__(name, value)

    def forward(self, channel: Tensor) -> Tensor:
        check_matrix("channel", channel, "antennas, users")
        # Raw gains underflow when squared in float32, so each UE is brought near one first.
        peak = torch.maximum(channel.real.abs(), channel.imag.abs()).detach().amax(-2, keepdim=True)
        is_heard = peak > 0
        peak = torch.where(is_heard, peak, 1)
        near_one = channel * peak.reciprocal()
        rms = torch.where(is_heard, energy(near_one).mean(-2, keepdim=True), 1).sqrt()
        amplitudes = self._limited(peak * rms, is_heard)
        mean_gain = amplitudes.square().mean(-1, keepdim=True).clamp(min=smallest_divisor(amplitudes))
        return near_one * (amplitudes / (rms * mean_gain.sqrt()))

    def _limited(self, amplitudes: Tensor, is_heard: Tensor) -> Tensor:
        """Return the UEs' amplitudes [..., 1, U] within the ratio, relative to the largest. An unheard UE's is zero."""
        if self.ratio < torch.inf:
            weakest = torch.where(is_heard, amplitudes, torch.inf).amin(-1, keepdim=True)
            amplitudes = amplitudes.clamp(max=self.ratio**0.5 * weakest)
        amplitudes = amplitudes * is_heard
        largest = amplitudes.detach().amax(-1, keepdim=True)
        return amplitudes / torch.where(largest > 0, largest, 1)


def centre_window(active: int, total: int) -> slice:
    """Return the indices of the `active` antennas in the middle of `total`."""
    if not 1 <= active <= total:
        raise ValueError(f"cannot select {active} of {total} antennas")
    first = (total - active) // 2
    return slice(first, first + active)


class AntennaSelection(RealModule):
    """Keep the B′ neighbouring antennas from index ⌊(B − B′)/2⌋.

    An `nn.Parameter` as `active` is rounded, so the output is exact. Its gradient comes from a soft
    edge: one more antenna counts as one antenna's worth of signal power, spread over the outermost ones.
    Since it sets a shape, its value is read on the host: `vmap` cannot map over it, and it breaks a compiled graph.

    Args:
        active: B′, or None for all.

    Shapes:
        [..., B, N] -> [..., B′, N].

    Example:
        >>> AntennaSelection(2)(torch.arange(5)[:, None]).flatten()
        tensor([1, 2])
    """

    def __init__(self, active: Scalar | None = None) -> None:
        super().__init__()
        self.active = active

    def __setattr__(self, name: str, value: Any) -> None:
        is_a_count = name == "active" and value is not None and not isinstance(value, Tensor)
        if is_a_count and not (value >= 1 and value % 1 == 0):
            raise ValueError(f"the number of active antennas must be a whole number from 1, got {value}")
        super().__setattr__(name, value)

    def window(self, total: int) -> slice:
        """Return the active antennas' indices in an array of `total`."""
        active = total if self.active is None else round_through(self.active, 1, total)
        if isinstance(active, Tensor):
            active = read_on_host(active, "a learned number of antennas sets a shape")
        return centre_window(int(active), total)

    def forward(self, values: Tensor) -> Tensor:
        if values.dim() < 2:
            raise ValueError(f"values must have shape [..., antennas, N], got {list(values.shape)}")
        selected = values[..., self.window(values.shape[-2]), :]
        if not isinstance(self.active, Tensor):
            return selected
        count = selected.shape[-2]
        index = torch.arange(count, device=values.device, dtype=real_dtype(values))
        from_edge = torch.minimum(index, index.flip(0))
        shares = torch.softmax(-from_edge * (16 / count), 0)[:, None]  # they fall by e in a 16th of the window
        # An amplitude grows half as fast as a power.
        return selected * straight_through(torch.ones_like(shares), shares * self.active / 2)
