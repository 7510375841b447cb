"""The Torch backend without a GPU: its placement, launches, bytes and memory."""

import math
from types import SimpleNamespace

import pytest
import torch

from dse import AnalyticBER, Compute, Design, InputError, Receiver, evaluate_designs, load_scenario
from dse.compute.devices import check_device, full_precision
from dse.nn import ADC, QAM, Uplink
from dse.simulation import simulator
from dse.simulation.simulator import Placement, Request
from dse.simulation.torch_backend import TorchBackend
from dse.statistics.experiment import Experiment
from dse.testing.counting import count_making, count_on_meta, first_stage

DIRTY = {"pilots": "quantized", "pilot_symbols": 5, "target_rate": 0.7, "coverage": 0.9}
DIRTY["impairments"] = {"interferers": 1, "gain_error_db": 3, "lost_bits": 1}


@pytest.mark.parametrize(
    "settings", [{}, {"pilots": "quantized"}, {"target_rate": 0.7}, {"receiver": "tuned"}, DIRTY], ids=str
)
@pytest.mark.parametrize("own", [None, Receiver("own", adc=lambda q: ADC(q, per_antenna=True))], ids=["stock", "own"])
def test_the_backend_stays_on_its_device_and_reads_no_value(settings, own):
    designs = [Design(3, 2, 3), Design(math.inf, 4, 4), Design(9, math.inf, 4)]
    with Experiment(load_scenario("nlos_qpsk", antennas=4, users=2, **settings), own) as experiment:
        counts, _ = count_on_meta(
            experiment, 2, [(design, snr_point) for design in designs for snr_point in (5, 50)], 2
        )
    assert counts.waits == 1


@pytest.mark.parametrize("model", ["mmmagic_umi_los", "mmmagic_umi_nlos", "rayleigh"])
@pytest.mark.parametrize("users", [1, 3, 8])
def test_blocks_are_made_on_the_device_and_read_no_value(model, users):
    with Experiment(load_scenario("nlos_qpsk", antennas=16, users=users, channel={"model": model})) as experiment:
        assert count_making(experiment, users, 16).launches < (700 if users <= 4 else 400)


@pytest.fixture
def experiment():
    with Experiment(load_scenario("nlos_qpsk", users=16)) as ready:
        yield ready


def test_the_first_stage_is_batched(experiment):
    points = first_stage(experiment, 16)
    counts, backend = count_on_meta(experiment, 16, points, 32)
    assert len(points) == 2400
    making = count_making(experiment, 16, 32)
    assert counts.launches + making.launches <= 5000
    assert counts.solves == len({(design.antennas, snr_point) for design, snr_point in points}) * 32 * 4
    assert counts.bytes + making.bytes <= 2e6 * 2400 * 32
    assert counts.waits == 1
    assert counts.peak_bytes <= 32 * backend.bytes_for_a_block(4, 8, 128) <= 2 * counts.peak_bytes


def test_all_bit_widths_take_few_more_launches_than_one(experiment):
    pairs = [(design, 2) for design in experiment.designs() if design.antennas == 244]
    one, many = (count_on_meta(experiment, 16, points, 4)[0] for points in (pairs[20:21], pairs))
    assert len(pairs) == 48
    assert many.launches <= 3 * one.launches


def test_the_descent_takes_all_designs_at_once(small):
    with Experiment(small.replace(receiver="tuned", antennas=6, space={"antennas": [5, 6]})) as experiment:
        points = [(design, 2) for design in experiment.designs()]
        one, many = (count_on_meta(experiment, 4, some, 2)[0] for some in (points[:1], points))
    assert many.launches <= 1.5 * one.launches


def test_the_modules_run_on_meta_tensors():
    qam, channel = QAM(16).to("meta"), torch.empty(3, 16, 2, dtype=torch.cfloat, device="meta", requires_grad=True)
    uplink = Uplink(torch.nn.Parameter(torch.tensor(3.0)), 2, 14, pilots="quantized").to("meta")
    symbols = qam.random((3, 2, 5))
    qam.smooth_ber(uplink(channel, symbols, 3.0), symbols).sum().backward()
    assert channel.grad.is_meta
    assert AnalyticBER(qam)(channel, channel.mH, 0.5, Uplink(3).adc).is_meta


