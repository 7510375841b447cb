"""From a receiver's functions to the modules and the watts of each design."""

import math
from functools import cache, partial
from typing import Any, Final, NamedTuple, get_args

import torch
from torch import Tensor, nn

from dse.environment.user_environment import UserEnvironment
from dse.errors import InputError
from dse.limits import MAX_BITS
from dse.nn import ADC, ADCImpairments, AntennaSelection, Uplink
from dse.nn.operations import fft_macs
from dse.nn.uplink import EstimatorName, named_estimator
from dse.receivers.builtin_modules import as_builtin, is_unaltered
from dse.receivers.checks import ModuleChecks
from dse.receivers.design import Design
from dse.receivers.domains import Vector
from dse.receivers.power import PREPROCESSING, DesignPower, PowerCalculator
from dse.receivers.receiver import PARTS, POWER_MODEL, Function, Receiver, label_of, parameters
from dse.receivers.user_modules import UserModule, unwrapped, with_steps
from dse.receivers.whole_chain import fit_to_scenario
from dse.scenario import Scenario
from dse.scenario.ofdm import KNOBS, group_fault
from dse.user_code.calling import blamed_on, private_copy
from dse.user_code.fingerprint import fingerprint

PERFECT: Final = "perfect"  # in place of an estimator's key: the true channel
_OPAQUE = "#"  # starts the key of a module that is known only by its fingerprint


class Chain(NamedTuple):
    """What a design simulates: its antennas, and the keys of its modules. Equal chains give equal counts.

    A built-in module's key spells out its numbers, and a user's holds its fingerprint. So no count outlives a change.
    """

    antennas: int
    estimator: str = ""
    equalizer: str = ""  # or the detector in its place
    adc: str = ""
    uplink: str = ""
    fft: str = ""  # with OFDM, the quantizer behind it
    group: int = 0  # with OFDM

    @property
    def keys(self) -> tuple[str, ...]:
        return self[1:6]

    @property
    def stored(self) -> tuple[Any, ...]:
        """Its values as digests and stored counts have them. A flat chain's end before those of OFDM."""
        return self[:] if self.group else self[:5]

    @property
    def last_quantizer(self) -> str:
        """The one whose codes the equalizer gets."""
        return self.fft or self.adc

    @property
    def has_model(self) -> bool:
        """Whether the analytic estimate is known to follow it, and its errors to be smooth in B′ and in the SNR."""
        return not self.group and _OPAQUE not in "".join(self.keys)


def _as_argument(value: Any) -> Any:
    return torch.tensor(value, dtype=torch.float32, device="cpu") if isinstance(value, Vector) else value


