"""Each kernel against the Torch code that it repeats."""

import math
import os
import platform
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
import torch

from dse import Design, load_scenario
from dse.channels.sources import open_source
from dse.nn import BEACHES, PowerControl, TunedEqualizer
from dse.scenario.tuning import Tuning
from dse.simulation.blocks import Blocks
from dse.simulation.kernels.beaches import beaches_plan, denoise
from dse.simulation.kernels.descent import fast_descent
from dse.simulation.kernels.rows import to_rows
from dse.simulation.kernels.waves import fast_sum_of_waves
from dse.simulation.receivers import Receivers
from dse.simulation.simulator import Simulator

CPU = torch.device("cpu")
TUNING = Tuning(loading=[0.9, 0.8], distortion=[0.3, 0.1, 0.02], gain=[1.2, 0.97], clipping=[1, 0.8], sweeps=3)


@pytest.mark.parametrize(
    ("users", "snr_db", "tuning", "settings"),
    [
        (1, -11, None, {"modulation": "qpsk"}),
        (1, -30, None, {"modulation": "qpsk"}),  # many estimates are all zero
        (3, 3, None, {"pilots": "quantized"}),
        (16, 6, None, {}),
        (64, 13, None, {"pilots": "quantized"}),
        (5, 17, None, {"antennas": 37, "modulation": "64qam", "estimator": "ls"}),
        (20, 22, None, {"antennas": 100, "modulation": "256qam", "estimator": "perfect"}),
        (70, 13, None, {}),
        (2, 0, TUNING, {}),
        (16, 6, TUNING, {"antennas": 130, "pilots": "quantized"}),
    ],
)
def test_the_integer_path_counts_what_the_uplink_module_does(users, snr_db, tuning, settings):
    scenario, source = open_source(load_scenario("los_16qam", users=users, **settings))
    blocks, total = Blocks(scenario, source, users), scenario.antennas
    designs = [
        Design(q, k, total - off) for q, k, off in [(1, 1, 7), (3, 2, 0), (3, 2, 1), (3, 4, 1), (8, 7, 2), (5, 7, 0)]
    ]
    designs += [Design(math.inf, math.inf, total), Design(math.inf, 3, total - 1), Design(9, math.inf, total)]
    counted = Simulator(blocks, CPU, tuning).count([1], [(design, snr_db) for design in designs])[0]
    block = blocks[1]
    symbols = blocks.qam.from_levels(block.levels)
    for design, count in zip(designs, counted, strict=True):
        uplink = Receivers(scenario, tuning, CPU)(design)
        estimates = uplink(block.channel, symbols, snr_db, noise=block.noise, pilot_noise=block.pilot_noise)
        expected = int(blocks.qam.bit_errors(estimates, symbols).sum())
        # Rounding in float32 moves the odd sample across a threshold.
        assert expected > 20
        assert abs(count - expected) <= 3 + 0.004 * expected, design


def test_a_count_is_the_same_in_any_company():
    scenario, source = open_source(load_scenario("los_qpsk", antennas=48, users=3))
    for tuning in (None, TUNING):
        simulator = Simulator(Blocks(scenario, source, 3), CPU, tuning)
        probes = [(Design(q, k, b), node) for q in (1, 4) for k in (2, 7) for b in (17, 47, 48) for node in (0, 1)]
        assert simulator.count([0, 9], probes)[1].tolist() == [simulator.count([9], [probe]).item() for probe in probes]


@pytest.mark.parametrize(("count", "first"), [(1, 3), (2, 0), (17, 15), (64, 0), (233, 11), (256, 0), (257, 20)])
def test_beaches_kernel(count, first, generator):
    padded = torch.zeros(1, first + count + 5, 20, dtype=torch.cfloat)
    window = slice(first, first + count)
    padded[:, window] = torch.randn(count, 20, dtype=torch.cfloat, generator=generator) + torch.linspace(0, 2, 20)
    rows = to_rows(padded.numpy())
    denoise(rows, first, 0.8, *beaches_plan(count))
    padded[:, window] = BEACHES()(padded[:, window], 0.8)
    assert np.allclose(rows, to_rows(padded.numpy()), atol=2e-5)


@pytest.mark.parametrize("users", [1, 3, 20])
def test_descent_kernel(users, generator):
    estimate = torch.randn(4, 45, users, dtype=torch.cfloat, generator=generator)
    for bits in (1, 2, 4):
        plain, fast = TunedEqualizer(bits)(estimate, 0.4), TunedEqualizer(bits, descent=fast_descent)(estimate, 0.4)
        assert torch.isclose(plain, fast, atol=1e-6).all(-1).float().mean() >= 0.95


def test_wave_kernel():
    _, source = open_source(load_scenario("los_qpsk", antennas=250))
    plain, fast = (
        PowerControl()(model.draw(2, 8, torch.Generator().manual_seed(1)))
        for model in (source, replace(source, waves=fast_sum_of_waves))
    )
    assert torch.allclose(plain, fast, atol=1e-3)


DOT_PRODUCT = """
import numpy as np
from numba import njit
from dse.simulation.kernels.simd import TILE, dot_add, full, load, store

@njit
def product(codes, words, out):
    total = full(0, TILE)
    for i in range(len(words)):
        total = dot_add(total, load(codes, i * TILE, TILE), words[i])
    store(out, 0, total)

random = np.random.default_rng(0)
for low in (0, 255):  # the second case would saturate 16-bit sums
    codes = random.integers(low, 256, (4096, TILE, 4)).astype(np.uint8)
    matrix = random.integers(low - 128, 128, (4096, 4)).astype(np.int8)
    out = np.empty(TILE, np.int32)
    product(codes.view(np.int32), matrix.view(np.int32).ravel(), out)
    assert (out == np.einsum("wlb,wb->l", codes.astype(int), matrix.astype(int))).all()
"""


@pytest.mark.parametrize("cpu", ["host", "generic", "avx2"])
def test_the_int8_product_is_exact_with_and_without_vnni(cpu):
    if cpu == "avx2" and (platform.machine() != "x86_64" or torch.backends.cpu.get_cpu_capability() == "DEFAULT"):
        pytest.skip("this CPU has no AVX2")
    target = {
        "host": {},
        "generic": {"NUMBA_CPU_NAME": "generic"},
        "avx2": {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx2,+fma"},
    }
    result = subprocess.run(
        [sys.executable, "-c", DOT_PRODUCT], env=os.environ | target[cpu], capture_output=True, text=True
    )
    assert result.returncode == 0, result.stderr
