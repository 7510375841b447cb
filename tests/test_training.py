"""`train_receiver`: the one loop, for any receiver."""

import copy
from contextlib import nullcontext
from dataclasses import replace

import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn

from dse import Compute, Design, InputError, Range, Receiver, evaluate_designs, load_scenario, train_receiver
from dse.channels.sources import open_source
from dse.compute.workers import Threads
from dse.environment.block_layout import Stream
from dse.environment.blocks import Blocks
from dse.nn import ADC, FLMMSE, QAM, Uplink
from dse.search.training_loss import TrainingLoss
from dse.simulation.simulator import Placement
from dse.statistics.experiment import Experiment
from dse.training.course import Course, StepLoss
from dse.training.drops import split_source
from dse.training.loop import fit
from dse.training.smooth import SmoothChain

DESIGN = (3, 4, 32)
WIDEBAND = {"ofdm": {"fft_size": 16, "subcarriers": 12, "spacing_hz": 120e3, "group": 4}, "target_rate": 0.7}


class Turned(nn.Module):
    """An estimator with a wrong phase, which training must undo."""

    def __init__(self, angle=0.5, dropout=0.0):
        super().__init__()
        self.angle, self.dropout = nn.Parameter(torch.tensor(angle)), nn.Dropout(dropout)
        self.register_buffer("passes", torch.zeros(()))

    def forward(self, estimate, error_variance):
        self.passes += self.training
        return estimate * torch.exp(1j * self.dropout(self.angle))


class Detector(nn.Module):
    def __init__(self, turned):
        super().__init__()
        self.turned, self.qam = turned, QAM(4)

    def forward(self, samples, estimate, noise_variance):
        return self.qam.llrs(FLMMSE(4)(self.turned(estimate, 0), noise_variance) @ samples, 0.2)


class Squashed(Uplink):
    def forward(self, *arguments, **named):
        return torch.view_as_complex(torch.view_as_real(super().forward(*arguments, **named)).tanh())


RECEIVERS = {
    "estimator": lambda module: Receiver("mine", estimator=lambda: module),
    "detector": lambda module: Receiver("mine", detector=lambda k: Detector(module)),
    "whole chain": lambda module: Receiver(
        "mine", uplink=lambda q, k, antennas: Squashed(q, k, antennas, estimator=module)
    ),
}


@pytest.fixture
def scenario(small):
    return small.replace(users=4, precision_db=0.3)


def train(scenario, module, folder, kind="estimator", **settings):
    settings = {"steps": 20, "designs": [DESIGN], "learning_rate": 0.06, "progress": False} | settings
    return train_receiver(scenario, RECEIVERS[kind](module), out=folder, **settings)


@pytest.mark.parametrize("kind", RECEIVERS)
def test_any_receiver_is_trained_in_place(kind, scenario, tmp_path):
    module = Turned().eval()
    training = train(scenario, module, tmp_path, kind)
    assert abs(module.angle) < 0.15
    assert (module.passes, module.training, module.angle.grad) == (20, False, None)
    assert training.held_back[20] < 0.7 * training.held_back[0]
    events = EventAccumulator(str(tmp_path)).Reload()
    assert [point.step for point in events.Scalars("training/metric over its target")] == list(range(1, 21))
    assert events.Scalars("validation/metric over its target")[-1].value == pytest.approx(training.held_back[20])


@pytest.mark.long
def test_a_parameter_outside_the_modules_is_trained_with_ofdm(scenario, tmp_path):
    scenario, log_loading = scenario.replace(users=2, **WIDEBAND), nn.Parameter(torch.tensor(1.0))
    receiver = Receiver("mine", adc=lambda q: ADC(q, loading=log_loading.exp()))
    designs = [Design(*DESIGN, fft_bits=5, group=4)]
    (before,) = evaluate_designs(scenario, designs, receiver=receiver)
    train_receiver(scenario, receiver, steps=20, designs=designs, learning_rate=0.1, out=tmp_path, progress=False)
    assert evaluate_designs(scenario, designs, receiver=receiver)[0].loss_db < before.loss_db - 0.5


