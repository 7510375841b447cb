"""`dse.nn` with settings and inputs that are unusual: vectors, late changes, raw gains and wrong values."""

import torch

from dse.nn import ADC, AntennaSelection, LearnedEstimator, TunedEqualizer


def normal(*shape, seed=0):
    return torch.randn(shape, dtype=torch.cfloat, generator=torch.Generator().manual_seed(seed))


def test_modules_show_their_settings():
    assert repr(ADC(torch.tensor(3.0), per_antenna=True)) == "ADC(bits=3 (tensor), loading=1.0, per_antenna=True)"
    assert repr(TunedEqualizer(2)) == "TunedEqualizer(bits=2, clipping=1.0, distortion=0.0, gain=1.0, sweeps=3)"
    assert repr(AntennaSelection()) == "AntennaSelection(active=None)"
    assert "width=8, layers=4, patch=16\n" in repr(LearnedEstimator(8))
