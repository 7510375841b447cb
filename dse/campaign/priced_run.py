"""A stored run under a power model."""

import logging
from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import Any

from dse.campaign.description import modules_digest, receiver_record
from dse.campaign.manifest import Manifest
from dse.campaign.runs import load_run
from dse.compat import format_1
from dse.errors import InputError
from dse.receivers.assembly import Assembly
from dse.receivers.builtin import receiver_of, stored_receiver
from dse.receivers.design import Design
from dse.receivers.fft_word import check_fft_word, guard_bits_fault
from dse.receivers.power import COMBINER, PREPROCESSING, DesignPower, PowerCalculator, own_parts_w, with_power
from dse.receivers.receiver import POWER_MODEL, Receiver
from dse.receivers.results import Result
from dse.report.notes import missing_loads_note
from dse.scenario import Scenario, load_scenario
from dse.scenario.definition import BUILT_IN_RECEIVERS
from dse.scenario.ofdm import simulated_power_settings
from dse.scenario.power import PowerSettings
from dse.scenario.stored_run import MANIFEST

_log = logging.getLogger(__name__)
_POWER_MODEL_PARAMETERS = {"scenario", POWER_MODEL}  # through these, a power function learns the power model
_RUN_AGAIN = "Run the study again with the new power model: it reuses the counts."


