"""Stepped, continuous and vector knobs, from their domains to a run's files."""

import csv
import json
import math
from types import SimpleNamespace

import optuna
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from optuna.distributions import distribution_to_json, json_to_distribution

from dse import (
    Controller,
    Design,
    InputError,
    Range,
    Receiver,
    Result,
    Scenario,
    evaluate_designs,
    load_run,
    run_grid,
    run_study,
    tune_design,
)
from dse.nn import ADC, FLMMSE, PooledEqualizer, PowerModel
from dse.receivers.design import as_design, design_axes, design_space
from dse.search.optuna_search import Search
from dse.search.parameters import Parameters
from dse.search.problem import Problem, between_whole_bits
from dse.search.storage import open_journal
from dse.statistics.experiment import Experiment

BACK_OFF = Receiver(
    "back-off", knobs={"loading": Range(0.5, 2, log=True)}, adc=lambda q, loading: ADC(q, loading=loading)
)
BY_USER = Receiver("by user", knobs={"k": Range(1, 6, step=1, size="users")})
BY_ANTENNA = Receiver("by antenna", knobs={"q": Range(1, 6, step=1, size="antennas")})
SPACE = {"q": [4], "k": "2..4", "antennas": [30, 32]}


@pytest.mark.parametrize(
    ("arguments", "named", "cause"),
    [
        ((2, 1), {}, "below its high"),
        ((0, math.inf), {}, "finite number"),
        (("0", 1), {}, "finite number"),
        ((0, 1), {"step": 0.3}, "0.3 does not"),
        ((0, 1), {"step": 0}, "0 does not"),
        ((0, 1), {"log": True}, "start above 0"),
        ((1, 9), {"log": True, "step": 2}, "all whole numbers"),
        ((0, 1), {"size": "beams"}, "'users', 'antennas'"),
        ((0, 1), {"size": 0}, "'users', 'antennas'"),
    ],
)
def test_a_wrong_range_is_refused(arguments, named, cause):
    with pytest.raises(InputError, match=cause):
        Range(*arguments, **named)


@pytest.mark.parametrize(
    "knobs", [{"k": Range(0, 4)}, {"q": Range(1, 4, size="users")}, {"antennas": Range(8, 16)}, {"k": ["few"]}]
)
def test_the_papers_knobs_keep_their_meaning(knobs):
    with pytest.raises(InputError, match="the knob"):
        Receiver("mine", knobs=knobs)


def test_steps_give_exact_values():
    assert Range(0, 0.5, step=0.1).values == (0, 0.1, 0.2, 0.3, 0.4, 0.5)
    assert [type(value) for value in Range(2, 6, step=2).values] == [int] * 3


NO_DECIMALS = [Range(1 / 3, 1, step=1 / 3), Range(0.1 * 3, 0.9, step=0.3), Range(1, 1 + 2 * 0.1**0.5, step=0.1**0.5)]


@given(st.floats(-1e3, 1e3), st.floats(1e-2, 1e2), st.integers(1, 40))
def test_optuna_holds_every_step_also_when_it_has_stored_them(low, step, steps):
    domain = Range(low, low + steps * step, step=step)
    parameters = Parameters({"q": [3], "k": [3], "antennas": [32], "mu": domain}, 2, 32)
    stored = json_to_distribution(distribution_to_json(parameters.distributions["mu"]))
    assert stored == parameters.distributions["mu"]
    assert len(domain.values) == steps + 1
    for value in domain.values:
        design = Design(3, 3, 32, mu=value)
        trial = optuna.create_trial(params={"mu": parameters.of(design)["mu"]}, distributions={"mu": stored}, value=0)
        assert parameters.design(parameters.of(design) | trial.params) == design
        assert as_design(str(design), 32, {"mu": domain}) == design


def test_a_typed_number_is_the_value_that_it_means():
    thirds, tenths, _ = NO_DECIMALS
    assert [tenths.read(text, None) for text in ("0.3", "0.30000000000000004", "0.9")] == [0.3, 0.3, 0.9]
    assert thirds.read(1 / 3, None) == thirds.read("0.3333333", None) == thirds.values[0]
    assert Range(0.1 * 3, 0.9).read("0.3", None) == 0.1 * 3


