"""Receivers, modules and links that many tests use."""

import pytest
import torch
from torch import nn

from dse import Receiver, load_estimator
from dse.nn import ADC, BEACHES, FLMMSE
from dse.receivers.builtin import tuned_receiver
from dse.scenario.tuning import Tuning, TuningFile
from dse.simulation.simulator import Request

TUNING = Tuning(loading=[0.9, 0.8], distortion=[0.3, 0.1, 0.02], gain=[1.2, 0.97], clipping=[1, 0.8], sweeps=2)
TUNED = tuned_receiver(TuningFile(format_version=1, modulation="16qam", users={1: TUNING}))
DIRTY = {"interferers": 2, "interferer_db": 6, "gain_error_db": 3, "lost_bits": 1}
backends = pytest.mark.parametrize("backend", ["kernels", "torch"])


class Around(nn.Module):
    def __init__(self, inner):
        super().__init__()
        self.inner = inner

    def forward(self, *arguments, **named):
        return self.inner(*arguments, **named)


LEARNED_ESTIMATOR = Receiver("learned", estimator=lambda: load_estimator())
OWN_ESTIMATOR = Receiver("estimator", estimator=lambda: Around(BEACHES()))
OWN_EQUALIZER = Receiver("equalizer", equalizer=lambda k: Around(FLMMSE(k)))
OWN_ADC = Receiver("adc", adc=lambda q: ADC(q, per_antenna=True))


def everything(frame):
    return frame.replace(**{name: x + 0.15 * frame.random(name, x.shape) for name, x in frame.tensors().items()})


def simulate(experiment, users, designs, snr_points, numbers, **options):
    simulator = experiment.evaluator(users).counter.simulator
    points = [(experiment.assembly.chain(design, users), snr_point) for design in designs for snr_point in snr_points]
    return simulator, Request(points, experiment.assembly.modules, **options)(simulator, numbers)


def normal(generator, *shape):
    return torch.randn(shape, dtype=torch.cfloat, generator=generator)


class Calling(nn.Module):
    def __init__(self, function, *inner):
        super().__init__()
        self.function, self.inner = function, nn.ModuleList(inner)

    def forward(self, *arguments, **named):
        return self.function(*self.inner, *arguments, **named)
