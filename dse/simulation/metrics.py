"""What a receiver loses of the sent bits: wrong decisions, or missing information."""

from collections.abc import Callable
from typing import Any, ClassVar, Protocol

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.special import ndtr, ndtri
from torch import Tensor

from dse.nn import QAM, bit_information, fitted_response
from dse.nn._arguments import energy, smallest_divisor, take
from dse.scenario import Scenario

Values = NDArray[np.float64]
Sums = NDArray[np.float32]
_SINR_BLUR_DB, _SINR_SPREAD_DB = 0.2, 1.5  # deviations: of one UE's measured SINR, and typically among the UEs
_LEAST_INFORMATION = -1000.0  # of LLRs that are far too sure, so that no sum overflows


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
        """The same from the kernels' sums [..., statistics]."""

    def expected(self, gain: Tensor, variance: Tensor) -> Tensor:
        """Return the share that is lost of gain·s + CN(0, variance), differentiably."""

    def awgn_snr_db(self, share: Values) -> Values:
        """Return about the SNR at which plain AWGN loses that share. On this scale curves are nearly straight."""

    def awgn_share(self, snr_db: Values) -> Values:
        """Undo `awgn_snr_db`."""

    def shown(self, share: float) -> float:
        """Return the BER, the rate or the coverage that a share stands for."""


class BitErrors:
    resolution: ClassVar[int] = 1
    statistics: ClassVar[int] = 1

    def __init__(self, qam: QAM, target: float, grouped: bool = False) -> None:
        self.qam = qam
        self.target = target
        self._grouped = grouped
        self._neighbours = 4 * (1 - 1 / qam.levels) / qam.bits_per_symbol

    def count(self, estimates: Tensor, levels: Tensor) -> Tensor:
        return self._of_each_ue(self.qam.wrong_bits(estimates, levels).flatten(-2).sum(-1, dtype=torch.int32))

    def count_any(self, output: Tensor, levels: Tensor) -> Tensor:
        if output.is_complex():
            return self.count(output, levels)
        return self._of_each_ue(((output > 0) != label_bits(self.qam, levels)).flatten(-2).sum(-1))

    def count_from_sums(self, sums: Sums, levels: Callable[[], Tensor]) -> NDArray[np.int64]:
        return self._of_each_ue(sums[..., 0].astype(np.int64))

    def _of_each_ue(self, counts: Any) -> Any:
        return counts.sum(-2) if self._grouped else counts

    def expected(self, gain: Tensor, variance: Tensor) -> Tensor:
        return self.qam.error_rate(gain, variance)

    def awgn_snr_db(self, share: Values) -> Values:
        return 10 * np.log10(2 * (ndtri(np.clip(share / self._neighbours, 1e-9, 0.49)) / self.qam.spacing) ** 2)

    def awgn_share(self, snr_db: Values) -> Values:
        return self._neighbours * ndtr(-self.qam.spacing * np.sqrt(10 ** (snr_db / 10) / 2))

    def shown(self, share: float) -> float:
        return share


