"""Dry runs of a receiver's modules: whether each works, and whether it follows its design and the scenario."""

import logging
import math
from collections.abc import Collection, Hashable
from functools import cache, partial

import torch
from torch import Tensor, nn

from dse.environment.user_environment import UserEnvironment
from dse.errors import InputError
from dse.nn import ADC, FLMMSE, PooledEqualizer, TunedEqualizer, Uplink, received_variance
from dse.nn.array import centre_window
from dse.nn.frame import Frame
from dse.nn.front_end import is_combiner, ports_behind
from dse.nn.impairments import NO_IMPAIRMENTS, behind_gain_control
from dse.receivers import probes
from dse.receivers.chain_checks import WholeChainCheck
from dse.receivers.design import Design
from dse.receivers.domains import mean_of
from dse.receivers.ports import combiner_bits
from dse.receivers.precision import has_strong_interferers
from dse.receivers.receiver import Receiver, label_of
from dse.receivers.user_modules import Role, UserModule, unwrapped
from dse.receivers.whole_chain import call_whole_chain, has_only_parts, inner_uplinks, knows_scenario
from dse.scenario import Scenario
from dse.user_code.dry_run import DryRun, Trial

_log = logging.getLogger(__name__)
# For each part of the power that follows a width: that knob, and the roles of the modules that should have it.
_WIDTHS = {"adc": ("q", ("adc", "uplink")), "equalizer": ("k", ("equalizer", "detector", "uplink"))}
_LEVEL_TOLERANCE_DB = 1.5
_GAIN_TOLERANCE = 0.15  # of a stage that ideal pilots bypass


