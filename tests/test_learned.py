"""The learned estimator, its untrained rival, the weights file and the training."""

import json
import math
import random
from pathlib import Path

import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.utils.flop_counter import FlopCounterMode

from dse import Controller, run_study
from dse.channels import draw_channels
from dse.errors import InputError
from dse.nn import BEACHES, LSEstimator, PowerControl
from dse.nn.denoiser import LearnedEstimator
from dse.nn.operations import fft_macs
from dse.nn.wiener import StrongestPath, WienerEstimator
from dse.receivers.weights import load_estimator, save_estimator, shipped_weights
from dse.scenario import load_scenario
from dse.training.batches import TrainingBatch
from dse.training.drops import split_drops
from dse.training.estimator import train_estimator
from dse.training.losses import chain_ber, estimation_loss_db

TINY = load_scenario("los_qpsk", antennas=16, users=[2, 4])


@pytest.fixture(params=["learned", "wiener"])
def estimator(request):
    return load_estimator() if request.param == "learned" else WienerEstimator()


def noise(*shape, seed=0):
    return torch.randn(shape, dtype=torch.complex64, generator=torch.Generator().manual_seed(seed))


def squared_error(estimate, channel):
    return (estimate - channel).abs().square().mean().item()


def same_weights(one, other):
    return all(torch.equal(a, b) for a, b in zip(one.parameters(), other.parameters(), strict=True))


@pytest.mark.parametrize("antennas", [1, 2, 3, 5, 64, 233, 257])
def test_each_user_is_estimated_alone_at_any_size(estimator, antennas):
    estimate, variance = 1 + noise(2, 3, antennas, 2), torch.tensor([[0.1, 0.5, 2.0], [1.0, 0.2, 0.3]])
    together = estimator(estimate, variance)
    assert together.shape == estimate.shape
    torch.testing.assert_close(together[1, 2, :, 1:], estimator(estimate[1, 2, :, 1:], 0.3), atol=1e-4, rtol=0)


@pytest.mark.parametrize(("name", "share"), [("los_qpsk", 0.5), ("nlos_qpsk", 0.85)])
@pytest.mark.parametrize("variance", [0.1, 1.0])
def test_the_error_is_well_below_that_of_beaches(estimator, name, share, variance, generator):
    channel = PowerControl()(draw_channels(name, 16, 4, generator=generator))[:, 8:-8]
    estimate = channel + math.sqrt(variance) * noise(*channel.shape)
    beaches = squared_error(BEACHES()(estimate, variance), channel)
    assert squared_error(estimator(estimate, variance), channel) < share * beaches


@pytest.mark.parametrize("variance", [0.1, 0.5])
def test_rayleigh_fading_is_not_taken_for_noise(estimator, variance):
    channel = noise(8, 256, 4, seed=1)
    estimate = channel + math.sqrt(variance) * noise(8, 256, 4)
    assert squared_error(estimator(estimate, variance), channel) < 1.15 * variance / (1 + variance)


@pytest.mark.parametrize("variance", [1e-4, 1e-8])
def test_there_is_no_error_floor(estimator, variance):
    channel = noise(8, 64, 4, seed=1)
    estimate = channel + math.sqrt(variance) * noise(8, 64, 4)
    assert squared_error(estimator(estimate, variance), channel) < 1.1 * variance


@pytest.mark.parametrize(("scale", "variance"), [(0, 1.0), (0, 0.0), (1, 0.0), (1, 1e6)])
def test_degenerate_input_gives_finite_values_and_gradients(estimator, scale, variance):
    estimate = (scale * noise(16, 2)).requires_grad_()
    result = estimator(estimate, variance)
    result.real.sum().backward()
    assert result.isfinite().all()
    assert estimate.grad.isfinite().all()


def test_vmap_compile_other_precisions_and_devices(estimator):
    estimate, variance = 1 + noise(3, 20, 2), torch.tensor([0.1, 1.0, 3.0])
    expected = estimator(estimate, variance)
    compiled = torch.compile(estimator, backend="eager")
    for function in (torch.vmap(estimator), compiled):
        torch.testing.assert_close(function(estimate, variance), expected, atol=1e-4, rtol=0)
    torch.testing.assert_close(estimator(estimate.cdouble(), variance), expected.cdouble(), atol=1e-4, rtol=0)
    assert estimator.to("meta")(estimate.to("meta"), 0.5).is_meta


