"""From a scenario's settings to the object that supplies its channels."""

import logging
from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache, partial
from pathlib import Path
from typing import TypedDict, Unpack

import torch
from torch import Tensor

from dse.channels.carrier import carrier_subcarriers
from dse.channels.delays import LONGEST_PREFIX
from dse.channels.files import ChannelFile, open_channel_file
from dse.channels.files.vectors import FileIdentity, file_identity
from dse.channels.mmmagic import MmMagicChannels
from dse.channels.motion import largest_doppler_hz
from dse.channels.placement import check_room
from dse.channels.rayleigh import RayleighChannels
from dse.errors import InputError
from dse.scenario import Scenario, load_scenario
from dse.scenario.carrier import OFDMSettings
from dse.scenario.channel import BandOrder
from dse.scenario.channel_use import has_geometry
from dse.scenario.cluster_model import load_cluster_model
from dse.scenario.impairments import Impairments

ChannelSource = MmMagicChannels | RayleighChannels | ChannelFile
_UES_AT_A_TIME = 256  # which bounds the memory, and keeps each step in the cache
_NEARLY_THE_CARRIER = 0.75  # of its subcarriers, on which power control does about the same
_log = logging.getLogger(__name__)


class _FileOptions(TypedDict):
    """The arguments of `open_channel_file` that a scenario sets."""

    variable: str | None
    axes: str | None
    antennas: int
    require_antennas: bool
    shuffle_users: bool
    ofdm: OFDMSettings | None
    tap_rate_hz: float | None
    band_order: BandOrder | None
    moving: bool


def open_source(scenario: Scenario) -> tuple[Scenario, ChannelSource]:
    """Return the source, and the scenario with its defaults fitted to a channel file."""
    if scenario.channel.file:
        file = _described(open_file(scenario))
        _tell_of_carrier(file, scenario)
        _tell_of_doppler(scenario)
        return _fitted_to(file, scenario), file
    _warn_of_long_taps(scenario)
    _tell_of_doppler(scenario)
    return scenario, _open_model(scenario)


def _tell_of_carrier(file: ChannelFile, scenario: Scenario) -> None:
    held = file.held_subcarriers
    if not (held and scenario.ofdm and scenario.ofdm.carrier_occupancy):
        return
    wanted = carrier_subcarriers(scenario)
    if held >= _NEARLY_THE_CARRIER * wanted:
        _log.warning("  The slice is a window on the %d subcarriers that the file holds.", held)
        return
    _log.warning(
        "  Warning: the file holds only %d of the carrier's %d subcarriers. Power control on so few evens out fading "
        "that the carrier has, which makes the SNR too low. Save paths with their delays, or a wider band.",
        held,
        wanted,
    )


def _tell_of_doppler(scenario: Scenario) -> None:
    """Nothing else about a file or Rayleigh fading follows the frequency, so it may be inherited unnoticed."""
    settings = scenario.channel
    if settings.speed_kmh and not has_geometry(settings):
        _log.warning(
            "At %g km/h and channel.carrier_ghz = %g, Doppler shifts reach %.4g Hz. Set that to your channels' carrier "
            "frequency if it differs.",
            settings.speed_kmh,
            settings.carrier_ghz,
            largest_doppler_hz(settings),
        )


def _warn_of_long_taps(scenario: Scenario) -> None:
    taps = scenario.channel.taps
    if scenario.ofdm and taps - 1 > LONGEST_PREFIX * scenario.ofdm.fft_size:
        _log.warning(
            "No cyclic prefix could hold channel.taps = %d, which span over a quarter of a symbol of %d samples. "
            "The interference that this causes is not simulated.",
            taps,
            scenario.ofdm.fft_size,
        )


def _open_model(scenario: Scenario) -> MmMagicChannels | RayleighChannels:
    settings = scenario.channel
    _check_rows(settings.array_rows, scenario.antennas)
    if settings.model == "rayleigh":
        return RayleighChannels(scenario.antennas, settings.taps)
    check_room(scenario.heard(scenario.users[-1]), settings.sector_deg, settings.min_separation_deg)
    return MmMagicChannels(load_cluster_model(settings.model), settings, scenario.antennas)