class ModuleChecks:
    """Makes each dry run, and gives each warning, once. `inputs` are a module's number of antennas or ports."""

    def __init__(self, receiver: Receiver, scenario: Scenario, environment: UserEnvironment | None) -> None:
        self._receiver = receiver
        self._scenario = scenario
        self._environment = environment
        self._samples = cache(partial(DryRun, scenario))
        self._done: set[Hashable] = set()

    def warn_once(self, topic: Hashable, label: str, text: str) -> None:
        if self._is_new(topic):
            _log.warning("Warning: %s %s", label, text)

    def check_bits(self, role: Role, module: nn.Module | None, design: Design, named: Collection[str]) -> None:
        """Warn where a design's power is for bits that its modules do not have."""
        for part, (knob, roles) in _WIDTHS.items():
            if module is None or role not in roles or part in self._receiver.power:
                continue
            priced = getattr(design, knob)
            actual = _builtin_bits(unwrapped(module), part, priced)
            if actual is not None and actual != priced:
                fault = f"has {knob} = {actual}, but its power is that of {knob} = {priced}."
            elif actual is None and knob not in named and priced != math.inf:
                fault = f"does not depend on {knob}, but its power does. Give power['{part}']."
            else:
                continue
            self.warn_once(knob, label_of(self._receiver, role, design), fault)

    def check_stage(self, stage: nn.Module, role: Role, design: Design, users: int, inputs: int) -> None:
        """Check a stage on the inputs that it has in this design."""
        ports = ports_behind([stage], inputs)
        if ports > inputs:
            raise InputError(f"{label_of(self._receiver, role, design)} has {ports} ports, but only {inputs} inputs.")
        if isinstance(stage, UserModule):
            self.dry_run(stage, design, users, inputs)

    def dry_run(self, module: UserModule, design: Design, users: int, inputs: int) -> None:
        """Each module is tried on each of its numbers of inputs, and each load is tried on one module of each role."""
        subcarriers = self._subcarriers(module, design)
        quantizer_follows = self._quantizer_follows(module.part, design)
        is_new_shape = self._is_new((module, inputs, subcarriers, quantizer_follows))
        is_new_load = self._is_new((module.part, users))
        if not (is_new_shape or is_new_load):
            return
        label = module.label
        module.label = f"{label_of(self._receiver, module.part, design)} at U = {users}"
        samples = self._samples(users, subcarriers=subcarriers)
        trial = self._trial(module, inputs)
        if module.part == "uplink":
            self._check_no_combiner_on_a_window(module)
        samples.check(module, trial)
        if module.part == "uplink":
            self._check_whole_chain(module, design, samples, trial)
        elif module.part == "adc":
            self._check_converter(module, design, samples, trial)
        elif module.combines:
            self._check_coefficients(module, samples.output(module, trial, samples.frame))
        elif module.part in ("analog", "digital"):
            self._check_plain_stage(module, inputs)
        if quantizer_follows and not module.combines:
            self._check_level(module, design, inputs)
        if module.part in ("uplink", "detector", "equalizer") and has_strong_interferers(self._scenario):
            self._check_precision(module, samples, trial)
        if not module.repeatable:
            text = "gives another output for the same input, so its results will not repeat exactly."
            self.warn_once(("random", module.part), module.label, text)
        module.label = label

    def output(self, role: Role, design: Design, users: int, inputs: int, module: nn.Module) -> Tensor:
        """Return what a part makes of the dry run's samples."""
        if not isinstance(module, UserModule):
            module = UserModule(module, role, label_of(self._receiver, role, design), self._scenario.bits_per_symbol)
        samples = self._samples(users, subcarriers=self._subcarriers(module, design))
        return samples.output(module, self._trial(module, inputs), samples.frame)

    def _is_new(self, topic: Hashable) -> bool:
        is_new = topic not in self._done
        self._done.add(topic)
        return is_new

    def _subcarriers(self, module: UserModule, design: Design) -> int:
        """Return the length of the axis that the module gets for subcarriers or groups."""
        ofdm = self._scenario.ofdm
        if ofdm and module.part == "uplink" and not _is_flat_chain(module.module):
            return ofdm.subcarriers
        if ofdm and module.across_subcarriers:
            return ofdm.subcarriers // max(1, design.value_of("group"))
        return 1

    def _quantizer_follows(self, role: Role, design: Design) -> bool:
        if role == "analog" and design.q != math.inf:
            return True
        in_time = role in ("analog", "adc", "digital")
        return in_time and bool(self._scenario.ofdm) and design.knobs.get("fft_bits") != math.inf

    def _trial(self, module: UserModule, inputs: int) -> Trial:
        if module.part != "uplink":
            return partial(_call_part, module, centre_window(inputs, self._scenario.antennas))
        wideband = bool(self._scenario.ofdm) and not _is_flat_chain(module.module)
        return partial(call_whole_chain, module, wideband=wideband)

    def _check_whole_chain(self, chain: UserModule, design: Design, samples: DryRun, trial: Trial) -> None:
        scenario = self._scenario
        check = WholeChainCheck(chain, partial(samples.output, chain, trial), samples, scenario)
        check.check_antennas(design.antennas)
        if scenario.has_own_gains or self._environment:
            check.check_keeps_gains()
        if scenario.channel.speed_kmh:
            check.check_pilot_channel("channel.speed_kmh")
        if self._environment:
            check.check_environment(self._environment)
        if not _has_fixed_pilots(chain.module):
            check.check_pilot_symbols(knows_scenario=knows_scenario(self._receiver))
        if design.q != math.inf:
            check.check_impairments()

    def _check_no_combiner_on_a_window(self, chain: UserModule) -> None:
        """A whole chain sees only the window, and a combiner that is fitted to that would do too well."""
        ofdm = self._scenario.ofdm
        if not (ofdm and ofdm.carrier_occupancy) or has_only_parts(chain.module, self._scenario):
            return  # a chain that has only parts is taken apart, and its combiners see the carrier
        if any(is_combiner(part) for part in chain.modules()):
            raise InputError(
                f"{chain.label} has a combiner, which with ofdm.carrier_occupancy is set for the whole carrier, but "
                "one module sees only the slice. Give the combiner as the receiver's `analog` or `digital` stage."
            )

    def _check_converter(self, adc: UserModule, design: Design, samples: DryRun, trial: Trial) -> None:
        if design.q == math.inf or not self._scenario.impairments.gain_error_db:
            return
        frame = samples.frame
        other_variance = frame.replace(channel=2 * frame.channel, transmitted=frame.transmitted / 2)
        if torch.equal(samples.output(adc, trial, frame), samples.output(adc, trial, other_variance)):
            self.warn_once("gain", adc.label, "ignores its variance, so gain_error_db does not act on it.")

    def _check_coefficients(self, combiner: UserModule, matrix: Tensor) -> None:
        bits = combiner_bits(combiner.module)
        if combiner.part != "digital" or bits is None or bits > 16 or "combiner" in self._receiver.power:
            return
        rows = torch.view_as_real(matrix).flatten(-2).flatten(0, -2)
        gaps = rows.sort(-1).values.diff(dim=-1)
        levels = 1 + int((gaps > 1e-6).sum(-1).max())
        if levels > 2 ** math.ceil(bits):
            raise InputError(
                f"{combiner.label} is priced with bits = {bits:g}, but a row of its matrix has {levels} different "
                "values. Round the rows in `matrix`, or give power['combiner']."
            )

    def _check_plain_stage(self, stage: UserModule, inputs: int) -> None:
        declared = getattr(stage.module, "is_linear", None)
        stage.is_linear = declared is not False and probes.is_one_matrix(stage, inputs)
        if declared is True and not stage.is_linear:
            raise InputError(f"{stage.label} has is_linear = True, but is not one matrix for all samples.")
        scenario = self._scenario
        if stage.is_linear or (scenario.pilots == "quantized" and scenario.estimator != "perfect"):
            return
        gain = probes.bussgang_gain(stage, inputs)
        if abs(gain - 1) > _GAIN_TOLERANCE:
            text = (
                f"is not linear, so ideal pilots and perfect knowledge bypass it and miss its gain of {gain:.2f}. "
                "With quantized pilots, the estimate has that gain."
            )
            self.warn_once(("bypassed", stage.part), stage.label, text)

    def _check_level(self, module: UserModule, design: Design, inputs: int) -> None:
        lowest_db = -_LEVEL_TOLERANCE_DB
        if module.part == "adc" and design.q != math.inf:  # any coarse converter loses some power
            lowest_db += min(probes.level_changes_db(ADC(math.floor(mean_of(design.q))), inputs))
        changes_db = probes.level_changes_db(module, inputs)
        if min(changes_db) < lowest_db or max(changes_db) > _LEVEL_TOLERANCE_DB:
            text = (
                f"changes the level of the strongest port by {max(changes_db, key=abs):+.1f} dB, and the next "
                "quantizer keeps its step. Undo the gain, or give a linear map as a dse.nn.Combiner, which the gain "
                "control follows."
            )
            self.warn_once(("level", module.part), module.label, text)

    def _check_precision(self, module: UserModule, samples: DryRun, trial: Trial) -> None:
        """Find out whether the module works in double precision, and warn where it stays in single."""
        if module.takes_double:
            try:
                samples.output(module, trial, samples.frame.in_double())
            except InputError:
                module.takes_double = False
                module.forget()
        uplinks = inner_uplinks(module.module)
        solves_in_double = bool(uplinks) and all(uplink.solves_in_double for uplink in uplinks)
        if not (module.takes_double or solves_in_double):
            text = "works in single precision, which loses SNR beside such strong interferers. Call .double() on it."
            self.warn_once(("precision", module.part), module.label, text)


