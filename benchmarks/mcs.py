"""Calibrate NR's modulation and coding schemes with Sionna's LDPC code in AWGN.

python -m benchmarks.mcs > models/mcs/ldpc_awgn.toml
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import sionna
import torch
from scipy.optimize import brentq
from scipy.special import log_ndtr, ndtri
from sionna.phy.nr.utils import decode_mcs_index

from dse.nn import QAM
from dse.scenario.mcs import DEFAULT_COVERAGE
from examples.ldpc import DATA_SYMBOLS, ITERATIONS, NRCode

_BLOCK_ERROR_RATE = 1 - DEFAULT_COVERAGE
_SYMBOLS = 192 * DATA_SYMBOLS  # one slot on the subcarriers of the built-in slice
_TABLE_LENGTHS = {1: 29, 2: 28}
_MODULATIONS = {2: "qpsk", 4: "16qam", 6: "64qam", 8: "256qam"}
_GAPS_DB = (0.0, 2.5)  # to the SNR at which the information equals the code rate. Each threshold lies between them.
_WIDTHS_DB = np.geomspace(0.03, 0.4, 25)  # that a waterfall may have
_BISECTIONS = 5
_ROUNDS = 10
_FEW = 4  # codewords at a point that only locates the waterfall, or measures its slope
_MANY = 20
_SLOPE_OFFSET_DB = 0.12


class Scheme(NamedTuple):
    bits_per_symbol: int
    code_rate_1024: float


class Threshold(NamedTuple):
    """An SNR in dB, and its 95% interval."""

    low: float
    middle: float
    high: float


class Waterfall:
    """Block errors in AWGN, fitted as Φ((threshold − SNR)/width + Φ⁻¹(0.1)) on a grid of thresholds and widths."""

    def __init__(self, scheme: Scheme) -> None:
        code_rate = scheme.code_rate_1024 / 1024
        self.qam = QAM(2**scheme.bits_per_symbol)
        self.code = NRCode(scheme.bits_per_symbol, code_rate, _SYMBOLS)
        self.codewords = 0
        limit_db = brentq(lambda snr_db: self.information(snr_db) - code_rate, -30, 40)
        self.thresholds_db = limit_db + np.arange(*_GAPS_DB, 0.002)
        self._log_likelihood = np.zeros((len(self.thresholds_db), len(_WIDTHS_DB)))
        self._generator = torch.Generator().manual_seed(round(10_000 * scheme.bits_per_symbol + scheme.code_rate_1024))

    def information(self, snr_db: float) -> float:
        return float(self.qam.information(10 ** (snr_db / 10)))

    def measure(self, snr_db: float, codewords: int) -> int:
        """Send new codewords, add them to the fit, and return how many were lost."""
        messages = self.code.random_messages(codewords, self._generator)
        symbols = self.qam(self.code.encode(messages))
        variance = 10 ** (-snr_db / 10)
        noise = torch.randn(symbols.shape, dtype=symbols.dtype, generator=self._generator)
        llrs = self.qam.llrs(symbols + variance**0.5 * noise, variance)
        lost = int(self.code.is_lost(llrs, messages).sum())

        probit = (self.thresholds_db[:, None] - snr_db) / _WIDTHS_DB + ndtri(_BLOCK_ERROR_RATE)
        self._log_likelihood += lost * log_ndtr(probit) + (codewords - lost) * log_ndtr(-probit)
        self.codewords += codewords
        return lost

    def threshold(self) -> Threshold:
        """Return the quantiles of the likelihood, averaged over the widths."""
        likelihood = np.exp(self._log_likelihood - self._log_likelihood.max()).sum(1)
        cumulative = likelihood.cumsum() / likelihood.sum()
        return Threshold(*np.interp([0.025, 0.5, 0.975], cumulative, self.thresholds_db).tolist())


def _calibrated(scheme: Scheme) -> Waterfall:
    """Bisect with few codewords, and then spend the others where the fit so far puts the threshold."""
    waterfall = Waterfall(scheme)
    low_db = float(waterfall.thresholds_db[0])
    high_db = float(waterfall.thresholds_db[-1])
    for _ in range(_BISECTIONS):
        middle_db = (low_db + high_db) / 2
        if waterfall.measure(middle_db, _FEW):
            low_db = middle_db
        else:
            high_db = middle_db
    for _ in range(_ROUNDS):
        snr_db = waterfall.threshold().middle
        waterfall.measure(snr_db, _MANY)
        waterfall.measure(snr_db - _SLOPE_OFFSET_DB, _FEW)
    return waterfall


def _schemes() -> dict[Scheme, dict[int, int]]:
    """Return each distinct scheme with its index in the tables that have it."""
    indices: dict[Scheme, dict[int, int]] = {}
    for table, length in _TABLE_LENGTHS.items():
        for index in range(length):
            bits_per_symbol, code_rate = decode_mcs_index(index, table)
            scheme = Scheme(int(bits_per_symbol), 1024 * float(code_rate))
            indices.setdefault(scheme, {})[table] = index
    return dict(sorted(indices.items()))


def _toml_lines() -> Iterator[str]:
    yield "# Made by: python -m benchmarks.mcs > models/mcs/ldpc_awgn.toml"
    yield f"# The schemes of 3GPP TS 38.214, Tables 5.1.3.1-1 and -2, as Sionna {sionna.__version__} has them."
    yield f"# At snr_db its LDPC code loses {_BLOCK_ERROR_RATE:.0%} of the transport blocks in AWGN, with exact LLRs,"
    yield f"# {_SYMBOLS} symbols in a block, NR's bit interleaver and {ITERATIONS} flooding iterations of sum-product."
    yield "# target_rate is the QAM's information per coded bit there. The intervals are those of 95%."
    for scheme, indices in _schemes().items():
        waterfall = _calibrated(scheme)
        snr_db = waterfall.threshold()
        yield "\n[[schemes]]"
        for table, index in indices.items():
            yield f"table_{table} = {index}"
        yield f'modulation = "{_MODULATIONS[scheme.bits_per_symbol]}"'
        yield f"code_rate_1024 = {scheme.code_rate_1024:g}"
        yield f"target_rate = {waterfall.information(snr_db.middle):.4f}"
        yield f"rate_interval = [{waterfall.information(snr_db.low):.4f}, {waterfall.information(snr_db.high):.4f}]"
        yield f"snr_db = {snr_db.middle:.3f}"
        yield f"snr_interval_db = [{snr_db.low:.3f}, {snr_db.high:.3f}]"
        yield f"codewords = {waterfall.codewords}"


if __name__ == "__main__":
    with torch.no_grad():
        for line in _toml_lines():
            print(line, flush=True)
