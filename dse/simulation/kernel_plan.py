"""Sorts cases into the kernels' work: which estimates, which matrices from each, and which products.

Finished matrices wait in the slots of a bank until the products have used them. So that the bank stays in the
CPU's cache, the work is done in rounds.
"""

import copy
import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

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


class Pool(NamedTuple):
    """What decides which rows of an L-MMSE matrix get a pool's spare bits."""

    module: PooledEqualizer
    trials: Array  # of `RECIPE`: they round the matrix at each width in turn


@dataclass(frozen=True)
class EstimatePlan:
    """One channel estimate, and the matrices that are made from it."""

    key: EstimateKey
    noise_variance: float
    estimator: _Estimator
    regularizations: Array  # the ρ of each L-MMSE matrix
    recipes: dict[int, Array]  # of `RECIPE`, by their sweeps of coordinate descent
    pools: dict[int, Pool]  # by L-MMSE matrix
    in_torch: dict[int, nn.Module]  # by float slot: the equalizers that the kernels do not have


@dataclass
class Round:
    """As many matrices as are kept at a time, and the products with them."""

    estimates: list[EstimatePlan] = field(default_factory=list)
    integer_slots: int = 0
    float_slots: int = 0
    slots: dict[int, int] = field(default_factory=dict)  # by case. The two kinds of slot are numbered apart.
    jobs: Array = field(default_factory=lambda: np.empty(0, JOB))
    job_cases: Array = field(default_factory=lambda: np.empty(0, np.intp))  # the case of each job

    def new_slot(self, integer: bool) -> int:
        """Reserve room for one more matrix, and return its slot."""
        if integer:
            self.integer_slots += 1
            return self.integer_slots - 1
        self.float_slots += 1
        return self.float_slots - 1

    def is_full(self, antennas: int) -> bool:
        size = self.integer_slots + 2 * self.float_slots  # a matrix of floats takes twice the room
        return size * antennas > _ENTRIES_IN_A_ROUND


class _SharedEstimate(NamedTuple):
    """Cases that agree in these have the same channel estimate."""

    noise_variance: float
    key: EstimateKey


class _SharedMatrix(NamedTuple):
    """Cases that also agree in these have the same matrix."""

    equalizer: str
    integer: bool


class _Solve(NamedTuple):
    """One L-MMSE matrix. Pools that rank their bits differently each have their own."""

    regularization: float
    ranking: Rounding | None


class _Recipe(NamedTuple):
    """One matrix: the L-MMSE matrix that it starts from, its rounding, and its place in the bank."""

    solve: int
    rule: Rounding
    integer: bool
    slot: int


def plan_rounds(cases: Sequence[Case], link: Link, *, integers: bool) -> list[Round]:
    """Return the rounds that make all cases' matrices.

    With `integers` they also have the products, and built-in matrices and ADCs that fit in bytes take the int8
    product. Without it, all matrices are floats.
    """
    exact_runs = [exact_run_of(case, link) if integers else 0 for case in cases]
    by_estimate = _cases_by_estimate(cases, link)
    estimators = _estimators((estimate.key.estimator for estimate in by_estimate), link)

    rounds = [Round()]
    for estimate, indices in sorted(by_estimate.items()):
        if rounds[-1].is_full(link.antennas):
            rounds.append(Round())
        work = rounds[-1]
        slots: dict[_SharedMatrix, int] = {}
        for index in indices:
            matrix = _SharedMatrix(cases[index].chain.equalizer, exact_runs[index] > 0)
            if matrix not in slots:
                slots[matrix] = work.new_slot(matrix.integer)
            work.slots[index] = slots[matrix]
        work.estimates.append(_estimate_plan(estimate, estimators[estimate.key.estimator], slots, link))

    if integers:
        for work in rounds:
            _add_jobs(work, cases, exact_runs, link)
    return rounds


def exact_run_of(case: Case, link: Link) -> int:
    """Return the `exact_run` of a case's int8 product, or zero if the case takes floats."""
    adc = link.builtin_adc(case.chain.last_quantizer)
    rule = link.rounding(case.chain.equalizer)
    if adc is None or rule is None or link.needs_double(case.noise_variance):
        return 0
    if adc.bits > MAX_ADC_BITS or not 0 < rule.most_bits <= MAX_EQUALIZER_BITS:
        return 0
    return exact_run(int(adc.bits), rule.most_bits)


def _cases_by_estimate(cases: Sequence[Case], link: Link) -> dict[_SharedEstimate, list[int]]:
    by_estimate = defaultdict(list)
    for index, case in enumerate(cases):
        estimate = _SharedEstimate(case.noise_variance, link.estimate_key(case.chain))
        by_estimate[estimate].append(index)
    return by_estimate


