"""Placement without a GPU, by fake tensors, and results on a real one where there is one."""

import math
from types import SimpleNamespace

import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

from dse import AnalyticBER, Compute, Design, evaluate_designs
from dse.channels.sources import open_source
from dse.nn import QAM, Uplink
from dse.scenario.tuning import Tuning
from dse.simulation.blocks import Block, Blocks, stack_blocks
from dse.simulation.module_path import count_with_modules
from dse.simulation.receivers import Receivers
from dse.simulation.simulator import Simulator, _full_precision

CUDA = torch.device("cuda")
TUNING = Tuning(loading=[0.9], distortion=[0.1], gain=[1.0], clipping=[0.9], sweeps=1)
needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="no CUDA device")


class IndexingWithoutCuda(TorchFunctionMode):
    """Torch's indexing asks for the device's driver even on fake tensors, so for that call they pose as meta."""

    def __torch_function__(self, function, types, arguments=(), options=None):
        if function.__name__ not in ("__getitem__", "__setitem__"):
            return function(*arguments, **(options or {}))
        tensors = [leaf for leaf in tree_leaves(arguments) if isinstance(leaf, torch.Tensor)]
        assert {tensor.device.type for tensor in tensors} == {"cuda"}
        device = tensors[0].device
        for tensor in tensors:
            tensor.fake_device = torch.device("meta")
        result = function(*arguments)
        for tensor in tensors if result is None else [*tensors, result]:
            tensor.fake_device = device
        return result


@pytest.mark.parametrize("tuning", [None, TUNING])
@pytest.mark.parametrize("pilots", ["ideal", "quantized"])
def test_the_module_path_stays_on_its_device_and_never_waits_for_it(tuning, pilots, small):
    """Fake tensors refuse to mix devices, and have no values that the host could read."""
    designs = [Design(3, 2, 7), Design(math.inf, 4, 8), Design(9, math.inf, 8)]
    receivers, qam = Receivers(small.replace(pilots=pilots), tuning, CUDA), QAM(16)
    uplinks = {design: receivers(design) for design in designs}
    with FakeTensorMode(allow_non_fake_inputs=True), IndexingWithoutCuda():
        channel = torch.empty(2, 3, 8, 4, dtype=torch.cfloat, device=CUDA)
        qam.labels = torch.empty(4, 2, dtype=torch.int64, device=CUDA)
        levels = torch.empty(2, 3, 4, 64, 2, dtype=torch.int32, device=CUDA)
        block = Block(channel, channel, levels, torch.empty(2, 1, 8, 64, dtype=torch.cfloat, device=CUDA))
        errors = count_with_modules(block, [(design, n0) for design in designs for n0 in (0.5, 1e-5)], uplinks, qam)
    assert (errors.device.type, errors.shape, errors.dtype) == ("cuda", (2, 6), torch.int64)


def test_the_modules_run_on_meta_tensors():
    qam, channel = QAM(16).to("meta"), torch.empty(3, 16, 2, dtype=torch.cfloat, device="meta", requires_grad=True)
    uplink, symbols = (
        Uplink(torch.nn.Parameter(torch.tensor(3.0)), 2, 14, pilots="quantized").to("meta"),
        qam.random((3, 2, 5)),
    )
    qam.smooth_ber(uplink(channel, symbols, 3.0), symbols).sum().backward()
    assert channel.grad.is_meta
    assert AnalyticBER(qam)(channel, channel.mH, 0.5, Uplink(3).adc).is_meta


def test_blocks_are_stacked_to_fit_the_devices_memory(small, monkeypatch):
    simulator, counts = Simulator(Blocks(*open_source(small.replace(antennas=1024)), 1), CUDA), []
    for gigabytes in (1, 16, 800):
        monkeypatch.setattr(
            torch.cuda, "get_device_properties", lambda _, size=gigabytes: SimpleNamespace(total_memory=size << 30)
        )
        counts.append(simulator.blocks_at_once())
    assert counts == [1, 10, 32]


def test_tf32_is_off_while_counting_and_restored_after():
    matmul = torch.backends.cuda.matmul
    before, matmul.fp32_precision = matmul.fp32_precision, "tf32"
    try:
        with _full_precision(CUDA):
            assert matmul.fp32_precision == "ieee"
        assert matmul.fp32_precision == "tf32"
    finally:
        matmul.fp32_precision = before


@needs_cuda
@pytest.mark.parametrize("receiver", ["paper", "tuned"])
def test_cuda_gives_the_cpus_losses(receiver, small):
    scenario, designs = small.replace(receiver=receiver), [(3, 3, 31), (math.inf, 2, 32)]
    on_gpu = evaluate_designs(scenario, designs, compute=Compute(device="cuda"))
    assert [row.loss_db for row in on_gpu] == pytest.approx(
        [row.loss_db for row in evaluate_designs(scenario, designs)], abs=0.02
    )


@needs_cuda
def test_cuda_never_synchronizes_while_counting(small):

    blocks, design = Blocks(*open_source(small), 4), Design(3, 3, 31)
    block, qam, uplinks = (
        stack_blocks([blocks[0]], CUDA),
        QAM(4).to(CUDA),
        {design: Receivers(small, None, CUDA)(design)},
    )
    torch.cuda.set_sync_debug_mode("error")
    try:
        errors = count_with_modules(block, [(design, 2.0)], uplinks, qam)
    finally:
        torch.cuda.set_sync_debug_mode("default")
    assert errors.item() > 0
