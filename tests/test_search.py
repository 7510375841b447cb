import math

import numpy as np
import optuna
import pytest
from hypothesis import given
from hypothesis import strategies as st
from optuna.trial import TrialState

from dse import Result, load_scenario, pareto_front
from dse.receivers.design import design_axes, design_space
from dse.receivers.power import PowerCalculator
from dse.search.optuna_search import Search
from dse.search.pareto import cheapest_within, hypervolume
from dse.search.problem import Problem
from dse.search.validation import validate

INF = math.inf


def row(power, loss, design=(1, 1, 1)):
    return Result(16, *design, power, 0, 0, loss, loss, 0.01, 0.1, 0, 1, "ok")


points = st.lists(
    st.tuples(st.sampled_from([1, 10, 100, 1000, INF]), st.sampled_from([-1, 0, 1, 2, 3, INF])), max_size=12
)


@given(points)
def test_front_and_hypervolume_against_brute_force(pairs):
    finite = {pair for pair in pairs if INF not in pair}
    expected = {a for a in finite if not any(b != a and b[0] <= a[0] and b[1] <= a[1] for b in finite)}
    rows = [row(*pair) for pair in pairs]
    assert [(r.power_w, r.loss_db) for r in pareto_front(rows)] == sorted(expected)
    cells = sum(
        any(p <= 10**decade and loss <= level for p, loss in finite) for decade in range(3) for level in range(-1, 3)
    )
    assert hypervolume(rows, 1000, 3) == pytest.approx(cells)
    best = cheapest_within(rows, 1)
    assert (best and best.power_w) == min((p for p, loss in finite if loss <= 1), default=None)


def test_a_search_that_fell_short_says_so():
    grid = [row(8, 0.04, (3, 1, 1)), row(4, 0.5, (2, 1, 1)), row(4.04, 0.51, (2, 2, 1)), row(2, 2.0)]
    assert not validate(grid, grid).fell_short
    near = validate([grid[0], grid[2], grid[3]], grid)
    assert (near.fell_short, near.worst_extra_power, near.front_share_found) == (False, 1, pytest.approx(2 / 3))
    assert validate(grid[:2], grid).fell_short
    assert validate(grid[1:], grid).worst_extra_power == INF


def test_the_mean_extra_power_weighs_each_budget_by_its_width():
    grid = [row(8, 0.04, (3, 1, 1)), row(4, 0.5, (2, 1, 1)), row(4.04, 0.51, (2, 2, 1)), row(2, 2.0)]
    assert validate(grid, grid).mean_extra_power == 0
    # Twice the power from 0.5 to 0.51 dB, and 1% more from there to 2 dB.
    assert validate([grid[0], grid[2], grid[3]], grid).mean_extra_power == pytest.approx((0.01 + 0.01 * 1.49) / 2.95)
    # It meets no budget below 0.5 dB, and needs twice the power from 2 to 3 dB.
    assert validate([grid[1]], grid).mean_extra_power == pytest.approx(1 / 2.5)
    assert validate([*grid, row(1, 2.5, (1.5, 1, 1))], grid, coarse=True).mean_extra_power == pytest.approx(
        -0.25 / 2.95
    )
    assert validate([row(1, INF)], grid).mean_extra_power == INF


class World:
    """Losses with a known form, and an estimate of them that is off."""

    def __init__(self, **settings):
        self.scenario = load_scenario("nlos_qpsk", users=16, **settings)
        self.storage, self.asked, random = optuna.storages.InMemoryStorage(), [], np.random.default_rng(0)
        power_of = PowerCalculator(self.scenario.power)
        self.rows = {}
        for design in design_space(self.scenario):
            loss = 1.15 * self.estimate([design])[0] + random.normal(0, 0.008)
            self.rows[design] = row(power_of(design, 16).total_w, loss if loss < 4 else INF, design)

    def estimate(self, designs):
        return [7 * 3.2**-q + 9 * 3.6**-k + 11 * math.log10(256 / antennas) for q, k, antennas in designs]

    def search(self, trials, fail_after=INF):
        def evaluate(designs):
            self.asked += designs
            if len(self.asked) > fail_after:
                raise KeyboardInterrupt
            return [self.rows[design] for design in designs]

        space = design_axes(self.scenario), lambda: list(self.rows), lambda design: self.rows[design].power_w
        problem = Problem(self.scenario.replace(trials=trials), 16, *space, evaluate, self.estimate, "analytic")
        return Search(problem, self.storage, "study").run()

    @property
    def study(self):
        return optuna.load_study(study_name="study", storage=self.storage)


def test_the_guided_search_needs_a_tenth_of_the_grid():
    guided, random = World(), World(sampler="random")
    assert not validate(guided.search(120), list(guided.rows.values())).fell_short
    assert validate(random.search(120), list(random.rows.values())).fell_short
    assert len(guided.asked) == len(set(guided.asked)) == 120


@pytest.mark.parametrize("sampler", ["guided", "tpe", "nsga2", "random", "gp"])
def test_an_interrupted_search_goes_on_as_an_unbroken_one(sampler):
    trials, world = 12 if sampler == "gp" else 35, World(sampler=sampler)
    with pytest.raises(KeyboardInterrupt):
        world.search(trials, fail_after=10)
    assert world.study.get_trials(states=(TrialState.RUNNING,))
    world.study.ask()  # killed before it had parameters
    rows = world.search(trials)
    assert rows == World(sampler=sampler).search(trials)
    assert len({r.design for r in rows}) == trials
    assert not world.study.get_trials(states=(TrialState.RUNNING,))
    assert all(trial.values[1] < 4 for trial in world.study.best_trials)


def test_more_trials_extend_the_guided_search():
    world = World()
    world.search(13)
    assert world.search(27) == World().search(27)


@pytest.mark.parametrize("sampler", ["guided", "tpe", "nsga2"])
def test_a_search_ends_when_the_space_does(sampler):
    world = World(sampler=sampler, space={"q": [2, 3, 8], "k": [4], "antennas": "240..256:4"})
    assert {r.design for r in world.search(100)} == world.rows.keys()
