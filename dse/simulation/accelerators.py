"""What may stand in for a run of the chain's stages, and for which chains. `test_backends.py` ties each to them."""

from collections.abc import Mapping, Sequence
from typing import Literal, NamedTuple, Protocol, TypeVar

from torch import Tensor, nn

from dse.environment.batch import Batch, Pilots
from dse.environment.samples import Samples
from dse.environment.wideband import WidebandBatch
from dse.nn.front_end import is_linear
from dse.receivers.chain import Chain
from dse.receivers.user_modules import UserModule, is_detector
from dse.simulation.kernel_backend import KernelBackend
from dse.simulation.link import Case, Link, has_plain_front_end, works_across_subcarriers
from dse.simulation.torch_backend import TorchBackend
from dse.simulation.torch_wideband import WidebandTorch
from dse.simulation.wideband_backend import WidebandKernels

BackendName = Literal["kernels", "torch"]
# "Slow counts" are counts too, but a user's module takes most of their time.
Offer = Literal["counts", "slow counts", "matrices", "nothing"]
_Batch = TypeVar("_Batch", bound=Samples, contravariant=True)


class Counting(Protocol[_Batch]):
    """A plan for some cases. It holds no results, so threads can share it. Batches are on the link's device."""

    def __init__(self, cases: Sequence[Case], link: Link) -> None: ...

    def sums(self, batch: _Batch) -> Tensor:
        """Return the metric's weighted counts [case, block], on the link's device."""


class Accelerator(Counting[Batch], Protocol):
    """One for a flat link, which can also stop at the matrices."""

    def matrices(self, pilots: Pilots) -> Tensor:
        """Return the equalizers' rows [case, R, S, B] on that device, with zeros on inactive antennas."""

    def linear_responses(self, pilots: Pilots) -> tuple[Tensor, Tensor]:
        """Return each row's gain and the variance of all else [case, R, S], were the data not quantized."""


class Backend(NamedTuple):
    flat: type[Accelerator]
    wideband: type[Counting[WidebandBatch]]


BACKENDS: Mapping[BackendName, Backend] = {
    "kernels": Backend(KernelBackend, WidebandKernels),
    "torch": Backend(TorchBackend, WidebandTorch),
}


class Accelerated:
    """A backend's plan for the waveform of a link."""

    def __init__(self, backend: Backend, cases: Sequence[Case], link: Link) -> None:
        self.flat = None if link.scenario.ofdm else backend.flat(cases, link)
        self.wideband = backend.wideband(cases, link) if link.scenario.ofdm else None

    def sums(self, batch: Samples) -> Tensor:
        if isinstance(batch, WidebandBatch) and self.wideband:
            return self.wideband.sums(batch)
        assert isinstance(batch, Batch) and self.flat
        return self.flat.sums(batch)


def offer_for(chain: Chain, modules: Mapping[str, nn.Module], *, quantized_pilots: bool = True) -> Offer:
    """Return how far the accelerators take a chain. They call any estimator and any linear equalizer."""
    if chain.uplink or is_detector(modules[chain.equalizer]):
        return "nothing"
    if chain.group:
        return _offer_with_ofdm(chain, modules)
    if has_plain_front_end(chain, modules):
        return "counts"
    pilots_pass_a_stage = any(quantized_pilots or is_linear(modules[key]) for key in chain.stages)
    return "nothing" if pilots_pass_a_stage else "matrices"


def _offer_with_ofdm(chain: Chain, modules: Mapping[str, nn.Module]) -> Offer:
    """There they take any front end."""
    if works_across_subcarriers(modules[chain.equalizer]):
        return "nothing"
    estimator = modules.get(chain.estimator)
    has_slow_estimator = isinstance(estimator, UserModule) and works_across_subcarriers(estimator)
    has_slow_adc = isinstance(modules[chain.adc], UserModule)
    return "slow counts" if has_slow_estimator or has_slow_adc else "counts"
