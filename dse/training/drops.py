"""A scenario's channels, split by drop into a part to train on and a part to validate on."""

import logging
from dataclasses import dataclass, replace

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
_HELD_BACK = 0.125
# The most that is drawn from a model: plenty for a few thousand weights, and 64 MiB.
_MODEL_USERS = 2**15
_MODEL_ENTRIES = 2**23
_USERS_IN_A_DRAW = 512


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
        settings = self.scenario.channel
        if settings.file and settings.user_order == "stored":
            group = torch.randint(2**62, (count,), generator=generator) % groups[drops]
            members = group[:, None] * users + torch.arange(users)
        else:
            members = torch.stack([torch.randperm(n, generator=generator)[:users] for n in self.sizes[drops].tolist()])
        numbers = (self.first[drops, None] + members).flatten()
        source = self.source
        raw = source.read(1, numbers.tolist())[..., 0] if isinstance(source, ChannelFile) else source[numbers]
        return PowerControl(self.scenario.power_control_ratio)(raw.unflatten(0, (count, users)).mT).to(torch.complex64)


def split_drops(scenario: Scenario, enough_users: int, generator: torch.Generator) -> tuple[Drops, Drops]:
    """Return the drops for training and for validation. UEs of one drop are alike, so no drop is in both.

    A model is asked for about `enough_users` UEs, up to a limit. A file is used whole.
    """
    scenario, source = open_source(scenario)
    source = with_kernel(source)
    if isinstance(source, ChannelFile):
        sizes = torch.tensor(source.users_by_drop, dtype=torch.int64)
        users: ChannelFile | Tensor = source
    else:
        load = scenario.users[-1]
        drops = max(8, min(enough_users, _MODEL_USERS, _MODEL_ENTRIES // scenario.antennas) // load)
        sizes = torch.full((drops,), load)
        draws = [source.draw(len(part), load, generator) for part in sizes.split(max(1, _USERS_IN_A_DRAW // load))]
        users = torch.cat([channels.mT.flatten(0, 1) for channels in draws])
    usable = (sizes >= scenario.users[0]).nonzero()[:, 0]
    if len(usable) < 2:
        raise InputError(
            f"Training holds whole drops back for validation, so it needs at least 2 with {scenario.users[0]} or "
            f"more UEs, but {scenario.channel.file} has {len(usable)}. Save the UEs as several drops."
        )
    first = sizes.cumsum(0) - sizes
    training, validation = (Drops(scenario, users, first[part], sizes[part]) for part in _split(usable))
    return training, validation


def split_source(source: ChannelSource, users: int) -> tuple[ChannelSource, ChannelSource]:
    """Return the sources for training and for validation at a load. A model's differ by their seeds alone."""
    if not isinstance(source, ChannelFile):
        return source, source
    if len(usable := torch.from_numpy(source.users_by_drop >= users).nonzero()[:, 0]) < 2:
        _log.warning("Warning: %s has one drop of %d UEs, so only noise can be held back.", source.path, users)
        return source, source
    training, validation = (
        replace(source, users_by_drop=source.users_by_drop * np.isin(np.arange(source.drops), part.numpy()))
        for part in _split(usable)
    )
    return training, validation


def _split(drops: Tensor) -> tuple[Tensor, ...]:
    """From the end, whatever the seed: neighbouring drops may be alike, and fine-tuning must not see these later."""
    return drops.tensor_split([len(drops) - max(1, round(_HELD_BACK * len(drops)))])
