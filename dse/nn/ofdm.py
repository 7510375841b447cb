"""The OFDM waveform: the way between subcarriers and time, groups of subcarriers, and their pilots.

Tensors on subcarriers are [..., S, X, T] for T OFDM symbols. The S used bins start at −⌊S/2⌋.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from dse.nn._arguments import real_dtype
from dse.nn.frame import Frame


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class OFDMFrame(Frame):
    """A frame with what only the ADCs notice. Its `pilot_noise` is despread over time, on each subcarrier.

    Attributes:
        unused_noise: Of unit variance, on the N − S unused bins: [..., N − S, B, T].
        unused_pilot_noise: The same while the pilots are sent: [..., N − S, B, P].
        pilot_turns: The known power of j on each resource element, without which pilots are spikes in time:
            [..., S, 1, P].
        carrier_covariance: Where the frame is a window on a wider carrier, the covariance [..., B, B] of the UEs'
            signal in time over all of that carrier, during the pilots. Combiners are set by it.
    """

    unused_noise: Tensor
    unused_pilot_noise: Tensor
    pilot_turns: Tensor
    carrier_covariance: Tensor | None = None


class BlockerPower(NamedTuple):
    in_time: float
    on_a_bin: float  # of the unused ones


def quarter_turns(noise: Tensor) -> Tensor:
    """Return a random power of j for each value of circular noise."""
    real = noise.real.sign()
    imag = noise.imag.sign()
    return torch.complex(real + imag, imag - real).sgn()


def to_time(used: Tensor, unused: Tensor) -> Tensor:
    """Return the samples [..., B, T·N] of the used bins [..., S, B, T] and the unused ones [..., N − S, B, T]."""
    batch = torch.broadcast_shapes(used.shape[:-3], unused.shape[:-3])
    negative = used.shape[-3] // 2
    used = used.expand(*batch, -1, -1, -1).movedim(-3, -1)
    unused = unused.expand(*batch, -1, -1, -1).movedim(-3, -1)
    bins = torch.cat([used[..., negative:], unused, used[..., :negative]], -1)
    return torch.fft.ifft(bins, norm="ortho").flatten(-2)


def to_subcarriers(samples: Tensor, fft_size: int, subcarriers: int) -> Tensor:
    """Return the used bins [..., S, B, T] of samples [..., B, T·N]."""
    symbols = samples.unflatten(-1, (-1, fft_size))
    return used_bins(torch.fft.fft(symbols, norm="ortho"), subcarriers)


def used_bins(bins: Tensor, subcarriers: int) -> Tensor:
    """Return [..., S, B, T] of an FFT's outputs [..., B, T, N]."""
    negative = subcarriers // 2
    lower = bins[..., bins.shape[-1] - negative :]
    upper = bins[..., : subcarriers - negative]
    return torch.cat([lower.movedim(-1, -3), upper.movedim(-1, -3)], -3)


def blocker_power(blocker_db: float | None, users: int, subcarriers: int, fft_size: int) -> BlockerPower:
    """Return the variances of a blocker that is `blocker_db` above so many UEs together."""
    if blocker_db is None:
        return BlockerPower(0.0, 0.0)
    if subcarriers == fft_size:
        raise ValueError("a blocker sits on the unused bins, but the subcarriers fill the FFT")
    in_time = 10 ** (blocker_db / 10) * users * subcarriers / fft_size
    return BlockerPower(in_time, in_time * fft_size / (fft_size - subcarriers))


def tie_lift(noise_variance: Any) -> Any:
    """Return what is added to I and Q before the FFT's quantizer: 60 dB below the noise, and far above rounding.

    Some bins are plain sums of ADC codes, and often exactly zero. The lift gives them the upper code on any CPU.
    """
    return 1e-3 * noise_variance**0.5


def in_groups(values: Tensor, group: int) -> Tensor:
    """Return [..., S/G, X, G·T]: each group is a flat link, with its subcarriers' symbols one after another."""
    return values.unflatten(-3, (-1, group)).transpose(-3, -2).flatten(-2)


def ungrouped(values: Tensor, group: int) -> Tensor:
    """Undo `in_groups`."""
    return values.unflatten(-1, (group, -1)).transpose(-3, -2).flatten(-4, -3)


def output_by_subcarrier(output: Tensor, group: int) -> Tensor:
    """Undo `in_groups` for symbol estimates, or for LLRs, which have a last axis for the bits."""
    if output.is_complex():
        return ungrouped(output, group)
    return ungrouped(output.movedim(-1, 0), group).movedim(0, -1)


def output_by_group(output: Tensor, group: int) -> Tensor:
    """Undo `output_by_subcarrier`."""
    if output.is_complex():
        return in_groups(output, group)
    return in_groups(output.movedim(-1, 0), group).movedim(0, -1)


def group_means(channel: Tensor, group: int) -> Tensor:
    return channel.unflatten(-3, (-1, group)).mean(-3)


def as_one_matrix(channel: Tensor, size: int) -> Tensor:
    """Return [..., B, S·U], a flat channel whose variance on each antenna is the subcarriers' sum over `size`."""
    return channel.transpose(-3, -2).flatten(-2) / math.sqrt(size)


def dft_pilots(like: Tensor, group: int, symbols: int) -> Tensor:
    """Return [G, U, P] for a channel [..., U]. A group's resource elements are numbered subcarrier by subcarrier."""
    users = like.shape[-1]
    length = group * symbols
    if length < users:
        raise ValueError(f"a group of {group} with {symbols} pilot symbols cannot tell {users} UEs apart")
    elements = torch.arange(length, device=like.device).view(group, 1, symbols)
    frequencies = torch.arange(users, device=like.device)[:, None]
    steps = (frequencies * elements % length).to(real_dtype(like))
    return torch.polar(torch.ones_like(steps), steps * (-2 * math.pi / length))


def pilot_signal(channel: Tensor, pilots: Tensor) -> Tensor:
    """Return what reaches the antennas [..., S, B, P] of the pilots, before they are turned."""
    return (channel.unflatten(-3, (-1, len(pilots))) @ pilots).flatten(-4, -3)


def spread(pilot_noise: Tensor) -> Tensor:
    """Return a frame's pilot noise as it falls on the resource elements."""
    return torch.fft.fft(pilot_noise, norm="ortho")


def despreading(pilots: Tensor, turns: Tensor | None = None) -> Tensor:
    """Return the weights [..., S/G or 1, U, G·P] that take each group's received pilots to the LS estimate."""
    group, _, symbols = pilots.shape
    sent = pilots if turns is None else turns * pilots.repeat(turns.shape[-3] // group, 1, 1)
    return in_groups(sent.conj() / (group * symbols), group)


def despread(received: Tensor, weights: Tensor) -> Tensor:
    """Return each group's LS estimate [..., S/G, B, U]: its mean channel, plus what leaks between the UEs."""
    elements = received.mT.flatten(-3, -2)  # [..., S·P, B]
    by_group = elements.unflatten(-2, (-1, weights.shape[-1]))
    return (weights @ by_group).mT
