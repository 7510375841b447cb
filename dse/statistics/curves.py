"""The metric at given SNRs, with intervals that hold where errors are few."""

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import NDArray
from scipy.special import gammaincinv, ndtri

from dse.receivers.chain import Chain
from dse.receivers.results import BoundedPoint
from dse.statistics.counter import ErrorCounter, Shares
from dse.statistics.jackknife import half_width, leave_one_out
from dse.statistics.sampling import SamplingRules

SNR_UNIT_DB = 0.001  # as `snr_step_db`, it puts any SNR on the grid
# At the default precision:
_BLOCKS = 1024
_OFDM_BLOCKS = 128
_LEAST_BURST = 0.01  # of one UE's bits in one realization


def measure_curves(counter: ErrorCounter, chains: Mapping[str, Chain], snrs_db: Sequence[float]) -> list[BoundedPoint]:
    """Return each named chain's points. All take the same blocks, whose number does not depend on what they show."""
    scenario = counter.simulator.scenario
    metric = counter.simulator.metric
    layout = counter.layout
    rules = SamplingRules(layout, scenario.precision_db)
    blocks = rules.stage_from(rules.scaled(_OFDM_BLOCKS if scenario.ofdm else _BLOCKS))
    cases = [(name, snr_db) for name in chains for snr_db in snrs_db]
    points = [(chains[name], round(snr_db / scenario.snr_step_db)) for name, snr_db in cases]
    shares = counter.shares(points, blocks)

    lost_by_one_ue = 1 if scenario.coverage else _LEAST_BURST  # a UE that is not covered loses all
    least_burst = lost_by_one_ue / (blocks * layout.realizations * layout.watched)
    lows, highs = share_limits(shares, least_burst)
    estimates = np.clip([shares.mean(1), lows, highs], 0, 1).T.tolist()

    curves = []
    for (name, snr_db), (share, low_share, high_share) in zip(cases, estimates, strict=True):
        low, high = sorted([metric.shown(low_share), metric.shown(high_share)])  # a rate falls as the lost share grows
        curves.append(BoundedPoint(layout.users, name, snr_db, scenario.metric, metric.shown(share), low, high))
    return curves


def share_limits(shares: Shares, least_burst: float) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Return the lower and the upper 95% limits [point] of the mean shares.

    A few bursts of errors make a skewed mean, and none make no spread at all. So Student's interval is widened to the
    gamma interval of Fay and Feuer, whose upper limit allows for one more burst as large as the largest.
    """
    mirrored = shares.mean(1) > 0.5  # there it is the successes that are few
    rare = np.where(mirrored[:, None], 1 - shares, shares)
    mean = rare.mean(1)
    width = half_width(leave_one_out(rare))
    burst = np.maximum((rare.max(1) - mean) / rare.shape[1], least_burst)
    variance = (width / ndtri(0.975)) ** 2
    low = np.fmin(mean - width, _gamma_quantile(mean, variance, 0.025))
    high = np.fmax(mean + width, _gamma_quantile(mean.clip(0) + burst, variance + burst**2, 0.975))
    return np.where(mirrored, 1 - high, low), np.where(mirrored, 1 - low, high)


def _gamma_quantile(mean: NDArray[np.float64], variance: NDArray[np.float64], level: float) -> NDArray[np.float64]:
    with np.errstate(divide="ignore", invalid="ignore"):
        return gammaincinv(mean**2 / variance, level) * variance / mean
