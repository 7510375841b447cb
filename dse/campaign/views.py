"""A run as titles, summaries and the interactive view show it."""

import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from dse.campaign.manifest import Manifest
from dse.campaign.runs import Run, not_in_grid
from dse.receivers.results import Result
from dse.report.captions import assumptions_line, setup_phrases, title_line
from dse.report.events import overview_folder
from dse.report.verdict import verdict_sentences
from dse.report.view import HEADER, VIEW_VERSION, View
from dse.report.view.designs import designs_part
from dse.report.view.pulse import read_pulse
from dse.report.wording import listed, loss_name
from dse.scenario.assumptions import assumptions
from dse.scenario.channel_use import ignored_settings
from dse.scenario.nested import flat_settings
from dse.scenario.ranges import setting_text
from dse.search.pareto import at_load
from dse.search.validation import Validation, mean_extra_power

_SOURCES = ("grid", "search", "off_grid")
_LETTERS_IN_A_LINE = 100


def run_phrases(run: Run, *, own_receiver: bool = False) -> list[str]:
    return setup_phrases(run.scenario, run.receiver, run.environment, own_receiver=own_receiver)


def run_title(run: Run, *, own_receiver: bool = False) -> str:
    return title_line(run_phrases(run, own_receiver=own_receiver))


def run_assumptions(*runs: Run) -> str:
    """Return the line on what the runs' numbers take for granted."""
    clause_lists = []
    for run in runs:
        rows = run.grid or run.trials
        parts = rows[0].power_parts_w if rows else {}
        clause_lists.append(assumptions(run.scenario, has_environment=bool(run.environment), own_power=parts))
    return assumptions_line(*clause_lists)


def run_notes(run: Run, manifest: Manifest) -> list[str]:
    notes = []
    if run.missing_loads:
        notes.append(f"The run is not finished: it lacks U = {listed(run.missing_loads)}.")
    elif not manifest.complete:
        notes.append("The run is not finished, so its results may still change.")
    if manifest.left_out_loads:
        loads = listed(manifest.left_out_loads)
        notes.append(f"U = {loads} is left out: even the ideal receiver misses the target there.")
    if manifest.command == "tune":
        notes.append("It has only the designs that `dse tune` checked, not a whole front.")
    return notes


def search_summary(run: Run) -> str:
    """Return a few lines on how the search did against the grid, for a run that has both."""
    validations = _telling_validations(run)
    sentences = verdict_sentences(list(validations.values())) if validations else []
    if any(validation.fell_short for validation in validations.values()):
        sentences.append("The cheapest designs still hold. For the front there, use grid.csv or raise --trials.")
    if untested := [validation.users for validation in run.validation if validation.users not in validations]:
        sentences.append(f"The search is not validated at U = {listed(untested)}, where the grid meets no loss budget.")
    return "\n".join(textwrap.fill(sentence, _LETTERS_IN_A_LINE) for sentence in sentences)


def _telling_validations(run: Run) -> dict[int, Validation]:
    """Return them by load, each with its mean. Left out are grids that meet no budget, where any search passes."""
    telling = {}
    for validation in run.validation:
        users = validation.users
        grid = at_load(run.grid, users)
        if not any(row.loss_db <= validation.highest_budget_db for row in grid):
            continue
        telling[users] = validation
        if validation.mean_extra_power is None:
            telling[users] = replace(validation, mean_extra_power=mean_extra_power(at_load(run.trials, users), grid))
    return telling


def run_view(run: Run, manifest: Manifest, name: str) -> View:
    sets = design_sets(run.grid, run.trials)
    view = {part: designs_part(rows, run.scenario) for part, rows in sets.items()}
    view[HEADER] = header_part(run, manifest, name, sets)
    view[HEADER]["pulse"] = read_pulse(overview_folder(run.path))
    return view


def design_sets(grid: Sequence[Result], trials: Sequence[Result]) -> dict[str, list[Result]]:
    """Return the rows by the names of the view's parts. The trials that a grid lacks count beside it, as in `pick`."""
    loads_with_grid = {row.users for row in grid}
    off_grid = [row for row in not_in_grid(trials, grid) if row.users in loads_with_grid]
    sets: dict[str, list[Result]] = {}
    for source, rows in zip(_SOURCES, (grid, trials, off_grid), strict=True):
        for row in rows:
            sets.setdefault(part_name(row.users, source), []).append(row)
    return sets


def part_name(users: int, source: str) -> str:
    return f"U{users}/{source}"


def header_part(
    run: Run, manifest: Manifest, name: str, sets: Mapping[str, Sequence[Result]], searching: int | None = None
) -> dict[str, Any]:
    """Return what the view says of the whole run. `searching` is the load whose trials in `sets` are newer."""
    validations = _telling_validations(run)
    loads = []
    for users in run.scenario.users:
        is_searching = users == searching
        parts = {source: part_name(users, source) for source in _SOURCES if part_name(users, source) in sets}
        validation = None if is_searching else validations.get(users)
        load = {
            "users": users,
            **parts,
            "provisional": is_searching and "grid" not in parts,
            "verdict": " ".join(verdict_sentences([validation])) if validation else "",
            "fell_short": validation.fell_short if validation else False,
        }
        loads.append(load)
    return {
        "version": VIEW_VERSION,
        "name": name,
        "title": run_title(run, own_receiver=manifest.receiver.own),
        "description": run.scenario.description,
        "assumptions": run_assumptions(run),
        "loss_name": loss_name(run.scenario),
        "finished": manifest.complete,
        "notes": run_notes(run, manifest),
        "settings": list(_settings(run, manifest).items()),
        "loads": loads,
    }


def _settings(run: Run, manifest: Manifest) -> dict[str, str]:
    """Return the settings that acted on the run as text, by their dotted names."""
    settings = flat_settings(run.scenario.model_dump(exclude={"description"}))
    settings["receiver"] = run.receiver
    for name in ignored_settings(run.scenario):
        settings.pop(f"channel.{name}", None)
    if run.scenario.target_rate is not None:
        del settings["target_ber"]
    if not run.trials and manifest.command != "study":
        del settings["sampler"]
        del settings["trials"]
    for name, domain in manifest.receiver.knobs.items():
        settings[f"knob {name}"] = domain
    settings |= _contents(run, manifest)
    return {name: setting_text(value) for name, value in settings.items() if value is not None}


def _contents(run: Run, manifest: Manifest) -> dict[str, str]:
    """Return what the run's names stand for, which can differ between runs while the names do not."""
    contents = {}
    if manifest.receiver.own:
        contents["digest of the receiver's modules"] = manifest.receiver.modules_digest
        if manifest.receiver.power_digest:
            contents["digest of the receiver's power"] = manifest.receiver.power_digest
    elif run.scenario.receiver != run.receiver:
        contents["receiver's file"] = run.scenario.receiver
    if manifest.environment:
        environment = manifest.inputs["environment"]
        contents["environment"] = f"{environment['name']}, digest {environment['digest']}"
    if "channel_file" in manifest.inputs:
        contents["digest of the channel file"] = manifest.inputs["channel_file"]["sha256"][:16]
    return contents
