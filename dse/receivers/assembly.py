"""From a receiver's functions to the modules and the watts of each design."""

import copy
import math
from collections.abc import Hashable, Sequence
from functools import cache, partial
from typing import Any, get_args

import torch
from torch import Tensor, nn

from dse.environment.user_environment import UserEnvironment
from dse.errors import InputError
from dse.limits import MAX_BITS
from dse.nn import ADC, Beamspace, Uplink
from dse.nn.front_end import is_combiner, ports_behind
from dse.nn.uplink import EstimatorName, named_estimator
from dse.receivers.builtin_modules import Builtin, as_builtin
from dse.receivers.chain import OPAQUE, PERFECT, Chain
from dse.receivers.checks import ModuleChecks
from dse.receivers.design import Design
from dse.receivers.domains import Vector
from dse.receivers.fft_word import check_fft_word, fft_word_of, guard_bits_fault
from dse.receivers.ports import Stages, combiner_watts, give_array
from dse.receivers.power import COMBINER, PREPROCESSING, DesignPower, PowerCalculator
from dse.receivers.preprocessing import preprocessing_watts
from dse.receivers.receiver import POWER_MODEL, Function, Receiver, label_of, parameters
from dse.receivers.user_modules import Role, UserModule, unwrapped, with_steps
from dse.receivers.whole_chain import fit_to_scenario, has_only_parts, inner_uplinks
from dse.receivers.widths import BuiltPart, WidthCheck, has_fractions
from dse.scenario import Scenario
from dse.scenario.ofdm import FFT_WORD, KNOBS, group_fault, has_fixed_fft
from dse.user_code.calling import blamed_on, private_copy
from dse.user_code.fingerprint import fingerprint

Arguments = dict[str, Any]  # a design's values, by the names that a function asks for
_IGNORES_THE_WORD = (
    "is priced with a fixed-point FFT, but is not told its word. Give its function the parameter `fft_word`, and "
    "use dse.nn.FixedPointFFT."
)


def _as_argument(value: Any) -> Any:
    return torch.tensor(value, dtype=torch.float32, device="cpu") if isinstance(value, Vector) else value


def _knob_names(receiver: Receiver, scenario: Scenario) -> list[str]:
    """With a fixed FFT every design has a word, whether or not the space explores it."""
    if not has_fixed_fft(scenario) or FFT_WORD in scenario.knobs:
        return list(receiver.knobs)
    if FFT_WORD in receiver.knobs:
        raise InputError(
            f"receiver '{receiver.name}': with a fixed FFT, 'fft_word' is set in the scenario's space. Rename the knob."
        )
    return [*receiver.knobs, FFT_WORD]