def test_an_interrupted_training_ends_as_an_unbroken_one(scenario, tmp_path, monkeypatch):
    monkeypatch.setattr("dse.training.loop._STEPS_BETWEEN", 4)
    monkeypatch.setattr("dse.training.receiver._HELD_BACK_BLOCKS", 2)
    start, state, shares = Turned(dropout=0.3), torch.get_rng_state(), []
    whole, broken, new = (copy.deepcopy(start) for _ in range(3))

    def interrupt(share):
        shares.append(share)
        if sum(shares) > 0.55:
            raise KeyboardInterrupt

    expected = train(scenario, whole, tmp_path / "whole", steps=12)
    with pytest.raises(KeyboardInterrupt):
        train(scenario, broken, tmp_path / "broken", steps=12, progress=interrupt)
    assert broken.passes == 4  # those of the checkpoint
    other = Turned(angle=0.4, dropout=0.3)
    train(scenario, other, tmp_path / "broken", steps=12)
    assert other.angle != whole.angle
    shares.clear()
    assert (
        train(scenario, broken, tmp_path / "broken", steps=12, progress=shares.append).held_back == expected.held_back
    )
    assert shares == pytest.approx([4 / 12, *[1 / 12] * 8])
    train(scenario, new, tmp_path / "broken", steps=12, progress=shares.append)
    assert shares[-1] == 1  # a finished one is only read
    assert whole.angle == broken.angle == new.angle != start.angle
    assert whole.passes == broken.passes == 12
    assert torch.equal(torch.get_rng_state(), state)
    train(scenario, new, tmp_path / "broken", steps=12)
    assert new.passes == 24  # from other weights it is another training


@pytest.mark.parametrize("change", ["code", "damage"])
def test_a_checkpoint_that_does_not_fit_is_not_used(change, scenario, tmp_path, caplog):
    class Edited(Turned):
        def forward(self, estimate, error_variance):
            return super().forward(estimate.roll(1, -2), error_variance)

    train(scenario, Turned(), tmp_path, steps=2)
    if change == "damage":
        next(tmp_path.glob("checkpoint-*.pt")).write_bytes(b"PK")
    module = Edited() if change == "code" else Turned()
    train(scenario, module, tmp_path, steps=2)
    assert "starts afresh" in caplog.text
    assert module.passes == 2


@pytest.fixture
def few_validations(monkeypatch):
    monkeypatch.setattr("dse.training.receiver._HELD_BACK_BLOCKS", 1)


class Noisy(Turned):
    """It differs from `Turned` only as it trains."""

    def forward(self, estimate, error_variance):
        return super().forward(estimate + self.training * torch.randn_like(estimate), error_variance)


@pytest.mark.parametrize("other", [lambda: Turned(dropout=0.5), Noisy])
def test_another_training_in_the_folder_is_neither_taken_nor_lost(other, few_validations, scenario, tmp_path):
    first, second, alone, again, shares = Turned(), other(), other(), Turned(), []
    train(scenario, first, tmp_path / "shared", steps=4)
    train(scenario, second, tmp_path / "shared", steps=4)
    train(scenario, alone, tmp_path / "alone", steps=4)
    assert first.angle != second.angle == alone.angle
    train(scenario, again, tmp_path / "shared", steps=4, progress=shares.append)
    assert (again.angle, shares) == (first.angle, [1])


def test_a_file_with_other_training_drops_is_another_training(few_validations, tmp_path):
    channels = np.random.default_rng(0).normal(size=(16, 32, 2, 2)).view(complex)[..., 0]
    file = {"file": str(tmp_path / "H.npy"), "axes": "drops,antennas,users"}
    angles = []
    for _ in range(2):
        np.save(tmp_path / "H.npy", channels)
        module = Turned()
        train(load_scenario("los_qpsk", users=2, channel=file), module, tmp_path / "logs", steps=2)
        angles.append(module.angle)
        channels[:14] = channels[:14].conj()
    assert angles[0] != angles[1]


@pytest.mark.parametrize(("dropout", "first_share"), [(0.0, 1), (0.5, 0)])
def test_a_checkpoint_without_a_recipe_is_known_by_its_curve(dropout, first_share, few_validations, scenario, tmp_path):
    train(scenario, Turned(), tmp_path, steps=2)
    (path,) = tmp_path.glob("checkpoint-*.pt")
    contents = torch.load(path)
    del contents["recipe"]
    path.unlink()
    torch.save(contents, tmp_path / f"{path.stem.rpartition('-')[0]}.pt")
    shares = []
    train(scenario, Turned(dropout=dropout), tmp_path, steps=2, progress=shares.append)
    assert shares[0] == first_share


