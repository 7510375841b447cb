"""From a design to the files that `dse export` writes."""

import logging
import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from dse.campaign.description import describe, modules_digest
from dse.campaign.manifest import Manifest
from dse.errors import InputError
from dse.hardware.datapath import Datapath, fixed_point
from dse.hardware.files import file_contents
from dse.hardware.folder import claimed, publish
from dse.hardware.specification import Specification
from dse.hardware.vectors import MU_LOSS_DB, Realizations, Sampler, mu_width
from dse.receivers.design import Design
from dse.receivers.results import Result
from dse.scenario import Scenario
from dse.simulation.metrics import label_bits
from dse.statistics.experiment import Experiment, warn_if_imprecise

_log = logging.getLogger(__name__)
_LEAST_DRAWN = 64  # realizations that the widths are found on, however few are exported
_MOST_CODES = 2**26
_MOST_DIFFERENCES = 3  # that a refusal lists


class _Simulated(NamedTuple):
    specification: Specification
    corners: dict[str, Tensor]


def check_same_run(stored: Manifest, experiment: Experiment) -> None:
    """Refuse an experiment with other settings, files or code than the run's. It must have the run's loads."""
    if stored.receiver.own and not experiment.has_own_receiver:
        raise _code_is_missing("receiver")
    if stored.environment and not experiment.environment:
        raise _code_is_missing("environment")
    wanted = describe(stored.command, experiment)
    wanted.inputs = stored.inputs | wanted.inputs  # with its command's own arguments
    differences = stored.differences(wanted)
    if differences:
        raise InputError(f"the run was measured with other settings: {'; '.join(differences[:_MOST_DIFFERENCES])}.")
    if modules_digest(stored) != wanted.receiver.modules_digest:
        raise InputError(
            f"the run was measured with other modules than receiver '{wanted.receiver.name}' has now. "
            "Run its command again."
        )


def _code_is_missing(flag: str) -> InputError:
    return InputError(f"the run was measured with a user's {flag}, and its folder holds no code. Give --{flag} again.")


@torch.no_grad()
def export_design(
    experiment: Experiment,
    design: Design,
    out: Path,
    *,
    realizations: int,
    vectors: int,
    row: Result | None = None,
    snr_db: float | None = None,
    overwrite: bool = True,
) -> dict[str, Any]:
    """Write the files for the experiment's one load, and return the specification.

    Each realization has so many `vectors` of samples. They are taken at `snr_db`, or else at the SNR of `row`,
    which is measured if it is not given.
    """
    scenario = experiment.scenario
    (users,) = scenario.users
    if math.inf in design._asdict().values():
        raise InputError(f"design {design} has infinitely many bits, and so no integer codes.")
    experiment.build([design], [users])
    with _one_thread():
        sampler = Sampler(experiment, design, users)
        power = experiment.assembly.power(design, users)
    _check_sizes(sampler, design.antennas, users, realizations, vectors)

    with claimed(out, overwrite=overwrite):
        point = _working_point(experiment, design, row) if snr_db is None else {"snr_db": snr_db}
        point["power_w"] = power.total_w
        point["sampling_rate_hz"] = scenario.power.sampling_rate_hz
        with _one_thread():
            drawn = sampler.draw(max(realizations, _LEAST_DRAWN), vectors, point["snr_db"])
            specification, corners = _run_datapath(scenario, sampler, drawn, realizations)
            spec = {"design": _design_section(experiment, design), "operating_point": point}
            spec |= specification.sections()
        publish(out, file_contents(spec, specification.datapath, specification.vectors, corners))
    return spec


@contextmanager
def _one_thread() -> Iterator[None]:
    """The order of a sum, and so now and then a code, would otherwise depend on the number of cores."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)


def _check_sizes(sampler: Sampler, antennas: int, users: int, realizations: int, vectors: int) -> None:
    if not 1 <= vectors <= sampler.most_vectors:
        raise InputError(f"--samples must be from 1 to {sampler.most_vectors}, the length of a realization here.")
    codes_per_realization = antennas * (vectors + users)
    most_realizations = _MOST_CODES // codes_per_realization
    if not 1 <= realizations <= most_realizations:
        raise InputError(f"--realizations must be from 1 to {most_realizations} for this design.")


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


def _run_datapath(scenario: Scenario, sampler: Sampler, drawn: Realizations, realizations: int) -> _Simulated:
    """Size the datapath by all that was drawn, and run it on the first `realizations` and on the corner cases."""
    qam = sampler.qam
    mu_bits, mu_loss_db = mu_width(drawn, qam)
    if not mu_loss_db < MU_LOSS_DB:
        _log.warning("Warning: the BER hardly changes with the SNR here, so no width of μ is known to be enough.")
    matrix_bits = max(sampler.most_bits, int(drawn.row_bits.max()))
    _, users, antennas, _ = drawn.matrix.shape
    datapath = Datapath(qam, antennas, users, sampler.sample_bits, matrix_bits, mu_bits)

    kept = Realizations(*(part[:realizations] for part in drawn))
    mu = fixed_point(kept.scale / qam.spacing, mu_bits)
    vectors = datapath.run(kept.samples, kept.matrix, kept.row_bits, mu.mantissa, mu.shift)
    vectors["exact_scale"] = kept.scale
    vectors["sent_bits"] = label_bits(qam, kept.levels).byte()

    zero_matrix, zero_bits, zero_scale = sampler.without_estimate()
    corner_bits = _worst_row_bits(drawn.row_bits, matrix_bits)
    corners = datapath.corners(corner_bits, zero_matrix, zero_bits, zero_scale / qam.spacing)
    return _Simulated(Specification(scenario, sampler, datapath, vectors, drawn.row_bits, mu_loss_db), corners)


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
