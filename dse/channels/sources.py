"""From a scenario's settings to the object that supplies its channels."""

import logging
from pathlib import Path

import torch
from torch import Tensor

from dse.channels.files import ChannelFile, open_channel_file
from dse.channels.mmmagic import MmMagicChannels
from dse.channels.placement import check_room
from dse.channels.rayleigh import RayleighChannels
from dse.errors import InputError
from dse.scenario import Scenario, load_scenario
from dse.scenario.cluster_model import load_cluster_model

ChannelSource = MmMagicChannels | RayleighChannels | ChannelFile
_log = logging.getLogger(__name__)


def open_source(scenario: Scenario) -> tuple[Scenario, ChannelSource]:
    """Return the source, and the scenario with its defaults fitted to a channel file."""
    settings = scenario.channel
    if settings.file:
        file = open_channel_file(
            settings.file, variable=settings.variable, axes=settings.axes, antennas=scenario.antennas
        )
        _log.warning("%s", file.describe())  # at this level it shows without any logging set-up
        return _fitted_to(file, scenario), file
    if settings.model == "rayleigh":
        return scenario, RayleighChannels(scenario.antennas)
    check_room(scenario.users[-1], settings.sector_deg, settings.min_separation_deg)
    return scenario, MmMagicChannels(load_cluster_model(settings.model), settings, scenario.antennas)


def _fitted_to(file: ChannelFile, scenario: Scenario) -> Scenario:
    if "antennas" in scenario.model_fields_set and scenario.antennas != file.antennas:
        raise InputError(
            f"the scenario sets antennas = {scenario.antennas}, but {file.path} was read with {file.antennas}. "
            "Remove that setting, or give the file's axis order."
        )
    scenario = scenario.replace(antennas=file.antennas)
    too_high = [users for users in scenario.users if not file.count(users)]
    if too_high and "users" in scenario.model_fields_set:
        raise InputError(f"a load of {too_high[0]} users is more than any drop of {file.path} has.")
    if too_high:
        _log.info("The file has too few UEs for loads from %d up, so they are left out.", too_high[0])
    return scenario.replace(users=[users for users in scenario.users if users not in too_high])


def draw_channels(scenario: str | Path | Scenario, count: int, users: int, *, generator: torch.Generator) -> Tensor:
    """Return random channels [count, antennas, users] in complex64, at their raw gains.

    A file's realizations are drawn with replacement. The generator must be a CPU one.
    """
    _, source = open_source(load_scenario(scenario, users=users))
    if isinstance(source, ChannelFile):
        indices = torch.randint(source.count(users), (count,), generator=generator)
        return source.read(users, indices.tolist()).to(torch.complex64)
    # In parts, because every path is spelled out on every antenna.
    parts = torch.arange(count).split(max(1, 256 // users))
    return torch.cat([source.draw(len(part), users, generator) for part in parts])
