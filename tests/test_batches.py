"""N0, E0 and the ADC's variance are one value for each matrix, and nothing else."""

import pytest
import torch
from torch.testing import assert_close

from dse import AnalyticBER
from dse.nn import (
    ADC,
    BEACHES,
    FLMMSE,
    LMMSE,
    QAM,
    TunedEqualizer,
    equalized_response,
    least_squares,
    received_variance,
    strongest_variance,
)

CALLS = {
    "ADC": ADC(3),
    "AnalyticBER": lambda h, value: AnalyticBER(QAM(4))(h, h.mH / 8, value, ADC(3)),
    "BEACHES": BEACHES(),
    "FLMMSE": FLMMSE(3),
    "LMMSE": LMMSE(),
    "TunedEqualizer": TunedEqualizer(2, sweeps=1),
    "equalized_response": lambda h, value: equalized_response(h, h.mH, value)[1],
    "equalized_response's error": lambda h, value: equalized_response(h, h.mH, 1.0, error_variance=value)[1],
    "least_squares": lambda h, value: least_squares(h, value, h.flip(-1), ADC(3)),
    "received_variance": received_variance,
    "strongest_variance": strongest_variance,
}


def matrices(generator, *batch):
    return torch.randn(*batch, 8, 4, dtype=torch.complex128, generator=generator)


@pytest.mark.parametrize("name", CALLS)
def test_values_that_do_not_fit_the_batch_are_refused(name, generator):
    per_antenna = [((), (8,)), ((), (8, 1)), ((3,), (8,)), ((3,), (3, 8)), ((8,), (8, 8)), ((1,), (1, 8))]
    for batch, shape in [*per_antenna, ((), (4,)), ((3,), (2,)), ((3,), (3, 1, 1))]:
        with pytest.raises(ValueError, match="does not fit the batch"):
            CALLS[name](matrices(generator, *batch), torch.ones(shape))


@pytest.mark.parametrize("name", CALLS)
def test_batches_and_sweeps_give_each_matrix_its_value(name, generator):
    for batch, shape in [((8,), (8,)), ((3, 8), (8,)), ((3, 2), (3, 1)), ((), (5,)), ((3,), (5, 1))]:
        given = matrices(generator, *batch)
        values = 0.5 + torch.rand(shape, generator=generator).double()
        together = CALLS[name](given, values)
        index = (-1,) * max(len(batch), len(shape))
        alone = CALLS[name](given[(-1,) * len(batch)], float(values.flatten()[-1]))
        assert_close(together[index], alone)


def test_another_arguments_batch_makes_a_sweep_unambiguous(generator):
    channel = matrices(generator)
    others = matrices(generator, 8)
    values = torch.linspace(1, 2, 8)
    assert_close(least_squares(channel, values, others)[-1], least_squares(channel, 2.0, others[-1]))
    analytic = AnalyticBER(QAM(4))
    assert_close(analytic(channel, others.mH, values)[-1], analytic(channel, others[-1].mH, 2.0))


def test_gain_control_for_each_antenna(generator):
    samples = matrices(generator, 3)
    variance = torch.rand(3, 8, generator=generator) + 0.1
    adc = ADC(3, per_antenna=True)
    assert_close(adc(samples, variance), ADC(3)(samples[..., None, :], variance)[..., 0, :])
    assert_close(adc(samples), adc(samples, samples.abs().square().mean(-1)))
    with pytest.raises(ValueError, match="per_antenna=True"):
        ADC(3)(samples, variance)
    for batch in [(), (3,), (8,)]:
        with pytest.raises(ValueError, match="variance must have shape"):
            adc(matrices(generator, *batch), torch.ones(batch))
