"""The built-in channels' array geometry, and the kernel that draws them."""

import csv
import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from helpers import PYTHON_ORDER, plane_wave_channels

from dse import InputError, evaluate_designs, load_scenario
from dse.channels import draw_channels
from dse.channels.sources import open_source
from dse.channels.waves import Paths, element_positions, sum_of_waves
from dse.simulation.kernels.waves import fast_sum_of_waves


def seeded():
    return torch.Generator().manual_seed(1)


@pytest.mark.parametrize("waves", [sum_of_waves, fast_sum_of_waves])
@pytest.mark.parametrize("rows", [1, 8, 256])
def test_waves_use_each_elements_exact_distance_column_by_column(waves, rows):
    user = (3.0, 4.0, -2.0)
    angles = torch.zeros(2, 1, 2)
    direct_only = torch.tensor([[1.0, 0, 0]])
    paths = Paths(torch.tensor([user]), angles, angles, torch.ones(1, 2), direct_only, torch.zeros(1, 3))
    columns = 256 // rows
    elements = [
        (0, (column - (columns - 1) / 2) * 0.0025, (row - (rows - 1) / 2) * 0.0025)
        for column in range(columns)
        for row in range(rows)
    ]
    detours = np.array([math.dist(user, element) - math.hypot(*user) for element in elements])
    wave = waves(paths, element_positions(256, rows, 0.5), 0.005)[0]
    assert np.abs(wave.numpy() - np.exp(-2j * np.pi * detours / 0.005)).max() < 2e-4


@pytest.mark.parametrize("name", ["los_qpsk", "nlos_qpsk"])
@pytest.mark.parametrize("rows", [1, 10])
def test_the_kernel_draws_the_same_channels(name, rows):
    _, source = open_source(load_scenario(name, antennas=250, channel={"array_rows": rows}))
    plain, fast = (model.draw(12, 8, seeded()) for model in (source, replace(source, waves=fast_sum_of_waves)))
    error = (plain - fast).norm(dim=1) / plain.norm(dim=1)
    # Where two places for a scatterer are equally good, rounding decides between them.
    assert error.quantile(0.9) < 1e-4
    assert error.max() < 0.05


@pytest.mark.parametrize(
    ("channel", "message"),
    [
        ({"array_rows": 3}, "does not divide the 256 antennas"),
        ({"array_rows": 0}, "array_rows"),
        ({"array_rows": 16, "model": "rayleigh"}, "no meaning for Rayleigh"),
    ],
)
def test_rows_that_cannot_be_honoured_are_refused(channel, message):
    with pytest.raises(InputError, match=message):
        draw_channels(load_scenario("los_qpsk", channel=channel), 1, 1, generator=seeded())


def test_rows_must_fit_a_files_antennas(tmp_path):
    np.save(tmp_path / "H.npy", plane_wave_channels(3, 24, 2))
    scenario = load_scenario("los_qpsk", channel={"file": str(tmp_path / "H.npy"), "axes": PYTHON_ORDER})
    assert open_source(scenario.replace(channel={"array_rows": 3}))[0].antennas == 24
    with pytest.raises(InputError, match="does not divide the 24 antennas"):
        open_source(scenario.replace(channel={"array_rows": 16}))


@pytest.mark.parametrize("model", ["mmmagic_umi_los", "mmmagic_umi_nlos", "rayleigh", "file"])
def test_torchs_defaults_do_not_change_a_draw(model, tmp_path):
    np.save(tmp_path / "H.npy", plane_wave_channels(3, 16, 4))
    channel = {"file": str(tmp_path / "H.npy"), "axes": PYTHON_ORDER} if model == "file" else {"model": model}
    scenario = load_scenario("los_qpsk", antennas=16, channel=channel)
    expected = draw_channels(scenario, 5, 4, generator=seeded())
    torch.set_default_dtype(torch.float64)
    try:
        with torch.device("meta"):
            drawn = draw_channels(scenario, 5, 4, generator=seeded())
    finally:
        torch.set_default_dtype(torch.float32)
    torch.testing.assert_close(drawn, expected, rtol=0, atol=0)


@pytest.mark.parametrize("kind", ["los", "nlos"])
def test_built_in_panels_agree_with_quadrigas(kind, reference_folder):
    with (reference_folder / "expected_systems.csv").open() as stream:
        rows = [row for row in csv.DictReader(stream) if f"_{kind}_16x16" in row["file"] and not row["target_rate"]]
    scenario = load_scenario(f"{kind}_qpsk", users=rows[0]["users"], precision_db=0.06, channel={"array_rows": 16})
    designs = [",".join((row["q"], row["k"], row["antennas"])) for row in rows]
    for row, result in zip(rows, evaluate_designs(scenario, designs), strict=True):
        loss = float(row["loss_db"])
        assert result.snr_db - result.loss_db == pytest.approx(float(row["ideal_snr_db"]), abs=0.5)
        assert abs(result.loss_db - loss) <= result.loss_ci_db + float(row["loss_ci_db"]) + 0.05 + 0.05 * loss


@pytest.mark.parametrize("name", ["los_qpsk", "nlos_qpsk"])
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_autocast_does_not_change_a_draw(name, dtype):
    with torch.autocast("cpu", dtype=dtype):
        drawn = draw_channels(name, 3, 2, generator=seeded())
    torch.testing.assert_close(drawn, draw_channels(name, 3, 2, generator=seeded()), rtol=0, atol=0)


def test_a_large_array_is_summed_in_parts_of_bounded_size():
    sizes = []

    class Sizes(torch.overrides.TorchFunctionMode):
        def __torch_function__(self, function, types, arguments=(), options=None):
            result = function(*arguments, **options or {})
            sizes.append(result.nbytes if isinstance(result, torch.Tensor) else 0)
            return result

    _, source = open_source(load_scenario("nlos_qpsk", antennas=8192))
    paths = Paths(*(values.to("meta") for values in source.draw_paths(256, 4, seeded())))
    with Sizes():
        assert source.channels(paths, 4).shape == (256, 8192, 4)
    assert max(sizes) <= 2**27


def test_the_size_of_the_parts_does_not_change_a_draw(monkeypatch):
    expected = draw_channels("nlos_qpsk", 3, 3, generator=seeded())
    monkeypatch.setattr("dse.channels.waves._MAX_WAVES", 1)
    drawn = draw_channels("nlos_qpsk", 3, 3, generator=seeded())
    assert ((drawn - expected).norm(dim=1) / expected.norm(dim=1)).max() < 1e-6
