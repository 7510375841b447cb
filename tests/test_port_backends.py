"""With OFDM the accelerators take any front end and any estimator, and count what `receive` does."""

import math

import pytest
import torch
from helpers import DIRTY, LEARNED_ESTIMATOR, OWN_EQUALIZER, TUNED, backends, everything, simulate
from torch import nn

from dse import Compute, Design, Receiver, load_scenario
from dse.environment.importance import WEIGHT_UNIT
from dse.nn import ADC, Beamspace, Combiner, DelayDenoiser, Eigenbeams
from dse.simulation.accelerators import offer_for
from dse.simulation.executor import Executor
from dse.simulation.link import Case
from dse.simulation.simulator import Request
from dse.statistics.experiment import Experiment
from dse.testing.counting import count_on_meta

INF = math.inf
SMALL = load_scenario(
    "fr2_nlos",
    antennas=16,
    users=2,
    channel={"array_rows": 4},
    ofdm={"fft_size": 32, "subcarriers": 24, "spacing_hz": 240e3, "group": 2, "fft": "fixed"},
    space={"q": [3, 5], "k": [3, 4], "antennas": [12, 16], "fft_bits": [3, 5], "group": [2, 4], "fft_word": [7]},
)
BER = {"target_rate": None}
MOVING = {"ofdm": {"carrier_occupancy": 0.75}, "channel": {"speed_kmh": 30}, "pilot_interval_s": 2.5e-4}
BLOCKED = {"impairments": DIRTY | {"blocker_db": 10}}


class Neighbours(Combiner):
    """Sums of two antennas, turned towards each other."""

    def matrix(self, covariance, noise_variance):
        identity = torch.eye(covariance.shape[-1], device=covariance.device)
        pairs = identity[: 2 * self.ports].unflatten(0, (-1, 2)).sum(1)
        return pairs * covariance[..., 0 : 2 * self.ports : 2, :].sgn()


class Clipping(nn.Module):
    def forward(self, samples, variance):
        limit = 1.5 * variance[..., None, None].sqrt()
        return samples * (limit / samples.abs()).clamp(max=1)


class Smoothing(nn.Module):
    across_subcarriers = True

    def forward(self, estimate, variance):
        return (3 * estimate + estimate.roll(1, -3)) / 4


