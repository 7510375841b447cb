"""A stored run under a power model, and what it takes for several to describe one chip."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from dse.campaign.manifest import Manifest
from dse.campaign.runs import load_run
from dse.errors import InputError
from dse.receivers.design import Design
from dse.receivers.power import PREPROCESSING, DesignPower, PowerCalculator, own_parts_w, with_power
from dse.receivers.receiver import POWER_MODEL
from dse.receivers.results import Result
from dse.report.notes import missing_loads_note
from dse.scenario import load_scenario
from dse.scenario.power import PowerSettings
from dse.scenario.settings import flat_settings

_SETTINGS = {"scenario", POWER_MODEL}  # the parameters through which a power function learns the power model


def _preprocessing_settings(power: PowerSettings) -> tuple[float, ...]:
    return (power.coherence_samples, power.mac_energy_j, power.sampling_rate_hz) if power.coherence_samples else ()


class PricedRun:
    """It simulates nothing, and runs no code of the run's receiver. `power` changes the run's power model."""

    def __init__(self, path: str | Path, scenario: str | None, power: Mapping[str, Any]) -> None:
        stored = load_run(path, scenario=scenario)
        manifest = Manifest.read(stored.path)
        if not stored.rows:
            raise InputError(f"{stored.path} has finished no load yet. Run its command again to go on.")
        self.name = str(path)
        self.receiver = manifest.receiver
        self.missing_loads = stored.missing_loads
        self.scenario = load_scenario(stored.scenario, power=dict(power))
        self.baseline = Design(*manifest.baseline) if manifest.baseline else None
        old = stored.scenario.power
        new = self.scenario.power
        stale = [part for part, names in self.receiver.power.items() if old != new and _SETTINGS.intersection(names)]
        if _preprocessing_settings(old) != _preprocessing_settings(new):
            stale.append(PREPROCESSING)
        if stale:
            raise InputError(
                f"only the code of receiver '{self.receiver.name}' can re-price its {stale[0]} power. Run the study "
                "again with the new power model: it reuses the counts."
            )
        self._power_of = PowerCalculator(self.scenario.power, self.scenario.ofdm)
        self._rows: dict[int, dict[Design, Result]] = {}
        for row in stored.rows:
            self._rows.setdefault(row.users, {})[row.design] = with_power(row, self._power(row, row.users))

    def simulated(self, users: int) -> int:
        """Return the load that stands for this one: itself, or the next higher."""
        return next(load for load in self.scenario.users if load >= users)

    def rows(self, users: int) -> Mapping[Design, Result]:
        if (load := self.simulated(users)) in self.missing_loads:
            raise InputError(f"U = {load} has no results yet in {self.name}. {missing_loads_note(self.missing_loads)}")
        return self._rows[load]

    def watts(self, design: Design, users: int) -> float:
        """Return any design's power, as far as it is known without the receiver's code."""
        if not self.receiver.power:
            return self._power_of(design, users).total_w
        if row := self.rows(users).get(design):
            return self._power(row, users).total_w
        raise InputError(
            f"{self.name} has no design {design} at U = {self.simulated(users)}, and only the code of receiver "
            f"'{self.receiver.name}' could give its power. Name a baseline that the run has."
        )

    def _power(self, row: Result, users: int) -> DesignPower:
        return self._power_of(row.design, users, own_parts_w(row, tuple(self.receiver.power)))


def check_one_chip(runs: Sequence[PricedRun]) -> None:
    """Refuse runs in which a design does not stand for the same hardware at the same power."""
    aspects: dict[str, Callable[[PricedRun], dict[str, Any]]] = {
        "arrays": lambda run: {"antennas": run.scenario.antennas, "array_rows": run.scenario.channel.array_rows},
        "receivers": lambda run: {"receiver": run.receiver.name},
        "knobs": lambda run: {"the list": sorted(run.receiver.knobs.keys() - set(Design._fields))},
        "power models": lambda run: flat_settings({"power": run.scenario.power.model_dump()}),
    }
    first, *others = runs
    for aspect, of in aspects.items():
        for other in others:
            here = of(first)
            there = of(other)
            for key in (key for key in here | there if here.get(key) != there.get(key)):
                remedy = " Give them one, with --power-model or --set." * (aspect == "power models")
                raise InputError(
                    f"one design cannot serve runs with different {aspect}: {key} is {here.get(key)} in {first.name} "
                    f"and {there.get(key)} in {other.name}.{remedy}"
                )
