"""What may stand in for a run of the chain's stages, and for which chains. `test_backends.py` ties each to them."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal, Protocol

from torch import Tensor, nn

from dse.environment.batch import Batch, Pilots
from dse.nn import ADC
from dse.receivers.assembly import Chain
from dse.receivers.user_modules import is_detector
from dse.simulation.kernel_backend import KernelBackend
from dse.simulation.link import Case, Link
from dse.simulation.torch_backend import TorchBackend
from dse.simulation.wideband_backend import WidebandKernels, WidebandTorch

BackendName = Literal["kernels", "torch"]
Offer = Literal["counts", "matrices", "nothing"]


class Accelerator(Protocol):
    """A plan for some cases. It holds no results, so threads can share it. Batches are on the link's device."""

    def __init__(self, cases: Sequence[Case], link: Link) -> None: ...

    def sums(self, batch: Batch) -> Tensor:
        """Return the metric's weighted counts [case, block], on the link's device."""

    def matrices(self, pilots: Pilots) -> Tensor:
        """Return the equalizers' rows [case, R, S, B] on that device, with zeros on inactive antennas."""

    def linear_responses(self, pilots: Pilots) -> tuple[Tensor, Tensor]:
        """Return each row's gain and the variance of all else [case, R, S], were the data not quantized."""


ACCELERATORS: dict[BackendName, type[Accelerator]] = {"kernels": KernelBackend, "torch": TorchBackend}
# These have only `sums`, for a `WidebandBatch`.
WIDEBAND_ACCELERATORS: dict[BackendName, Any] = {"kernels": WidebandKernels, "torch": WidebandTorch}


def offer_for(chain: Chain, modules: Mapping[str, nn.Module]) -> Offer:
    """Return how far the accelerators take a chain. They call any estimator and equalizer, but no other ADC."""
    if chain.uplink or is_detector(modules[chain.equalizer]):
        return "nothing"
    if chain.group:
        across = any(getattr(modules.get(key), "across_subcarriers", False) for key in chain.keys)
        return "counts" if isinstance(modules[chain.adc], ADC) and not across else "nothing"
    return "counts" if isinstance(modules[chain.adc], ADC) else "matrices"
