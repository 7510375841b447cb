"""From a design to the files that `dse export` writes."""

import logging
import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from dse.errors import InputError
from dse.hardware.carrier import carrier_of
from dse.hardware.chain import ChainSampler, has_chain
from dse.hardware.chain_specification import ChainSpecification
from dse.hardware.datapath import Datapath
from dse.hardware.files import Contents, file_contents
from dse.hardware.folder import claimed, publish
from dse.hardware.mu_width import MU_LOSS_DB, mu_width
from dse.hardware.specification import Specification
from dse.hardware.vectors import Rows, Sampler
from dse.receivers.design import Design
from dse.receivers.results import Result
from dse.statistics.experiment import Experiment, warn_if_imprecise

_log = logging.getLogger(__name__)
_LEAST_DRAWN = 64  # realizations that the widths are found on, however few are exported
_MOST_CODES = 2**26
_WIDTHS_OF_CODES = ("q", "k", "fft_bits")  # an FFT or a combiner may do without a width


class _Sizes(NamedTuple):
    realizations: int
    vectors: int  # of samples, in each realization
    symbols: int | None  # whole OFDM symbols, or None for the usual number


@torch.no_grad()
def export_design(
    experiment: Experiment,
    design: Design,
    out: Path,
    *,
    realizations: int,
    vectors: int,
    symbols: int | None = None,
    row: Result | None = None,
    snr_db: float | None = None,
    overwrite: bool = True,
) -> dict[str, Any]:
    """Write the files for the experiment's one load, and return the specification.

    Each realization has so many `vectors` of samples. They are taken at `snr_db`, or else at the SNR of `row`,
    which is measured if it is not given. A digital combiner or a fixed FFT adds so many whole OFDM `symbols`.
    """
    scenario = experiment.scenario
    (users,) = scenario.users
    values = design._asdict()
    if any(values.get(name) == math.inf for name in _WIDTHS_OF_CODES):
        raise InputError(f"design {design} has infinitely many bits, and so no integer codes.")
    experiment.build([design], [users])
    with _one_thread():
        sampler = Sampler(experiment, design, users)
        power = experiment.assembly.power(design, users)
    chain_sampler = _chain_sampler(sampler)
    sizes = _Sizes(realizations, vectors, symbols)
    _check_sizes(sampler, users, sizes)
    _check_symbols(chain_sampler, symbols)

    with claimed(out, overwrite=overwrite):
        point = _working_point(experiment, design, row) if snr_db is None else {"snr_db": snr_db}
        point["power_w"] = power.total_w
        point["sampling_rate_hz"] = scenario.power.sampling_rate_hz
        heading = {"design": _design_section(experiment, design), "operating_point": point}
        with _one_thread():
            contents = _simulate(heading, sampler, chain_sampler, sizes, point["snr_db"])
        publish(out, file_contents(contents))
    return contents.spec


@contextmanager
def _one_thread() -> Iterator[None]:
    """The order of a sum, and so now and then a code, would otherwise depend on the number of cores."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)


def _chain_sampler(sampler: Sampler) -> ChainSampler | None:
    probe = sampler.probe
    carrier = carrier_of(probe.scenario, probe.chain.group)
    if carrier is None:
        return None
    if probe.fft_word and not carrier.fits_an_integer_fft:
        _log.warning(
            "Warning: the carrier has %.10g points, which is no power of two, so the export has no integer FFT. "
            "That number is power.sampling_rate_hz over ofdm.spacing_hz.",
            carrier.fft_size,
        )
    return ChainSampler(sampler, carrier) if has_chain(sampler, carrier) else None


def _check_sizes(sampler: Sampler, users: int, sizes: _Sizes) -> None:
    if not 1 <= sizes.vectors <= sampler.most_vectors:
        raise InputError(f"--samples must be from 1 to {sampler.most_vectors}, the length of a realization here.")
    codes_per_realization = sampler.last_ports * (sizes.vectors + users)
    if sampler.probe.combiner is not None:
        codes_per_realization += sampler.last_ports * sampler.converted_ports
    most_realizations = _MOST_CODES // codes_per_realization
    if not 1 <= sizes.realizations <= most_realizations:
        raise InputError(f"--realizations must be from 1 to {most_realizations} for this design.")


def _check_symbols(chain_sampler: ChainSampler | None, symbols: int | None) -> None:
    if symbols is None:
        return
    if chain_sampler is None:
        raise InputError("--symbols has no place here: only a digital combiner or an integer FFT has OFDM symbols.")
    if not 1 <= symbols <= chain_sampler.most_symbols:
        raise InputError(f"--symbols must be from 1 to {chain_sampler.most_symbols} for this design.")


def _design_section(experiment: Experiment, design: Design) -> dict[str, Any]:
    scenario = experiment.scenario
    section = {
        **design._asdict(),
        "users": scenario.users[0],
        "modulation": scenario.modulation,
        "scenario": scenario.name,
        "receiver": experiment.receiver.name,
    }
    if experiment.environment:
        section["environment"] = experiment.environment.name
    return section


def _working_point(experiment: Experiment, design: Design, row: Result | None) -> dict[str, Any]:
    """Return the SNR at which the design reaches the scenario's target, with its loss and that target."""
    scenario = experiment.scenario
    if row is None:
        (row,) = experiment.evaluator(scenario.users[0]).evaluate([design])
    if not math.isfinite(row.snr_db):
        raise InputError(f"design {design} does not reach the target, so it has no working SNR. Give --snr-db.")
    warn_if_imprecise([row], scenario)
    point = {
        "snr_db": row.snr_db,
        "snr_ci_db": row.snr_ci_db,
        "loss_db": row.loss_db,
        "loss_ci_db": row.loss_ci_db,
        "status": row.status,
        "metric": row.metric,
        "target": scenario.target_rate or scenario.target_ber,
    }
    if scenario.coverage:
        point["coverage"] = scenario.coverage
    return point


