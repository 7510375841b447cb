"""Plans the integer kernels' work so that designs share all they have in common.

The estimate and the L-MMSE matrix depend on B′ and the SNR; the integer matrix also on k; and the ADC
codes on the SNR and q, but on B′ only when the strongest antenna changes. No kernel mixes the values of
two designs, so a count is the same in any company.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import cast

import numpy as np
import torch

from dse.nn import BEACHES, TunedEqualizer
from dse.nn.array import centre_window
from dse.receivers.design import Design
from dse.simulation.blocks import Block, Blocks
from dse.simulation.kernels.beaches import beaches_plan
from dse.simulation.kernels.datapath import MAX_ADC_BITS, MAX_EQUALIZER_BITS
from dse.simulation.kernels.pipeline import Plan, run_block
from dse.simulation.kernels.simd import NARROW, Array
from dse.simulation.module_path import Case, needs_double
from dse.simulation.receivers import Receivers

_MATRIX_BYTES = 2**24  # of packed matrices at a time


def fits_kernels(case: Case, blocks: Blocks, receivers: Receivers) -> bool:
    (q, k, active), variance = case
    antennas = blocks.scenario.antennas
    ideal = (q, k, active) == (math.inf, math.inf, antennas) and not receivers.tuning
    well_conditioned = blocks.users == 1 or not needs_double(variance, antennas)
    return well_conditioned and (ideal or (q <= MAX_ADC_BITS and k <= MAX_EQUALIZER_BITS))


class IntegerPath:
    """A plan for some cases. It holds no results, so threads can share it."""

    def __init__(self, cases: Sequence[Case], blocks: Blocks, receivers: Receivers) -> None:
        self._blocks, self._receivers = blocks, receivers
        self._antennas, self._rows = blocks.scenario.antennas, blocks.realizations * blocks.users
        self._quantized_pilots = receivers.pilots == "quantized" and receivers.estimator is not None
        widths = sorted({design.antennas for design, _ in cases})
        self._beaches = {width: i if isinstance(receivers.estimator, BEACHES) else -1 for i, width in enumerate(widths)}
        self._order: list[int] = []
        self._estimates: list[tuple[int, ...]] = []
        self._recipes: list[tuple[float, ...]] = []
        self._jobs: list[tuple[float, ...]] = []

        by_variance = defaultdict(list)
        for index in sorted(range(len(cases)), key=lambda i: cases[i][0].antennas):
            by_variance[cases[index][1], cases[index][0].q == math.inf].append(index)
        at_once = max(64, _MATRIX_BYTES // (4 * self._rows * self._antennas))
        batches = [
            (
                variance,
                self._add_batch({index: cases[index][0] for index in indices[start : start + at_once]}, variance),
            )
            for (variance, _), indices in by_variance.items()
            for start in range(0, len(indices), at_once)
        ]
        plans = [beaches_plan(width) for width in widths]
        chirps, spectra, twiddles, comparators = (_stack_padded(part) for part in zip(*plans, strict=True))
        self._plan = Plan(
            np.array([variance for variance, _ in batches]),
            np.array([ranges for _, ranges in batches]),
            np.array(self._estimates),
            np.array(self._recipes),
            np.array(self._jobs),
            np.array([0] + [receivers.unit_step(q) for q in range(1, MAX_ADC_BITS + 1)], np.float32),
            np.array([(len(plan.twiddles), len(plan.comparators)) for plan in plans]),
            chirps,
            spectra,
            twiddles,
            comparators,
            (np.fft.fft(np.eye(blocks.users if self._quantized_pilots else 1)) / blocks.users).astype(np.complex64),
            0.0 if receivers.estimator is None else 1 / blocks.users,
            receivers.tuning.sweeps if receivers.tuning else -1,
            blocks.qam.levels,
            blocks.qam.spacing,
        )

    def _add_batch(self, designs: dict[int, Design], variance: float) -> tuple[int, int, int, int]:
        first_estimate, first_job = len(self._estimates), len(self._jobs)
        # For each estimate (B′, and q if it matters), its matrices (q if it matters, k) and their slots.
        slots: dict[tuple[int, int], dict[tuple[float, float], int]] = defaultdict(dict)
        used = 0
        for index in sorted(designs, key=lambda index: designs[index].q):
            q, k, active = designs[index]
            if q == math.inf:
                q, k = 0, 1  # the kernels' mark for the ideal receiver; its integer matrix goes unused
            matrices = slots[active, int(q) if self._quantized_pilots else -1]
            slot = matrices.setdefault((q if self._receivers.tuning else 0, k), used)
            used += slot == used
            window = centre_window(active, self._antennas)
            self._order.append(index)
            self._jobs.append((q, slot, window.start // 2, (window.stop + 1) // 2, active))
        for (active, pilot_bits), matrices in slots.items():
            window, first_recipe = centre_window(active, self._antennas), len(self._recipes)
            self._recipes += [(slot, k, *self._rules(q, k, variance)) for (q, k), slot in matrices.items()]
            self._estimates.append(
                (window.start, window.stop, pilot_bits, self._beaches[active], first_recipe, len(self._recipes))
            )
        return first_estimate, len(self._estimates), first_job, len(self._jobs)

    def _rules(self, q: float, k: float, variance: float) -> tuple[float, float, float]:
        """Return the step relative to the row's size, the gain from half ADC steps to QAM levels, and ρ."""
        to_levels = 1 / (2 * self._blocks.qam.spacing)
        if not self._receivers.tuning:
            return 2.0 ** (1 - k), to_levels, variance
        tuned = cast(TunedEqualizer, self._receivers.equalizer(q, k))
        rho = tuned.regularization(variance, self._blocks.users)
        return float(tuned.relative_step()), float(tuned.gain) * to_levels, float(rho)

    def count(self, block: Block) -> Array:
        """Return the bit errors of each case."""
        pilots = [block.channel, block.pilot_noise]
        if self._quantized_pilots:
            pilots = [torch.fft.fft(values) for values in pilots]
        slots = (self._plan.jobs[:, 1].max() + 1, self._rows)
        words = np.empty((*slots, 2, -(-self._antennas // NARROW) * NARROW // 2), np.int32)
        sums, scales = np.empty((*slots, 2), np.int32), np.empty(slots, np.complex64)
        channel, sent, noise, levels, data_noise = (
            part.numpy() for part in (block.channel, *pilots, block.levels, block.noise)
        )
        errors = np.empty(len(self._order), np.int64)
        errors[self._order] = run_block(self._plan, channel, sent, noise, levels, data_noise, words, sums, scales)
        return errors


def _stack_padded(arrays: Sequence[Array]) -> Array:
    stacked = np.zeros((len(arrays), max(map(len, arrays)), *arrays[0].shape[1:]), arrays[0].dtype)
    for row, array in zip(stacked, arrays, strict=True):
        row[: len(array)] = array
    return stacked
