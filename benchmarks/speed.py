"""Throughput and time to a whole grid, against Sionna on the same cores."""

import math
import random
import time
from collections.abc import Sequence
from functools import partial

import numpy as np
import torch
from scipy.optimize import brentq
from sionna.phy import config

from benchmarks.common import Options, best_seconds, show
from benchmarks.peak import INSTRUCTION, peak_operations_per_s
from benchmarks.peer import SionnaLink
from dse import Compute, Design, Result, load_scenario
from dse.compute.workers import Task
from dse.environment.block_layout import Stream
from dse.environment.blocks import Blocks
from dse.simulation.simulator import Request
from dse.statistics.evaluator import Evaluator
from dse.statistics.experiment import Experiment

_ROOT_SEARCHES = 4
_CHECKED = Design(3, 3, 244)


class Peer:
    """Sionna at its best batch size and threading. Its channels are made beforehand, for free."""

    def __init__(self, experiment: Experiment, evaluator: Evaluator, device: str) -> None:
        self._evaluator = evaluator
        users = evaluator.users
        # It has no use for preferred samples: it detects every UE of plain blocks.
        self._plain = Blocks(experiment.scenario, experiment.source, users, Stream.CONFIRM, device=torch.device(device))
        block = self._plain.batch(range(64))
        self._channel = block.channel
        self._pilot_noise = block.pilot_noise
        vectors = evaluator.counter.layout.vectors
        self._link = SionnaLink(evaluator.counter.simulator.metric.qam.bits_per_symbol, vectors, device)
        self.snr_db = round(evaluator.ideal.snr_db)
        threads = torch.get_num_threads()
        rates = {}
        for used in {1, threads}:
            torch.set_num_threads(used)
            for batch in (size for size in (4, 8, 16, 32, 64) if size <= len(self._channel)):
                seconds = best_seconds(partial(self.ber, _CHECKED, self.snr_db, batch, batch), repeats=5)
                # One process for each core is credited with perfect scaling.
                rates[batch * users * vectors / seconds * (threads / used if device == "cpu" else 1)] = batch
        torch.set_num_threads(threads)
        self.symbols_per_s = max(rates)
        self._batch = rates[self.symbols_per_s]

    def ber(self, design: Design, snr_db: float, count: int | None = None, batch: int | None = None) -> float:
        parts = (values[:count].split(batch or self._batch) for values in (self._channel, self._pilot_noise))
        return float(
            np.mean([self._link.ber(design, channel, noise, snr_db) for channel, noise in zip(*parts, strict=True)])
        )

    def evaluations_for_a_root(self, row: Result) -> int:
        def excess(snr_db: float) -> float:
            config.seed = 1  # common random numbers, as a root search needs
            return math.log(max(self.ber(row.design, snr_db, len(self._channel) // 16), 1e-5) / 0.01)

        return int(
            brentq(excess, row.ideal_snr_db - 2, row.ideal_snr_db + 10, xtol=0.01, full_output=True)[1].function_calls
        )

    def grid_seconds(self, rows: Sequence[Result]) -> float:
        """Scale up from samples. It gets all our variance reduction for free: only the symbols that we took count."""
        reachable = [row for row in rows if row.status == "ok"]
        easy = random.Random(0).sample([row for row in reachable if row.loss_db < 3], _ROOT_SEARCHES)
        calls = float(np.mean([self.evaluations_for_a_root(row) for row in easy]))
        return calls * sum(row.symbols for row in reachable) / self.symbols_per_s


def run(options: Options) -> None:
    peak = peak_operations_per_s(torch.get_num_threads())
    print(f"The limit of this CPU for the int8 product ({INSTRUCTION}): {peak / 1e9:.0f} Gop/s\n")
    table = []
    for users in (1, 16, 64):
        with Experiment(load_scenario("nlos_qpsk", users=users), compute=Compute(device=options.device)) as experiment:
            experiment.changed(precision_db=1).evaluator(users).evaluate([_CHECKED])  # loads the kernels
            began = time.perf_counter()
            evaluator = experiment.evaluator(users)
            rows = evaluator.evaluate(experiment.designs())
            seconds = time.perf_counter() - began
            counter = evaluator.counter
            assembly = experiment.assembly
            operations = 8 * np.mean(experiment.scenario.active_antennas)  # for a symbol
            whole_share = counter.simulated * counter.layout.symbols * operations / seconds / peak

            # The grid's own first stage: each reachable design at the two nodes around its threshold.
            reachable = [row for row in rows if row.status == "ok"]
            points = [(assembly.chain(r.design, users), math.floor(r.snr_db) + i) for r in reachable for i in (0, 1)]
            request = Request(points, assembly.modules)
            began = time.perf_counter()
            list(experiment.workers().map(counter.simulator, [Task(request, range(n, n + 2)) for n in range(0, 32, 2)]))
            rate = 32 * len(points) * counter.layout.symbols / (time.perf_counter() - began)

            peer = Peer(experiment, evaluator, options.device)
            shares = counter.shares([(assembly.chain(_CHECKED, users), peer.snr_db)], 64)[0]
            ours = shares.mean()
            theirs = peer.ber(_CHECKED, peer.snr_db)
            # Its samples are not ours, and are some twice as noisy.
            if abs(ours - theirs) > 4 * math.sqrt(5 * shares.var(ddof=1) / len(shares)):
                raise SystemExit(f"at U = {users} our BER is {ours:.5f} and Sionna's {theirs:.5f}")
            their_seconds = peer.grid_seconds(rows)
        table.append(
            [
                users,
                f"{ours:.4f} / {theirs:.4f}",
                f"{rate / 1e6:.0f} / {peer.symbols_per_s / 1e6:.2f}",
                f"{rate / peer.symbols_per_s:.0f}×",
                f"{seconds:.1f} / {their_seconds:.0f}",
                f"{their_seconds / seconds:.0f}×",
                f"{rate * operations / peak:.0%} / {whole_share:.0%}",
            ]
        )
    print("Each pair is ours / Sionna's. Its grid times are scaled up from its throughput and our symbol counts.")
    show(["U", "BER", "M symbols/s", "ratio", "grid/s", "ratio", "of the limit: first stage / grid"], table)