@pytest.mark.parametrize("sampler", ["guided", "tpe", "nsga2", "gp", "random"])
@pytest.mark.parametrize("domain", NO_DECIMALS)
def test_every_sampler_reaches_every_step_and_resumes(domain, sampler, small, tmp_path):
    scenario = small.replace(sampler=sampler, space={"q": [3], "k": [3], "antennas": [32]})
    axes, designs = design_axes(scenario, {"mu": domain}), design_space(scenario, {"mu": domain})

    def evaluate(some):
        return [Result(2, *design, 1, 0, 0, 0, 0, 0, 0, 0, 1, "ok", knobs=design.knobs) for design in some]

    def search(trials):
        space = axes, lambda: designs, lambda design: 1
        problem = Problem(scenario.replace(trials=trials), 2, *space, evaluate, lambda some: [0] * len(some), "similar")
        return [row.knobs["mu"] for row in Search(problem, open_journal(tmp_path / "journal"), "steps").run()]

    first, resumed = search(2), search(3)
    assert resumed[:2] == first
    assert sorted(resumed) == pytest.approx([domain.low, domain.low + domain.step, domain.high])


def test_a_grid_of_thirds_is_read_back(small, tmp_path):
    receiver = Receiver("thirds", knobs={"loading": NO_DECIMALS[0]}, adc=BACK_OFF.adc)
    scenario = small.replace(users=2, evaluator="analytic", space={"q": [3], "k": [3], "antennas": [32]})
    run = run_grid(scenario, receiver=receiver, out=tmp_path / "run", progress=False)
    assert [row.knobs["loading"] for row in run.grid] == pytest.approx([1 / 3, 2 / 3, 1])
    assert load_run(run.path).grid == run.grid


@given(st.floats(1e-3, 1e3), st.lists(st.integers(1, 6), min_size=3, max_size=3), st.integers(4, 24))
def test_a_design_reads_back_as_it_prints(gain, widths, quarters):
    knobs = {"k": Range(1, 6, step=0.25), "gain": Range(1e-3, 1e3), "widths": Range(1, 6, step=1, size="users")}
    design = Design(3, quarters / 4, 30, gain=gain, widths=widths)
    assert as_design(str(design), 32, knobs, 3) == design
    assert as_design(f"3,{quarters / 4},30,widths={widths},gain={gain}", 32, knobs, 3) == design


@pytest.mark.parametrize("text", ["3,2.1,32,w=1", "3,7,32,w=1", "3,2,32,w=[1 2]", "3,2,32,w=9", "3,2,32,w=nan"])
def test_a_value_outside_its_range_is_refused(text):
    with pytest.raises(InputError, match="Its values are"):
        as_design(text, 32, {"k": Range(1, 6, step=0.25), "w": Range(0, 5, size=3)})


def test_the_scenarios_space_narrows_a_receivers_k(small):
    quarters = {"k": Range(1, 8, step=0.25)}
    assert design_axes(small.replace(space={"k": [2, 3, 5]}), quarters)["k"] == (2, 2.25, 2.5, 2.75, 3, 5)
    assert design_axes(Scenario(), quarters)["k"] == quarters["k"]
    assert design_axes(small, BY_USER.knobs)["k"] == Range(2, 4, step=1, size="users")
    with pytest.raises(InputError, match="neighbouring"):
        design_axes(small.replace(space={"k": [2, 4]}), BY_USER.knobs)


def test_a_search_expects_a_fraction_of_a_bit_between_its_neighbours():
    designs, by_bits = [Design(3, k, 32) for k in (2, 2.25, 2.75, 3, 3.25)], {2: 1.0, 3: 0.2}
    estimates = between_whole_bits(lambda some: [by_bits[round(design.k)] for design in some], designs)
    assert estimates == pytest.approx([1, 0.8, 0.4, 0.2, 0.2])


def test_a_small_vector_has_a_whole_grid(small):
    designs = design_space(small.replace(space=SPACE), BY_USER.knobs, 2)
    assert len(set(designs)) == 2 * 3**2
    assert Design(4, [2, 4], 30) in designs


def test_a_design_keeps_the_parameters_of_its_own_antennas(small):
    parameters = Parameters(design_axes(small, BY_ANTENNA.knobs), 2, 32)
    design = parameters.design({f"q[{i}]": 2 + i % 4 for i in range(32)} | {"k": 3, "antennas": 30})
    assert design.q == tuple(2 + i % 4 for i in range(1, 31))
    assert parameters.design(parameters.of(design)) == design


