"""`dse.nn` with settings and inputs that are unusual: vectors, late changes, raw gains and wrong values."""

import math

import pytest
import torch
from torch import nn
from torch.testing import assert_close

from dse.nn import (
    ADC,
    FLMMSE,
    QAM,
    AntennaSelection,
    LearnedEstimator,
    PowerControl,
    TunedEqualizer,
    equalized_response,
)


def normal(*shape, seed=0):
    return torch.randn(shape, dtype=torch.cfloat, generator=torch.Generator().manual_seed(seed))


def test_modules_show_their_settings():
    assert repr(ADC(torch.tensor(3.0), per_antenna=True)) == "ADC(bits=3 (tensor), loading=1.0, per_antenna=True)"
    assert repr(TunedEqualizer(2)) == "TunedEqualizer(bits=2, clipping=1.0, distortion=0.0, gain=1.0, sweeps=3)"
    assert repr(AntennaSelection()) == "AntennaSelection(active=None)"
    assert "width=8, layers=4, patch=16\n" in repr(LearnedEstimator(8))


@pytest.mark.parametrize(
    ("kind", "first", "later"),
    [
        *((ADC, *pair) for pair in [(1, 8), (math.inf, 3), (3, math.inf), (torch.tensor(2.0), 5)]),
        (ADC, 1, nn.Parameter(torch.tensor(4.0))),
        (FLMMSE, 1, 4),
        (TunedEqualizer, 1, 4),
        (TunedEqualizer, math.inf, 2),
    ],
)
def test_bits_set_later_are_as_if_given_at_first(kind, first, later):
    module, values = kind(first), normal(16, 4)
    module(values, 1.0)
    module.bits = later
    assert_close(module(values, 1.0), kind(later)(values, 1.0))


@pytest.mark.parametrize(
    ("module", "name", "value", "reason"),
    [
        *((QAM(16), name, 4, "is fixed") for name in ("order", "bits_per_symbol", "levels", "spacing")),
        *((LearnedEstimator(2), name, 8, "is fixed") for name in ("width", "layers", "patch")),
        (PowerControl(), "ratio", 0.5, "at least 1"),
        (AntennaSelection(), "active", 2.5, "whole number"),
        (TunedEqualizer(2), "bits", 2.5, "whole number"),
        (TunedEqualizer(2), "bits", torch.tensor(2.0), "fixed number of bits"),
    ],
)
def test_what_cannot_be_set_later_is_refused(module, name, value, reason):
    with pytest.raises((AttributeError, ValueError), match=reason):
        setattr(module, name, value)


def test_impossible_bits_set_later_are_refused_when_used():
    adc, estimate = ADC(3), normal(4, 2)
    adc.bits = 2.5
    with pytest.raises(ValueError, match="whole number"):
        equalized_response(estimate, estimate.mH, 1.0, adc=adc)