class Assembly:
    """Builds each module once for the values that its function names, and tries it before it is used."""

    def __init__(self, receiver: Receiver, scenario: Scenario, environment: UserEnvironment | None = None) -> None:
        self.receiver = receiver
        self.scenario = scenario
        self.environment = environment
        self.modules: dict[str, nn.Module] = {}
        self.chain = cache(self._chain)
        self.names = cache(partial(parameters, knobs=receiver.knobs))  # what a function of the receiver's depends on
        self._fft_key = cache(lambda bits: self._register("adc", ADC(bits), Design(bits, 1, 1), 1, {}))
        self._power_of = PowerCalculator(scenario.power, scenario.ofdm)
        self._checks = ModuleChecks(receiver, scenario, environment)
        self._keys: dict[tuple[Any, ...], str] = {}
        self._watts: dict[tuple[Any, ...], float] = {}
        self._weights: dict[str, Tensor] = {}

    def _chain(self, design: Design, users: int) -> Chain:
        if self.receiver.uplink is None:
            return self.chain_of(self.receiver, design, users)
        key = self._key("uplink", self.receiver.uplink, design, users)
        in_parts = self.scenario.evaluator == "analytic" or self.scenario.ofdm
        return self._in_parts(key, design, users) if in_parts else Chain(design.antennas, uplink=key)

    def chain_of(self, receiver: Receiver, design: Design, users: int) -> Chain:
        """Return the chain of any receiver that is made of parts, such as the paper's."""
        keys = (self._key(part, getattr(receiver, part), design, users) for part in receiver.parts)
        return self._with_waveform(design, *keys)

    def _with_waveform(self, design: Design, estimator: str, equalizer: str, adc: str) -> Chain:
        if not self.scenario.ofdm:
            return Chain(design.antennas, estimator, equalizer, adc)
        fft_bits, group = map(design._asdict().__getitem__, KNOBS)
        if fft_bits != math.inf and fft_bits not in range(1, MAX_BITS + 1):
            raise InputError(f"design {design}: fft_bits must be a whole number from 1 to {MAX_BITS}, or inf.")
        if fault := group_fault(self.scenario, group):
            raise InputError(f"design {design}: {fault}.")
        return Chain(design.antennas, estimator, equalizer, adc, "", self._fft_key(fft_bits), group)

    def power(self, design: Design, users: int) -> DesignPower:
        power = self._power_of(design, users, self.own_watts(design, users))
        if power.total_w <= 0:
            raise InputError(f"receiver '{self.receiver.name}' draws no power for design {design}.")
        return power

    def own_watts(self, design: Design, users: int) -> dict[str, float]:
        """Return the parts whose power only the receiver's code knows."""
        parts = {name: self._part_w(name, design, users) for name in self.receiver.power}
        settings = self.scenario.power
        if (samples := settings.coherence_samples) and PREPROCESSING not in parts:
            energy_j = self._macs(design, users) * settings.mac_energy_j
            if ofdm := self.scenario.ofdm:  # for each group of the whole carrier
                energy_j *= settings.sampling_rate_hz / ofdm.spacing_hz * ofdm.used / self.chain(design, users).group
            parts[PREPROCESSING] = energy_j * settings.sampling_rate_hz / samples
        return parts

    def _macs(self, design: Design, users: int) -> float:
        chain = self.chain(design, users)
        antennas = design.antennas

        def counted(key: str, *sizes: int) -> float:
            if not callable(count := getattr(unwrapped(self.modules.get(key)), "macs", None)):
                raise InputError(
                    f"coherence_samples needs the operations of receiver '{self.receiver.name}'. Give its estimator a "
                    f"method macs(antennas) and its equalizer or detector macs(antennas, users), or give "
                    f"power['{PREPROCESSING}']."
                )
            return float(count(*sizes))

        despreading = antennas * fft_macs((chain.group or 1) * (self.scenario.pilot_symbols or users))
        estimation = 0 if chain.estimator == PERFECT else users * counted(chain.estimator, antennas)
        return despreading + estimation + counted(chain.equalizer, antennas, users)

    def _arguments(self, function: Function, design: Design, users: int) -> dict[str, Any]:
        known = {**design._asdict(), "users": users}
        return {name: known[name] for name in self.names(function) if name in known}

    def _call(self, function: Function, arguments: dict[str, Any], label: str) -> Any:
        known = {"scenario": self.scenario, POWER_MODEL: self._power_of.model, **arguments}
        with blamed_on(label):
            return function(**{name: _as_argument(known[name]) for name in self.names(function)})

    def _part_w(self, name: str, design: Design, users: int) -> float:
        arguments = self._arguments(function := self.receiver.power[name], design, users)
        if (identity := (name, *arguments.values())) not in self._watts:
            label = label_of(self.receiver, f"power['{name}']", design)
            value = self._call(function, arguments, label)
            try:
                watts = math.nan if isinstance(value, str | bool) else float(value)
            except (TypeError, ValueError, RuntimeError):
                watts = math.nan
            if not (0 <= watts < math.inf or (watts == math.inf and math.inf in design._asdict().values())):
                raise InputError(f"{label} is {value!r}, where a finite number of watts from zero up is needed.")
            self._watts[identity] = watts
        return self._watts[identity]

    def _key(self, part: str, function: Function, design: Design, users: int) -> str:
        arguments = self._arguments(function, design, users)
        identity = (part, function, *arguments.values())
        if part == "uplink":  # it is fitted to the design's antennas, named or not
            identity += (design.antennas,)
        if part in ("adc", "uplink") and self.scenario.impairments.lost_bits:  # and a converter may be to its q
            identity += (design.q,)
        if identity not in self._keys:
            made = self._call(function, arguments, label_of(self.receiver, f"{part} function", design))
            self._keys[identity] = self._register(part, made, design, users, arguments)
        key = self._keys[identity]
        if isinstance(module := self.modules.get(key), UserModule):
            self._checks.dry_run(module, design, users)
        self._checks.check_bits(part, module, design, arguments)
        return key

    def _register(self, part: str, module: Any, design: Design, users: int, arguments: dict[str, Any]) -> str:
        label = label_of(self.receiver, part, design)
        is_name = part == "estimator" and isinstance(module, str) and module in get_args(EstimatorName)
        if is_name and (module := named_estimator(module)) is None:
            return PERFECT
        if not isinstance(module, nn.Module):
            raise InputError(f"{label} is {module!r:.60}, where a torch.nn.Module is needed.")
        return self._keep(part, module, design, users, arguments)

    def _keep(self, part: str, module: nn.Module, design: Design, users: int, arguments: dict[str, Any]) -> str:
        if builtin := as_builtin(part, module):
            self.modules.setdefault(*builtin)
            return builtin[0]
        label = label_of(self.receiver, part, design)
        with blamed_on(f"copying {label}"):
            module = private_copy(module, self._weights)
        module = self._fitted(part, module, design, label)
        checked = UserModule(module, part, label, self.scenario.bits_per_symbol)
        self._checks.dry_run(checked, design, users)  # first, so that the fingerprint sees what it imports as it runs
        key = _OPAQUE + fingerprint([part, module, arguments, design.antennas if part == "uplink" else None])
        self.modules.setdefault(key, checked)
        return key

    def _fitted(self, part: str, module: nn.Module, design: Design, label: str) -> nn.Module:
        """Return a copy of a user's module, which may be changed, with what it must take from the scenario."""
        if part == "uplink":
            keep_gains = bool(self.environment or self.scenario.impairments.interferers)
            fit_to_scenario(module, self.receiver, design, self.scenario, keep_gains)
        if self.scenario.impairments.lost_bits:
            module = with_steps(module, part, _as_argument(design.q), partial(self._checks.warn_once, "step", label))
        return module

    def _in_parts(self, key: str, design: Design, users: int) -> Chain:
        """The analytic estimate and OFDM need a chain's parts, which only an unaltered `Uplink` is known to have."""
        uplink = unwrapped(self.modules[key])
        if not (
            is_unaltered(uplink, Uplink)
            and not uplink.detects
            and uplink.impairments == ADCImpairments.of(self.scenario.impairments)
            and is_unaltered(uplink.selection, AntennaSelection)
        ):
            label = label_of(self.receiver, "uplink", design)
            if self.scenario.ofdm:
                raise InputError(f"{label} is a flat chain that OFDM cannot take apart. Give the Receiver its parts.")
            raise InputError(f"{label} has no analytic estimate. Use the bit-true evaluator.")
        modules = {part: PERFECT if (module := getattr(uplink, part)) is None else module for part in PARTS}
        return self._with_waveform(design, *(self._register(part, modules[part], design, users, {}) for part in PARTS))