def open_file(scenario: Scenario) -> ChannelFile:
    """Open the scenario's channel file. The caller shows its description, which has the warnings."""
    if not scenario.channel.file:
        raise InputError("the name of the channel file is empty.")
    return _opened_by(partial(open_channel_file, scenario.channel.file, warn=False), scenario)


def _opened_by(opener: Callable[..., ChannelFile], scenario: Scenario) -> ChannelFile:
    """A built-in scenario's number of antennas gives way to the file's, but settles axes that are in doubt."""
    options = _file_options(scenario)
    try:
        return opener(**options)
    except InputError:
        if "antennas" in scenario.built_in_array.inherited:
            with suppress(InputError):
                return opener(**options | {"require_antennas": True})
        raise


def _file_options(scenario: Scenario) -> _FileOptions:
    return {
        "variable": scenario.channel.variable,
        "axes": scenario.channel.axes,
        "antennas": scenario.antennas,
        "require_antennas": "antennas" in scenario.model_fields_set,
        "shuffle_users": scenario.channel.user_order == "shuffled",
        "ofdm": scenario.ofdm,
        "tap_rate_hz": scenario.channel.tap_rate_hz,
        "band_order": scenario.channel.band_order,
        "moving": scenario.channel.speed_kmh > 0,
    }


def _described(file: ChannelFile) -> ChannelFile:
    _log.warning("%s", file.describe())  # at this level it shows without any logging set-up
    return file


@lru_cache(maxsize=8)
def _opened_once(path: str, identity: FileIdentity, **options: Unpack[_FileOptions]) -> ChannelFile:
    """`identity` only tells a changed file from the one in the cache."""
    return _described(open_channel_file(path, **options, warn=False))


def _check_rows(rows: int, antennas: int) -> None:
    if antennas % rows:
        raise InputError(f"channel.array_rows = {rows} does not divide the {antennas} antennas into equal rows.")


def _fitted_to(file: ChannelFile, scenario: Scenario) -> Scenario:
    scenario = scenario.replace(antennas=file.antennas)
    _check_rows(scenario.channel.array_rows, file.antennas)
    too_high = [users for users in scenario.users if not file.count(scenario.heard(users))]
    served = [users for users in scenario.users if users not in too_high]
    loads_were_named = "users" in scenario.model_fields_set
    if too_high and (loads_were_named or not served):
        raise InputError(f"{scenario.load_text(too_high[0])} is more than any drop of {file.path} has.")
    for users in served:
        file.require_separable(scenario.heard(users))
    if too_high:
        _log.info("The file has too few UEs for loads from %d up, so they are left out.", too_high[0])
    return scenario.replace(users=served)


def draw_channels(scenario: str | Path | Scenario, count: int, users: int, *, generator: torch.Generator) -> Tensor:
    """Return random channels [count, antennas, users] in complex64, at their raw gains and without interferers.

    With OFDM they are [count, subcarriers, antennas, users], in the middle of the carrier. Each is one instant.
    A file's realizations are drawn with replacement. It is opened once, until it changes.
    The generator must be a CPU one.
    """
    scenario = load_scenario(scenario, users=users, mcs=None, pilot_symbols=None, impairments=Impairments())
    if scenario.channel.file:
        return _draw_from_file(scenario.channel.file, scenario, count, users, generator)
    return _draw_from_model(scenario, count, users, generator)


def _draw_from_file(path: str, scenario: Scenario, count: int, users: int, generator: torch.Generator) -> Tensor:
    file = _opened_by(partial(_opened_once, path, file_identity(Path(path))), scenario)
    _fitted_to(file, scenario)  # which refuses a load that the file cannot serve
    indices = torch.randint(file.count(users), (count,), generator=generator, device="cpu").tolist()
    channels = file.read_wideband(users, indices) if scenario.ofdm else file.read(users, indices)
    return channels.to(torch.complex64)


def _draw_from_model(scenario: Scenario, count: int, users: int, generator: torch.Generator) -> Tensor:
    model = _open_model(scenario)
    cpu = torch.device("cpu")
    parts = []
    with torch.autocast("cpu", enabled=False):  # phases need all of float32
        for numbers in torch.arange(count, device=cpu).split(max(1, _UES_AT_A_TIME // users)):
            if scenario.ofdm:
                parts.append(model.draw_wideband(len(numbers), users, generator, scenario.ofdm, cpu))
            else:
                parts.append(model.draw(len(numbers), users, generator))
        return torch.cat(parts)
