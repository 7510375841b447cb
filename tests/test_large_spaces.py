"""A space that no grid can hold is searched, priced and validated without going through its designs."""

import math

import pytest

from dse import Controller, Design, InputError, Receiver, load_scenario, pareto_front, run_grid, run_study
from dse.receivers.assembly import Assembly
from dse.receivers.lattice import Lattice, large_space
from dse.report.verdict import verdict_sentences
from dse.search.sketch import Sketch

AXES = {"q": range(1, 9), "k": range(1, 9), "antennas": [8, 16], "kind": ["a", "b", "c"]}
WIDEBAND = load_scenario(
    "fr2_nlos",
    antennas=8,
    users=1,
    precision_db=0.5,
    trials=25,
    channel={"array_rows": 2},
    ofdm={"fft_size": 64, "subcarriers": 48},
    space={"q": "1..8", "k": "1..7", "antennas": [8], "fft_bits": "1..7", "group": [4], "fft_word": "3..10"},
)


def test_a_step_goes_to_the_next_number_or_to_any_other_word():
    lattice = Lattice(AXES)
    steps = {lattice.design(point) for point in lattice.steps(lattice.point(Design(1, 4, 16, kind="a")))}
    numbers = {Design(*values, kind="a") for values in [(2, 4, 16), (1, 3, 16), (1, 5, 16), (1, 4, 8)]}
    assert steps == numbers | {Design(1, 4, 16, kind="b"), Design(1, 4, 16, kind="c")}


def test_a_coarse_grid_thins_out_numbers_before_words():
    lattice = Lattice(AXES)
    designs = [lattice.design(point) for point in lattice.coarse(60)]
    assert 30 <= len(set(designs)) == len(designs) <= 60
    assert {design.knobs["kind"] for design in designs} == {"a", "b", "c"}


@pytest.mark.parametrize("overstated", [1, 1.25])  # which adds up to 0.8 dB at the limit, as few blocks did
def test_a_sketch_finds_the_front_of_additive_distortions_from_few_designs(overstated):
    lattice = Lattice(AXES | {"fft_bits": range(1, 9), "ports": range(2, 17)})
    measured = []

    def loss_db(design):
        widths = 2 * 4.0**-design.q + 4.0**-design.k + 3 * 4.0 ** -design.knobs["fft_bits"]
        share = design.antennas / 16 - 1 / design.knobs["ports"] ** 2 - 0.1 * (design.knobs["kind"] != "b") - widths
        return -10 * math.log10(share) if share > 0 else math.inf

    def watts(design):
        return design.antennas * 2**design.q / 10 + design.knobs["ports"] * design.k * design.knobs["fft_bits"]

    def rough_losses(designs):
        measured.extend(designs)
        return [overstated * loss_db(design) for design in designs]

    candidates = Sketch(lattice, rough_losses, watts, identity=lambda design: design, limit_db=2.5).candidates()
    everything = [lattice.design(point) for point in lattice.coarse(lattice.size)]
    assert len(measured) < len(everything) / 100
    for budget_db in (0.1, 0.3, 1.0, 2.0, 2.5):
        best = min((design for design in everything if loss_db(design) <= budget_db), key=watts)
        assert best in candidates


@pytest.mark.long
def test_a_study_of_millions_of_designs_is_checked_around_its_front(tmp_path, monkeypatch, forbid_simulation):
    priced = set()
    receiver = Receiver(
        "idle knobs",
        knobs={name: list(range(1, 9)) for name in "abcd"},
        power={"a": lambda a, b: 1e-3 * (a + 1.1 * b), "c": lambda c, d: 1e-3 * (1.2 * c + 1.3 * d)},
    )
    lattice = large_space(WIDEBAND, receiver.knobs | WIDEBAND.knobs)
    assert lattice.size > 10**7
    power = Assembly.power
    monkeypatch.setattr(Assembly, "power", lambda *given: priced.add(given[1]) or power(*given))
    run = run_study(WIDEBAND, receiver=receiver, out=tmp_path, progress=False)
    assert len(priced) < lattice.size / 100

    in_grid = {row.design for row in run.grid}
    assert len(run.front) >= 5
    for row in run.front:
        assert [row.knobs[name] for name in "abcd"] == [1, 1, 1, 1]
        assert {lattice.design(point) for point in lattice.steps(lattice.point(row.design))} <= in_grid
    assert run.validation[0].around_front
    assert "A better design may lie further off." in verdict_sentences(run.validation)[-1]

    forbid_simulation()
    assert run_study(WIDEBAND, receiver=receiver, out=tmp_path, progress=False).grid == run.grid
    best = pareto_front(run.rows)[-1]
    assert Controller(tmp_path).pick(1, best.loss_db).design == best.design
    with pytest.raises(InputError, match="no grid can hold every design"):
        run_grid(WIDEBAND, receiver=receiver, out=tmp_path / "grid")