class MissingInformation:
    """One minus the BICM information per coded bit, at each UE's own SINR in each realization."""

    resolution: ClassVar[int] = 64
    statistics: ClassVar[int] = 3

    def __init__(self, qam: QAM, target: float, grouped: bool = False) -> None:
        self.qam = qam
        self.target = target
        self._grouped = grouped
        snr_db = torch.linspace(-40, 40, 1601, dtype=torch.float64, device="cpu")
        missing = 1 - qam.information(10 ** (snr_db / 10))
        usable = missing > 1e-6
        self._log_odds = missing[usable].logit().flip(0).numpy()
        self._snr_db = snr_db[usable].flip(0).numpy()

    def count(self, estimates: Tensor, levels: Tensor) -> Tensor:
        correlation = (estimates * self.qam.from_levels(levels).conj()).sum(-1)
        return self._count(energy(correlation), energy(estimates).sum(-1), levels)

    def count_any(self, output: Tensor, levels: Tensor) -> Tensor:
        """A `tanh` raises the SINR and adds no information, so this is what a decoder gets from the LLRs."""
        llrs = _fitted_llrs(self.qam, output, self.qam.from_levels(levels)) if output.is_complex() else output[None]
        information = bit_information(llrs.flatten(-2), label_bits(self.qam, levels).flatten(-2)).mean(0)
        return self._of_each_ue(information.clamp(min=_LEAST_INFORMATION), levels)

    def count_from_sums(self, sums: Sums, levels: Callable[[], Tensor]) -> NDArray[np.int64]:
        real, imag, received = torch.from_numpy(sums).unbind(-1)
        return self._count(real.square() + imag.square(), received, levels()).numpy()

    def _count(self, squared_correlation: Tensor, received: Tensor, levels: Tensor) -> Tensor:
        vectors = levels.shape[-2]
        sent = energy(self.qam.from_levels(levels)).sum(-1)
        explained = squared_correlation / sent
        residual = torch.maximum(received - explained, 1e-7 * received).clamp(min=smallest_divisor(received))
        # A fit to T symbols explains too much. This SINR is unbiased for Gaussian residuals, and so can be negative.
        sinr = torch.where(received > 0, ((vectors - 2) * explained / residual - 1) / sent, 0)
        # Its spread biases the concave information, by what a step of one deviation to both sides shows.
        spread = ((sinr.square() + 2 * sinr / sent + sent**-2) / (vectors - 3) + (2 * sinr + 1 / sent) / sent).relu()
        lower, middle, upper = self._information(torch.stack([sinr - spread.sqrt(), sinr, sinr + spread.sqrt()]))
        return self._of_each_ue(torch.where(received > 0, 2 * middle - (lower + upper) / 2, 0), levels)

    def _of_each_ue(self, information: Tensor, levels: Tensor) -> Tensor:
        bits = levels.shape[-2] * self.qam.bits_per_symbol
        if self._grouped:
            return self._whole(information.double().mean(-2), bits * information.shape[-2])
        return self._whole(information, bits)

    def _whole(self, information: Tensor, bits: int) -> Tensor:
        return ((1 - information) * (bits * self.resolution)).round().long()

    def _information(self, sinr: Tensor) -> Tensor:
        """Continued below zero with its slope there, so that it has no kink to bias the mean."""
        return self.qam.information(sinr.abs()) * sinr.sign()

    def expected(self, gain: Tensor, variance: Tensor) -> Tensor:
        return 1 - self.qam.information(energy(gain) / variance.clamp(min=smallest_divisor(variance)))

    def awgn_snr_db(self, share: Values) -> Values:
        share = np.clip(share, 1e-9, 1 - 1e-9)
        return np.interp(np.log(share / (1 - share)), self._log_odds, self._snr_db)

    def awgn_share(self, snr_db: Values) -> Values:
        return 1 / (1 + np.exp(-np.interp(snr_db, self._snr_db[::-1], self._log_odds[::-1])))

    def shown(self, share: float) -> float:
        return 1 - share


class Outage(MissingInformation):
    """The share of the UEs whose own information is below a rate. Such a UE loses all its bits."""

    resolution: ClassVar[int] = 1

    def __init__(self, qam: QAM, target: float, rate: float, grouped: bool = False) -> None:
        super().__init__(qam, target, grouped)
        self._rate = rate
        self._needed_db = float(super().awgn_snr_db(np.array(1 - rate)))

    def _whole(self, information: Tensor, bits: int) -> Tensor:
        return (information < self._rate) * bits

    def expected(self, gain: Tensor, variance: Tensor) -> Tensor:
        sinr = energy(gain) / variance.clamp(min=smallest_divisor(variance))
        return torch.special.ndtr((self._needed_db - 10 * sinr.clamp(min=1e-10).log10()) / _SINR_BLUR_DB)

    def awgn_snr_db(self, share: Values) -> Values:
        """Here the UEs' SINRs are taken as log-normal."""
        return self._needed_db - _SINR_SPREAD_DB * ndtri(np.clip(share, 1e-9, 1 - 1e-9))

    def awgn_share(self, snr_db: Values) -> Values:
        return ndtr((self._needed_db - snr_db) / _SINR_SPREAD_DB)


def label_bits(qam: QAM, levels: Tensor) -> Tensor:
    """Return the bits [..., log2(order)] of level indices [..., I/Q]."""
    return take(qam.labels, levels.long()).mT.flatten(-2)


def _fitted_llrs(qam: QAM, estimates: Tensor, sent: Tensor) -> Tensor:
    """Return two sets of Gaussian LLRs [2, ..., T, bits], whose mean information has no bias of order 1/T.

    A gain and a variance that are fitted to all T symbols flatter each. Fitted to the others, they err as much the
    other way.
    """
    vectors = sent.shape[-1]
    powers = energy(sent)
    gain, variance = fitted_response(estimates, sent)
    residual = estimates - gain * sent
    others = powers.sum(-1, keepdim=True) - powers
    without = (variance * (vectors - 1) - energy(residual) * (1 + powers / others)) / (vectors - 2)
    # One wrong hard decision among right ones would otherwise meet a variance of zero.
    variances = torch.stack([variance.expand_as(without), torch.maximum(without, variance / 2)])
    gains = torch.stack([gain.expand_as(residual), gain - residual * sent.conj() / others])
    return qam.llrs(estimates.expand_as(gains), variances + 1e-7 * energy(gain), gain=gains)


def metric_of(scenario: Scenario) -> Metric:
    with torch.device("cpu"):
        qam = QAM(scenario.qam_order).float()
    if scenario.target_rate and scenario.coverage:
        return Outage(qam, scenario.target_share, scenario.target_rate, bool(scenario.ofdm))
    return (MissingInformation if scenario.target_rate else BitErrors)(qam, scenario.target_share, bool(scenario.ofdm))