def delay(group):
    return DelayDenoiser(12 // group)


def with_ports(name, **parts):
    return Receiver(name, knobs={"ports": [3, 6]}, power={"combiner": lambda ports: 0.01 * ports}, **parts)


def eigenbeams(ports):
    return Eigenbeams(ports, bits=3)


EIGENBEAMS = with_ports("eigenbeams", digital=eigenbeams, estimator=delay)
BEAMSPACE = with_ports("beamspace", digital=lambda ports: Beamspace(ports))
HYBRID = with_ports("hybrid", analog=lambda: Neighbours(6), digital=lambda ports: [Clipping(), eigenbeams(ports)])
OWN_ADC = with_ports("own ADC", adc=lambda q: ADC(q, per_antenna=True), estimator=Smoothing)
DELAY = with_ports("delay", estimator=delay)
ONE_PORT = with_ports("one port", analog=lambda ports: Eigenbeams(ports // 3))
DESIGNS = [
    Design(q, k, antennas, fft_bits=w, group=group, fft_word=word, ports=ports)
    for q, k, antennas, w, group, word, ports in [
        (2, 3, 16, 4, 2, 7, 6),
        (2, 4, 16, 4, 2, 7, 6),
        (2, 4, 16, 5, 4, 7, 3),
        (4, 4, 13, 5, 3, 6, 3),
        (3, 5, 16, 6, 2, INF, 6),
        (5, 7, 14, 9, 4, 14, 6),
        (INF, 4, 16, 5, 2, INF, 3),
        (INF, INF, 12, INF, 2, 8, 6),
    ]
]


@backends
@pytest.mark.parametrize(
    ("receiver", "settings"),
    [
        (EIGENBEAMS, MOVING),
        (EIGENBEAMS, BER | BLOCKED),
        (EIGENBEAMS, BER | {"environment": everything, "pilots": "ideal"}),
        (EIGENBEAMS, {"ofdm": {"fft_size": 27}}),  # no kernel has this transform
        (BEAMSPACE, {"environment": everything} | MOVING),
        (BEAMSPACE, BER | {"estimator": "perfect"}),
        (BEAMSPACE, BER | {"impairments": {"interferers": 1, "interferer_db": 45}}),
        (HYBRID, BER | BLOCKED),
        (OWN_ADC, BER),
        (DELAY, BLOCKED),
        (DELAY, BER | {"pilots": "ideal"}),
        (ONE_PORT, BER),
        (with_ports("smoothing", estimator=Smoothing), BER),
        (with_ports("tuned", digital=eigenbeams, adc=TUNED.adc, equalizer=TUNED.equalizer), BER),
        (with_ports("own equalizer", digital=eigenbeams, equalizer=OWN_EQUALIZER.equalizer), BER),
        (with_ports("learned", digital=eigenbeams, estimator=LEARNED_ESTIMATOR.estimator), BER),
    ],
    ids=lambda value: getattr(value, "name", ""),
)
def test_a_backend_counts_what_the_modules_do(backend, receiver, settings):
    settings = dict(settings)
    environment = settings.pop("environment", None)
    with Experiment(SMALL.replace(**settings), receiver, Compute(backend=backend), environment=environment) as ready:
        simulator, (counted,) = simulate(ready, 2, DESIGNS, [6], range(1, 2))
    modules = ready.assembly.modules
    cases = [Case(ready.assembly.chain(design, 2), 2 * 10**-0.6) for design in DESIGNS]
    assert all("counts" in offer_for(case.chain, modules) for case in cases)
    with torch.no_grad():
        plain = Executor(cases, simulator._link(modules), None).sums(simulator.batch(range(1, 2)))
    unit = WEIGHT_UNIT * simulator.metric.resolution
    for design, count, expected in zip(DESIGNS, counted / unit, (plain[:, 0] / unit).tolist(), strict=True):
        assert expected > 10
        assert abs(count - expected) <= 3 + 0.004 * expected, design


@backends
@pytest.mark.parametrize("receiver", [EIGENBEAMS, HYBRID, DELAY], ids=lambda receiver: receiver.name)
def test_a_count_is_the_same_in_any_company(backend, receiver):
    with Experiment(SMALL, receiver, Compute(backend=backend)) as ready:
        designs = ready.designs()[::2] + ready.designs()[1::6]
        simulator, together = simulate(ready, 2, designs, (5, 6), range(9, 10))
        for index in (0, 17, 42, 63, 70):
            point = (ready.assembly.chain(designs[index // 2], 2), 5 + index % 2)
            assert Request([point], ready.assembly.modules)(simulator, range(9, 10)).item() == together[0, index]


@backends
def test_designs_share_one_decomposition_for_each_snr_and_window(backend, monkeypatch):
    sizes = []
    eigh = torch.linalg.eigh
    monkeypatch.setattr(torch.linalg, "eigh", lambda matrix: sizes.append(matrix.shape[-1]) or eigh(matrix))
    with Experiment(SMALL, EIGENBEAMS, Compute(backend=backend)) as ready:
        simulate(ready, 2, ready.designs(), (5, 6), range(1))
    assert sizes == [12, 12, 16, 16]


@pytest.mark.parametrize(("receiver", "decompositions"), [(EIGENBEAMS, 3), (BEAMSPACE, 0), (DELAY, 0)])
def test_the_torch_backend_stays_on_its_device_and_reads_no_value(receiver, decompositions):
    with Experiment(SMALL.replace(**MOVING, **BLOCKED), receiver) as ready:
        counts, _ = count_on_meta(ready, 2, [(design, 5) for design in DESIGNS[3:6]], 2)
    assert counts.waits == 1 + decompositions
