"""What the executor, the training and the export need of some blocks, whatever the waveform."""

from collections.abc import Sequence
from typing import Protocol, TypeVar

import torch
from torch import Tensor

from dse.nn.frame import Frame, seeded_normal

_Frame = TypeVar("_Frame", bound=Frame)


class Samples(Protocol):
    """R realizations, from one block or several. `Batch` and `WidebandBatch` are such."""

    @property
    def frame(self) -> Frame: ...

    @property
    def frame_for_combiners(self) -> Frame:
        """The frame with the covariance of the carrier that it is a window on, if any. That is costly to find."""

    def draw(self, name: str, shape: Sequence[int]) -> Tensor:
        """Return CN(0, 1) values [R, *shape] for a front end. Each block has its own, in any company."""

    def watched_outputs(self, values: Tensor) -> Tensor:
        """Return the rows of a receiver's output that count."""

    def sent_levels(self, group: int) -> Tensor:
        """Return the level indices [..., T, 2] that were sent for those rows."""

    def weighted_sums(self, counts: Tensor) -> Tensor:
        """Return [..., block] for counts [..., R, UE]."""


def joined_frames(frames: Sequence[_Frame]) -> _Frame:
    """Return one frame with the realizations of all. It has the first one's seed."""
    first = frames[0]
    if len(frames) == 1:
        return first
    return first.replace(**{name: torch.cat([getattr(frame, name) for frame in frames]) for name in first.tensors()})


def draw_by_block(seeds: Sequence[int], like: Tensor, name: str, shape: Sequence[int]) -> Tensor:
    """Return CN(0, 1) values for each realization of `like` [R, ...], each block's from that block's seed."""
    in_a_block = len(like) // len(seeds)
    blocks = [seeded_normal(seed, f"front end/{name}", (in_a_block, *shape)) for seed in seeds]
    return torch.cat(blocks).to(like.device, like.dtype, non_blocking=True)