def _is_flat_chain(chain: nn.Module) -> bool:
    """A plain `Uplink` is tried as it is, before OFDM takes it apart."""
    return type(chain) is Uplink


def _has_fixed_pilots(chain: nn.Module) -> bool:
    """Such a chain refuses pilots of another length by itself."""
    lengths = [getattr(uplink, "pilot_symbols", uplink._pilot_symbols) for uplink in inner_uplinks(chain)]
    return any(isinstance(length, int) for length in lengths)


def _call_part(module: UserModule, window: slice, frame: Frame, noise_variance: float) -> Tensor:
    def given(values: Tensor) -> Tensor:
        return values if module.across_subcarriers else values[:, 0]

    channel = given(frame.channel[..., window, :])
    if module.part == "estimator":
        return module(channel, noise_variance / channel.shape[-1])
    if module.part == "equalizer":
        return module(channel, noise_variance)
    if is_combiner(module):
        identity = torch.eye(channel.shape[-2], dtype=channel.dtype, device=channel.device)
        return module(channel @ channel.mH + noise_variance * identity, noise_variance)
    samples = channel @ given(frame.transmitted) + noise_variance**0.5 * given(frame.noise[..., window, :])
    if module.part == "detector":
        return module(samples, channel, noise_variance)
    return behind_gain_control(module, samples, received_variance(channel, noise_variance), NO_IMPAIRMENTS)


def _builtin_bits(module: nn.Module, part: str, priced: float) -> float | None:
    """Return the bits of a built-in ADC or equalizer, which may sit in an `Uplink`."""
    if isinstance(module, PooledEqualizer):  # its k is rounded down to whole bits for all UEs together
        return priced if module.bits <= priced < module.bits + 1 / module.users else module.bits
    if isinstance(module, Uplink):
        module = getattr(module, part)
    bits = getattr(module, "bits", None) if type(module) in (ADC, FLMMSE, TunedEqualizer) else None
    return None if isinstance(bits, Tensor) else bits
