"""The metric at given SNRs, with intervals that hold where errors are few."""

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import NDArray
from scipy.special import gammaincinv, ndtri

from dse.receivers.assembly import Chain
from dse.receivers.results import BoundedPoint
from dse.statistics.counter import ErrorCounter, Shares
from dse.statistics.jackknife import half_width, leave_one_out
from dse.statistics.sampling import SamplingRules

SNR_UNIT_DB = 0.001  # as `snr_step_db`, it puts any SNR on the grid
_BLOCKS, _OFDM_BLOCKS = 1024, 128  # at the default precision
_LEAST_BURST = 0.01  # of one UE's bits in one realization. With `coverage` a UE loses all.


def measure_curves(counter: ErrorCounter, chains: Mapping[str, Chain], snrs_db: Sequence[float]) -> list[BoundedPoint]:
    """Return each named chain's points. All take the same blocks, whose number does not depend on what they show."""
    scenario = counter.simulator.scenario
    metric = counter.simulator.metric
    layout = counter.layout
    rules = SamplingRules(layout, scenario.precision_db)
    blocks = rules.stage_from(rules.scaled(_OFDM_BLOCKS if scenario.ofdm else _BLOCKS))
    cases = [(name, snr_db) for name in chains for snr_db in snrs_db]
    shares = counter.shares([(chains[name], round(snr_db / scenario.snr_step_db)) for name, snr_db in cases], blocks)
    burst = (1 if scenario.coverage else _LEAST_BURST) / (blocks * layout.realizations * layout.watched)
    values = np.clip([shares.mean(1), *share_limits(shares, burst)], 0, 1).T.tolist()
    return [
        BoundedPoint(layout.users, *case, scenario.metric, metric.shown(share), *sorted(map(metric.shown, limits)))
        for case, (share, *limits) in zip(cases, values, strict=True)
    ]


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
