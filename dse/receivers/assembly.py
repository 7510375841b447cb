"""From a receiver's functions to the modules and the watts of each design."""

import logging
import math
from functools import cache, partial
from typing import Any, Final, NamedTuple, get_args

from torch import Tensor, nn

from dse.environment.user_environment import UserEnvironment
from dse.errors import InputError
from dse.nn import ADC, FLMMSE, ADCImpairments, AntennaSelection, TunedEqualizer, Uplink
from dse.nn.array import centre_window
from dse.nn.frame import Frame
from dse.nn.impairments import NO_IMPAIRMENTS, digitize
from dse.nn.operations import least_squares_macs
from dse.nn.uplink import EstimatorName, named_estimator
from dse.receivers.builtin_modules import as_builtin, is_unaltered
from dse.receivers.design import Design
from dse.receivers.power import PREPROCESSING, DesignPower, PowerCalculator
from dse.receivers.receiver import PARTS, POWER_MODEL, Function, Receiver, parameters
from dse.receivers.user_modules import UserModule, with_steps
from dse.receivers.whole_chain import call_whole_chain, check_whole_chain, fit_to_scenario
from dse.scenario import Scenario
from dse.user_code.calling import blamed_on, private_copy
from dse.user_code.dry_run import DryRun
from dse.user_code.fingerprint import fingerprint

_log = logging.getLogger(__name__)
PERFECT: Final = "perfect"  # in place of an estimator's key: the true channel
_OPAQUE = "#"  # starts the key of a module that is known only by its fingerprint


class Chain(NamedTuple):
    """What a design simulates: its antennas, and the keys of its modules. Equal chains give equal counts.

    A stock module's key spells out its numbers, and a user's holds its fingerprint. So no count outlives a change.
    """

    antennas: int
    estimator: str = ""
    equalizer: str = ""  # or the detector in its place
    adc: str = ""
    uplink: str = ""

    @property
    def has_model(self) -> bool:
        """Whether the analytic estimate is known to follow it, and its errors to be smooth in B′ and in the SNR."""
        return _OPAQUE not in self.estimator + self.equalizer + self.adc + self.uplink


def _builtin_bits(module: nn.Module, part: str) -> float | None:
    """Return the bits of a stock ADC or equalizer, which may sit in an `Uplink`."""
    module = module.module if isinstance(module, UserModule) else module
    module = getattr(module, part) if isinstance(module, Uplink) else module
    bits = getattr(module, "bits", None) if type(module) in (ADC, FLMMSE, TunedEqualizer) else None
    return None if isinstance(bits, Tensor) else bits


def _call_part(module: UserModule, window: slice, frame: Frame, noise_variance: float) -> Tensor:
    if module.part == "uplink":
        return call_whole_chain(module, frame, noise_variance)
    channel = frame.channel[:, 0, window]
    samples = channel @ frame.transmitted[:, 0] + noise_variance**0.5 * frame.noise[:, 0, window]
    if module.part == "adc":
        return digitize(module, samples, channel, noise_variance, NO_IMPAIRMENTS)
    if module.part == "detector":
        return module(samples, channel, noise_variance)
    return module(channel, noise_variance / (channel.shape[-1] if module.part == "estimator" else 1))