def test_vectors_are_simulated_and_priced_element_by_element(small):
    scenario, model = small.replace(users=4), PowerModel()
    coarse, fine = evaluate_designs(scenario, [(4, 2, 32), (4, 5, 32)])
    equal, mixed = evaluate_designs(scenario, ["4,2,32", "4,[2,5,2,5],32"], receiver=BY_USER)
    assert equal.k == (2,) * 4
    assert equal.loss_db == pytest.approx(coarse.loss_db, abs=coarse.loss_ci_db)
    assert fine.loss_db + 0.2 < mixed.loss_db < coarse.loss_db - 0.2
    assert mixed.power_w == pytest.approx((coarse.power_w + fine.power_w) / 2)
    (row,) = evaluate_designs(scenario, [([2, 5] * 15, 5, 30)], receiver=BY_ANTENNA)
    assert row.power_w == pytest.approx(float(model(torch.tensor([2.0, 5.0] * 15), 5, 30, 4)))
    with pytest.raises(InputError, match="or 4 as in"):
        evaluate_designs(scenario, ["4,[2,5],32"], receiver=BY_USER)


@pytest.mark.parametrize("extra", [0, 1])
def test_a_pool_with_more_bits_than_it_pays_for_gets_a_warning(extra, small, caplog):
    knobs = {"k": Range(1, 5, step=0.25)}
    receiver = Receiver("mine", knobs=knobs, equalizer=lambda k, users: PooledEqualizer(k + extra, users, 4))
    with Experiment(small, receiver) as experiment:
        experiment.build([Design(3, 2.25, 32)])
    assert ("its power is that of k = 2.25" in caplog.text) == bool(extra)


def test_a_grid_refuses_a_continuum(small, tmp_path):
    with pytest.raises(InputError, match="'loading' is continuous"):
        run_grid(small, receiver=BACK_OFF, out=tmp_path / "run")
    assert not (tmp_path / "run").exists()


@pytest.fixture(scope="module")
def study(small, tmp_path_factory):
    receiver = Receiver(
        "both",
        knobs={"loading": Range(0.5, 2, log=True), "k": Range(2, 4, step=1, size="users")},
        adc=BACK_OFF.adc,
        equalizer=lambda k: FLMMSE(k),
    )
    scenario = small.replace(users=4, space=SPACE | {"antennas": [32]}, trials=15, precision_db=0.5)
    settings = {"receiver": receiver, "out": tmp_path_factory.mktemp("knobs") / "run", "progress": False}
    return SimpleNamespace(
        run=run_study(scenario, **settings), again=lambda: run_study(scenario, **settings), **settings
    )


def test_a_study_leaves_its_coarse_grid_and_says_so(study, caplog, forbid_simulation):
    run = study.run
    assert sorted({row.knobs["loading"] for row in run.grid}) == [0.5, 0.70711, 1, 1.4142, 2]
    assert len(run.rows) == len(run.grid) + 5 == 20
    assert json.loads((run.path / "validation.json").read_text())["loads"][0]["coarse_grid"]
    assert "coarse grid" in (run.path / "report.html").read_text(encoding="utf-8")
    journal = optuna.storages.JournalStorage(
        optuna.storages.journal.JournalFileBackend(str(run.path / "optuna.journal"))
    )
    trial = optuna.load_study(study_name=None, storage=journal).trials[-1]
    assert trial.distributions["loading"] == optuna.distributions.FloatDistribution(0.5, 2, log=True)
    assert [trial.params[f"k[{index}]"] for index in range(4)] == list(run.trials[-1].k)
    forbid_simulation()
    assert study.again().trials == run.trials
    assert "validated against a coarse grid" in caplog.text


def test_stored_rows_come_back_and_can_be_picked(study, dse):
    run = study.run
    assert load_run(run.path).trials == run.trials
    with (run.path / "trials.csv").open() as file:
        assert list(csv.DictReader(file))[-1]["k"] == f"[{' '.join(map(str, run.trials[-1].k))}]"
    best = min(run.rows, key=lambda row: (row.loss_db > 2, row.power_w, row.loss_db))
    assert Controller(run.path).pick(4, 2).design == best.design
    assert dse.json("pick", run.path, "--users", 4, "--max-loss", 2)["k"] == list(best.k)
    (row,) = evaluate_designs(run.scenario, [str(run.trials[-1].design)], receiver=study.receiver)
    assert row == run.trials[-1]


