"""Sorts cases into the kernels' work: which estimates, which matrices from each, and which products."""

import copy
import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from torch import nn

from dse.nn import PooledEqualizer, TunedEqualizer
from dse.nn.pool import WIDTHS
from dse.simulation.kernel_estimators import EstimatorKernel, estimator_kernel
from dse.simulation.kernels.compiling import Array
from dse.simulation.kernels.datapath import JOB, MAX_ADC_BITS, MAX_EQUALIZER_BITS
from dse.simulation.kernels.descent import fast_descent
from dse.simulation.kernels.equalizer import RECIPE
from dse.simulation.kernels.simd import exact_run
from dse.simulation.link import Case, EstimateKey, Link
from dse.simulation.rounding import Rounding

_Estimator = EstimatorKernel | nn.Module
_ENTRIES_IN_A_ROUND = 2**15  # matrices times antennas


@dataclass(frozen=True)
class EstimatePlan:
    """One channel estimate, and the matrices that are made from it."""

    key: EstimateKey
    noise_variance: float
    estimator: _Estimator
    regularizations: Array  # one L-MMSE matrix for each
    recipes: dict[int, Array]  # by their sweeps of coordinate descent
    pools: dict[
        int, tuple[PooledEqualizer, Array]
    ]  # by L-MMSE matrix: what ranks its bits, and a recipe for each width
    in_torch: dict[int, nn.Module]  # by slot: equalizers that the kernels do not have


@dataclass
class Round:
    """As many matrices as are kept at a time, and the products with them."""

    estimates: list[EstimatePlan] = field(default_factory=list)
    integer_slots: int = 0
    float_slots: int = 0
    slots: dict[int, int] = field(default_factory=dict)  # by case
    jobs: Array = field(default_factory=lambda: np.empty(0, JOB))
    job_cases: Array = field(default_factory=lambda: np.empty(0, np.intp))


def plan_rounds(cases: Sequence[Case], link: Link, *, integers: bool) -> list[Round]:
    """With `integers`, built-in matrices and ADCs that fit in bytes take the int8 product."""
    by_estimate = defaultdict(list)
    for index, (chain, variance) in enumerate(cases):
        by_estimate[variance, link.estimate_key(chain)].append(index)
    runs = [exact_run_of(case, link) if integers else 0 for case in cases]
    estimators = {
        name: estimator_kernel(link.modules.get(name)) or link.modules[name]
        for name in {key.estimator for _, key in by_estimate}
    }
    rounds = [Round()]
    for (variance, key), indices in sorted(by_estimate.items()):
        if (rounds[-1].integer_slots + 2 * rounds[-1].float_slots) * link.antennas > _ENTRIES_IN_A_ROUND:
            rounds.append(Round())
        work = rounds[-1]
        slots = {}
        for index in indices:
            equalizer = cases[index].chain.equalizer
            integer = runs[index] > 0
            if (equalizer, integer) not in slots:
                slots[equalizer, integer] = work.integer_slots if integer else work.float_slots
                work.integer_slots += integer
                work.float_slots += not integer
            work.slots[index] = slots[equalizer, integer]
        work.estimates.append(_estimate_plan(key, variance, estimators[key.estimator], slots, link))
    for work in rounds if integers else ():
        _add_products(work, cases, runs, link)
    return rounds


def exact_run_of(case: Case, link: Link) -> int:
    """Return a case's `exact_run`, or zero if it takes floats."""
    adc = link.builtin_adc(case.chain.last_quantizer)
    rule = link.rounding(case.chain.equalizer)
    if not adc or not rule or link.needs_double(case.noise_variance):
        return 0
    if adc.bits > MAX_ADC_BITS or not 0 < rule.most_bits <= MAX_EQUALIZER_BITS:
        return 0
    return exact_run(int(adc.bits), rule.most_bits)


def _recipe(solve: int, rule: Rounding, integer: bool, slot: int) -> tuple[Any, ...]:
    steps = rule.relative_steps + (0.0,) * (len(WIDTHS) - len(rule.relative_steps))
    return solve, rule.bits, rule.spare_bits, rule.by_rms, steps, rule.gain, integer, slot


def _trials(rule: Rounding) -> Array:
    """Return the recipes that round a matrix at each of a pool's widths."""
    plain = (Rounding(width, rule.by_rms, (step,)) for width, step in zip(WIDTHS, rule.relative_steps, strict=True))
    return np.array([_recipe(0, one, False, 0) for one in plain], RECIPE)


def _estimate_plan(
    key: EstimateKey, variance: float, estimator: _Estimator, slots: dict[tuple[str, bool], int], link: Link
) -> EstimatePlan:
    solves: dict[tuple[float, Rounding | None], int] = {}
    recipes = defaultdict(list)
    pools = {}
    in_torch = {}
    for (name, integer), slot in slots.items():
        rule = link.rounding(name)
        module = link.modules[name]
        if rule is None or link.needs_double(variance):
            in_torch[slot] = module = copy.copy(module)
            if isinstance(module, TunedEqualizer | PooledEqualizer):
                module.descent = fast_descent
            continue
        solve = solves.setdefault((link.regularization(name, variance), rule.ranking), len(solves))
        recipes[rule.sweeps].append(_recipe(solve, rule, integer, slot))
        if rule.ranking and solve not in pools:
            assert isinstance(module, PooledEqualizer)
            pools[solve] = module, _trials(rule)
    tables = {sweeps: np.array(rows, RECIPE) for sweeps, rows in recipes.items()}
    rhos = np.array([rho for rho, _ in solves], np.float32)
    return EstimatePlan(key, variance, estimator, rhos, tables, pools, in_torch)


def _add_products(work: Round, cases: Sequence[Case], runs: Sequence[int], link: Link) -> None:
    def sharing(index: int) -> tuple[float, bool, str, str, int]:
        chain, variance = cases[index]
        return variance, runs[index] > 0, chain.adc, chain.fft, chain.antennas

    jobs = []
    for index in (order := sorted(work.slots, key=sharing)):
        chain, variance = cases[index]
        adc = link.builtin_adc(key := chain.last_quantizer)
        assert adc
        bits = 0 if adc.bits == math.inf else adc.bits
        window = link.window(chain.antennas)
        jobs.append((variance, bits, link.unit_step(key), window.start, window.stop, runs[index], work.slots[index]))
    work.jobs = np.array(jobs, JOB)
    work.job_cases = np.array(order, np.intp)
