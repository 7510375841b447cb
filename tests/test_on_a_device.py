"""Results on a real GPU, against the CPU's. They skip without one, unless `--device` names another."""

import math

import pytest
import torch
from helpers import DIRTY

from dse import Compute, build_uplink, evaluate_designs, load_scenario
from dse.channels import draw_channels
from dse.nn import QAM, FixedPointFFT

WIDEBAND = load_scenario(
    "fr2_nlos",
    antennas=8,
    users=2,
    precision_db=1,
    channel={"array_rows": 2},
    ofdm={"fft_size": 16, "subcarriers": 12, "spacing_hz": 240e3},
)
MOVING = {"tracking": "common", "pilot_interval_s": 125e-6, "channel": {"speed_kmh": 3}}


@pytest.fixture
def device(request):
    named = request.config.getoption("--device")
    if named is None and not torch.cuda.is_available():
        pytest.skip("no CUDA device")
    return named or "cuda"


def assert_same_losses(scenario, designs, device):
    expected = [row.loss_db for row in evaluate_designs(scenario, designs)]
    rows = evaluate_designs(scenario, designs, compute=Compute(device=device, backend="torch"))
    assert all(map(math.isfinite, expected))
    assert [row.loss_db for row in rows] == pytest.approx(expected, abs=0.02)


@pytest.mark.parametrize("settings", [{}, {"receiver": "tuned"}, {"impairments": DIRTY, "pilot_symbols": 6}], ids=str)
def test_flat_losses(settings, small, device):
    assert_same_losses(small.replace(**settings), [(5, 4, 31), (math.inf, 4, 32)], device)


@pytest.mark.parametrize(
    ("settings", "knobs"),
    [
        ({}, ""),
        (MOVING, ""),
        ({"receiver": "ports"}, ",combiner=eigenbeams,ports=4,combiner_bits=3"),
        ({"receiver": "ports"}, ",combiner=beamspace,ports=6,combiner_bits=2"),
    ],
    ids=["paper", "moving", "eigenbeams", "beamspace"],
)
def test_wideband_losses(settings, knobs, device):
    design = f"6,6,8,fft_bits=6,group=4,fft_word=8{knobs}"
    assert_same_losses(WIDEBAND.replace(**settings), [design], device)


def test_the_fixed_fft_gives_the_same_words(device, generator):
    parts = torch.randint(-20, 21, (5, 4096, 2), generator=generator).float()
    words = torch.view_as_complex(parts)
    fft = FixedPointFFT(8)
    assert torch.equal(fft(words), fft.to(device)(words.to(device)).cpu())


def test_gradients_reach_the_channel(small, device, generator):
    channel = draw_channels(small, count=2, users=2, generator=generator).to(device).requires_grad_()
    qam = QAM(4).to(device)
    uplink = build_uplink(small, (3, 3, 32), users=2).to(device)
    on_device = torch.Generator(device).manual_seed(0)
    symbols = qam.random((2, 2, 16), generator=on_device)
    qam.smooth_ber(uplink(channel, symbols, 0.0, generator=on_device), symbols).sum().backward()
    assert channel.grad.isfinite().all()
    assert channel.grad.any()
