"""A design's modules, run as the simulator runs them, with a tap on each that has integer codes."""

import math
from typing import Any, NoReturn

import torch
from torch import Tensor, nn

from dse.errors import InputError
from dse.hardware.combiner import Coefficients, own_bits, recovered
from dse.limits import MAX_BITS
from dse.nn import OFDMUplink, Uplink
from dse.nn.front_end import is_combiner
from dse.nn.quantizers import Codes
from dse.receivers.design import Design
from dse.receivers.user_modules import UserModule, unwrapped
from dse.simulation.link import Link
from dse.simulation.metrics import metric_of
from dse.statistics.experiment import Experiment
from dse.user_code.calling import blamed_on, private_copy


class Tap:
    """Keeps the arguments of a module's last call, and asks the module for their codes. Data follow the pilots."""

    def __init__(self, module: nn.Module, role: str, refusal: str) -> None:
        self.module = unwrapped(module)
        self._across_subcarriers = getattr(module, "across_subcarriers", False)
        self._name = f"its {role} {type(self.module).__name__}"
        self._refusal = refusal
        self._arguments: tuple[Any, ...] = ()
        module.register_forward_pre_hook(self._keep)

    def _keep(self, _module: nn.Module, arguments: tuple[Any, ...]) -> None:
        self._arguments = arguments

    def codes(self, *, of_zeros: bool = False) -> Codes:
        """Return the codes of the last call, or of zeros in its input's place, with one axis for the batch."""
        if not self._arguments:
            raise InputError(f"{self._refusal}: {self._name} is never called, and so gives no codes.")
        method = getattr(self.module, "codes", None)
        if not callable(method):
            raise InputError(f"{self._refusal}: {self._name} has no method `codes` that gives its integer codes.")
        values, variance = self._arguments
        if of_zeros:
            values = torch.zeros_like(values)
        with blamed_on(f"{self._refusal}: the method `codes` of {self._name}"):
            found = _with_one_batch_axis(Codes(*method(self._as_the_module_takes(values), variance)))
        if not _are_odd_within_their_bits(found):
            raise InputError(f"{self._refusal}: the codes of {self._name} are not odd integers within its bits.")
        return found._replace(codes=found.codes.int())

    def converter_codes(self) -> Codes:
        """Return `codes` of converters, whose rows must be alike, since the datapath sums them as they are."""
        found = self.codes()
        if _differs_between_rows(found.scale) or _differs_between_rows(found.bits):
            raise InputError(f"{self._refusal}: its antennas differ in step or width, and an export has one for all.")
        return found

    def _as_the_module_takes(self, values: Tensor) -> Tensor:
        batch = (len(values), -1) if self._across_subcarriers else (-1,)
        values = values.reshape(*batch, *values.shape[-2:])
        for weight in self.module.parameters():
            if weight.is_floating_point():
                return values.to(weight.dtype.to_complex())
        return values


def _with_one_batch_axis(found: Codes) -> Codes:
    rows = (*found.codes.shape[:-2], 1)
    scale = torch.as_tensor(found.scale).expand(rows)
    bits = torch.as_tensor(found.bits).expand(rows)
    return Codes(found.codes.flatten(0, -4), scale.flatten(0, -3), bits.flatten(0, -3).long())


def _are_odd_within_their_bits(found: Codes) -> bool:
    if found.bits.max() > MAX_BITS:
        return False
    is_odd = found.codes % 2 == 1
    fits = found.codes.abs() < 2 ** found.bits[..., None]
    return bool((is_odd & fits).all())


def _differs_between_rows(values: Tensor) -> bool:
    return bool((values != values[:, :1]).any())


class Probe:
    """A private copy of one design's modules at one load, on the CPU. It refuses those without an integer datapath.

    Attributes:
        adc, quantizer, equalizer: The taps. The quantizer is the one whose codes the equalizer gets.
        combiner: The digital combiner, if there is one.
        has_ports: Whether it has any combiner, analog or digital.
        fft_word: The bits of a fixed FFT, or else None.
    """

    def __init__(self, experiment: Experiment, design: Design, users: int) -> None:
        self._refusal = f"cannot export design {design} of receiver '{experiment.receiver.name}'"
        self.scenario = experiment.scenario
        self.chain = experiment.assembly.chain(design, users)
        known = experiment.assembly.modules
        modules = {key: private_copy(known[key], {}) for key in self.chain.keys if key in known}
        self.link = Link(self.scenario, users, metric_of(self.scenario), modules, torch.device("cpu"))
        self.uplink = self._uplink()
        self.combiner = self._digital_combiner()
        self.has_ports = any(is_combiner(stage) for stage in [*self.uplink.analog_stages, *self.uplink.digital_stages])
        self.fft_word = self._fft_word()

        behind_the_fft = self._tap_behind_the_fft() if self.scenario.ofdm else None
        self.adc = Tap(self.uplink.adc, "converter", self._refusal)
        self.quantizer = behind_the_fft or self.adc
        self.equalizer = Tap(self.uplink.equalizer, "equalizer", self._refusal)

    def refuse(self, reason: str) -> NoReturn:
        raise InputError(f"{self._refusal}: {reason}.")

    def combiner_codes(self, matrices: Tensor) -> Coefficients:
        """Return the codes of matrices [drops, ports, inputs] that a combiner with `bits` has made."""
        assert self.combiner is not None
        bits = own_bits(self.combiner)
        assert bits is not None
        found = recovered(matrices, bits) if bits <= MAX_BITS else None
        if found is None:
            self.refuse(
                f"its combiner {type(self.combiner).__name__} has bits = {bits}, but its rows are not odd multiples of "
                f"one step within so many bits, {MAX_BITS} at most. Round them with dse.nn.midrise"
            )
        return found

    def _uplink(self) -> Uplink:
        uplink = self._whole_chain() if self.chain.uplink else self.link.uplink(self.chain, math.inf)
        if uplink.detects:
            self.refuse("it has a detector, and so no matrix of integer codes")
        return uplink

    def _whole_chain(self) -> Uplink:
        module = self.link.modules[self.chain.uplink]
        assert isinstance(module, UserModule)
        if not module.ends_in_a_matrix:
            self.refuse("its whole chain has no integer codes. Give the Receiver its parts")
        uplink = unwrapped(module)
        assert isinstance(uplink, Uplink)
        return uplink

    def _digital_combiner(self) -> nn.Module | None:
        stages = [unwrapped(stage) for stage in self.uplink.digital_stages]
        if not stages:
            return None
        for stage in stages:
            if not is_combiner(stage):
                self.refuse(f"its digital stage {type(stage).__name__} is no Combiner, so no integer rule is known")
        if len(stages) > 1:
            self.refuse("no quantizer stands between its digital combiners, so the second one's input has no codes")
        if not self.scenario.ofdm:
            self.refuse("on a flat link no quantizer follows a digital combiner, so the equalizer's input has no codes")
        return stages[0]

    def _fft_word(self) -> int | None:
        fft = self.uplink.fixed_fft if isinstance(self.uplink, OFDMUplink) else None
        return None if fft is None else own_bits(fft)

    def _tap_behind_the_fft(self) -> Tap:
        # With equal widths it is the ADCs' module, and one tap would see both.
        quantizer = private_copy(self.uplink.get_submodule("fft"), {})
        self.uplink.fft = quantizer
        return Tap(quantizer, "converter", self._refusal)