class Assembly:
    """Builds each module once for the values that its function names, and tries it before it is used."""

    def __init__(self, receiver: Receiver, scenario: Scenario, environment: UserEnvironment | None = None) -> None:
        self.receiver = receiver
        self.scenario = scenario
        self.environment = environment
        self.modules: dict[str, nn.Module] = {}
        self.chain = cache(self._chain)
        self.names = cache(partial(parameters, knobs=_knob_names(receiver, scenario)))  # what a function depends on
        self._fft_key = cache(self._register_fft_quantizer)
        self._power_of = PowerCalculator(scenario.power, scenario.ofdm)
        self._guard_bits_fault = None if "fft" in receiver.power else guard_bits_fault(scenario)
        self._checks = ModuleChecks(receiver, scenario, environment)
        self._check_widths = WidthCheck()
        self._keys: dict[tuple[Hashable, ...], str] = {}
        self._stage_lists: dict[tuple[Hashable, ...], tuple[str, ...]] = {}
        self._watts: dict[tuple[Hashable, ...], float] = {}
        self._weights: dict[str, Tensor] = {}

    # Chains

    def chain_of(self, receiver: Receiver, design: Design, users: int) -> Chain:
        """Return the chain of any receiver that is made of parts, such as the paper's."""
        analog = self._stages("analog", receiver.analog, design, users, design.antennas)
        converted = self._ports_behind(analog, design.antennas)
        digital = self._stages("digital", receiver.digital, design, users, converted)
        last = self._ports_behind(digital, converted)
        last_part: Role = "detector" if receiver.detector else "equalizer"
        chain = Chain(
            design.antennas,
            estimator=self._key("estimator", receiver.estimator, design, users, last),
            equalizer=self._key(last_part, receiver.detector or receiver.equalizer, design, users, last),
            adc=self._key("adc", receiver.adc, design, users, converted),
            analog=analog,
            digital=digital,
        )
        return self._with_waveform(chain, design)

    def _chain(self, design: Design, users: int) -> Chain:
        check_fft_word(design, self.scenario, list(self.receiver.knobs))
        if self.receiver.uplink is None:
            return self.chain_of(self.receiver, design, users)
        whole = self._with_waveform(Chain(design.antennas), design)
        key = self._key("uplink", self.receiver.uplink, design, users, design.antennas)
        uplink = unwrapped(self.modules[key])
        needs_parts = self.scenario.evaluator == "analytic"
        if (needs_parts or self.scenario.ofdm) and has_only_parts(uplink, self.scenario):
            assert isinstance(uplink, Uplink)
            return self._in_parts(uplink, design, users)
        if needs_parts:
            label = label_of(self.receiver, "uplink", design)
            raise InputError(f"{label} has no analytic estimate. Use the bit-true evaluator.")
        return whole._replace(uplink=key)

    def _in_parts(self, uplink: Uplink, design: Design, users: int) -> Chain:
        """Return a whole chain as its parts, which the analytic estimate and the accelerators can take."""

        def part(role: Role, module: nn.Module | str, inputs: int) -> str:
            return self._register(role, module, design, users, inputs, {})

        analog = self._register_stages("analog", list(uplink.analog_stages), design, users, design.antennas, {})
        converted = self._ports_behind(analog, design.antennas)
        digital = self._register_stages("digital", list(uplink.digital_stages), design, users, converted, {})
        last = self._ports_behind(digital, converted)
        chain = Chain(
            design.antennas,
            estimator=part("estimator", PERFECT if uplink.estimator is None else uplink.estimator, last),
            equalizer=part("equalizer", uplink.equalizer, last),
            adc=part("adc", uplink.adc, converted),
            analog=analog,
            digital=digital,
        )
        return self._with_waveform(chain, design)

    def _with_waveform(self, chain: Chain, design: Design) -> Chain:
        if not self.scenario.ofdm:
            return chain
        fft_bits = design.value_of("fft_bits")
        group = design.value_of("group")
        if fft_bits != math.inf and fft_bits not in range(1, MAX_BITS + 1):
            raise InputError(f"design {design}: fft_bits must be a whole number from 1 to {MAX_BITS}, or inf.")
        if fault := group_fault(self.scenario, group):
            raise InputError(f"design {design}: {fault}.")
        word = fft_word_of(design, self.scenario)
        return chain._replace(fft=self._fft_key(fft_bits), group=group, fft_word=0 if word == math.inf else int(word))

    def _ports_behind(self, keys: Sequence[str], inputs: int) -> int:
        return ports_behind([self.modules[key] for key in keys], inputs) if keys else inputs

    # Power

    def power(self, design: Design, users: int) -> DesignPower:
        if self._guard_bits_fault:
            self._checks.warn_once("guard bits", "the FFT", self._guard_bits_fault)
        stages = self.stages(design, users)
        power = self._power_of(design, users, self.own_watts(design, users), stages.ports(design.antennas))
        if power.total_w <= 0:
            raise InputError(f"receiver '{self.receiver.name}' draws no power for design {design}.")
        return power

    def own_watts(self, design: Design, users: int) -> dict[str, float]:
        """Return the parts whose power only the receiver's code knows."""
        parts = {name: self._part_w(name, design, users) for name in self.receiver.power}
        stages = self.stages(design, users)
        if COMBINER not in parts and (self.receiver.digital or stages.has_combiner):
            warn = partial(self._checks.warn_once, COMBINER, label_of(self.receiver, "combiner", design))
            watts = combiner_watts(stages, design, self._power_of, warn)
            if self.receiver.digital or stages.digital:  # then every design has this column
                parts[COMBINER] = watts
        if self.scenario.preprocessing_samples and PREPROCESSING not in parts:
            chain = self.chain(design, users)
            parts[PREPROCESSING] = preprocessing_watts(self.receiver, self.scenario, chain, self.modules, stages, users)
        return parts

    def stages(self, design: Design, users: int) -> Stages:
        """Return a design's analog and digital stages, also where they are inside a whole chain."""
        receiver = self.receiver
        if not (receiver.analog or receiver.digital or receiver.uplink):
            return Stages()
        chain = self.chain(design, users)
        if not chain.uplink:
            return Stages(
                analog=[unwrapped(self.modules[key]) for key in chain.analog],
                digital=[unwrapped(self.modules[key]) for key in chain.digital],
            )
        uplinks = inner_uplinks(unwrapped(self.modules[chain.uplink]))
        found = [Stages(list(uplink.analog_stages), list(uplink.digital_stages)) for uplink in uplinks]
        if len(found) > 1 and any(stages.has_combiner for stages in found):
            label = label_of(receiver, "uplink", design)
            raise InputError(f"{label} holds several Uplinks, so the ports that draw its power are not known.")
        return found[0] if found else Stages()

    def _part_w(self, name: str, design: Design, users: int) -> float:
        function = self.receiver.power[name]
        arguments = self._arguments(function, design, users)
        identity = (name, *arguments.values())
        if identity not in self._watts:
            label = label_of(self.receiver, f"power['{name}']", design)
            self._watts[identity] = _as_watts(self._call(function, arguments, label), design, label)
        return self._watts[identity]

    # Modules

    def _arguments(self, function: Function, design: Design, users: int) -> Arguments:
        known = {**design._asdict(), "users": users}
        if FFT_WORD in self.names(function):
            known.setdefault(FFT_WORD, fft_word_of(design, self.scenario))
        return {name: known[name] for name in self.names(function) if name in known}

    def _call(self, function: Function, arguments: Arguments, label: str) -> Any:
        known = {"scenario": self.scenario, POWER_MODEL: self._power_of.model, **arguments}
        with blamed_on(label):
            return function(**{name: _as_argument(known[name]) for name in self.names(function)})

    def _make(self, role: Role, function: Function, design: Design, arguments: Arguments) -> Any:
        return self._call(function, arguments, label_of(self.receiver, f"{role} function", design))

    def _key(self, role: Role, function: Function | None, design: Design, users: int, inputs: int) -> str:
        """Return the key of a part that has so many antennas or ports as its inputs."""
        assert function is not None
        arguments = self._arguments(function, design, users)
        identity = (role, function, *arguments.values(), *self._fitted_to(role, design, users))
        if identity not in self._keys:
            made = self._make(role, function, design, arguments)
            self._keys[identity] = self._register(role, made, design, users, inputs, arguments)
        key = self._keys[identity]
        module = self.modules.get(key)
        if isinstance(module, UserModule):
            self._checks.dry_run(module, design, users, inputs)
        if module is not None and has_fractions(arguments):
            built = BuiltPart(
                role,
                label_of(self.receiver, role, design),
                module,
                design,
                arguments,
                module_for=lambda other: self.modules[self._key(role, function, other, users, inputs)],
                output_of=partial(self._checks.output, role, design, users, inputs),
            )
            self._check_widths(built)
        self._checks.check_bits(role, module, design, arguments)
        return key

    def _fitted_to(self, role: Role, design: Design, users: int) -> list[Hashable]:
        """Return what `_fitted` makes a module depend on, whether its function names that or not."""
        values: list[Hashable] = []
        if role == "uplink":
            values.append(design.antennas)
        if role == "uplink" and self.scenario.ofdm:
            values += [users, *(design.value_of(name) for name in KNOBS), fft_word_of(design, self.scenario)]
        if role in ("adc", "uplink") and self.scenario.impairments.lost_bits:
            values.append(design.q)
        return values

    def _stages(
        self, role: Role, function: Function | None, design: Design, users: int, inputs: int
    ) -> tuple[str, ...]:
        """Return the keys of the analog or the digital stages."""
        if function is None:
            return ()
        arguments = self._arguments(function, design, users)
        identity = (role, function, *arguments.values(), inputs == design.antennas)
        if identity not in self._stage_lists:
            made = self._make(role, function, design, arguments)
            self._stage_lists[identity] = self._register_stages(role, made, design, users, inputs, arguments)
        keys = self._stage_lists[identity]
        for key in keys:
            self._checks.check_stage(self.modules[key], role, design, users, inputs)
            inputs = self._ports_behind([key], inputs)
        return keys

    def _register_stages(
        self, role: Role, made: object, design: Design, users: int, inputs: int, arguments: Arguments
    ) -> tuple[str, ...]:
        keys = []
        for stage in _as_list(made):
            if isinstance(stage, nn.Module):
                self._checks.check_stage(stage, role, design, users, inputs)
            keys.append(self._register(role, stage, design, users, inputs, arguments))
            inputs = self._ports_behind(keys[-1:], inputs)
        return tuple(keys)

    def _register_fft_quantizer(self, bits: float) -> str:
        return self._register("adc", ADC(bits), Design(bits, 1, 1), 1, 1, {})

    def _register(self, role: Role, made: object, design: Design, users: int, inputs: int, arguments: Arguments) -> str:
        if role == "estimator" and isinstance(made, str) and made in get_args(EstimatorName):
            made = named_estimator(made)
            if made is None:
                return PERFECT
        if not isinstance(made, nn.Module):
            label = label_of(self.receiver, role, design)
            raise InputError(f"{label} is {made!r:.60}, where a torch.nn.Module is needed.")
        if is_combiner(made) and role not in ("analog", "digital"):
            label = label_of(self.receiver, role, design)
            raise InputError(f"{label} is a Combiner. Give it as the receiver's analog or digital stage.")
        return self._keep(role, made, design, users, inputs, arguments)

    def _keep(
        self, role: Role, module: nn.Module, design: Design, users: int, inputs: int, arguments: Arguments
    ) -> str:
        """Keep a frozen copy of the module, and return its key."""
        if builtin := self._as_builtin(role, module, design, inputs):
            self.modules.setdefault(builtin.key, builtin.module)
            return builtin.key
        label = label_of(self.receiver, role, design)
        with blamed_on(f"copying {label}"):
            module = private_copy(module, self._weights)
        module = self._fitted(role, module, design, users, inputs, label)
        checked = UserModule(module, role, label, self.scenario.bits_per_symbol)
        # The dry run comes first, so that the fingerprint sees what the module imports as it runs.
        self._checks.dry_run(checked, design, users, inputs)
        key = OPAQUE + fingerprint([role, module, arguments, design.antennas if role == "uplink" else None])
        self.modules.setdefault(key, checked)
        return key

    def _as_builtin(self, role: Role, module: nn.Module, design: Design, inputs: int) -> Builtin | None:
        if getattr(module, "across_subcarriers", False) and not self.scenario.ofdm:
            return None  # the flat paths give the axis of groups only to a user's module
        if type(module) is Beamspace and inputs == design.antennas:
            module = copy.copy(module)
            give_array(module, self.scenario, label_of(self.receiver, role, design))
        return as_builtin(role, module)

    def _fitted(self, role: Role, module: nn.Module, design: Design, users: int, inputs: int, label: str) -> nn.Module:
        """Return a copy of a user's module, which may be changed, with what it must take from the scenario."""
        if role in ("analog", "digital", "uplink") and inputs == design.antennas:
            give_array(module, self.scenario, label)
        if role == "uplink":
            keep_gains = bool(self.environment) or self.scenario.has_own_gains
            fit_to_scenario(module, self.receiver, design, users, self.scenario, keep_gains=keep_gains)
            if has_fixed_fft(self.scenario) and not self._follows_fft_word(module):
                self._checks.warn_once(FFT_WORD, label, _IGNORES_THE_WORD)
        if self.scenario.impairments.lost_bits:
            warn = partial(self._checks.warn_once, "step", label)
            module = with_steps(module, role, _as_argument(design.q), warn)
        return module

    def _follows_fft_word(self, whole_chain: nn.Module) -> bool:
        return bool(inner_uplinks(whole_chain)) or FFT_WORD in self.names(self.receiver.uplink)


def _as_list(stages: object) -> list[object]:
    if stages is None:
        return []
    if isinstance(stages, list | tuple | nn.ModuleList):
        return list(stages)
    return [stages]


def _as_watts(value: Any, design: Design, label: str) -> float:
    try:
        watts = math.nan if isinstance(value, str | bool) else float(value)
    except (TypeError, ValueError, RuntimeError):
        watts = math.nan
    is_unquantized = math.inf in design._asdict().values()
    if 0 <= watts < math.inf or (watts == math.inf and is_unquantized):
        return watts
    raise InputError(f"{label} is {value!r}, where a finite number of watts from zero up is needed.")