def _simulate(
    heading: dict[str, Any], sampler: Sampler, chain_sampler: ChainSampler | None, sizes: _Sizes, snr_db: float
) -> Contents:
    """Size the datapath by all that is drawn, and run it on the vectors, the corner cases and any OFDM symbols."""
    scenario = sampler.probe.scenario
    drawn = sampler.draw(max(sizes.realizations, _LEAST_DRAWN), sizes.vectors, snr_db)
    without_estimate = sampler.rows(without_estimate=True)
    row_bits = drawn.row_bits
    symbols = None
    if chain_sampler:
        symbols = chain_sampler.draw(sizes.symbols or chain_sampler.usual_symbols, snr_db)
        row_bits = torch.cat([row_bits, symbols.row_bits])

    mu = mu_width(drawn, sampler.qam)
    if not mu.loss_db < MU_LOSS_DB:
        _log.warning("Warning: the BER hardly changes with the SNR here, so no width of μ is known to be enough.")
    datapath = Datapath(
        qam=sampler.qam,
        antennas=sampler.last_ports,
        users=scenario.users[0],
        sample_bits=sampler.sample_bits,
        matrix_bits=max(sampler.most_bits, int(row_bits.max())),
        mu_bits=mu.bits,
    )
    kept = drawn.only(slice(sizes.realizations))
    vectors = datapath.equalize(kept.samples, kept.matrix, kept.row_bits, kept.scale, kept.levels)
    corners = _corners(datapath, row_bits, without_estimate)

    chain = None
    chain_specification = None
    if chain_sampler and symbols:
        chain = chain_sampler.vectors(symbols, datapath, drawn)
        chain_specification = ChainSpecification(chain, scenario.power.sampling_rate_hz)
    specification = Specification(scenario, sampler, datapath, vectors, row_bits, mu.loss_db, chain_specification)
    return Contents(heading | specification.sections(), datapath, vectors, corners, chain)


def _corners(datapath: Datapath, seen_bits: Tensor, without_estimate: Rows) -> dict[str, Tensor]:
    return datapath.corners(
        row_bits=_worst_row_bits(seen_bits, datapath.matrix_bits),
        zero_matrix=without_estimate.codes[0],
        zero_bits=without_estimate.bits[0],
        zero_mu=without_estimate.scale[0] / datapath.qam.spacing,
    )


def _worst_row_bits(seen: Tensor, matrix_bits: int) -> Tensor:
    """Return one matrix's widths [U] with a row of `matrix_bits`, from the widths [realizations, U] that were seen."""
    if seen[0].max() == matrix_bits:
        return seen[0]
    # In a pool every row has one bit, and the first rows take all the spare ones.
    users = seen.shape[1]
    spare_bits = int(seen.sum(1).max()) - users
    most_extra = matrix_bits - 1
    left_for_row = spare_bits - most_extra * torch.arange(users)
    return 1 + left_for_row.clamp(0, most_extra)
