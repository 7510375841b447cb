"""One block through all kernels in a single call, so that threads rarely meet at the interpreter lock."""

from pathlib import Path
from typing import Any, NamedTuple, cast

import numpy as np

from dse.simulation.kernels.beaches import denoise
from dse.simulation.kernels.datapath import arrange_samples, count_errors, count_unquantized
from dse.simulation.kernels.descent import descend
from dse.simulation.kernels.equalizer import pack_matrices, row_sizes, solve_lmmse
from dse.simulation.kernels.rows import add_noise, convert_pilots, empty_rows, to_rows
from dse.simulation.kernels.simd import NARROW, SOURCE_DIGEST, Array, helper, kernel


class Plan(NamedTuple):
    """What to compute. A batch is one SNR with some estimates and the jobs that use their matrices."""

    variances: Array  # [batch]: N0
    batches: Array  # [batch, 4]: first and end estimate, first and end job
    estimates: Array  # [estimate, 6]: first and end antenna, pilot bits or −1, BEACHES plan or −1, first and end recipe
    recipes: Array  # [recipe, 5]: as `pack_matrices` takes them, then ρ
    jobs: Array  # [job, 5]: as `count_errors` takes them, then B′
    unit_steps: Array  # [q]: the ADC's step at unit variance
    beaches_sizes: Array  # [BEACHES plan, 2]: the FFT's length and the number of comparators
    chirps: Array  # these four are `BeachesPlan`s, padded and stacked
    spectra: Array
    twiddles: Array
    comparators: Array
    despread: Array  # [user, pilot]
    pilot_share: float  # E0/N0, or 0 for perfect knowledge
    sweeps: int  # −1 for the paper's equalizer
    levels: int
    spacing: float


@helper
def _strongest(channel: Array) -> Array:
    """Return [B′, realization]: the largest signal variance among the B′ centre antennas."""
    realizations, antennas, users = channel.shape
    result = np.zeros((antennas + 1, realizations), np.float32)
    for drop in range(realizations):
        for width in range(1, antennas + 1):
            first = (antennas - width) // 2
            newest = first if (antennas - width) % 2 else first + width - 1
            variance = np.float32(0)
            for user in range(users):
                gain = channel[drop, newest, user]
                variance += gain.real * gain.real + gain.imag * gain.imag
            result[width, drop] = max(result[width - 1, drop], variance)
    return result


@helper
def _tuned_matrices(
    matched: Array,
    active: Array,
    users: int,
    first: int,
    end: int,
    recipes: Array,
    sweeps: int,
    words: Array,
    sums: Array,
    scales: Array,
) -> None:
    count, rows = len(recipes), scales.shape[1]
    matrices = empty_rows(count * len(matched), matched.shape[2] - NARROW).reshape(count, *matched.shape)
    sizes, steps = np.empty((2, count, rows), np.float32)
    rhos, bits = np.empty(count, np.float32), np.empty(count, np.int64)
    for i in range(count):
        rhos[i], bits[i] = recipes[i, 4], recipes[i, 1]
        if i and rhos[i] == rhos[i - 1]:
            source, target = matrices[i - 1].ravel(), matrices[i].ravel()
            for j in range(len(source)):
                target[j] = source[j]
        else:
            solve_lmmse(matched, rows // users, users, first, end, recipes[i, 4], matrices[i])
        rms = row_sizes(matrices[i], rows, first, end)[1]
        for row in range(rows):
            sizes[i, row], steps[i, row] = rms[row], rms[row] * np.float32(recipes[i, 2])
    descend(matrices, matched, users, first, end, rhos, steps, bits, sweeps)
    for i in range(count):
        pack_matrices(matrices[i], matched, active, sizes[i], recipes[i : i + 1], words, sums, scales)


@kernel
def run_block(
    plan: Plan,
    channel: Array,
    pilots: Array,
    pilot_noise: Array,
    levels: Array,
    noise: Array,
    words: Array,
    sums: Array,
    scales: Array,
) -> Array:
    """Return each job's bit errors.

    Args:
        channel, pilot_noise, levels, noise: As in a `Block`.
        pilots: The channel. With quantized pilots, this and `pilot_noise` are spread by the pilot matrix.
        words, sums, scales: Working memory for `pack_matrices`.
    """
    realizations, antennas, users = channel.shape
    rows = realizations * users
    pilot_rows, noise_rows = to_rows(pilots), to_rows(pilot_noise)
    matched, matrix = empty_rows(rows, antennas), empty_rows(rows, antennas)
    symbols, labels, tiled_noise = arrange_samples(levels, noise, plan.levels, plan.spacing)
    strongest, active = _strongest(channel), np.empty(matched.shape[2], np.float32)
    errors = np.zeros(len(plan.jobs), np.int64)
    for batch in range(len(plan.batches)):
        variance = plan.variances[batch]
        error_variance = variance * plan.pilot_share
        first_estimate, end_estimate, first_job, end_job = plan.batches[batch]
        for estimate in plan.estimates[first_estimate:end_estimate]:
            first, end, pilot_bits, index, first_recipe, end_recipe = estimate
            for antenna in range(len(active)):
                active[antenna] = first <= antenna < end
            add_noise(pilot_rows, noise_rows, np.sqrt(error_variance), active, matched)
            if pilot_bits >= 0:
                pilot_steps = np.empty(realizations, np.float32)
                _fill_steps(pilot_steps, plan.unit_steps[pilot_bits], strongest[end - first], variance)
                convert_pilots(matched, pilot_steps, pilot_bits, plan.despread, active)
            if index >= 0:
                size, pairs = plan.beaches_sizes[index]
                chirp, comparators = plan.chirps[index, : end - first], plan.comparators[index, :pairs]
                denoise(
                    matched,
                    first,
                    error_variance,
                    chirp,
                    plan.spectra[index, :size],
                    plan.twiddles[index, :size],
                    comparators,
                )
            recipes = plan.recipes[first_recipe:end_recipe]
            if plan.sweeps >= 0:
                _tuned_matrices(matched, active, users, first, end, recipes, plan.sweeps, words, sums, scales)
            else:
                solve_lmmse(matched, realizations, users, first, end, variance, matrix)
                pack_matrices(
                    matrix, matched, active, row_sizes(matrix, rows, first, end)[0], recipes, words, sums, scales
                )
        jobs = plan.jobs[first_job:end_job]
        if jobs[0, 0] == 0:  # the ideal receiver, which has a batch to itself
            errors[first_job] = count_unquantized(
                channel, symbols, labels, tiled_noise, np.sqrt(variance), plan.levels, matrix, matched, 1 / plan.spacing
            )
            continue
        steps = np.empty((len(jobs), realizations), np.float32)
        for job in range(len(jobs)):
            _fill_steps(steps[job], plan.unit_steps[jobs[job, 0]], strongest[jobs[job, 4]], variance)
        count_errors(
            channel, symbols, labels, tiled_noise, np.sqrt(variance), plan.levels, jobs, steps, words, sums, scales,
            errors[first_job:end_job],
        )  # fmt: skip
    return errors


@helper
def _fill_steps(steps: Array, unit_step: float, strongest: Array, variance: float) -> None:
    for drop in range(len(steps)):
        steps[drop] = unit_step * np.sqrt(strongest[drop] + np.float32(variance))


def is_compiled() -> bool:
    return any(Path(cast(Any, run_block).stats.cache_path).glob(f"pipeline.run_block_{SOURCE_DIGEST}*.nbi"))
