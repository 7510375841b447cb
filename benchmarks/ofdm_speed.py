"""Throughput and time to a whole grid of `fr2_nlos` as a plain slice, against Sionna on the same cores."""

import math
import random
import time
from functools import partial

import numpy as np
import torch
from scipy.optimize import brentq
from sionna.phy import config

from benchmarks.common import Options, best_seconds, show
from benchmarks.ofdm_settings import plain_slice
from benchmarks.peer import SionnaOFDMLink
from dse import Design, Result, load_scenario
from dse.statistics.evaluator import Evaluator
from dse.statistics.experiment import Experiment

_CHECKED = Design(4, 4, 56, fft_bits=4, group=4)
_BLOCKS = 32


class _Peer:
    """Sionna at its best batch size and threading. Its channels are made beforehand, for free."""

    def __init__(self, evaluator: Evaluator) -> None:
        simulator = evaluator.counter.simulator
        threads = torch.get_num_threads()
        rates = {}
        self._channel = simulator.batch(range(_BLOCKS)).frame.channel
        self._metric = simulator.metric
        self._link = SionnaOFDMLink(evaluator.scenario, simulator.layout.vectors)
        symbols = simulator.layout.symbols / simulator.layout.realizations
        for used in {1, threads}:
            torch.set_num_threads(used)
            for self._batch in (1, 2, 4, 8):
                seconds = best_seconds(partial(self.share, _CHECKED, 0.0, 8), repeats=5)
                rates[8 * symbols / seconds * threads / used] = self._batch  # as if one process for each core scaled
        torch.set_num_threads(threads)
        self.symbols_per_s = max(rates)
        self._batch = rates[self.symbols_per_s]

    def share(self, design: Design, snr_db: float, count: int | None = None) -> float:
        shares = []
        metric = self._metric
        for channel in self._channel[:count].split(self._batch):
            estimates, sent = self._link.estimates(design, channel, snr_db)
            lost = metric.count(estimates, metric.qam._levels(sent)).sum()
            shares.append(float(lost) / (metric.resolution * sent.numel() * metric.qam.bits_per_symbol))
        return float(np.mean(shares))

    def evaluations_for_a_root(self, row: Result) -> int:
        def excess(snr_db: float) -> float:
            config.seed = 1  # common random numbers, as a root search needs
            torch.manual_seed(1)
            return math.log(self.share(row.design, snr_db, 4) / self._metric.target)

        low = row.ideal_snr_db - 2
        high = row.ideal_snr_db + 10
        return int(brentq(excess, low, high, xtol=0.01, full_output=True)[1].function_calls)


def run(options: Options) -> None:
    table = []
    for users in (1, 2, 4, 8):
        with Experiment(load_scenario("fr2_nlos", **plain_slice(users=users))) as experiment:
            experiment.changed(precision_db=1).evaluator(users).evaluate([_CHECKED])  # loads the kernels
            began = time.perf_counter()
            evaluator = experiment.evaluator(users)
            rows = evaluator.evaluate(experiment.designs())
            seconds = time.perf_counter() - began
            counter = evaluator.counter
            chain = experiment.assembly.chain

            # The grid's own first stage: each reachable design at the two points around its threshold.
            reachable = [row for row in rows if row.status == "ok"]
            points = [(chain(row.design, users), math.floor(row.snr_db) + side) for row in reachable for side in (0, 1)]
            began = time.perf_counter()
            experiment.evaluator(users).counter.shares(points, _BLOCKS)
            rate = _BLOCKS * len(points) * counter.layout.symbols / (time.perf_counter() - began)

            peer = _Peer(evaluator)
            snr_db = round(evaluator.ideal.snr_db)
            ours = counter.shares([(chain(_CHECKED, users), snr_db)], _BLOCKS).mean()
            theirs = peer.share(_CHECKED, snr_db)
            if abs(theirs / ours - 1) > 0.02:
                raise SystemExit(f"at U = {users} our rate is {1 - ours:.4f} and Sionna's {1 - theirs:.4f}")
            calls = np.mean([peer.evaluations_for_a_root(row) for row in random.Random(0).sample(reachable, 4)])
            their_seconds = calls * sum(row.symbols for row in reachable) / peer.symbols_per_s
        table.append(
            [
                users,
                f"{1 - ours:.4f} / {1 - theirs:.4f}",
                f"{rate / 1e6:.0f} / {peer.symbols_per_s / 1e6:.2f}",
                f"{rate / peer.symbols_per_s:.0f}×",
                f"{seconds:.0f} / {their_seconds:.0f}",
                f"{their_seconds / seconds:.0f}×",
            ]
        )
    print("Each pair is ours / Sionna's. Its grid times are scaled up from its throughput and our symbol counts.")
    show(["U", "rate", "M symbols/s", "ratio", "grid/s", "ratio"], table)
