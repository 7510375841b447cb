"""From a design to the files that `dse export` writes."""

import io
import logging
import math
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dse.campaign.description import describe, modules_digest
from dse.campaign.manifest import Manifest
from dse.errors import InputError
from dse.hardware.datapath import Datapath, fixed_point
from dse.hardware.specification import WORDS, as_markdown, specification
from dse.hardware.vectors import MU_LOSS_DB, Realizations, Sampler, mu_width
from dse.portable import replace_file
from dse.receivers.design import Design
from dse.receivers.results import Result
from dse.report.files import to_json
from dse.simulation.metrics import label_bits
from dse.statistics.experiment import Experiment, warn_if_imprecise

_log = logging.getLogger(__name__)
_LEAST_DRAWN = 64  # realizations that the widths are found on, however few are exported
_MOST_CODES = 2**26
_HEX_FILES = [f"{prefix}{name}.hex" for prefix in ("", "corner_") for name in WORDS]
FILES = ["spec.json", "spec.md", "vectors.npz", "corners.npz", "parameters.vh", *_HEX_FILES]


def check_folder(out: Path, *, overwrite: bool) -> None:
    for path in (out / name for name in FILES):
        if path.is_dir() or (os.path.lexists(path) and not overwrite):
            raise InputError(f"{path} exists. Choose another --out{', or give --force' * (not path.is_dir())}.")


