"""`Frame`: all that reaches the antennas, before any receiver has touched it."""

import dataclasses
import hashlib
from collections.abc import Sequence
from typing import Self

import torch
from torch import Tensor


@dataclasses.dataclass(frozen=True, eq=False)
class Frame:
    """Realizations of the link. The antennas receive channel·transmitted + √N0·noise.

    A flat link has one subcarrier. The UEs are the served ones, followed by any interferers.

    Attributes:
        channel: H while the data is sent, after power control: [..., subcarriers, B, UEs].
        pilot_channel: H while the pilots are sent, of the same shape.
        transmitted: The UEs' symbols, of unit energy: [..., subcarriers, UEs, T].
        noise: Of unit variance: [..., subcarriers, B, T].
        pilot_noise: Of unit variance, after despreading the P pilot symbols: [..., subcarriers, B, P].
        seed: What `random` draws from.

    Example:
        >>> one = torch.ones(1, 4, 2, dtype=torch.cfloat)
        >>> frame = Frame(one, one, one[:, :2], one, one)
        >>> aged = frame.replace(channel=0.99 * frame.channel + 0.141 * frame.random("aging", frame.channel.shape))
        >>> torch.equal(aged.pilot_channel, one), torch.equal(aged.channel, one)
        (True, False)
    """

    channel: Tensor
    pilot_channel: Tensor
    transmitted: Tensor
    noise: Tensor
    pilot_noise: Tensor
    seed: int = 0

    def replace(self, **changes: Tensor) -> Self:
        """Return a frame with some tensors changed."""
        return dataclasses.replace(self, **changes)  # type: ignore[arg-type]

    def random(self, name: str, shape: Sequence[int]) -> Tensor:
        """Return CN(0, 1) values. They depend only on the frame's seed and on `name`, so give each use its own name."""
        values = seeded_normal(self.seed, name, shape)
        return values.to(self.channel.device, self.channel.dtype, non_blocking=True)

    def tensors(self) -> dict[str, Tensor]:
        """Return the five tensors by name, and those that a subclass has."""
        own = {field.name for field in dataclasses.fields(Frame)}
        values = {name: value for name, value in vars(self).items() if name != "seed"}
        return {name: value for name, value in values.items() if name in own or value is not None}

    @property
    def has_own_pilot_channel(self) -> bool:
        """Whether it was made with one channel for the pilots and another for the data. No value is read."""
        return self.pilot_channel is not self.channel

    def in_double(self) -> Self:
        """Return the frame in complex128."""
        doubled = {name: value.to(torch.complex128) for name, value in self.tensors().items()}
        if not self.has_own_pilot_channel:
            doubled["pilot_channel"] = doubled["channel"]
        return self.replace(**doubled)


def seeded_normal(seed: int, name: str, shape: Sequence[int]) -> Tensor:
    """Return CN(0, 1) values on the host, which depend only on the seed and the name."""
    digest = hashlib.sha256(f"{seed}/{name}".encode()).digest()
    generator = torch.Generator().manual_seed(int.from_bytes(digest[:8], "little"))
    return torch.randn(tuple(shape), dtype=torch.complex64, device="cpu", generator=generator)