@pytest.fixture
def batches(small, monkeypatch):
    """Returns a function that gives the sums of 32 blocks on a mock device, and the sizes of the batches it tried."""

    def run(gigabytes, fitting, error=torch.OutOfMemoryError):
        sizes, real_sums = [], TorchBackend.sums

        def sums(backend, batch):
            sizes.append(len(batch.noise))
            if len(batch.noise) > fitting:
                raise error
            return real_sums(backend, batch)

        with monkeypatch.context() as patch, Experiment(small) as experiment:
            patch.setattr(TorchBackend, "sums", sums)
            patch.setattr(simulator, "memory_bytes", lambda _: int(gigabytes * 1e9))
            patch.setattr(Placement, "blocks_in_a_task", 32)
            experiment.placement = Placement(backend="torch")
            request = Request([(experiment.assembly.chain(Design(3, 3, 31), 4), 6)], experiment.assembly.modules)
            return request(experiment.evaluator(4).counter.simulator, range(32)).tolist(), sizes

    return run


def test_batches_fit_the_memory_and_are_halved_when_it_runs_out(batches):
    whole, sizes = batches(16, 32)
    assert sizes == [32]
    sums, sizes = batches(0.03, 32)
    assert (sums, 4 <= sizes[0] < 16) == (whole, True)
    assert batches(16, 9) == (whole, [32, 16, 8, 8, 8, 8])
    assert batches(16, 16, RuntimeError("CUDA error: CUBLAS_STATUS_ALLOC_FAILED")) == (whole, [32, 16, 16])
    with pytest.raises(InputError, match="does not fit in the memory"):
        batches(16, 0)


@pytest.mark.parametrize("inherited", [False, True])
def test_tf32_is_off_while_counting_and_as_it_was_after(inherited, small):
    matmul = torch.backends.cuda.matmul
    owner, before = torch.backends if inherited else matmul, (torch.backends.fp32_precision, matmul.fp32_precision)
    try:
        matmul.fp32_precision = "none"
        owner.fp32_precision = "tf32"
        with full_precision():
            assert matmul.fp32_precision == "ieee"
        evaluate_designs(small.replace(users=4), [(3, 3, 32)])
        assert matmul.fp32_precision == "tf32"
        torch.backends.fp32_precision = "ieee"
        assert matmul.fp32_precision == ("ieee" if inherited else "tf32")
    finally:
        torch.backends.fp32_precision, matmul.fp32_precision = before


def test_a_device_that_lacks_an_operation_is_refused_at_the_start(monkeypatch):
    def missing(*_):
        raise NotImplementedError("The operator 'aten::linalg_inv_ex' is not implemented for the MPS device. More")

    ones = torch.ones
    monkeypatch.setattr(torch, "ones", lambda *shape, dtype, device: ones(*shape, dtype=dtype))
    monkeypatch.setattr(torch.linalg, "inv_ex", missing)
    with pytest.raises(InputError, match=r"'mps' lacks an operation .*linalg_inv_ex"):
        check_device(torch.device("mps"))


def test_a_client_without_a_gpu_sends_tasks_for_one(small):
    """Only the workers may ask for the device."""
    tasks = []

    def record(station, given):
        tasks.extend(given)
        station.blueprint()
        raise TimeoutError

    compute, workers = Compute(device="cuda:99", scheduler="unused"), SimpleNamespace(count=2, map=record)
    with Experiment(small, compute=compute, workers=lambda: workers) as experiment, pytest.raises(TimeoutError):
        experiment.evaluator(4).counter.shares([(experiment.assembly.chain(Design(3, 3, 32), 4), 5)], 32)
    assert [task.numbers for task in tasks] == [range(32)]
