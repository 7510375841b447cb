"""The analytic estimate for many cases, and the importance by which blocks choose their samples."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from threading import Lock

import torch
from torch import Tensor

from dse.environment.batch import Pilots
from dse.nn.linearization import linear_response, linearize
from dse.nn.uplink import noise_variance_at
from dse.receivers.assembly import Chain
from dse.scenario.settings import Impairments
from dse.simulation.accelerators import Accelerator
from dse.simulation.link import Case, Link

MAX_SNR_DB = 40.0  # an ideal receiver that needs more counts as having an error floor
_MIN_SNR_DB = -56
_FINEST_BITS = 10  # finer converters count as ideal on a clean link: their exact response has 2^q terms


def expected_shares(cases: Sequence[Case], backend: Accelerator, link: Link, pilots: Pilots) -> Tensor:
    """Return the share of bits [case, R, S] that each watched UE loses, with Bussgang's model for the ADCs."""
    matrices = backend.matrices(pilots)
    sharing = defaultdict(list)
    for index, (chain, variance) in enumerate(cases):
        sharing[chain.antennas, chain.adc, variance].append(index)
    finest = _FINEST_BITS if link.scenario.impairments == Impairments() else math.inf
    responses: dict[int, tuple[Tensor, ...]] = {}
    for (antennas, key, variance), indices in sharing.items():
        window = link.window(antennas)
        adc = link.builtin_adc(key)
        assert adc
        channel = pilots.channel[:, window]
        gain, noise = linearize(adc if adc.bits <= finest else None, channel, variance, link.impairments)
        rows = (matrices if len(sharing) == 1 else matrices[indices])[..., window].transpose(0, 1).flatten(1, 2)
        both = linear_response(channel, rows, gain, noise, pilots.watched.repeat(1, len(indices)))
        responses.update(zip(indices, zip(*(part.chunk(len(indices), 1) for part in both), strict=True), strict=True))
    return link.metric.expected(*map(torch.stack, zip(*(responses[i] for i in range(len(cases))), strict=True)))


class IdealImportance:
    """What each UE would lose with the ideal receiver, a little below that receiver's threshold.

    Args:
        calibration: Returns channels that no result is measured on, from which the threshold is found.
    """

    def __init__(self, ideal: Chain, link: Link, backend: type[Accelerator], calibration: Callable[[], Pilots]) -> None:
        self._ideal = ideal
        self._link = link
        self._backend = backend
        self._calibration = calibration
        self._lock = Lock()
        self._snr_db = math.nan
        self._plans: dict[float, Accelerator] = {}

    def __call__(self, pairs: Iterable[tuple[Tensor, Tensor]]) -> Tensor:
        everyone = torch.arange(self._link.users, device=self._link.device)
        no_peaks = torch.empty(0, device="cpu")  # since it has no ADC
        candidates = (Pilots(h, h, noise, everyone.repeat(len(h), 1), no_peaks) for h, noise in pairs)
        return self._shares(candidates, self._calibrated_snr_db())

    def _shares(self, candidates: Iterable[Pilots], snr_db: float) -> Tensor:
        if snr_db not in self._plans:
            case = Case(self._ideal, float(noise_variance_at(snr_db, self._link.users)))
            self._plans[snr_db] = self._backend([case], self._link)
        responses = map(self._plans[snr_db].linear_responses, candidates)
        return self._link.metric.expected(*(torch.cat(parts, 1)[0] for parts in zip(*responses, strict=True)))

    def _calibrated_snr_db(self) -> float:
        """Whole dB, so that the rounding of different CPUs leads to the same one."""
        with self._lock:
            if math.isnan(self._snr_db):
                pilots = self._calibration()
                low = _MIN_SNR_DB
                high = int(MAX_SNR_DB)
                while high - low > 1:
                    middle = (low + high) // 2
                    missed = self._shares([pilots], middle).mean() > self._link.metric.target
                    low, high = (middle, high) if missed else (low, middle)
                self._snr_db = low
        return self._snr_db