def test_a_devices_generator_is_seeded_for_each_step_and_given_back(monkeypatch, tmp_path):
    generator = torch.Generator().manual_seed(99)  # it stands for the GPU's
    monkeypatch.setattr("torch.cuda.get_rng_state", lambda device: generator.get_state())
    monkeypatch.setattr("torch.cuda.set_rng_state", lambda state, device: generator.set_state(state))
    monkeypatch.setattr("torch.cuda.manual_seed", generator.manual_seed)
    monkeypatch.setattr("torch.cuda.device", nullcontext)
    weight, seeds = nn.Parameter(torch.ones(())), []

    def loss(step):
        seeds.append(generator.initial_seed())
        return StepLoss(weight * torch.rand((), generator=generator), {})

    settings = {"steps": 3, "settings": None, "recipe": "", "device": torch.device("cuda"), "final_rate": 1}
    fit(
        Course(weights=[weight], optimizers=[torch.optim.SGD([weight])], loss=loss, validate=dict, **settings), tmp_path
    )
    assert seeds == [1, 2, 3]
    assert torch.equal(generator.get_state(), torch.Generator().manual_seed(99).get_state())


class RemoteCluster(Threads):
    """Its workers make their own simulators, as Dask's do. The CPU stands for their GPUs."""

    def map(self, station, tasks):
        return super().map(replace(station, placement=Placement()), tasks)


def test_gradients_need_no_local_gpu_beside_a_cluster(few_validations, scenario, tmp_path, monkeypatch, caplog):
    remote = Compute(device="cuda:63", scheduler="never contacted")
    receiver = Receiver("mine", knobs={"loading": Range(0.5, 8)}, adc=lambda q, loading: ADC(q, loading=loading))
    narrow = scenario.replace(space={"q": [3], "k": [4], "antennas": [32]})
    here, there = Turned(), Turned()

    def slope(compute):
        with Experiment(narrow, receiver, compute) as experiment:
            return TrainingLoss(experiment, 4, 0.0).gradient(Design(*DESIGN, loading=3.0), "loading")

    train(scenario, here, tmp_path / "here", steps=2)
    expected = slope(None)
    monkeypatch.setattr(Compute, "start_workers", lambda self: RemoteCluster(1))
    train(scenario, there, tmp_path / "there", steps=2, compute=remote)
    assert there.angle.item() == pytest.approx(here.angle.item())
    assert slope(remote) == pytest.approx(expected)
    assert "only the cluster has 'cuda:63'" in caplog.text


def test_what_cannot_be_trained_is_refused_or_named(scenario, tmp_path, caplog):
    settings = {"steps": 1, "designs": [DESIGN], "out": tmp_path, "progress": False}
    with pytest.raises(InputError, match="new parameters in each call"):
        train_receiver(scenario, Receiver("mine", estimator=lambda: Turned()), **settings)
    with pytest.raises(InputError, match="no parameter"):
        train_receiver(scenario, Receiver("mine"), **settings)
    for wrong in ({"steps": 0}, {"learning_rate": 0}, {"designs": []}, {"designs": ["3,3"]}):
        with pytest.raises(InputError):
            train(scenario, Turned(), tmp_path, **wrong)
    (module := Turned()).idle = nn.Parameter(torch.ones(2))
    train(scenario, module, tmp_path, steps=1)
    assert "no gradient reaches idle" in caplog.text


def test_a_files_last_drops_are_held_back(tmp_path):
    np.save(tmp_path / "H.npy", np.eye(32, dtype=np.complex64).reshape(16, 2, 32).swapaxes(1, 2))
    channel = {"file": str(tmp_path / "H.npy"), "axes": "drops,antennas,users"}
    parts = split_source(open_source(load_scenario("los_qpsk", users=2, channel=channel))[1], 2)
    for part, drops in zip(parts, [range(14), range(14, 16)], strict=True):
        assert (part.read(2, range(part.count(2))).abs().argmax(-2)[:, 0] // 2).tolist() == list(drops)


@pytest.mark.parametrize("kind", ["estimator", "detector"])
def test_the_chain_runs_on_another_device_than_the_parameters(kind, scenario):
    module, meta = Turned(), torch.device("meta")
    with Experiment(scenario, RECEIVERS[kind](module)) as experiment:
        experiment.placement = Placement(meta, "torch")
        batch = Blocks(scenario, experiment.source, 4, Stream.TRAIN).batch(range(1))
        batch = type(batch)(**{k: v.to(meta) if hasattr(v, "to") else v for k, v in vars(batch).items()})
        share = SmoothChain(experiment, Design(*DESIGN), 4).lost_share(batch, 5.0)
    assert (share.is_meta, share.requires_grad, module.angle.is_cpu) == (True, True, True)