def check_same_run(stored: Manifest, experiment: Experiment) -> None:
    """Refuse an experiment with other settings, files or code than the run's. It must have the run's loads."""
    run = "the run was measured with"
    flags = {"receiver": stored.receiver.own, "environment": stored.environment}
    for flag, given in (("receiver", experiment.has_own_receiver), ("environment", experiment.environment)):
        if flags[flag] and not given:
            raise InputError(f"{run} a user's {flag}, and its folder holds no code. Give --{flag} again.")
    wanted = describe(stored.command, experiment)
    wanted.inputs = stored.inputs | wanted.inputs  # with its command's own arguments
    if differences := stored.differences(wanted):
        raise InputError(f"{run} other settings: {'; '.join(differences[:3])}.")
    if modules_digest(stored) != wanted.receiver.modules_digest:
        raise InputError(f"{run} other modules than receiver '{wanted.receiver.name}' has now. Run its command again.")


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
) -> dict[str, Any]:
    """Write the files for the experiment's one load, and return the specification.

    The vectors are taken at `snr_db`, or else at the SNR of `row`, which is measured if it is not given.
    """
    scenario = experiment.scenario
    (users,) = experiment.scenario.users
    if math.inf in design._asdict().values():
        raise InputError(f"design {design} has infinitely many bits, and so no integer codes.")
    experiment.build([design], [users])
    with _one_thread():
        sampler = Sampler(experiment, design, users)
        power = experiment.assembly.power(design, users)
    if not 1 <= vectors <= sampler.most_vectors:
        raise InputError(f"--samples must be from 1 to {sampler.most_vectors}, the length of a realization here.")
    if not (limit := _MOST_CODES // (design.antennas * (vectors + users))) >= realizations >= 1:
        raise InputError(f"--realizations must be from 1 to {limit} for this design.")
    point: dict[str, Any] = {"snr_db": snr_db}
    if snr_db is None:
        row = row or experiment.evaluator(users).evaluate([design])[0]
        if not math.isfinite(row.snr_db):
            raise InputError(f"design {design} does not reach the target, so it has no working SNR. Give --snr-db.")
        warn_if_imprecise([row], scenario)
        point = {name: getattr(row, name) for name in ("snr_db", "snr_ci_db", "loss_db", "loss_ci_db", "status")}
        point |= {"metric": row.metric, "target": scenario.target_rate or scenario.target_ber}
    with _one_thread():
        return _write(experiment, design, sampler, out, realizations, vectors, point | {"power_w": power.total_w})


@contextmanager
def _one_thread() -> Iterator[None]:
    """The order of a sum, and so now and then a code, would otherwise depend on the number of cores."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)


def _write(
    experiment: Experiment, design: Design, sampler: Sampler, out: Path, count: int, vectors: int, point: dict[str, Any]
) -> dict[str, Any]:
    scenario = experiment.scenario
    (users,) = experiment.scenario.users
    qam = sampler.qam
    drawn = sampler.draw(max(count, _LEAST_DRAWN), vectors, point["snr_db"])
    mu_bits, mu_loss_db = mu_width(drawn, qam)
    widest = drawn.row_bits[0]
    if not mu_loss_db < MU_LOSS_DB:
        _log.warning("Warning: the BER hardly changes with the SNR here, so no width of μ is known to be enough.")
    if (most := max(sampler.most_bits, int(drawn.row_bits.max()))) > widest.max():  # the first rows take all spare bits
        widest = 1 + (int(drawn.row_bits.sum(1).max()) - users - (most - 1) * torch.arange(users)).clamp(0, most - 1)
    path = Datapath(qam, design.antennas, users, sampler.sample_bits, most, mu_bits)
    kept = Realizations(*(part[:count] for part in drawn))
    arrays = path.run(kept.samples, kept.matrix, kept.row_bits, *fixed_point(kept.scale / qam.spacing, mu_bits))
    arrays |= {"exact_scale": kept.scale, "sent_bits": label_bits(qam, kept.levels).byte()}
    matrix, bits, scale = sampler.without_estimate()
    corners = path.corners(widest, matrix, bits, scale / qam.spacing)
    system = {"users": users, "modulation": scenario.modulation, "scenario": scenario.name}
    code: dict[str, Any] = {"receiver": experiment.receiver, "environment": experiment.environment}
    spec = {
        "design": design._asdict() | system | {kind: one.name for kind, one in code.items() if one},
        "operating_point": point | {"sampling_rate_hz": scenario.power.sampling_rate_hz},
        **specification(scenario, sampler, path, arrays, drawn.row_bits, mu_loss_db),
    }
    files = {"spec.json": to_json(spec).encode(), "spec.md": as_markdown(spec).encode()}
    files |= {"vectors.npz": _npz(arrays), "corners.npz": _npz(corners)}
    files["parameters.vh"] = _header(path, arrays, corners)
    for prefix, some in (("", arrays), ("corner_", corners)):
        files |= {f"{prefix}{name}.hex": _hex(name, some[name], width) for name, width in path.widths.items()}
    for name in FILES:
        replace_file(out / name, files[name])
    return spec


def _npz(arrays: Mapping[str, Tensor]) -> bytes:
    """NumPy dates every member 1980, so equal arrays give equal bytes."""
    named: dict[str, Any] = {name: value.contiguous().numpy() for name, value in arrays.items()}
    np.savez_compressed(content := io.BytesIO(), **named)
    return content.getvalue()


def _hex(name: str, values: Tensor, bits: int) -> bytes:
    words = values.long().numpy()
    if name == "decided_bits":
        words = words @ (1 << np.arange(bits)[::-1])
    words = (words >> name.endswith("_codes")).reshape(-1, 1) & (2**bits - 1)
    lines = np.full((len(words), -(-bits // 4) + 1), ord("\n"), np.uint8)
    lines[:, :-1] = np.frombuffer(b"0123456789abcdef", np.uint8)[(words >> np.arange(0, bits, 4)[::-1]) & 15]
    return lines.tobytes()


def _header(path: Datapath, arrays: Mapping[str, Tensor], corners: Mapping[str, Tensor]) -> bytes:
    numbers = {"antennas": path.antennas, "users": path.users}
    numbers |= {f"{name}_width": bits for name, bits in path.widths.items()}
    for prefix, some in (("", arrays), ("corner_", corners)):
        numbers |= {f"{prefix}realizations": len(some["adc_codes"]), f"{prefix}samples": some["adc_codes"].shape[2]}
    return "".join(f"`define {name.upper()} {value}\n" for name, value in numbers.items()).encode()