def test_equal_elements_stand_for_the_papers_design(small):
    scenario, paired = small.replace(users=2), {"receiver": BY_USER, "against_receiver": "paper"}
    (row,) = evaluate_designs(scenario, ["4,3,32"], **paired)
    assert row.loss_db == pytest.approx(0, abs=0.01)
    with pytest.raises(InputError, match=r"k must be one number\. Name one with --against"):
        evaluate_designs(scenario, ["4,[2,3],32"], **paired)


@pytest.fixture(scope="module")
def two_loads(small, tmp_path_factory):
    """Its own knob has the name of a column of `dse pick`."""
    knobs = {"k": Range(2, 3, step=1, size="users"), "margin_db": [-3.0]}
    receiver = Receiver("mine", knobs=knobs, adc=lambda q, margin_db: ADC(q, loading=10 ** (margin_db / 20)))
    scenario = small.replace(users=[2, 3], space=SPACE | {"antennas": [32]}, evaluator="analytic")
    return run_grid(scenario, receiver=receiver, out=tmp_path_factory.mktemp("knobs") / "run", progress=False)


def test_a_fixed_design_serves_loads_with_vectors_of_other_lengths(two_loads):
    controller, traffic = Controller(two_loads.path), {2: 1, 3: 1}
    finest = [row for row in two_loads.grid if set(row.k) == {3}]
    budget_db = max(row.loss_db for row in finest)
    saving = controller.mean_saving(traffic, budget_db)
    assert (saving.baseline, saving.note) == (Design(4, 3, 32, margin_db=-3.0), "")
    assert saving.baseline_power_w == pytest.approx(sum(row.power_w for row in finest) / 2)
    assert controller.mean_saving(traffic, budget_db, "4,3,32") == saving
    with pytest.raises(InputError, match="or 3 as in"):
        controller.mean_saving(traffic, budget_db, "4,[2,3],32")
    assert "elements of k are for that load's UEs" in controller.pick(1, budget_db).note


def test_the_margin_does_not_replace_a_knob_of_its_name(two_loads):
    records = Controller(two_loads.path, margin_db=0.1).table([-1, 5])
    assert [(record["margin_db"], record["loss_margin_db"]) for record in records] == [(None, 0.1), (-3, 0.1)] * 2


def test_the_modes_say_that_a_pools_k_is_a_mean(small, two_loads, tmp_path):
    scenario = small.replace(users=2, receiver="pooled", space={"q": [4], "antennas": [32], "k": [2, 3]})
    run = run_grid(scenario.replace(evaluator="analytic"), out=tmp_path / "run", progress=False)
    assert "k is a mean" in Controller(run.path).modes([5])[2]
    assert "k is a mean" not in Controller(two_loads.path).modes([5])[2]


def test_the_widths_are_for_the_served_ues_beside_an_interferer(small):
    scenario = small.replace(users=2, impairments={"interferers": 1})
    coarse, fine = evaluate_designs(scenario, [(5, 2, 32), (5, 4, 32)])
    equal, mixed = evaluate_designs(scenario, ["5,4,32", "5,[2,4],32"], receiver=BY_USER)
    assert equal.loss_db == pytest.approx(fine.loss_db, abs=0.02)
    assert fine.loss_db + 0.1 < mixed.loss_db < coarse.loss_db - 0.1


@pytest.mark.parametrize(("base", "receiver"), [("tuned", BY_USER), ("tuned", BY_ANTENNA), ("pooled", BY_USER)])
def test_a_built_in_part_with_one_width_refuses_a_vector(small, base, receiver):
    with pytest.raises(InputError, match=f"a vector, but the .* of '{base}' takes one"):
        evaluate_designs(small.replace(receiver=base), [(4, 3, 32)], receiver=receiver)


def test_a_descent_is_for_one_load(small, tmp_path):
    with pytest.raises(InputError, match="one load"):
        tune_design(small, [2, 4], 0.5, out=tmp_path / "run")
    assert not (tmp_path / "run").exists()