def test_a_curved_wavefront_between_two_beams_is_fitted():
    position = torch.arange(100) - 49.5
    row = torch.exp(1j * (0.4321 * position + 0.5 * (position / 50) ** 2))
    path = StrongestPath.fit(row, torch.fft.fft(row, 256).abs().square())
    torch.testing.assert_close(path.polynomials @ path.polynomials.mH, torch.eye(4, dtype=torch.complex64))
    assert squared_error(path.shrunk(torch.ones(4)), row) < 1e-3


@pytest.mark.parametrize("sizes", [(16, 4, 16), (5, 1, 4), (8, 6, 64)])
@pytest.mark.parametrize("antennas", [4, 100, 256])
def test_the_networks_count_is_torchs(sizes, antennas):
    estimator = LearnedEstimator(*sizes)
    with FlopCounterMode(display=False) as counter:
        estimator(noise(antennas, 3), 1.0)
    # Linear layers are `addmm`. The path's fit is `mm`, and Torch counts no FFT.
    assert counter.get_flop_counts()["Global"][torch.ops.aten.addmm] == 2 * 3 * estimator.network_macs(antennas)


def test_the_count_includes_the_ffts_and_stays_in_its_budget():
    learned = load_estimator()
    assert learned.network_macs(256) + 3 * fft_macs(512) < learned.macs(256) < 200_000
    assert 4.5 * fft_macs(512) < WienerEstimator().macs(256) < learned.macs(256)


@pytest.mark.parametrize("sizes", [{"width": 0}, {"layers": 0}, {"patch": 12}])
def test_impossible_sizes_are_refused(sizes):
    with pytest.raises(ValueError, match=next(iter(sizes))):
        LearnedEstimator(**sizes)


def test_weights_survive_the_file_exactly(tmp_path):
    estimator, path = LearnedEstimator(6, 2, 4, seed=3), tmp_path / "weights.json"
    save_estimator(estimator, path, 'dse "ü"')
    assert same_weights(load_estimator(path), estimator)
    assert json.loads(path.read_text())["command"] == 'dse "ü"'
    with pytest.raises(InputError, match="Cannot write"):
        save_estimator(estimator, tmp_path / "absent" / "weights.json", "")
    with pytest.raises(InputError, match="cannot be read"):
        load_estimator(tmp_path / "absent.json")


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda raw: raw[: len(raw) // 2], "not valid JSON"),
        (lambda raw: b"\x80\x04PK\xff", "not valid JSON"),
        (lambda raw: b"[1, 2]", "not a learned estimator's"),
        (lambda raw: raw.replace(b'"format_version": 1', b'"format_version": 2'), "format version 2"),
        (lambda raw: raw.replace(b'"width": 16', b'"width": 8'), "its sizes call for"),
        (lambda raw: raw.replace(b'"width": 16', b'"width": 1000000'), "width"),
        (lambda raw: raw.replace(b'"head.bias"', b'"tail.bias"'), "'head.bias' has 0 numbers"),
        (lambda raw: raw.replace(b'"head.bias": [', b'"head.bias": [NaN,'), "finite"),
    ],
)
def test_a_damaged_or_foreign_file_is_refused(damage, message, tmp_path):
    path = tmp_path / "weights.json"
    path.write_bytes(damage(shipped_weights().read_bytes()))
    with pytest.raises(InputError, match=message):
        load_estimator(path)


def file_scenario(folder, channels, **settings):
    np.save(folder / "channels.npy", channels)
    channel = {"file": str(folder / "channels.npy"), "axes": "drops,antennas,users"} | settings
    return load_scenario("los_qpsk", users=2, channel=channel)


