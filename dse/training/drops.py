"""A scenario's channels, split by drop into a part to train on and a part to validate on."""

import logging
from dataclasses import dataclass, replace
from typing import Generic, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from dse.channels.files import ChannelFile
from dse.channels.sources import ChannelSource, open_source
from dse.errors import InputError
from dse.nn import PowerControl
from dse.scenario import Scenario
from dse.simulation.kernels.status import with_kernel

_log = logging.getLogger(__name__)
_HELD_BACK_SHARE = 0.125
# The most that is drawn from a model: plenty for a few thousand weights, and 64 MiB.
_MODEL_USERS = 2**15
_MODEL_ENTRIES = 2**23
_USERS_IN_A_DRAW = 512
_LEAST_MODEL_DROPS = 8
_Part = TypeVar("_Part")


class Split(NamedTuple, Generic[_Part]):
    training: _Part
    held_back: _Part


@dataclass(frozen=True)
class Drops:
    """Some drops of one scenario. UEs are numbered through all drops."""

    scenario: Scenario
    source: ChannelFile | Tensor  # a model's UEs are drawn beforehand, as [UEs, B]
    first: Tensor  # [drops], the number of each drop's first UE
    sizes: Tensor  # [drops]

    @property
    def loads(self) -> list[int]:
        """The scenario's loads that some drop has enough UEs for."""
        return [users for users in self.scenario.users if users <= self.sizes.max()]

    def draw(self, count: int, users: int, generator: torch.Generator) -> Tensor:
        """Return channels [count, B, users] after power control. The UEs of each come from one drop."""
        groups = self.sizes // users
        drops = torch.multinomial(groups.double(), count, replacement=True, generator=generator)
        members = self._members(drops, users, generator)
        vectors = self._vectors((self.first[drops, None] + members).flatten())
        channels = vectors.unflatten(0, (count, users)).mT
        return PowerControl(self.scenario.power_control_ratio)(channels).to(torch.complex64)

    def _members(self, drops: Tensor, users: int, generator: torch.Generator) -> Tensor:
        """Return [drops, users]: the numbers of the chosen UEs within their drops."""
        settings = self.scenario.channel
        sizes = self.sizes[drops]
        if settings.file and settings.user_order == "stored":
            group = torch.randint(2**62, (len(drops),), generator=generator) % (sizes // users)
            return group[:, None] * users + torch.arange(users)
        return torch.stack([torch.randperm(size, generator=generator)[:users] for size in sizes.tolist()])

    def _vectors(self, numbers: Tensor) -> Tensor:
        """Return the channels [UEs, B] of the UEs with these numbers."""
        if isinstance(self.source, ChannelFile):
            return self.source.read(1, numbers.tolist())[..., 0]
        return self.source[numbers]


def split_drops(scenario: Scenario, enough_users: int, generator: torch.Generator) -> Split[Drops]:
    """Return the drops for training and for validation. UEs of one drop are alike, so no drop is in both.

    A model is asked for about `enough_users` UEs, up to a limit. A file is used whole.
    """
    drops = _all_drops(scenario, enough_users, generator)
    least_users = drops.scenario.users[0]
    usable = (drops.sizes >= least_users).nonzero()[:, 0]
    if len(usable) < 2:
        raise InputError(
            f"Training holds whole drops back for validation, so it needs at least 2 with {least_users} or "
            f"more UEs, but {scenario.channel.file} has {len(usable)}. Save the UEs as several drops."
        )
    return Split(*(replace(drops, first=drops.first[part], sizes=drops.sizes[part]) for part in _split(usable)))


def _all_drops(scenario: Scenario, enough_users: int, generator: torch.Generator) -> Drops:
    scenario, source = open_source(scenario)
    source = with_kernel(source)
    if isinstance(source, ChannelFile):
        sizes = torch.tensor(source.users_by_drop, dtype=torch.int64)
        return Drops(scenario, source, sizes.cumsum(0) - sizes, sizes)
    load = scenario.users[-1]
    users = min(enough_users, _MODEL_USERS, _MODEL_ENTRIES // scenario.antennas)
    sizes = torch.full((max(_LEAST_MODEL_DROPS, users // load),), load)
    drops_in_a_draw = max(1, _USERS_IN_A_DRAW // load)
    draws = [source.draw(len(part), load, generator) for part in sizes.split(drops_in_a_draw)]
    vectors = torch.cat([channels.mT.flatten(0, 1) for channels in draws])
    return Drops(scenario, vectors, sizes.cumsum(0) - sizes, sizes)


def split_source(source: ChannelSource, users: int) -> Split[ChannelSource]:
    """Return the sources for training and for validation at a load. A model's differ by their seeds alone."""
    if not isinstance(source, ChannelFile):
        return Split(source, source)
    usable = torch.from_numpy(source.users_by_drop >= users).nonzero()[:, 0]
    if len(usable) < 2:
        _log.warning("Warning: %s has one drop of %d UEs, so only noise can be held back.", source.path, users)
        return Split(source, source)
    return Split(*(_with_only(source, part) for part in _split(usable)))


def _with_only(file: ChannelFile, drops: Tensor) -> ChannelFile:
    """Return the file as if its other drops had no UEs."""
    is_kept = np.isin(np.arange(file.drops), drops.numpy())
    return replace(file, users_by_drop=np.where(is_kept, file.users_by_drop, 0))


def _split(drops: Tensor) -> Split[Tensor]:
    """From the end, whatever the seed: neighbouring drops may be alike, and fine-tuning must not see these later."""
    held_back = max(1, round(_HELD_BACK_SHARE * len(drops)))
    return Split(drops[:-held_back], drops[-held_back:])


def file_digest(source: ChannelSource | Tensor) -> str:
    """Return what identifies a channel file's content. A model has none: any change in it shows in a validation."""
    return source.digest if isinstance(source, ChannelFile) else ""
