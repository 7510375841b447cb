"""The analytic estimate for many cases, and the importance by which blocks choose their samples."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from threading import Lock
from typing import NamedTuple

import torch
from torch import Tensor

from dse.environment.batch import Pilots
from dse.environment.draws import Candidates
from dse.nn import ADC
from dse.nn.linearization import linear_response, linearize
from dse.nn.uplink import noise_variance_at
from dse.receivers.chain import Chain
from dse.scenario.impairments import Impairments
from dse.simulation.accelerators import Accelerator
from dse.simulation.link import Case, Link
from dse.simulation.metrics import Response

MAX_SNR_DB = 40.0  # an ideal receiver that needs more counts as having an error floor
_MIN_SNR_DB = -56
_FINEST_BITS = 10  # finer converters count as ideal on a clean link: their exact response has 2^q terms


class _Converters(NamedTuple):
    """All that the ADCs' gain and distortion depend on."""

    antennas: int
    adc: str
    noise_variance: float


def expected_shares(cases: Sequence[Case], backend: Accelerator, link: Link, pilots: Pilots) -> Tensor:
    """Return the share of bits [case, R, S] that each watched UE loses, with Bussgang's model for the ADCs."""
    matrices = backend.matrices(pilots)
    by_converters = defaultdict(list)
    for index, case in enumerate(cases):
        converters = _Converters(case.chain.antennas, case.chain.adc, case.noise_variance)
        by_converters[converters].append(index)

    responses: dict[int, Response] = {}
    for converters, indices in by_converters.items():
        own_matrices = matrices if len(indices) == len(cases) else matrices[indices]
        for index, response in zip(indices, _responses(converters, own_matrices, link, pilots), strict=True):
            responses[index] = response

    gains = torch.stack([responses[index].gain for index in range(len(cases))])
    variances = torch.stack([responses[index].variance for index in range(len(cases))])
    return link.metric.expected(gains, variances)


def _responses(converters: _Converters, matrices: Tensor, link: Link, pilots: Pilots) -> list[Response]:
    """Return a response [R, S] for each of the matrices [case, R, S, B] behind the same converters."""
    count = len(matrices)
    window = link.window(converters.antennas)
    channel = pilots.channel[:, window]
    adc = _modelled_adc(converters.adc, link)
    adc_gain, noise = linearize(adc, channel, converters.noise_variance, link.impairments)

    # All cases' rows form one tall matrix [R, case·S, B′].
    rows = matrices[..., window].transpose(0, 1).flatten(1, 2)
    owners = pilots.watched.repeat(1, count)
    all_gains, all_variances = linear_response(channel, rows, adc_gain, noise, owners)
    gains = all_gains.chunk(count, 1)
    variances = all_variances.chunk(count, 1)
    return [Response(gain, variance) for gain, variance in zip(gains, variances, strict=True)]


def _modelled_adc(key: str, link: Link) -> ADC | None:
    """Return a built-in ADC, or None if it counts as ideal."""
    adc = link.builtin_adc(key)
    assert adc is not None
    if adc.bits > _FINEST_BITS and link.scenario.impairments == Impairments():
        return None
    return adc


class IdealImportance:
    """What each UE would lose with the ideal receiver, a little below that receiver's threshold.

    Args:
        ideal: The ideal receiver's chain.
        calibration: Returns channels that no result is measured on, from which the threshold is found.
    """

    def __init__(self, ideal: Chain, link: Link, backend: type[Accelerator], calibration: Callable[[], Pilots]) -> None:
        self._ideal = ideal
        self._link = link
        self._backend = backend
        self._calibration = calibration
        self._lock = Lock()
        self._snr_db = math.nan  # until it is first needed
        self._plans: dict[float, Accelerator] = {}  # by SNR

    def __call__(self, candidates: Iterable[Candidates]) -> Tensor:
        """Return the lost shares [R, UE] of all the candidates' realizations."""
        snr_db = self._calibrated_snr_db()
        everyone = torch.arange(self._link.users, device=self._link.device)
        return self._shares((_pilots_without_adc(some, everyone) for some in candidates), snr_db)

    def _shares(self, candidates: Iterable[Pilots], snr_db: float) -> Tensor:
        plan = self._plan(snr_db)
        gains = []
        variances = []
        for pilots in candidates:
            gain, variance = plan.linear_responses(pilots)
            gains.append(gain[0])  # the plan has one case
            variances.append(variance[0])
        return self._link.metric.expected(torch.cat(gains), torch.cat(variances))

    def _plan(self, snr_db: float) -> Accelerator:
        if snr_db not in self._plans:
            noise_variance = float(noise_variance_at(snr_db, self._link.users))
            self._plans[snr_db] = self._backend([Case(self._ideal, noise_variance)], self._link)
        return self._plans[snr_db]

    def _calibrated_snr_db(self) -> float:
        with self._lock:
            if math.isnan(self._snr_db):
                self._snr_db = self._highest_snr_that_misses(self._calibration())
        return self._snr_db

    def _highest_snr_that_misses(self, pilots: Pilots) -> int:
        """Bisect in whole dB, so that the rounding of different CPUs leads to the same SNR."""
        missed_db = _MIN_SNR_DB
        met_db = int(MAX_SNR_DB)
        while met_db - missed_db > 1:
            middle_db = (missed_db + met_db) // 2
            if self._shares([pilots], middle_db).mean() > self._link.metric.target:
                missed_db = middle_db
            else:
                met_db = middle_db
        return missed_db


def _pilots_without_adc(candidates: Candidates, watched: Tensor) -> Pilots:
    """Return the pilots of candidates [R, B, U], with the same UEs watched in each realization."""
    channel, noise, earlier = candidates
    return Pilots(
        channel=channel,
        pilot_channel=channel if earlier is None else earlier,
        has_own_pilot_channel=earlier is not None,
        pilot_noise=noise,
        watched=watched.repeat(len(channel), 1),
        peaks=torch.empty(0, device="cpu"),  # only a gain control reads them
    )