@pytest.mark.parametrize(("order", "pairs"), [("stored", 2), ("shuffled", 12)])
def test_a_file_is_split_by_drop(order, pairs, tmp_path, generator):
    # Each UE is on an antenna of its own, which tells its drop and its place there.
    channels = np.eye(64, dtype=np.complex64).reshape(16, 4, 64).swapaxes(1, 2).copy()
    channels[0, :, 1:] = 0
    parts = split_drops(file_scenario(tmp_path, channels, user_order=order), 0, generator)
    for part, drops in zip(parts, [range(1, 14), range(14, 16)], strict=True):
        users = part.draw(300, 2, generator).abs().argmax(-2)
        assert set((users[:, 0] // 4).tolist()) == set(drops)
        assert torch.equal(users[:, 0] // 4, users[:, 1] // 4)
        assert len((users % 4).unique(dim=0)) == pairs


def test_training_refuses_what_it_cannot_use(tmp_path):
    with pytest.raises(InputError, match="at least 2"):
        train_estimator(file_scenario(tmp_path, noise(1, 16, 8).numpy()), tmp_path, steps=1)
    for arguments in ({"scenarios": []}, {"steps": 0}, {"seed": -1}):
        with pytest.raises(InputError):
            train_estimator(**{"scenarios": TINY, "folder": tmp_path, "steps": 1} | arguments)


def test_least_squares_loses_three_decibels_at_high_snr():
    batch = TrainingBatch(noise(16, 64, 4), noise(16, 64, 4, seed=1), torch.full((16,), 30.0), 4, "ideal", 4, 0)
    assert estimation_loss_db(LSEstimator(), batch).item() == pytest.approx(3.01, abs=0.03)


@pytest.mark.parametrize("pilots", ["ideal", "quantized"])
def test_the_chains_gradient_reaches_every_weight(pilots):
    estimator = LearnedEstimator()
    chain_ber(
        estimator, TrainingBatch(noise(4, 32, 4), noise(4, 32, 4, seed=1), torch.zeros(4), 2, pilots, 16, 0)
    ).backward()
    assert all(0 < weight.grad.norm() < math.inf for weight in estimator.parameters())


@pytest.fixture
def few_validations(monkeypatch):
    monkeypatch.setattr("dse.training.estimator._VALIDATION_BATCHES", 3)


def test_training_improves_on_held_back_drops_and_ends_in_the_chain(few_validations, tmp_path):
    start = LearnedEstimator(width=8)
    trained, events = train_estimator(TINY, tmp_path, start=start, steps=40), EventAccumulator(str(tmp_path)).Reload()
    first, last = events.Scalars("validation/1 mmmagic_umi_los, 16 antennas/gain_over_beaches_db")
    assert (first.step, last.step) == (0, 40)
    assert last.value > first.value + 0.2
    assert [point.step for point in events.Scalars("training/ber")] == [37, 38, 39, 40]
    assert trained.width == 8
    assert same_weights(start, LearnedEstimator(width=8))


def test_training_depends_on_its_seed_and_on_no_global_state(few_validations, tmp_path):
    states = torch.get_rng_state(), random.getstate()
    first = train_estimator(TINY, tmp_path / "first", steps=2)
    assert torch.equal(torch.get_rng_state(), states[0])
    assert random.getstate() == states[1]
    assert not same_weights(train_estimator(TINY, tmp_path / "first", steps=2, seed=1), first)
    torch.set_default_dtype(torch.float64)
    try:
        with torch.inference_mode():
            again = train_estimator(TINY, tmp_path / "again", steps=2)
        assert torch.get_default_dtype() == torch.float64
    finally:
        torch.set_default_dtype(torch.float32)
    assert same_weights(again, first)


@pytest.mark.long
def test_the_command_fine_tunes_a_receiver_on_a_users_file(dse):
    np.save("H.npy", draw_channels(TINY, 32, 2, generator=torch.Generator().manual_seed(0)).numpy())
    file = ("--channels", "H.npy", "--axes", "drops,antennas,users", "--users", 2)
    dse("train", "mine", *file, "--start", "learned", "--steps", 3)
    assert list(Path("runs/train-mine").glob("events.*"))
    assert not torch.equal(load_estimator("mine").head.weight, load_estimator().head.weight)
    words = ("evaluate", *file, "--precision-db", 0.3, "--design", "3,2,16")
    assert dse.json(*words, "--receiver", "mine")[0]["loss_db"] < dse.json(*words)[0]["loss_db"] - 0.3
    assert "exists" in dse.refuses("train", "mine", *file)


@pytest.mark.parametrize("pilots", ["ideal", "quantized"])
def test_the_shipped_receiver_reaches_negative_losses_that_the_search_finds(pilots, tmp_path):
    space = {"q": "2..5", "k": [2, 4], "antennas": [64]}
    scenario = load_scenario("nlos_qpsk", antennas=64, users=4, precision_db=0.3, pilots=pilots, space=space)
    run = run_study(scenario.replace(receiver="learned"), out=tmp_path, progress=False)
    assert (run.receiver, run.validation[0].fell_short, run.validation[0].lowest_budget_db < -0.3) == (
        "learned",
        False,
        True,
    )
    assert Controller(tmp_path).pick(4, -0.3).loss_db < -0.3
