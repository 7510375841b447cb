"""What a receiver loses of the sent bits: wrong decisions, or missing information."""

from collections.abc import Callable
from typing import ClassVar, Protocol, TypeVar

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.special import ndtr, ndtri
from torch import Tensor

from dse.nn import QAM, bit_information
from dse.nn._arguments import energy, smallest_divisor, take
from dse.scenario import Scenario
from dse.scenario.definition import Tracking
from dse.simulation.symbol_llrs import fitted_llrs
from dse.simulation.tracking import ROUNDING, SymbolSums, tracked_information, tracked_sinr
from dse.simulation.tracking import Response as Response

Values = NDArray[np.float64]
Sums = NDArray[np.float32]
_Counts = TypeVar("_Counts", Tensor, NDArray[np.int64])

_SINR_BLUR_DB = 0.2  # the deviation of one UE's measured SINR
_SINR_SPREAD_DB = 1.5  # the typical deviation of the SINR among the UEs
_LEAST_INFORMATION = -1000.0  # of LLRs that are far too sure, so that no sum overflows
_LEAST_SHARE = 1e-9  # keeps a share's SNR finite


class Metric(Protocol):
    """A share of lost bits that falls with the SNR. A design's SNR is the lowest at which its mean is `target`.

    With OFDM the groups of subcarriers come before the UEs' axis, and a UE has one count for all its groups.
    """

    resolution: ClassVar[int]  # counts for each lost bit
    statistics: ClassVar[int]  # that the kernels sum for each UE
    qam: QAM
    target: float

    def count(self, estimates: Tensor, levels: Tensor) -> Tensor:
        """Return whole counts [...] for a linear datapath's estimates [..., T] and the sent levels [..., T, 2]."""

    def count_any(self, output: Tensor, levels: Tensor) -> Tensor:
        """The same for the estimates of any receiver, or for its LLRs [..., T, bits]."""

    def count_from_sums(self, sums: Sums, levels: Callable[[], Tensor]) -> NDArray[np.int64]:
        """The same from the kernels' sums [..., statistics]. Only a metric that needs the levels asks for them."""

    def expected(self, gain: Tensor, variance: Tensor) -> Tensor:
        """Return the share that is lost of gain·s + CN(0, variance), differentiably."""

    def awgn_snr_db(self, share: Values) -> Values:
        """Return about the SNR at which plain AWGN loses that share. On this scale curves are nearly straight."""

    def awgn_share(self, snr_db: Values) -> Values:
        """Undo `awgn_snr_db`."""

    def shown(self, share: float) -> float:
        """Return the BER, the rate or the coverage that a share stands for."""


class BitErrors:
    """The uncoded BER. The kernels' one statistic is the number of wrong bits.

    Args:
        grouped: Whether the inputs have an axis for OFDM's groups of subcarriers.
    """

    resolution: ClassVar[int] = 1
    statistics: ClassVar[int] = 1

    def __init__(self, qam: QAM, target: float, grouped: bool = False) -> None:
        self.qam = qam
        self.target = target
        self._grouped = grouped
        # On AWGN the BER is about this factor times the chance of crossing one decision threshold.
        self._neighbours_per_bit = 4 * (1 - 1 / qam.levels) / qam.bits_per_symbol

    def count(self, estimates: Tensor, levels: Tensor) -> Tensor:
        wrong = self.qam.wrong_bits(estimates, levels)
        return self._over_groups(wrong.flatten(-2).sum(-1, dtype=torch.int32))

    def count_any(self, output: Tensor, levels: Tensor) -> Tensor:
        if output.is_complex():
            return self.count(output, levels)
        wrong = (output > 0) != label_bits(self.qam, levels)
        return self._over_groups(wrong.flatten(-2).sum(-1))

    def count_from_sums(self, sums: Sums, levels: Callable[[], Tensor]) -> NDArray[np.int64]:
        return self._over_groups(sums[..., 0].astype(np.int64))

    def _over_groups(self, counts: _Counts) -> _Counts:
        """Return one count for each UE."""
        return counts.sum(-2) if self._grouped else counts

    def expected(self, gain: Tensor, variance: Tensor) -> Tensor:
        return self.qam.error_rate(gain, variance)

    def awgn_snr_db(self, share: Values) -> Values:
        crossing = np.clip(share / self._neighbours_per_bit, _LEAST_SHARE, 0.49)
        snr = 2 * (ndtri(crossing) / self.qam.spacing) ** 2
        return 10 * np.log10(snr)

    def awgn_share(self, snr_db: Values) -> Values:
        snr = 10 ** (snr_db / 10)
        crossing = ndtr(-self.qam.spacing * np.sqrt(snr / 2))
        return self._neighbours_per_bit * crossing

    def shown(self, share: float) -> float:
        return share


