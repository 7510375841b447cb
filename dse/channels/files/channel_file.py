"""Channel realizations from a file that has been opened and checked."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import torch

from dse.channels.files.stored import Array, size_text
from dse.channels.files.vectors import VectorsOnDisk
from dse.errors import InputError
from dse.limits import MAX_IN_MEMORY_BYTES


@dataclass(frozen=True, eq=False)
class ChannelFile:
    """The channels in a file, made by `open_channel_file`. Safe to share between threads.

    `variable` and `axes` are valid arguments that open the file in the same way again, and `digest` is its
    SHA-256. `users` counts the UEs in each drop of the file, those with an all-zero channel included.
    """

    path: Path
    variable: str
    axes: str
    digest: str
    drops: int
    antennas: int
    users: int
    users_by_drop: Array = field(repr=False)
    """How many UEs of each drop have a channel that is not all zero."""
    _nonzero: Array = field(repr=False)
    _vectors: Array | VectorsOnDisk = field(repr=False)
    _remarks: tuple[str, ...] = field(repr=False)

    @property
    def dropped_users(self) -> int:
        """How many UEs of the whole file are left out for an all-zero channel."""
        return self.drops * self.users - int(self.users_by_drop.sum())

    def describe(self) -> str:
        """Say in a few lines how the file was read."""
        lines = [
            f"Channel file {self.path}",
            *self._remarks,
            f"Antennas: {self.antennas}. UEs per drop: {self.users}. Drops: {self.drops}. "
            f"UEs dropped for an all-zero channel: {self.dropped_users}.",
            "BEACHES assumes a uniform linear array, with the antennas in their physical order.",
        ]
        return "\n  ".join(lines)

    def count(self, users: int) -> int:
        """The number of realizations: each drop's non-zero UEs form groups of `users` consecutive ones."""
        return int(self._groups_by_drop(users).sum())

    def read(self, users: int, indices: Sequence[int]) -> torch.Tensor:
        """Return realizations by number, with their raw gains: complex128 [len(indices), antennas, users]."""
        groups = self._groups_by_drop(users)
        ends = np.cumsum(groups)
        wanted = np.asarray(indices, dtype=np.int64)
        if ((wanted < 0) | (wanted >= ends[-1])).any():
            raise IndexError(f"The file has {ends[-1]} realizations of {users} UEs, numbered from 0.")
        drops = np.searchsorted(ends, wanted, side="right")
        ranks = (wanted - ends[drops] + groups[drops])[:, None] * users + np.arange(users)
        for drop in np.unique(drops[self.users_by_drop[drops] < self.users]):
            ranks[drops == drop] = np.flatnonzero(self._nonzero[drop])[ranks[drops == drop]]
        vectors = self._vectors[(drops[:, None] * self.users + ranks).ravel()]
        matrices = vectors.reshape(len(wanted), users, self.antennas).swapaxes(1, 2)
        return torch.from_numpy(np.array(matrices, dtype=np.complex128, order="C"))

    def in_memory(self) -> "ChannelFile":
        """Return a picklable copy that never touches the path again."""
        if self._vectors.nbytes > MAX_IN_MEMORY_BYTES:
            raise InputError(
                f"Channel file {self.path}: its channels take {size_text(self._vectors.nbytes)}, and at most "
                f"{size_text(MAX_IN_MEMORY_BYTES)} can be sent to workers. Save fewer drops, or run locally."
            )
        if isinstance(self._vectors, VectorsOnDisk):
            return replace(self, _vectors=self._vectors.load())
        return self

    def _groups_by_drop(self, users: int) -> Array:
        if users < 1:
            raise InputError(f"The number of UEs must be at least 1, not {users}.")
        return self.users_by_drop // users
