"""Channel realizations from a file that has been opened and checked."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import torch

from dse.channels.carrier import Carrier
from dse.channels.files.band import Band, SubcarrierBand, TapBand
from dse.channels.files.remarks import WARNING
from dse.channels.files.stored import Array, size_text
from dse.channels.files.vectors import Vectors, VectorsOnDisk
from dse.errors import InputError
from dse.limits import MAX_IN_MEMORY_BYTES

_MAX_NAMED = 20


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
    repeats: Array = field(repr=False)
    """A row (copy, original) for each UE that repeats an earlier one. UEs are numbered through all drops."""
    _shuffle: Array | None = field(repr=False)  # the order of every drop's UEs
    _nonzero: Array = field(repr=False)  # [drop, UE]
    _vectors: Vectors = field(repr=False)
    _remarks: tuple[str, ...] = field(repr=False)
    _band: Band | None = field(default=None, repr=False)
    _separable: set[int] = field(default_factory=set, repr=False)  # the loads that have passed `require_separable`

    @property
    def dropped_users(self) -> int:
        """How many UEs of the whole file are left out for an all-zero channel."""
        return self.drops * self.users - int(self.users_by_drop.sum())

    @property
    def shuffled(self) -> bool:
        """Whether each drop's UEs are grouped in a fixed random order."""
        return self._shuffle is not None

    @property
    def warnings(self) -> tuple[str, ...]:
        """The reasons to doubt the reading or the channels. `describe` includes them."""
        return tuple(remark for remark in self._remarks if remark.startswith(WARNING))

    @property
    def held_subcarriers(self) -> int | None:
        """How wide a carrier its taps or subcarriers give. Paths give any, and so None."""
        if isinstance(self._band, TapBand | SubcarrierBand):
            return len(self._band.held)
        return None

    def describe(self) -> str:
        """Say in a few lines how the file was read."""
        lines = [f"Channel file {self.path}"]
        lines += [remark for remark in self._remarks if remark not in self.warnings]
        lines.append(
            f"Antennas: {self.antennas}. UEs per drop: {self.users}. Drops: {self.drops}. "
            f"UEs dropped for an all-zero channel: {self.dropped_users}."
        )
        if self.shuffled:
            lines.append("The UEs of each drop are shuffled.")
        lines.append("BEACHES needs the antennas in their physical order: along a line, or a panel column by column.")
        lines += self.warnings
        return "\n  ".join(lines)

    def count(self, users: int) -> int:
        """The number of realizations: each drop's non-zero UEs form groups of `users` consecutive ones."""
        return int(self._groups_by_drop(users).sum())

    def read(self, users: int, indices: Sequence[int]) -> torch.Tensor:
        """Return realizations by number, with their raw gains: complex128 [len(indices), antennas, users]."""
        ues = self._members(users, indices).ravel()
        vectors = self._vectors[ues]
        if self._band:
            vectors = self._band.at_the_carrier(vectors.reshape(len(ues), -1, self.antennas))
        matrices = vectors.reshape(len(indices), users, self.antennas).swapaxes(1, 2)
        return torch.from_numpy(np.array(matrices, dtype=np.complex128, order="C"))

    def read_wideband(self, users: int, indices: Sequence[int]) -> torch.Tensor:
        """The same on the subcarriers of the `ofdm` that it was opened with: [len(indices), S, antennas, users]."""
        if self._band is None:
            return self.read(users, indices)[:, None]
        ues = self._members(users, indices).ravel()
        responses = self._band.respond(self._along_the_band(ues), ues)
        return responses.unflatten(0, (-1, users)).movedim(1, -1)

    def read_carrier(self, users: int, indices: Sequence[int], bins: range) -> Carrier:
        """Return the realizations' UEs, one after another, on the band that it holds or for paths on these `bins`."""
        assert self._band
        ues = self._members(users, indices).ravel()
        return self._band.on_carrier(self._along_the_band(ues), ues, bins)

    def read_paths(self, users: int, indices: Sequence[int]) -> torch.Tensor:
        """Return the gains [len(indices)·users, path, antennas] of a file that was opened for moving UEs."""
        assert self._band
        return self._along_the_band(self._members(users, indices).ravel())

    def _along_the_band(self, ues: Array) -> torch.Tensor:
        """The stored values [UE, path or tap or subcarrier, antenna]."""
        vectors = torch.from_numpy(self._vectors[ues].astype(np.complex128))
        return vectors.view(len(ues), -1, self.antennas)

    def require_separable(self, users: int) -> None:
        """Refuse a load at which a UE and its copy would be served together, since no receiver separates them."""
        if not len(self.repeats) or users in self._separable or not self.count(users):
            return
        copies, their_originals = self.repeats.T
        originals = np.arange(self.drops * self.users)
        originals[copies] = their_originals
        realizations = self._members(users, np.arange(self.count(users)))
        served = np.sort(originals[realizations], axis=1)
        holds_a_copy = (np.diff(served, axis=1) == 0).any(axis=1)
        if holds_a_copy.any():
            raise InputError(
                f"Channel file {self.path}: {self.name_repeats()}. With {users} users, "
                f"{np.count_nonzero(holds_a_copy)} of {len(served)} realizations hold a UE twice, which no receiver "
                "can separate. Remove the copies, or set them to zero."
            )
        self._separable.add(users)

    def name_repeats(self) -> str:
        """Say which UEs are duplicates of which."""

        def name(ue: int) -> str:
            drop, place = divmod(ue, self.users)
            return f"{place} of drop {drop}" if self.drops > 1 else str(ue)

        pairs = [f"{name(copy)} = {name(original)}" for copy, original in self.repeats[:_MAX_NAMED].tolist()]
        if len(self.repeats) > _MAX_NAMED:
            pairs.append("...")
        count = "1 UE is a duplicate" if len(self.repeats) == 1 else f"{len(self.repeats)} UEs are duplicates"
        return f"{count} (counting from 0, UE {', '.join(pairs)})"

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

    def _members(self, users: int, indices: Sequence[int] | Array) -> Array:
        """The numbers [realizations, users] of the UEs in those realizations."""
        wanted = np.asarray(indices, dtype=np.int64)
        groups = self._groups_by_drop(users)
        ends = np.cumsum(groups)
        if ((wanted < 0) | (wanted >= ends[-1])).any():
            raise IndexError(f"The file has {ends[-1]} realizations of {users} UEs, numbered from 0.")
        drops = np.searchsorted(ends, wanted, side="right")
        group_in_drop = wanted - (ends[drops] - groups[drops])
        places = group_in_drop[:, None] * users + np.arange(users)

        # The places so far count only the UEs that have a channel, and in the shuffled order.
        order = slice(None) if self._shuffle is None else self._shuffle
        incomplete_drops = np.unique(drops[self.users_by_drop[drops] < self.users])
        for drop in incomplete_drops:
            with_channel = np.flatnonzero(self._nonzero[drop][order])
            places[drops == drop] = with_channel[places[drops == drop]]
        if self._shuffle is not None:
            places = self._shuffle[places]
        return drops[:, None] * self.users + places

    def _groups_by_drop(self, users: int) -> Array:
        if users < 1:
            raise InputError(f"The number of UEs must be at least 1, not {users}.")
        return self.users_by_drop // users