class PricedRun:
    """A run's rows, with `power` changing its power model. It simulates nothing, and runs no code of a user's.

    Some parts of the power, such as preprocessing, depend on the receiver's modules. A built-in receiver is built
    again to price them. Those of a user's receiver are taken from the stored rows.
    """

    def __init__(self, path: str | Path, scenario: str | None, power: Mapping[str, Any]) -> None:
        stored = load_run(path, scenario=scenario)
        if not stored.rows:
            raise InputError(f"{stored.path} has finished no load yet. Run its command again to go on.")
        self.name = str(path)
        self.manifest = Manifest.read(stored.path)
        self.receiver = self.manifest.receiver
        self.missing_loads = stored.missing_loads
        self.scenario = load_scenario(stored.scenario, power=dict(power))
        self._check_can_be_repriced(stored.scenario)
        # An unfinished run may be midway through a new power model.
        is_repricing = self.manifest.repriced and not self.manifest.complete
        self.has_new_prices = is_repricing or self.scenario.power != stored.scenario.power
        self.baseline = Design(*self.manifest.baseline) if self.manifest.baseline else None

        self._power_of = PowerCalculator(self.scenario.power, self.scenario.ofdm)
        self._assembly = self._assembly_if_needed(stored.scenario.power)
        fault = guard_bits_fault(self.scenario)
        if fault and not self._assembly and "fft" not in self.receiver.power:  # an assembly warns by itself
            _log.warning("Warning: the FFT %s", fault)
        self._rows: dict[int, dict[Design, Result]] = {}
        for row in stored.rows:
            rows_of_load = self._rows.setdefault(row.users, {})
            rows_of_load[row.design] = with_power(row, self._power(row, row.users))

    @property
    def has_shipped_receiver(self) -> bool:
        """Whether its receiver needs neither a user's code nor a user's file."""
        return not self.receiver.own and self.scenario.receiver in BUILT_IN_RECEIVERS

    @cached_property
    def modules_digest(self) -> str:
        """A hash of the receiver's modules, for all designs and loads of the run."""
        return modules_digest(self.manifest)

    @property
    def parts_of_simulated_load(self) -> list[str]:
        """The parts of the power that depend on the load, and are known only for the simulated ones."""
        if self._assembly:
            return []
        parts = [part for part, parameters in self.receiver.power.items() if "users" in parameters]
        if self.receiver.has_combiner and "equalizer" not in parts:
            parts.append("equalizer")
        return parts

    @property
    def _depends_on_receiver(self) -> bool:
        """Whether a design's power takes more than its numbers and the power model."""
        return bool(self.receiver.power) or self.receiver.has_combiner

    def simulated(self, users: int) -> int:
        """Return the load that stands for this one: itself, or the next higher."""
        return next(load for load in self.scenario.users if load >= users)

    def rows(self, users: int) -> Mapping[Design, Result]:
        """Return the rows of the load that stands for this one."""
        load = self.simulated(users)
        if load in self.missing_loads:
            raise InputError(f"U = {load} has no results yet in {self.name}. {missing_loads_note(self.missing_loads)}")
        return self._rows[load]

    def watts(self, design: Design, users: int) -> float:
        """Return any design's power, as far as it is known without a user's code."""
        check_fft_word(design, self.scenario, list(self.receiver.knobs))
        if self._assembly:
            return self._assembly.power(design, users).total_w
        if not self._depends_on_receiver:
            return self._power_of(design, users).total_w
        row = self.rows(users).get(design)
        if row is None:
            raise InputError(
                f"{self.name} has no design {design} at U = {self.simulated(users)}, and only the code of receiver "
                f"'{self.receiver.name}' could give its power. Name a baseline that the run has."
            )
        return self._power(row, users).total_w

    def _check_can_be_repriced(self, as_simulated: Scenario) -> None:
        for name, value in simulated_power_settings(as_simulated).items():
            if getattr(self.scenario.power, name) != value:
                raise InputError(
                    f"the losses of {self.name} were simulated with power.{name} = {value:g}, so that setting cannot "
                    "be re-priced. Run the study again with the new value."
                )

    def _power(self, row: Result, users: int) -> DesignPower:
        if self._assembly:
            return self._assembly.power(row.design, users)
        if self.receiver.has_combiner:  # its power model is unchanged, or else it was refused
            return DesignPower(row.power_w, row.adc_power_w, row.eq_power_w, row.power_parts_w)
        stored_parts_w = own_parts_w(row, tuple(self.receiver.power))
        return self._power_of(row.design, users, stored_parts_w)

    def _assembly_if_needed(self, stored_power: PowerSettings) -> Assembly | None:
        """Return the receiver's assembly, or None where the power model and the stored rows give every part."""
        outdated = self._outdated_parts(stored_power)
        if self.receiver.own and outdated:
            raise InputError(
                f"only the code of receiver '{self.receiver.name}' can re-price its {outdated[0]} power. {_RUN_AGAIN}"
            )
        if outdated or (self.has_shipped_receiver and self._depends_on_receiver):
            return Assembly(self._built_in_receiver(), self.scenario)
        return None

    def _outdated_parts(self, old: PowerSettings) -> list[str]:
        """Return the parts that depend on the receiver, and whose stored watts do not hold under the new model."""
        new = self.scenario.power
        if new == old:
            return []
        parts = [part for part, parameters in self.receiver.power.items() if _POWER_MODEL_PARAMETERS & {*parameters}]
        if self._preprocessing_settings(new) != self._preprocessing_settings(old):
            parts.append(PREPROCESSING)
        if self.receiver.has_combiner:
            parts.append(COMBINER)
        return parts

    def _built_in_receiver(self) -> Receiver:
        if format_1.TUNING_INPUT in self.manifest.inputs:
            return stored_receiver(self.manifest.inputs[format_1.TUNING_INPUT], self.scenario)
        if self.has_shipped_receiver:
            return receiver_of(self.scenario)
        return self._trained_receiver()

    def _trained_receiver(self) -> Receiver:
        """Return the receiver from the user's file that the run names, if that still holds what was simulated."""
        needs_file = f"the new power of {self.name} needs the receiver that it simulated"
        as_simulated = Scenario.checked(self.manifest.settings, MANIFEST)
        try:
            receiver = receiver_of(as_simulated)
        except InputError as error:
            raise InputError(f"{needs_file}: {error}") from None
        assembly = Assembly(receiver, as_simulated)
        record_now = receiver_record(assembly, user_defined=False, may_sample=self.receiver.is_sampled)
        if record_now.modules_digest != self.modules_digest:
            raise InputError(
                f"{needs_file}, but {as_simulated.receiver} now gives another. Run the study again with the new "
                "power model."
            )
        return receiver

    def _preprocessing_settings(self, power: PowerSettings) -> tuple[float | None, ...]:
        if not (power.coherence_samples or self.scenario.pilot_interval_s):
            return ()
        return (power.coherence_samples, power.mac_energy_j, power.sampling_rate_hz)
