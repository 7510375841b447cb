"""The SNR that `mcs` gives, beside the one at which a 5G LDPC decoder has 10% block errors on the same frames."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from benchmarks.common import Options, show
from dse import Design, Result, Scenario, evaluate_designs, load_scenario
from dse.channels.sources import open_source
from dse.environment.block_layout import Stream
from dse.environment.wideband import WidebandBatch, WidebandBlocks
from dse.nn import OFDMUplink
from dse.nn.ofdm import in_groups
from dse.simulation.metrics import metric_of
from examples.ldpc import DATA_SYMBOLS, CodedLink

_SCHEMES = (7, 16, 22)  # QPSK, 16-QAM and 64-QAM
_DESIGNS = (Design(6, 5, 64, fft_bits=6, group=4), Design(4, 4, 56, fft_bits=4, group=4))
_SETTINGS = {
    "users": 4,
    "tracking": "none",  # SoftUplink knows the gain only from the pilots
    "ofdm": {"fft": "fixed", "carrier_occupancy": 3168 / 4096},
    "unreachable_db": 6,
    "precision_db": 0.2,
}
_DROPS = 96
_OFFSETS_DB = np.linspace(-1.6, 1.6, 17)  # from the evaluator's SNR
_FEW_ITERATIONS = 5  # after which most codewords are right, so that a decoder stops
_RESAMPLES = 1000
_ALLOWED_DB = 0.4

Shares = NDArray[np.float64]


class _Lost(NamedTuple):
    """The share of a drop's UEs that is lost at each SNR, [drop, SNR]."""

    by_metric: Shares
    by_decoder: Shares


class _Trial:
    """One design on a grid of SNRs, which all scale the same noise."""

    def __init__(self, scenario: Scenario, row: Result) -> None:
        self._link = CodedLink(scenario, row.design)
        self._uplink = self._link.receiver.uplink
        self._uplink.power_control = nn.Identity()  # the evaluator's frames have had it
        self._metric = metric_of(scenario)
        assert isinstance(self._uplink, OFDMUplink)
        self._group = self._uplink.group
        self._users = row.users
        self.snrs_db = row.snr_db + _OFFSETS_DB

    def by_metric(self, batch: WidebandBatch) -> Shares:
        @cache
        def lost_bits(point: int) -> Tensor:
            estimates = _received(self._uplink, batch, batch.frame.transmitted[0], float(self.snrs_db[point]))
            return self._metric.count(in_groups(estimates, self._group), batch.sent_levels(self._group)[0])

        return self._shares(lambda user, point: bool(lost_bits(point)[user]))

    def by_decoder(self, batch: WidebandBatch, generator: torch.Generator) -> Shares:
        link = self._link
        messages = link.code.random_messages(self._users, generator)
        symbols = link.symbols(messages)
        llrs_at = cache(lambda point: _received(link.receiver, batch, symbols, float(self.snrs_db[point])))
        is_hard = link.is_lost(llrs_at(0), messages, _FEW_ITERATIONS)

        def is_lost(user: int, point: int) -> bool:
            return bool(is_hard[user] and link.is_lost(llrs_at(point)[:, [user]], messages[[user]]))

        return self._shares(is_lost)

    def _shares(self, is_lost: Callable[[int, int], bool]) -> Shares:
        """Bisect for each UE's own threshold. What is received at one SNR counts as received at all higher ones."""
        shares = np.zeros(len(self.snrs_db))
        for user in range(self._users):
            if not is_lost(user, 0):
                continue
            lost_at = 0
            received_at = len(shares) - 1
            if is_lost(user, received_at):
                shares += 1 / self._users
                continue
            while received_at - lost_at > 1:
                middle = (lost_at + received_at) // 2
                if is_lost(user, middle):
                    lost_at = middle
                else:
                    received_at = middle
            shares[:received_at] += 1 / self._users
        return shares


def _received(receiver: nn.Module, batch: WidebandBatch, symbols: Tensor, snr_db: float) -> Tensor:
    """Return the receiver's output for symbols [S, U, T] on the batch's one drop, with its noise."""
    frame = batch.frame
    output: Tensor = receiver(
        frame.channel[0],
        symbols,
        snr_db,
        noise=frame.noise[0, ..., : symbols.shape[-1]],
        pilot_noise=frame.pilot_noise[0],
        pilot_channel=frame.pilot_channel[0],
        generator=torch.Generator().manual_seed(frame.seed),
    )
    return output


@torch.no_grad()
def _measure(scenario: Scenario, trial: _Trial) -> _Lost:
    _, source = open_source(scenario)
    blocks = WidebandBlocks(scenario, source, scenario.users[0], Stream.MAIN, torch.device("cpu"))
    assert blocks.layout.realizations == 1 and blocks.layout.vectors >= DATA_SYMBOLS
    generator = torch.Generator().manual_seed(scenario.seed)
    by_metric = []
    by_decoder = []
    for number in range(_DROPS):
        batch = blocks.batch(range(number, number + 1))
        by_metric.append(trial.by_metric(batch))
        by_decoder.append(trial.by_decoder(batch, generator))
    return _Lost(np.array(by_metric), np.array(by_decoder))


def _threshold_db(snrs_db: Shares, lost: Shares, target: float) -> float:
    """Return the SNR at which the drops' mean share falls to the target. It is infinite outside those measured."""
    return float(np.interp(target, lost.mean(0)[::-1], snrs_db[::-1], left=np.inf, right=-np.inf))


def _cells(snrs_db: Shares, lost: _Lost, target: float) -> list[str]:
    """Return both thresholds and their gap, with 95% intervals from resampling the drops."""

    def thresholds_db(drops: NDArray[np.int64]) -> list[float]:
        metric_db, decoder_db = (_threshold_db(snrs_db, shares[drops], target) for shares in lost)
        return [metric_db, decoder_db, decoder_db - metric_db]

    measured_db = thresholds_db(np.arange(_DROPS))
    resamples = np.random.default_rng(0).integers(_DROPS, size=(_RESAMPLES, _DROPS))
    lows_db, highs_db = np.nanquantile([thresholds_db(drops) for drops in resamples], [0.025, 0.975], 0, method="lower")
    cells = []
    for value, low, high in zip(measured_db, lows_db, highs_db, strict=True):
        cells.append(f"{value:.2f} ({low:.2f} to {high:.2f})")
    return [*cells, "yes" if abs(measured_db[-1]) <= _ALLOWED_DB else "NO"]


def run(options: Options) -> None:
    for mcs in _SCHEMES:
        scenario = load_scenario("fr2_nlos", mcs=mcs, **_SETTINGS)
        table = []
        for row in evaluate_designs(scenario, _DESIGNS):
            trial = _Trial(scenario, row)
            cells = _cells(trial.snrs_db, _measure(scenario, trial), scenario.target_share)
            table.append([row.design, f"{row.loss_db:.2f}", f"{row.snr_db:.2f} ± {row.snr_ci_db:.2f}", *cells])
        on_the_drops = [f"metric on {_DROPS} drops", "decoder on them", "gap", f"within {_ALLOWED_DB} dB"]
        show([f"MCS {mcs}", "loss/dB", "SNR/dB", *on_the_drops], table)
