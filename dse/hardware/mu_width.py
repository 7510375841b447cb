"""The width that μ needs.

Its rounding error counts as noise, so that the width serves soft outputs too. Counting errors could not resolve such
a small loss. So each UE's gain and variance give its BER, and the BER's slope over the SNR gives dB.
"""

import math
from typing import NamedTuple

import torch

from dse.hardware.datapath import fixed_point, mu_value
from dse.hardware.vectors import Realizations
from dse.limits import MAX_BITS
from dse.nn import QAM

MU_LOSS_DB = 0.01


class MuWidth(NamedTuple):
    bits: int
    loss_db: float  # the upper end of a 95% interval


def mu_width(drawn: Realizations, qam: QAM) -> MuWidth:
    """Return the least width from which on rounding μ loses under `MU_LOSS_DB`."""
    least = qam.bits_per_symbol // 2 + 1
    bits = MAX_BITS
    while bits > least and _loss_db(drawn, qam, bits - 1) < MU_LOSS_DB:
        bits -= 1
    return MuWidth(bits, _loss_db(drawn, qam, bits))


def _loss_db(drawn: Realizations, qam: QAM, bits: int) -> float:
    gains = drawn.gain.to(torch.complex128)
    variances = drawn.variance.double()
    ber_below, ber, ber_above = qam.error_rate(gains, variances).unbind(-1)
    ber_per_db = float((ber_below - ber_above).mean())
    if not ber_per_db > 0:
        return math.inf

    mu = drawn.scale / qam.spacing
    rounded = mu_value(*fixed_point(mu, bits))
    relative_error = (rounded / mu - 1).nan_to_num(0, 0, 0)
    gain = gains[..., 1]
    variance = variances[..., 1] + (gain * relative_error).abs().square()
    extra_ber = (qam.error_rate(gain, variance) - ber).mean(1)
    upper_end = extra_ber.mean() + 2 * extra_ber.std() / len(extra_ber) ** 0.5
    return float(upper_end) / ber_per_db