class Assembly:
    """Builds each module once for the values that its function names, and tries it before it is used."""

    def __init__(self, receiver: Receiver, scenario: Scenario, environment: UserEnvironment | None = None) -> None:
        self.receiver, self.scenario, self.environment = receiver, scenario, environment
        self.modules: dict[str, nn.Module] = {}
        self._power_of = PowerCalculator(scenario.power)
        self._names: dict[Function, tuple[str, ...]] = {}
        self._keys: dict[tuple[Any, ...], str] = {}
        self._chains: dict[tuple[Design, int], Chain] = {}
        self._watts: dict[tuple[Any, ...], float] = {}
        self._weights: dict[str, Tensor] = {}
        self._done: set[Any] = set()  # dry runs and warnings
        self._dry_run = cache(partial(DryRun, scenario))

    def chain(self, design: Design, users: int) -> Chain:
        if (design, users) not in self._chains:
            self._chains[design, users] = self._build(design, users)
        return self._chains[design, users]

    def _build(self, design: Design, users: int) -> Chain:
        if self.receiver.uplink is None:
            return self.chain_of(self.receiver, design, users)
        key = self._key("uplink", self.receiver.uplink, design, users)
        analytic = self.scenario.evaluator == "analytic"
        return self._in_parts(key, design, users) if analytic else Chain(design.antennas, uplink=key)

    def chain_of(self, receiver: Receiver, design: Design, users: int) -> Chain:
        """Return the chain of any receiver that is made of parts, such as the paper's."""
        keys = (self._key(part, getattr(receiver, part), design, users) for part in receiver.parts)
        return Chain(design.antennas, *keys)

    def power(self, design: Design, users: int) -> DesignPower:
        power = self._power_of(design, users, self.own_watts(design, users))
        if power.total_w <= 0:
            raise InputError(f"receiver '{self.receiver.name}' draws no power for design {design}.")
        return power

    def own_watts(self, design: Design, users: int) -> dict[str, float]:
        """Return the parts that only the receiver's code can price."""
        parts = {
            name: self._part_watts(name, function, design, users) for name, function in self.receiver.power.items()
        }
        if self.scenario.power.coherence_samples and PREPROCESSING not in parts:
            parts[PREPROCESSING] = self._power_of.preprocessing_w(self._macs(design, users))
        return parts

    def _macs(self, design: Design, users: int) -> float:
        chain, antennas = self.chain(design, users), design.antennas

        def counted(key: str, *sizes: int) -> float:
            module = self.modules.get(key)
            count = getattr(module.module if isinstance(module, UserModule) else module, "macs", None)
            if not callable(count):
                raise InputError(
                    f"coherence_samples needs the operations of receiver '{self.receiver.name}'. Give its estimator a "
                    f"method macs(antennas) and its equalizer or detector macs(antennas, users), or give "
                    f"power['{PREPROCESSING}']."
                )
            return float(count(*sizes))

        estimation = 0 if chain.estimator == PERFECT else users * counted(chain.estimator, antennas)
        return (
            least_squares_macs(antennas, self.scenario.pilot_symbols or users)
            + estimation
            + counted(chain.equalizer, antennas, users)
        )

    def names(self, function: Function) -> tuple[str, ...]:
        """Return what one of the receiver's functions depends on."""
        if function not in self._names:
            self._names[function] = parameters(function, self.receiver.knobs)
        return self._names[function]

    def _arguments(self, function: Function, design: Design, users: int) -> dict[str, Any]:
        known = {**design._asdict(), "users": users}
        return {name: known[name] for name in self.names(function) if name in known}

    def _call(self, function: Function, arguments: dict[str, Any], label: str) -> Any:
        shared = {"scenario": self.scenario, POWER_MODEL: self._power_of.model}
        with blamed_on(label):
            return function(**{name: arguments.get(name, shared.get(name)) for name in self.names(function)})

    def _label(self, part: str, design: Design) -> str:
        return f"the {part} of receiver '{self.receiver.name}' for design {design}"

    def _part_watts(self, name: str, function: Function, design: Design, users: int) -> float:
        arguments = self._arguments(function, design, users)
        if (identity := (name, *arguments.values())) not in self._watts:
            label = self._label(f"power['{name}']", design)
            value = self._call(function, arguments, label)
            try:
                watts = math.nan if isinstance(value, str | bool) else float(value)
            except (TypeError, ValueError, RuntimeError):
                watts = math.nan
            if not (0 <= watts < math.inf or (watts == math.inf and math.inf in design)):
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
            made = self._call(function, arguments, self._label(f"{part} function", design))
            knows_scenario = "scenario" in self.names(function)
            self._keys[identity] = self._register(part, made, design, users, arguments, knows_scenario)
        key = self._keys[identity]
        if isinstance(module := self.modules.get(key), UserModule):
            self._try(module, design, users)
        self._check_bits(part, key, arguments, design)
        return key

    def _register(
        self, part: str, module: Any, design: Design, users: int, arguments: dict[str, Any], knows_scenario: bool
    ) -> str:
        label = self._label(part, design)
        is_name = part == "estimator" and isinstance(module, str) and module in get_args(EstimatorName)
        if is_name and (module := named_estimator(module)) is None:
            return PERFECT
        if not isinstance(module, nn.Module):
            raise InputError(f"{label} is {module!r:.60}, where a torch.nn.Module is needed.")
        if builtin := as_builtin(part, module):
            self.modules.setdefault(*builtin)
            return builtin[0]
        with blamed_on(f"copying {label}"):
            module = private_copy(module, self._weights)
        if part == "uplink":
            keep_gains = bool(self.environment or self.scenario.impairments.interferers)
            fit_to_scenario(module, design, self.scenario, label, knows_scenario=knows_scenario, keep_gains=keep_gains)
        if self.scenario.impairments.lost_bits:
            module = with_steps(module, part, design.q, lambda text: self._warn_once("step", f"{label} {text}"))
        checked = UserModule(module, part, label, self.scenario.bits_per_symbol)
        self._try(checked, design, users)  # first, so that the fingerprint sees what it imports as it runs
        key = _OPAQUE + fingerprint([part, module, arguments, design.antennas if part == "uplink" else None])
        self.modules.setdefault(key, checked)
        return key

    def _try(self, module: UserModule, design: Design, users: int) -> None:
        """Each module is tried on each of its antenna counts, and each load is tried on one module of each part."""
        if (cases := {(module, design.antennas), (module.part, users)}) <= self._done:
            return
        self._done |= cases
        label, window = module.label, centre_window(design.antennas, self.scenario.antennas)
        module.label = f"{self._label(module.part, design)} at U = {users}"
        self._dry_run(users).check(module, partial(_call_part, module, window))
        if module.part == "uplink":
            check_whole_chain(module, self._dry_run(users), design, self.scenario, self.environment)
        if not module.repeatable:
            self._warn_once(
                ("random", module.part),
                f"{module.label} gives another output for the same input, so its results will not repeat exactly.",
            )
        module.label = label

    def _check_bits(self, part: str, key: str, arguments: dict[str, Any], design: Design) -> None:
        """Warn where a design is priced for bits that its modules do not have."""
        for name, bits, paid_for in (("adc", "q", design.q), ("equalizer", "k", design.k)):
            if (
                part.replace("detector", "equalizer") not in (name, "uplink")
                or name in self.receiver.power
                or (name, key, paid_for) in self._done
            ):
                continue
            self._done.add((name, key, paid_for))
            actual, label = _builtin_bits(self.modules[key], name), self._label(part, design)
            if actual is not None and actual != paid_for:
                self._warn_once(bits, f"{label} has {bits} = {actual}, but is priced for {bits} = {paid_for}.")
            elif actual is None and bits not in arguments and paid_for < math.inf:
                self._warn_once(bits, f"{label} does not depend on {bits}, but its power does. Give power['{name}'].")

    def _warn_once(self, topic: Any, message: str) -> None:
        if topic not in self._done:
            self._done.add(topic)
            _log.warning("Warning: %s", message)

    def _in_parts(self, key: str, design: Design, users: int) -> Chain:
        """The analytic estimate needs a matrix and an ADC, which only an unaltered `Uplink` is known to have."""
        uplink = self.modules[key].module
        if not (
            isinstance(uplink, Uplink)
            and is_unaltered(uplink, Uplink)
            and not uplink.detects
            and uplink.impairments == ADCImpairments.of(self.scenario.impairments)
            and is_unaltered(uplink.selection, AntennaSelection)
        ):
            raise InputError(f"{self._label('uplink', design)} has no analytic estimate. Use the bit-true evaluator.")
        modules = {part: getattr(uplink, part) for part in PARTS}
        keys = (
            self._register(part, PERFECT if module is None else module, design, users, {}, False)
            for part, module in modules.items()
        )
        return Chain(design.antennas, *keys)
