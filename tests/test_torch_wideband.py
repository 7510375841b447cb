"""With OFDM the Torch backend stacks designs: that changes no count, and takes few launches."""

import random

import pytest
import torch
from helpers import DIRTY, OWN_EQUALIZER, TUNED, Calling, simulate

from dse import Compute, Receiver, load_scenario
from dse.environment.importance import WEIGHT_UNIT
from dse.nn import Beamspace, DelayDenoiser, Eigenbeams
from dse.simulation import torch_wideband
from dse.simulation.executor import Executor
from dse.simulation.link import Case
from dse.statistics.experiment import Experiment
from dse.testing.counting import count_on_meta

SMALL = load_scenario(
    "fr2_nlos",
    antennas=8,
    users=2,
    tracking="common",
    pilot_interval_s=2.5e-4,
    channel={"array_rows": 2, "speed_kmh": 30},
    ofdm={"fft_size": 16, "subcarriers": 12, "spacing_hz": 240e3, "group": 2},
    space={"q": [3, 4, 5], "k": [2, 3, 4], "antennas": [8], "fft_bits": [3, 5], "group": [2, 4], "fft_word": [6, 7]},
)
TORCH = Compute(backend="torch")
NO_POWER = {"combiner": lambda: 0.0}


def combiner(kind):
    return Eigenbeams(4, bits=3) if kind == "eigenbeams" else Beamspace(4)


def clip_one_design(samples, variance):
    assert samples.dim() <= 3
    return samples * (1.5 * variance[..., None, None].sqrt() / samples.abs()).clamp(max=1)


KINDS = {"kind": ["eigenbeams", "beamspace"]}
PORTS = Receiver("ports", knobs=KINDS, digital=combiner, estimator=lambda group: DelayDenoiser(6 // group))
EITHER_SIDE = Receiver(
    "either side",
    knobs={"side": ["analog", "digital"]},
    analog=lambda side: Eigenbeams(4, bits=3) if side == "analog" else None,
    digital=lambda side: Eigenbeams(4, bits=3) if side == "digital" else None,
    power=NO_POWER,
)
CLIPPING = Receiver("clipping", knobs=KINDS, digital=lambda kind: [Calling(clip_one_design), combiner(kind)])


@pytest.mark.parametrize(
    ("receiver", "settings"),
    [
        (PORTS, {"impairments": DIRTY | {"blocker_db": 5}}),
        (PORTS, {"pilots": "ideal"}),
        (EITHER_SIDE, {"estimator": "perfect"}),
        (CLIPPING, {}),
        (TUNED, {}),
        (OWN_EQUALIZER, {}),
    ],
    ids=lambda value: getattr(value, "name", ""),
)
def test_scattered_designs_in_several_stacks_count_what_their_modules_do(receiver, settings, monkeypatch):
    monkeypatch.setattr(torch_wideband, "_CPU_STACK", 2000)  # about ten front ends
    with Experiment(SMALL.replace(**settings), receiver, TORCH) as ready:
        designs = random.Random(0).choices(ready.designs(), k=36)
        simulator, (counted,) = simulate(ready, 2, designs, [6], range(1))
    cases = [Case(ready.assembly.chain(design, 2), 2 * 10**-0.6) for design in designs]
    with torch.no_grad():
        plain = Executor(cases, simulator._link(ready.assembly.modules), None).sums(simulator.batch(range(1)))
    unit = WEIGHT_UNIT * simulator.metric.resolution
    assert (counted / unit).tolist() == pytest.approx((plain[:, 0] / unit).tolist(), rel=1e-3)
    assert len(set(counted)) > 25


@pytest.mark.parametrize("receiver", [None, PORTS], ids=["paper", "ports"])
def test_launches_follow_the_modules_and_not_the_designs(receiver):
    with Experiment(SMALL, receiver) as ready:
        points = [(design, 6) for design in ready.designs()]
        one = count_on_meta(ready, 2, points[:1], 2).counts
        many = count_on_meta(ready, 2, points, 2).counts
    assert len(points) >= 72
    assert many.launches <= 4 * one.launches
    assert many.waits == (2 if receiver else 1)


@pytest.mark.long
@pytest.mark.parametrize(("receiver", "users", "count"), [("paper", 4, 288), ("paper", 1, 1), ("ports", 2, 40)])
def test_the_memory_that_is_assumed_covers_what_is_held(receiver, users, count):
    with Experiment(load_scenario("fr2_cell", users=users, receiver=receiver)) as ready:
        points = [(design, 6) for design in ready.designs()[-count:]]
        counts, plan = count_on_meta(ready, users, points, 4)
        layout = ready.evaluator(users).counter.layout
    assumed = 4 * plan.bytes_for_a_block(layout.realizations, layout.watched, layout.vectors)
    assert counts.peak_bytes <= assumed <= 4 * counts.peak_bytes
