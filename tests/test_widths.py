"""A fraction of a bit is simulated as it is priced, or refused."""

import math

import pytest
import torch
from torch import nn

from dse import Design, InputError, Range, Receiver, evaluate_designs, run_study, tune_design
from dse.nn import ADC, FLMMSE, Uplink
from dse.statistics.experiment import Experiment

BY_ANTENNA = {"q": Range(1, 8, size="antennas")}
BY_USER = {"k": Range(1, 8, size="users")}


class LateEqualizer(nn.Module):
    """It makes its quantizer only as it runs."""

    def __init__(self, k):
        super().__init__()
        self.k = torch.as_tensor(k)

    def forward(self, estimate, noise_variance):
        return FLMMSE(self.k)(estimate, noise_variance)


def mixed_adc(q, antennas):
    """A fraction of q is the share of the antennas that have one bit more."""
    bits = torch.full((antennas,), float(math.floor(q)))
    bits[: round(q % 1 * antennas)] += 1
    return ADC(bits)


ROUNDING = {
    "vector of q": ({"knobs": BY_ANTENNA}, "2.51,3,32"),
    "one element of k": ({"knobs": BY_USER}, "3,[2 2.4],32"),
    "rounded up": ({"knobs": {"q": [2.1]}, "adc": lambda q: ADC(math.ceil(q))}, "2.1,3,32"),
    "rounded down": ({"knobs": {"k": Range(1, 4, step=0.25)}, "equalizer": lambda k: FLMMSE(int(k))}, "3,2.75,32"),
    "as a tensor": ({"knobs": {"q": Range(1, 8)}, "adc": lambda q: ADC(torch.tensor(q))}, "2.5,3,32"),
    "inside forward": ({"knobs": BY_USER, "equalizer": LateEqualizer}, "3,[2.51 3.2],32"),
    "whole chain": ({"knobs": BY_USER, "uplink": lambda q, k, antennas: Uplink(q, k, antennas)}, "3,2.51,32"),
    "another name": ({"knobs": {"w": BY_USER["k"]}, "equalizer": lambda k, w: FLMMSE(w)}, "3,3,32,w=2.51"),
}


@pytest.mark.parametrize("kind", ROUNDING)
def test_a_width_that_a_part_rounds_is_refused(kind, small):
    parts, design = ROUNDING[kind]
    with pytest.raises(InputError, match=r"rounds [qkw] to whole bits"):
        evaluate_designs(small.replace(users=2), [design], receiver=Receiver("mine", **parts))


def test_whole_values_of_a_continuous_width_are_the_papers(small):
    scenario = small.replace(users=2)
    (row,) = evaluate_designs(scenario, ["3,3,32"], receiver=Receiver("mine", knobs=BY_ANTENNA))
    (paper,) = evaluate_designs(scenario, ["3,3,32"])
    assert row.power_w == pytest.approx(paper.power_w)
    assert row.loss_db == pytest.approx(paper.loss_db, abs=paper.loss_ci_db)


@pytest.mark.parametrize("q", [2.5, 2.01, 2.99])
def test_a_part_may_give_a_fraction_a_meaning(q, small):
    with Experiment(small, Receiver("mine", knobs={"q": Range(1, 8)}, adc=mixed_adc)) as experiment:
        chain = experiment.assembly.chain(Design(q, 3, 32), 2)
        assert experiment.assembly.modules[chain.adc].module.bits.mean() == pytest.approx(q, abs=1 / 64)


def test_a_search_is_refused_before_it_starts(small, tmp_path):
    """The coarse grid of this range has only whole values."""
    scenario = small.replace(users=2, space={"q": "1..5"})
    receiver = Receiver("mine", knobs={"q": Range(1, 5, size="antennas")})
    with pytest.raises(InputError, match="rounds q"):
        tune_design(scenario, 2, 0.5, receiver=receiver, out=tmp_path / "tune", progress=False)
    assert not (tmp_path / "tune").exists()
    with pytest.raises(InputError, match=r"\[1\.6 1\.6 .* rounds q"):
        run_study(scenario, receiver=receiver, out=tmp_path / "study", progress=False)