class MissingInformation:
    """One minus the BICM information per coded bit, at each UE's own SINR in each realization.

    The kernels' three statistics are the real and imaginary parts of Σ ŝ·s*, and Σ |ŝ|².

    Args:
        grouped: Whether the inputs have an axis for OFDM's groups of subcarriers.
        tracking: Which gain the decoder is told: each group's, one for all groups of a UE, or none.
    """

    resolution: ClassVar[int] = 64
    statistics: ClassVar[int] = 3

    def __init__(self, qam: QAM, target: float, grouped: bool = False, tracking: Tracking = "ideal") -> None:
        self.qam = qam
        self.target = target
        self._grouped = grouped
        self._tracking = tracking
        # The curve on AWGN as a table, with rising log-odds of the missing share.
        snr_db = torch.linspace(-40, 40, 1601, dtype=torch.float64, device="cpu")
        missing = 1 - qam.information(10 ** (snr_db / 10))
        usable = missing > 1e-6
        self._log_odds = missing[usable].logit().flip(0).numpy()
        self._snr_db = snr_db[usable].flip(0).numpy()

    def tracking_of(self, values: Tensor) -> Tracking:
        """Return the tracking for values [..., UE]. A gain that is common to a single group is that group's own."""
        has_groups = self._grouped and values.shape[-2] > 1
        if self._tracking == "common" and not has_groups:
            return "ideal"
        return self._tracking

    def count(self, estimates: Tensor, levels: Tensor) -> Tensor:
        return self._count_of_each_ue(self.measured_information(estimates, levels), levels)

    def measured_information(self, estimates: Tensor, levels: Tensor) -> Tensor:
        """Return the information [...] in a linear datapath's estimates [..., T], without bias and differentiably."""
        correlation = (estimates * self.qam.from_levels(levels).conj()).sum(-1)
        received = energy(estimates).sum(-1)
        return self._information_from_sums(correlation, received, levels)

    def count_any(self, output: Tensor, levels: Tensor) -> Tensor:
        """A `tanh` raises the SINR and adds no information, so this is what a decoder gets from the LLRs."""
        if output.is_complex():
            sent = self.qam.from_levels(levels)
            llr_sets = fitted_llrs(self.qam, output, sent, self.tracking_of(output[..., 0]))
        else:
            llr_sets = output[None]
        bits = label_bits(self.qam, levels)
        information = bit_information(llr_sets.flatten(-2), bits.flatten(-2)).mean(0)
        return self._count_of_each_ue(information.clamp(min=_LEAST_INFORMATION), levels)

    def count_from_sums(self, sums: Sums, levels: Callable[[], Tensor]) -> NDArray[np.int64]:
        real, imag, received = torch.from_numpy(sums).unbind(-1)
        sent = levels()
        information = self._information_from_sums(torch.complex(real, imag), received, sent)
        return self._count_of_each_ue(information, sent).numpy()

    def _information_from_sums(self, correlation: Tensor, received: Tensor, levels: Tensor) -> Tensor:
        """Return the information for Σ ŝ·s* and Σ |ŝ|², both over the T symbols."""
        sent = energy(self.qam.from_levels(levels)).sum(-1)
        sums = SymbolSums(correlation, received, sent, symbols=levels.shape[-2])
        tracking = self.tracking_of(received)
        if tracking == "ideal":
            return self._information_with_own_gain(sums)
        return tracked_information(self.qam, sums, tracking)

    def _information_with_own_gain(self, sums: SymbolSums) -> Tensor:
        is_heard = sums.received > 0
        sinr = torch.where(is_heard, _unbiased_sinr(sums), 0)

        # The SINR's spread biases the concave information, by what a step of one deviation to both sides shows.
        deviation = _sinr_variance(sinr, sums.sent, sums.symbols).sqrt()
        lower, middle, upper = self._information(torch.stack([sinr - deviation, sinr, sinr + deviation]))
        unbiased = 2 * middle - (lower + upper) / 2
        return torch.where(is_heard, unbiased, 0)

    def _count_of_each_ue(self, information: Tensor, levels: Tensor) -> Tensor:
        """A UE's code word spans all its groups, so their information is averaged before it is counted."""
        bits = levels.shape[-2] * self.qam.bits_per_symbol
        if not self._grouped:
            return self._lost(information, bits)
        groups = information.shape[-2]
        return self._lost(information.double().mean(-2), bits * groups)

    def _lost(self, information: Tensor, bits: int) -> Tensor:
        """Return the whole count of a UE that has sent so many bits, with this information in each."""
        lost = (1 - information) * (bits * self.resolution)
        return lost.round().long()

    def _information(self, sinr: Tensor) -> Tensor:
        """Continued below zero with its slope there, so that it has no kink to bias the mean."""
        return self.qam.information(sinr.abs()) * sinr.sign()

    def expected(self, gain: Tensor, variance: Tensor) -> Tensor:
        return 1 - self.qam.information(self._sinr(gain, variance))

    def _sinr(self, gain: Tensor, variance: Tensor) -> Tensor:
        return tracked_sinr(Response(gain, variance), self.tracking_of(gain))

    def awgn_snr_db(self, share: Values) -> Values:
        share = np.clip(share, _LEAST_SHARE, 1 - _LEAST_SHARE)
        log_odds = np.log(share / (1 - share))
        return np.interp(log_odds, self._log_odds, self._snr_db)

    def awgn_share(self, snr_db: Values) -> Values:
        log_odds = np.interp(snr_db, self._snr_db[::-1], self._log_odds[::-1])
        return 1 / (1 + np.exp(-log_odds))

    def shown(self, share: float) -> float:
        return 1 - share


