"""The BER of exported vectors, with an interval that holds when they have few errors or none."""

import math
from typing import NamedTuple

from scipy.special import betaincinv, stdtrit
from torch import Tensor


class ErrorRate(NamedTuple):
    """The design's BER is within `ber_ci` of the vectors' `ber`, with 95% confidence."""

    bits: int
    bit_errors: int
    ber: float
    ber_ci: float  # without errors it is an upper bound


def error_rate(wrong: Tensor) -> ErrorRate:
    """Return the rate of the wrong bits [realizations, ...].

    The realizations are independent, and their bits are not: one bad channel can hold all the errors.
    """
    rates = wrong.flatten(1).double().mean(1)
    return ErrorRate(wrong.numel(), int(wrong.sum()), float(rates.mean()), _half_width(rates))


def _half_width(rates: Tensor) -> float:
    """Return that of the 95% interval of the mean of the realizations' error rates."""
    count = len(rates)
    with_errors = int(rates.count_nonzero())
    if count == 1 and with_errors:
        return math.inf
    if rates.min() == rates.max():
        # Equal rates show no spread. Realizations unlike them can be this common, and have all their bits wrong.
        return 1 - 0.05 ** (1 / count)
    students = float(stdtrit(count - 1, 0.975) * rates.std()) / math.sqrt(count)
    if with_errors == count:
        return students
    # Where few realizations have errors, Student's interval is too short: their share is itself uncertain.
    seen_share = with_errors / count
    highest_share = float(betaincinv(with_errors + 1, count - with_errors, 0.975))  # Clopper–Pearson
    return max(students, float(rates.mean()) * (highest_share / seen_share - 1))