def _estimators(keys: Iterable[str], link: Link) -> dict[str, _Estimator]:
    """Return each key's kernel, or its module where it has none."""
    estimators: dict[str, _Estimator] = {}
    for key in set(keys):
        kernel = estimator_kernel(link.modules.get(key))
        estimators[key] = kernel or link.modules[key]
    return estimators


def _estimate_plan(
    estimate: _SharedEstimate, estimator: _Estimator, slots: dict[_SharedMatrix, int], link: Link
) -> EstimatePlan:
    needs_double = link.needs_double(estimate.noise_variance)
    solves: dict[_Solve, int] = {}
    by_sweeps = defaultdict(list)
    pools = {}
    in_torch = {}
    for matrix, slot in slots.items():
        module = link.modules[matrix.equalizer]
        rule = link.rounding(matrix.equalizer)
        if rule is None or needs_double:
            in_torch[slot] = _with_fast_descent(module)
            continue
        solve = _Solve(link.regularization(matrix.equalizer, estimate.noise_variance), rule.ranking)
        if solve not in solves:
            solves[solve] = len(solves)
            if solve.ranking:
                pools[solves[solve]] = _pool(module, rule)
        by_sweeps[rule.sweeps].append(_Recipe(solves[solve], rule, matrix.integer, slot))
    return EstimatePlan(
        key=estimate.key,
        noise_variance=estimate.noise_variance,
        estimator=estimator,
        regularizations=np.array([solve.regularization for solve in solves], np.float32),
        recipes={sweeps: _recipe_table(recipes) for sweeps, recipes in by_sweeps.items()},
        pools=pools,
        in_torch=in_torch,
    )


def _with_fast_descent(equalizer: nn.Module) -> nn.Module:
    """Return a shallow copy. If it is a built-in equalizer with a coordinate descent, the kernel does that."""
    equalizer = copy.copy(equalizer)
    if isinstance(equalizer, TunedEqualizer | PooledEqualizer):
        equalizer.descent = fast_descent
    return equalizer


def _pool(module: nn.Module, rule: Rounding) -> Pool:
    assert isinstance(module, PooledEqualizer)
    trials = []
    for width, step in zip(WIDTHS, rule.relative_steps, strict=True):
        at_one_width = Rounding(bits=width, by_rms=rule.by_rms, relative_steps=(step,))
        trials.append(_Recipe(solve=0, rule=at_one_width, integer=False, slot=0))
    return Pool(module, _recipe_table(trials))


def _recipe_table(recipes: Sequence[_Recipe]) -> Array:
    """Return the recipes as the kernels read them."""
    rules = [recipe.rule for recipe in recipes]
    table = np.empty(len(recipes), RECIPE)
    table["solve"] = [recipe.solve for recipe in recipes]
    table["bits"] = [rule.bits for rule in rules]
    table["spare_bits"] = [rule.spare_bits for rule in rules]
    table["by_rms"] = [rule.by_rms for rule in rules]
    table["relative_steps"] = [_padded_steps(rule) for rule in rules]
    table["gain"] = [rule.gain for rule in rules]
    table["integer"] = [recipe.integer for recipe in recipes]
    table["slot"] = [recipe.slot for recipe in recipes]
    return table


def _padded_steps(rule: Rounding) -> tuple[float, ...]:
    missing = len(WIDTHS) - len(rule.relative_steps)
    return rule.relative_steps + (0.0,) * missing


def _add_jobs(work: Round, cases: Sequence[Case], exact_runs: Sequence[int], link: Link) -> None:
    """Give each case of the round a job. Jobs that may share a conversion of the samples become neighbours."""

    def conversion_order(index: int) -> tuple[float, bool, str, str, int]:
        case = cases[index]
        integer = exact_runs[index] > 0
        return case.noise_variance, integer, case.chain.adc, case.chain.fft, case.chain.antennas

    order = sorted(work.slots, key=conversion_order)
    quantizers = [cases[index].chain.last_quantizer for index in order]
    windows = [link.window(cases[index].chain.antennas) for index in order]
    jobs = np.empty(len(order), JOB)
    jobs["variance"] = [cases[index].noise_variance for index in order]
    jobs["bits"] = [_bits_or_zero(key, link) for key in quantizers]
    jobs["unit_step"] = [link.unit_step(key) for key in quantizers]
    jobs["first"] = [window.start for window in windows]
    jobs["end"] = [window.stop for window in windows]
    jobs["run"] = [exact_runs[index] for index in order]
    jobs["slot"] = [work.slots[index] for index in order]
    work.jobs = jobs
    work.job_cases = np.array(order, np.intp)


def _bits_or_zero(quantizer: str, link: Link) -> int:
    """The kernels write zero for a quantizer that is bypassed."""
    adc = link.builtin_adc(quantizer)
    assert adc is not None
    return 0 if adc.bits == math.inf else int(adc.bits)