class Outage(MissingInformation):
    """The share of the UEs whose own information is below a rate. Such a UE loses all its bits."""

    resolution: ClassVar[int] = 1

    def __init__(
        self, qam: QAM, target: float, rate: float, grouped: bool = False, tracking: Tracking = "ideal"
    ) -> None:
        super().__init__(qam, target, grouped, tracking)
        self._rate = rate
        self._needed_db = float(super().awgn_snr_db(np.array(1 - rate)))  # the SINR that gives the rate

    def _lost(self, information: Tensor, bits: int) -> Tensor:
        outage_mask = information < self._rate
        return outage_mask * bits

    def expected(self, gain: Tensor, variance: Tensor) -> Tensor:
        sinr_db = 10 * self._sinr(gain, variance).clamp(min=1e-10).log10()
        return torch.special.ndtr((self._needed_db - sinr_db) / _SINR_BLUR_DB)

    def expected_at_information(self, information: Tensor) -> Tensor:
        """Return the smooth outage of UEs with this information, blurred as much as `expected` blurs their SINR."""
        blurred_db = self._needed_db + np.array([-_SINR_BLUR_DB, _SINR_BLUR_DB])
        more_missing, less_missing = super().awgn_share(blurred_db)
        blur = float(more_missing - less_missing) / 2
        return torch.special.ndtr((self._rate - information) / blur)

    def awgn_snr_db(self, share: Values) -> Values:
        """Here the UEs' SINRs are taken as log-normal."""
        share = np.clip(share, _LEAST_SHARE, 1 - _LEAST_SHARE)
        return self._needed_db - _SINR_SPREAD_DB * ndtri(share)

    def awgn_share(self, snr_db: Values) -> Values:
        return ndtr((self._needed_db - snr_db) / _SINR_SPREAD_DB)


def metric_of(scenario: Scenario) -> Metric:
    """Return the metric in which the scenario states its target, on the CPU."""
    with torch.device("cpu"):
        qam = QAM(scenario.qam_order).float()
    grouped = bool(scenario.ofdm)
    if not scenario.target_rate:
        return BitErrors(qam, scenario.target_share, grouped)
    if scenario.coverage:
        return Outage(qam, scenario.target_share, scenario.target_rate, grouped, scenario.tracking)
    return MissingInformation(qam, scenario.target_share, grouped, scenario.tracking)


def label_bits(qam: QAM, levels: Tensor) -> Tensor:
    """Return the bits [..., log2(order)] of level indices [..., I/Q]."""
    return take(qam.labels, levels.long()).mT.flatten(-2)


def _unbiased_sinr(sums: SymbolSums) -> Tensor:
    """Return the SINR of the least-squares fit ŝ ≈ gain·s.

    A fit to few symbols explains too much. This SINR is unbiased for Gaussian residuals, and so can be negative.
    """
    correlation, received, sent, symbols = sums
    explained = energy(correlation) / sent
    residual = torch.maximum(received - explained, ROUNDING * received)
    residual = residual.clamp(min=smallest_divisor(received))
    return ((symbols - 2) * explained / residual - 1) / sent


def _sinr_variance(sinr: Tensor, sent: Tensor, symbols: int) -> Tensor:
    """Return the variance of `_unbiased_sinr`, for the sent energy Σ |s|²."""
    from_the_residual = (sinr.square() + 2 * sinr / sent + sent**-2) / (symbols - 3)
    from_the_gain = (2 * sinr + 1 / sent) / sent
    return (from_the_residual + from_the_gain).clamp(min=smallest_divisor(sinr))  # a root has no slope at zero
