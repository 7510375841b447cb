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
from benchmarks.peer import SionnaLink
from dse import Compute, Design, Result, load_scenario
from dse.measurement.crossing import half_width
from dse.measurement.evaluator import Evaluator
from dse.measurement.system import System
from dse.measurement.thresholds import ThresholdFinder
from dse.receivers.design import design_space
from dse.simulation.blocks import stack_blocks
from dse.simulation.simulator import Simulator

_SAMPLED_DESIGNS = 60
_ROOT_SEARCHES = 4
_CHECKED = Design(3, 3, 244)


class Peer:
    """Sionna at its best batch size and threading. Its channels are made beforehand, for free."""

    def __init__(self, evaluator: Evaluator, device: str) -> None:
        self._evaluator, blocks = evaluator, evaluator.blocks
        block = stack_blocks([blocks[number] for number in range(16)], torch.device(device))
        self._channel, self._pilot_noise = block.channel.flatten(0, 1), block.pilot_noise.flatten(0, 1)
        self._link = SionnaLink(blocks.qam.bits_per_symbol, blocks.vectors, device)
        self.snr_db, threads, rates = round(evaluator.reference.snr_db[0]), torch.get_num_threads(), {}
        for used in {1, threads}:
            torch.set_num_threads(used)
            for batch in (size for size in (4, 8, 16, 32, 64) if size <= len(self._channel)):
                seconds = best_seconds(partial(self.ber, _CHECKED, self.snr_db, batch, batch), repeats=5)
                # One process for each core is credited with perfect scaling.
                rates[batch * blocks.users * blocks.vectors / seconds * (threads / used if device == "cpu" else 1)] = (
                    batch
                )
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
            return math.log(max(self.ber(row.design, snr_db, len(self._channel) // 4), 1e-5) / 0.01)

        return int(
            brentq(excess, row.ideal_snr_db - 2, row.ideal_snr_db + 10, xtol=0.01, full_output=True)[1].function_calls
        )

    def grid_seconds(self, rows: Sequence[Result]) -> tuple[float, float]:
        """Scale up from samples: at equal precision, and with only as many symbols as our designs took."""
        evaluator, draw = self._evaluator, random.Random(0)
        reachable = [row for row in rows if row.status == "ok"]
        easy = draw.sample([row for row in reachable if row.loss_db < 3], _ROOT_SEARCHES)
        calls = float(np.mean([self.evaluations_for_a_root(row) for row in easy]))
        # Pairing with the ideal receiver is the peer's only variance reduction. Our raw counts show its variance.
        sample, blocks, rules = draw.sample(reachable, _SAMPLED_DESIGNS), 96, evaluator.reference.rules
        ideal = evaluator.reference.ideal_on(blocks)
        found = ThresholdFinder(evaluator.blocks, blocks).find(
            partial(evaluator.counter.errors, blocks=blocks), {row.design: row.snr_db for row in sample}, ideal[0] + 12
        )
        needed = [
            max(rules.first_stage, blocks * (half_width(snr_db - ideal) / rules.tolerance_db(row.loss_db)) ** 2)
            for row in sample
            if (snr_db := found[row.design].snr_db) is not None
        ]
        precise = float(np.mean(needed)) * evaluator.blocks.symbols * len(reachable)
        return calls * precise / self.symbols_per_s, calls * sum(row.symbols for row in reachable) / self.symbols_per_s


def run(options: Options) -> None:
    matrix = torch.ones(2048, 2048, dtype=torch.int8)
    peak = 2 * 2048**3 / best_seconds(lambda: torch._int_mm(matrix, matrix), repeats=10)
    print(f"int8 matrix product of torch on the CPU, 2048³: {peak / 1e9:.0f} Gop/s\n")
    table, shares = [], []
    for users in (1, 16, 64):
        with System(load_scenario("nlos_qpsk", users=users), Compute(device=options.device)) as system:
            designs = design_space(system.scenario)
            system.evaluator(system.reference(users)).evaluate([Design(3, 3, 256)])  # loads the kernels
            began, evaluator = time.perf_counter(), system.evaluator(system.reference(users))
            rows = evaluator.evaluate(designs)
            seconds, blocks = time.perf_counter() - began, evaluator.blocks
            own, shared = evaluator.counter, evaluator.reference.counter
            operations = 8 * np.mean(system.scenario.active_antennas) * blocks.symbols
            whole_share = (own.simulated + shared.simulated) * operations / seconds / peak
            parts = [
                own.waiting_s / seconds,
                shared.waiting_s / seconds,
                1 - (own.waiting_s + shared.waiting_s) / seconds,
            ]

            # The grid's own first stage: each reachable design at the two nodes around its threshold.
            probes = [
                (row.design, math.floor(row.snr_db) + side) for row in rows if row.status == "ok" for side in (0, 1)
            ]
            began = time.perf_counter()
            list(system.engine.map(own.simulator, Simulator.count, [([number], probes) for number in range(16)]))
            rate = 16 * len(probes) * blocks.symbols / (time.perf_counter() - began)
            shares.append(
                [users, *(f"{share:.0%}" for share in (rate * operations / blocks.symbols / peak, whole_share, *parts))]
            )

            peer = Peer(evaluator, options.device)
            ours, theirs = (
                own.errors([(_CHECKED, peer.snr_db)], 16).sum() / (16 * blocks.bits),
                peer.ber(_CHECKED, peer.snr_db),
            )
            if abs(ours - theirs) > 4 * math.sqrt(2 * ours / (16 * blocks.bits)):
                raise SystemExit(f"at U = {users} our BER is {ours:.5f} and Sionna's {theirs:.5f}")
            equal, same_symbols = peer.grid_seconds(rows)
        table.append(
            [
                users,
                f"{ours:.4f} / {theirs:.4f}",
                f"{rate / 1e6:.0f}",
                f"{peer.symbols_per_s / 1e6:.2f}",
                f"{rate / peer.symbols_per_s:.0f}×",
                f"{seconds:.1f}",
                f"{equal:.0f}",
                f"{equal / seconds:.0f}×",
                f"{same_symbols / seconds:.0f}×",
            ]
        )
    print("Sionna's grid times are scaled up from its throughput and from samples of designs.")
    show(
        [
            "U",
            "BER ours / Sionna",
            "M symbols/s",
            "Sionna",
            "ratio",
            "grid/s",
            "Sionna",
            "ratio",
            "at our symbol counts",
        ],
        table,
    )
    show(
        [
            "U",
            "of peak, first stage",
            "of peak, whole grid",
            "time: designs",
            "controls, ideal, channels",
            "guess, bookkeeping",
        ],
        shares,
    )
