"""A run as the interactive view shows it."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from dse.campaign.manifest import Manifest
from dse.campaign.runs import Run, not_in_grid
from dse.receivers.results import Result
from dse.report.events import overview_folder
from dse.report.view import HEADER, VIEW_VERSION, View
from dse.report.view.designs import designs_part
from dse.report.view.pulse import read_pulse
from dse.report.wording import listed, loss_name
from dse.scenario.settings import flat_settings, setting_text
from dse.scenario.titles import phrases, short_line
from dse.search.validation import COARSE_GRID, LOSS_SLACK_DB, Validation

_SOURCES = ("grid", "search", "off_grid")


def run_phrases(run: Run) -> list[str]:
    return phrases(run.scenario.model_copy(update={"receiver": run.receiver}), run.environment)


def run_title(run: Run) -> str:
    return short_line(run_phrases(run))


def run_view(run: Run, manifest: Manifest, name: str) -> View:
    sets = design_sets(run.grid, run.trials)
    parts = {part: designs_part(rows, run.scenario) for part, rows in sets.items()}
    return parts | {HEADER: header_part(run, manifest, name, sets) | {"pulse": read_pulse(overview_folder(run.path))}}


def design_sets(grid: Sequence[Result], trials: Sequence[Result]) -> dict[str, list[Result]]:
    """Return the rows by the names of the view's parts. The trials that a grid lacks count beside it, as in `pick`."""
    loads = {row.users for row in grid}
    off_grid = [row for row in not_in_grid(trials, grid) if row.users in loads]
    sets: dict[str, list[Result]] = {}
    for source, rows in zip(_SOURCES, (grid, trials, off_grid), strict=True):
        for row in rows:
            sets.setdefault(part_name(row.users, source), []).append(row)
    return sets


def part_name(users: int, source: str) -> str:
    return f"U{users}/{source}"


def run_notes(run: Run, manifest: Manifest) -> list[str]:
    notes = []
    if run.missing_loads:
        notes.append(f"The run is not finished: it lacks U = {listed(run.missing_loads)}.")
    elif not manifest.complete:
        notes.append("The run is not finished, so its results may still change.")
    if manifest.left_out_loads:
        notes.append(
            f"U = {listed(manifest.left_out_loads)} is left out: even the ideal receiver misses the target there."
        )
    if manifest.command == "tune":
        notes.append("It has only the designs that `dse tune` checked, not a whole front.")
    return notes


def header_part(
    run: Run, manifest: Manifest, name: str, sets: Mapping[str, Sequence[Result]], searching: int | None = None
) -> dict[str, Any]:
    """`searching` is the load whose trials in `sets` are newer than the run's."""
    validations = {v.users: v for v in run.validation if v.users != searching}
    loads = []
    for users in run.scenario.users:
        parts = {source: part for source in _SOURCES if (part := part_name(users, source)) in sets}
        validation = validations.get(users)
        rows = sets.get(part_name(users, "grid"), ())
        # Where the grid meets none of the budgets that are validated, any search passes.
        if validation and not any(row.loss_db <= validation.highest_budget_db for row in rows):
            validation = None
        loads.append(
            {
                "users": users,
                **parts,
                "provisional": users == searching and "grid" not in parts,
                "verdict": _verdict(validation) if validation else "",
                "fell_short": bool(validation and validation.fell_short),
            }
        )
    return {
        "version": VIEW_VERSION,
        "name": name,
        "title": run_title(run),
        "description": run.scenario.description,
        "loss_name": loss_name(run.scenario),
        "finished": manifest.complete,
        "notes": run_notes(run, manifest),
        "settings": list(_settings(run, manifest).items()),
        "loads": loads,
    }


def _verdict(validation: Validation) -> str:
    extra = validation.worst_extra_power_with_slack
    low = validation.lowest_budget_db
    high = validation.highest_budget_db
    cost = f"needs up to {extra:.1%} more power" if math.isfinite(extra) else "lacks a design for some budgets"
    return (
        f"{validation.search_designs:,} of {validation.grid_designs:,} designs found "
        f"{validation.front_share_found:.0%} of the grid's front. "
        f"From {low:.2f} to {high:.2f} dB, with {LOSS_SLACK_DB:g} dB of slack, the search {cost}."
    ) + f" It is {COARSE_GRID}." * validation.coarse_grid


def _settings(run: Run, manifest: Manifest) -> dict[str, str]:
    settings = flat_settings(run.scenario.model_dump(exclude={"description"})) | {"receiver": run.receiver}
    if run.scenario.target_rate is not None:
        del settings["target_ber"]
    if not run.trials and manifest.command != "study":
        del settings["sampler"], settings["trials"]
    settings |= {f"knob {name}": domain for name, domain in manifest.receiver.knobs.items()}
    # What a name stands for can differ while the name does not.
    if manifest.receiver.own:
        settings["digest of the receiver's modules"] = manifest.receiver.modules_digest
        settings["digest of the receiver's power"] = manifest.receiver.power_digest or None
    elif run.scenario.receiver != run.receiver:
        settings["receiver's file"] = run.scenario.receiver
    if manifest.environment:
        settings["environment"] = "{name}, digest {digest}".format(**manifest.inputs["environment"])
    if "channel_file" in manifest.inputs:
        settings["digest of the channel file"] = manifest.inputs["channel_file"]["sha256"][:16]
    return {name: setting_text(value) for name, value in settings.items() if value is not None}
