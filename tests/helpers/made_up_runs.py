"""Runs with made-up losses, which take no simulation."""

import math
from dataclasses import replace

from dse import Result, Run, load_scenario
from dse.campaign.manifest import Manifest, ReceiverRecord
from dse.campaign.outputs import Outputs
from dse.campaign.runs import write_tables
from dse.receivers.design import design_space
from dse.receivers.power import PowerCalculator, with_power
from dse.receivers.results import bit_rate_bps
from dse.search.pareto import at_load
from dse.search.validation import validate

SMALL = {"antennas": 32, "users": [4, 16], "space": {"q": "2..5", "k": "2..4", "antennas": "30..32"}}


def made_up_run(path, *, shift_db=0.0, knobs=None, own_w=None, receiver="paper", base="nlos_qpsk", **settings):
    """Return a study and its manifest. Only the manifest is written."""
    scenario, knobs, own_w = load_scenario(base, **SMALL | settings), knobs or {}, own_w or {}
    power_of, metric = PowerCalculator(scenario.power), "rate" if scenario.target_rate else "ber"

    def row(design, users):
        q, k, antennas = design
        loss = (5 / 4 ** (q - 1) + 3 / 4 ** (k - 1)) * (1 + users / 32) + 10 * math.log10(scenario.antennas / antennas)
        loss += shift_db + sum(0.07 * knobs[name].index(value) for name, value in design.knobs.items())
        result = Result(users, *design, 0, 0, 0, 5 + loss, loss, 0.03, 0.1, 5.0, 1000, "ok", metric, design.knobs)
        result = replace(result, bit_rate_bps=bit_rate_bps(scenario, users))
        return with_power(result, power_of(design, users, own_w))

    grid = [row(design, users) for users in scenario.users for design in design_space(scenario, knobs)]
    trials = [row for users in scenario.users for own in [at_load(grid, users)] for row in own[:: 3 + len(own) // 120]]
    validation = [validate(at_load(trials, users), at_load(grid, users)) for users in scenario.users]
    manifest = Manifest(
        command="study",
        settings=scenario.model_dump(exclude={"target_ber" if scenario.target_rate else "target_rate"}),
        seed=0,
        receiver=ReceiverRecord(
            name=receiver, own=receiver != "paper", knobs=knobs, power={name: [] for name in own_w}
        ),
        inputs={},
        versions={},
        device="cpu",
        complete=True,
    )
    path.mkdir(parents=True, exist_ok=True)
    manifest.write(path)
    return Run(path, scenario, trials, grid, validation, receiver=receiver), manifest


def only(run, *loads):
    kept = {
        name: [row for row in getattr(run, name) if row.users in loads] for name in ("trials", "grid", "validation")
    }
    return replace(run, **kept)


def outputs_of(run, manifest):
    return Outputs(run, manifest, lambda users: 1000.0)


def stored(path, edit=lambda run: run, **settings):
    """Write a run's tables, events and page. `edit` may change the run first."""
    run, manifest = made_up_run(path, **settings)
    run = edit(run)
    write_tables(run)
    outputs_of(run, manifest)
    return run
