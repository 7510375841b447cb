"""`dse.Receiver`: what the user wrote is what is measured, priced and stored."""

import csv
import math
import pickle
import sys
from pathlib import Path

import pytest
import torch
from torch import nn

from dse import Controller, Design, InputError, Receiver, evaluate_designs, load_run, load_scenario, run_grid
from dse.nn import ADC, BEACHES, FLMMSE, AntennaSelection, PowerControl, Uplink
from dse.receivers.design import as_design
from dse.user_code.fingerprint import fingerprint

SCENARIO = load_scenario("nlos_qpsk", antennas=32, users=4, precision_db=0.3)
TINY = SCENARIO.replace(space={"q": [3, 4], "k": [4], "antennas": [32]})


class Scaled(nn.Module):
    """An ADC without `.bits`, whose step is scaled by a weight."""

    def __init__(self, q, factor=1.0):
        super().__init__()
        self.inner, self.factor = ADC(q), nn.Parameter(torch.tensor(float(factor)))

    def forward(self, samples, variance):
        return self.inner(samples, variance * self.factor**2)


class Returning(nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, values, *others, **named):
        return self.function(values, *others, **named)


class Flipped(Uplink):
    def forward(self, *arguments, **named):
        return -super().forward(*arguments, **named)


def hooked(module):
    module.register_forward_hook(lambda module, arguments, output: -output)
    return module


def with_selection(selection):
    uplink = Uplink(3, 3)
    uplink.selection = selection
    return uplink


class FirstAntennas(AntennaSelection):
    def window(self, total):
        return slice(0, self.active)


def loss(design, scenario=SCENARIO, **options):
    (row,) = evaluate_designs(scenario, [design], **options)
    return row


@pytest.mark.parametrize(
    ("design", "settings", "uplink", "true_db"),
    [
        ((2, 3, 32), {"pilots": "quantized"}, lambda d: Uplink(*d), 7.07),
        ((3, 3, 16), {}, lambda d: Uplink(d.q, d.k), 5.55),
        ((3, 3, 32), {}, lambda d: Uplink(k=d.k, adc=Scaled(d.q)), 0.83),
        ((3, 3, 32), {"power_control_ratio": 1}, lambda d: Uplink(*d), None),
    ],
)
def test_a_whole_chain_gets_the_scenarios_settings_that_it_left_open(design, settings, uplink, true_db):
    scenario = SCENARIO.replace(**settings)
    own, built_in = loss(design, scenario, uplink=uplink), loss(design, scenario)
    assert abs(own.loss_db - built_in.loss_db) < 0.2 * built_in.loss_ci_db
    assert own.loss_db == pytest.approx(true_db or own.loss_db, abs=1.5 * own.loss_ci_db)
    assert own.power_w == built_in.power_w


@pytest.mark.parametrize(
    "options",
    [
        {"uplink": lambda d: Flipped(*d)},
        {"uplink": lambda d: hooked(Uplink(*d))},
        {"receiver": Receiver("hook", adc=lambda q: hooked(ADC(q)))},
        {"receiver": Receiver("hook", equalizer=lambda k: hooked(FLMMSE(k)))},
        {"receiver": Receiver("hook", estimator=lambda: hooked(BEACHES()))},
    ],
)
def test_subclasses_and_hooks_are_run(options):
    assert loss((3, 3, 32), **options).status == "unreachable"


@pytest.mark.parametrize(
    ("settings", "uplink", "message"),
    [
        ({}, lambda d: Uplink(*d, pilots="quantized"), "has quantized pilots, but the scenario's are ideal"),
        ({"pilots": "quantized"}, lambda d: Uplink(*d, pilots="ideal"), "has ideal pilots"),
        ({"pilots": "quantized"}, lambda d: Returning(lambda h, s, *_, **__: s), "cannot know that the pilots"),
        ({}, lambda d: Uplink(*d, power_control=PowerControl(1)), "ratio 1, but the scenario's .* is 4"),
        ({}, lambda d: Uplink(*d, power_control=hooked(PowerControl())), "user-defined power control"),
        ({}, lambda d: Uplink(3, 3, 32), "selects 32 antennas, but the design has 16"),
        ({}, lambda d: with_selection(FirstAntennas(16)), "does not keep to the 16 antennas in the middle"),
        ({}, lambda d: Returning(Uplink(3, 3)), "does not keep to the 16 antennas"),
        ({"evaluator": "analytic"}, lambda d: Flipped(*d), "no analytic estimate"),
    ],
)
def test_a_whole_chain_that_contradicts_its_scenario_is_refused(settings, uplink, message):
    with pytest.raises(InputError, match=message):
        loss((3, 3, 16), SCENARIO.replace(**settings), uplink=uplink)


@pytest.mark.parametrize("pilots", ["ideal", "quantized"])
def test_the_papers_parts_spelled_out_give_the_built_in_rows(pilots):
    spelled = Receiver("mine", estimator=BEACHES, equalizer=lambda k: FLMMSE(k), adc=lambda q: ADC(q))
    scenario, designs = SCENARIO.replace(pilots=pilots), [(3, 3, 30), (math.inf, 2, 32)]
    assert evaluate_designs(scenario, designs, receiver=spelled) == evaluate_designs(scenario, designs)


def test_parts_that_are_not_given_are_the_scenarios():
    tuned, own = SCENARIO.replace(receiver="tuned"), Receiver("mine", estimator=lambda: "beaches")
    assert loss((3, 2, 32), tuned, receiver=own) == loss((3, 2, 32), tuned) != loss((3, 2, 32))


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ({"estimator": lambda: Returning(lambda h, e: h[..., :1])}, r"estimator .* \(3, 3, 32\).*shape \[3, 32, 4\]"),
        ({"equalizer": lambda k: Returning(lambda h, n: h)}, r"equalizer .*shape \[3, 4, 32\]"),
        ({"adc": lambda q: Returning(lambda y, v: y.real)}, "adc .* returns torch.float32"),
        ({"adc": lambda q: Returning(lambda y, v: y * (math.nan if q == 4 else 1))}, r"adc .* \(4, 3, 32\).* NaN"),
        ({"adc": lambda q: Returning(lambda y, v: 1 / 0)}, r"ZeroDivisionError: .* \(test_receivers.py, line \d+\)"),
        ({"adc": lambda q: {3: ADC(3)}[q]}, r"adc function .* \(4, 3, 32\) raised KeyError"),
        ({"adc": lambda q: None}, "is None, where a torch.nn.Module is needed"),
        ({"power": {"fan": lambda q: -1.0}}, r"power\['fan'\] .* is -1.0"),
        ({"power": {"fan": lambda q: None}}, "is None, where a finite number"),
    ],
)
def test_a_broken_part_is_named_with_its_design_before_a_folder_is_made(parts, message, tmp_path):
    with pytest.raises(InputError, match=message):
        run_grid(TINY.replace(space={"k": [3]}), receiver=Receiver("broken", **parts), out=tmp_path / "run")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"knobs": {"mu": [1]}, "adc": lambda q, nu: None}, "asks for 'nu', which is none of"),
        ({"knobs": {"mu": [1]}}, "no function has the knob 'mu'"),
        ({"knobs": {"q": [0]}}, "takes numbers from 1 to 16"),
        ({"knobs": {"status": [1]}, "adc": lambda status: None}, "cannot name a knob"),
        ({"knobs": {"mu": [1, 1.0]}, "adc": lambda mu: None}, "none twice"),
        ({"knobs": {"mu": "abc"}, "adc": lambda mu: None}, "must be a list"),
        ({"knobs": {"mu": [math.nan]}, "adc": lambda mu: None}, "no finite number"),
        ({"adc": lambda **all: None}, "must name each thing"),
        ({"estimator": BEACHES()}, "estimator=lambda: module"),
        ({"adc": lambda q: None, "uplink": lambda q: None}, "cannot be combined with adc"),
        ({"power": {"fan": 2.0}}, "must be a function"),
    ],
)
def test_mistakes_are_refused_at_construction(arguments, message):
    with pytest.raises(InputError, match=message):
        Receiver("mine", **arguments)


def test_a_design_with_the_power_of_other_bits_gets_a_warning(caplog):
    loss((2, 3, 32), receiver=Receiver("fixed", adc=lambda: ADC(6)))
    assert "has q = 6, but its power is that of q = 2" in caplog.text


def test_a_module_may_overwrite_its_input_and_be_in_double_precision():
    def overwriting(estimate, variance):
        matrix = FLMMSE(3)(estimate, variance)
        estimate.zero_()
        return matrix

    class InDouble(Scaled):
        def forward(self, samples, variance):
            assert samples.dtype == torch.complex128
            return super().forward(samples, variance)

    own = Receiver("mine", equalizer=lambda k: Returning(overwriting), adc=lambda q: InDouble(q).double())
    assert loss((3, 3, 32), receiver=own).loss_db == pytest.approx(loss((3, 3, 32)).loss_db, abs=0.005)


def test_each_module_is_built_once_for_what_it_names():
    built = []
    own = Receiver("mine", knobs={"mu": [1, 2]}, adc=lambda q, mu: built.append((q, mu)) or Scaled(q, mu))
    designs = [Design(q, k, antennas, mu=mu) for q in (3, 4) for k in (3, 4) for antennas in (30, 32) for mu in (1, 2)]
    rows = evaluate_designs(SCENARIO, designs, receiver=own)
    assert sorted(built) == [(3, 1), (3, 2), (4, 1), (4, 2)]
    assert [row.design for row in rows] == designs
    assert rows[1].loss_db > rows[0].loss_db + 0.3


def test_a_design_with_knobs():
    knobs = {"mu": (1.0, 3.0), "law": ("a,b", "=mu"), "stages": (2,)}
    design = as_design("3,3,32, mu=3,law=a,b", 32, knobs)
    assert (design.knobs, tuple(design)) == ({"mu": 3.0, "law": "a,b", "stages": 2}, (3, 3, 32))
    assert design != (3, 3, 32) != design != design._replace(mu=1.0) != Design(3, 3, 32) != design
    assert len({design, pickle.loads(pickle.dumps(design)), as_design(str(design), 32, knobs), (3, 3, 32)}) == 2
    for text, message in [
        ("3,3,32,law=a,b", "needs a value for the knob 'mu'"),
        ("3,3,32,mu=1,law=c", "cannot be c"),
        ("3,3,32,muu=1", "Did you mean 'mu'"),
        ("3,3,32,mu=1,mu=3", "twice"),
    ]:
        with pytest.raises(InputError, match=message):
            as_design(text, 32, knobs)


FILE = """
import dse
from dse.nn import ADC
import helping

mine = dse.Receiver(
    "=mine/..",
    knobs={"law": ["=wide", "narrow"]},
    adc=lambda q, law: helping.Loaded(q, {"=wide": 3.0, "narrow": 1.0}[law]),
    power={"expander": lambda antennas, law: 1e-3 * antennas * (law == "narrow"), "adc": lambda q: q / 100},
)
"""
HELPING = """
from torch import nn
from dse.nn import ADC

def through(adc, samples, variance):
    return adc(samples, variance)

class Loaded(nn.Module):
    def __init__(self, q, loading):
        super().__init__()
        self.adc = ADC(q, loading=loading)

    def forward(self, samples, variance):
        return through(self.adc, samples, variance)
"""


@pytest.fixture
def grid(dse, monkeypatch):
    """Runs the grid of the receiver in mine.py, as a new process would."""
    Path("mine.py").write_text(FILE)
    Path("helping.py").write_text(HELPING)
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def run(*words):
        sys.modules.pop("helping", None)
        space = ("--antennas", 32, "--users", 4, "--q", "3,4", "--k", 4, "--active-antennas", 32, "--precision-db", 0.3)
        return dse("grid", *space, "--receiver", "mine.py:mine", *words)

    yield run
    sys.modules.pop("helping", None)


def test_a_receiver_from_a_file_is_stored_and_served_without_its_code(dse, grid):
    grid()
    (folder,) = Path("runs").iterdir()
    for name in ("mine.py", "helping.py"):
        Path(name).unlink()
    with (folder / "grid.csv").open() as file:
        table = list(csv.DictReader(file))
    assert list(table[0])[-5:] == ["status", "metric", "law", "expander_power_w", "energy_pj_per_bit"]
    assert [row["law"] for row in table] == ["'=wide", "narrow"] * 2
    wide, narrow, *_ = load_run(folder).grid
    assert (wide.knobs, narrow.power_parts_w, narrow.adc_power_w) == ({"law": "=wide"}, {"expander": 0.032}, 0.03)
    assert narrow.power_w == pytest.approx(0.03 + 0.032 + narrow.eq_power_w)
    answer = dse.json("pick", folder, "--users", 4, "--max-loss", narrow.loss_db, "--overhead-w", 1)
    assert (answer["q"], answer["law"], answer["power_w"]) == (3, "narrow", pytest.approx(narrow.power_w + 1))
    assert Controller(folder).mean_saving({4: 1}, narrow.loss_db, "4,4,32,law=narrow").factor > 1
    with pytest.raises(InputError, match="only the code of receiver"):
        Controller(folder).mean_saving({4: 1}, narrow.loss_db, "7,6,32,law=narrow")


@pytest.mark.long
def test_a_run_never_reuses_what_a_change_of_code_has_outdated(grid):
    grid("--out", "run")
    first = load_run("run").grid
    assert "afresh" not in grid("--out", "run").err
    Path("mine.py").write_text(FILE.replace("1e-3", "2e-3"))
    assert "re-priced in place" in grid("--out", "run").err
    assert [(row.loss_db, row.power_parts_w["expander"]) for row in load_run("run").grid] == [
        (row.loss_db, 2 * row.power_parts_w["expander"]) for row in first
    ]
    Path("helping.py").write_text(HELPING.replace("return adc(samples", "return -adc(samples"))
    assert "have changed" in grid("--out", "run").err
    assert {row.status for row in load_run("run").grid} == {"unreachable"}
    assert [row.loss_db for row in load_run("run/earlier-1").grid] == [row.loss_db for row in first]


@pytest.mark.long
def test_other_weights_get_another_default_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    module, scenario = Scaled(3), TINY.replace(space={"q": [3]})
    own = Receiver("trained", adc=lambda q: module)
    before = run_grid(scenario, receiver=own, progress=False)
    assert run_grid(scenario, receiver=own, progress=False).path == before.path
    module.factor.data *= 3
    after = run_grid(scenario, receiver=own, progress=False)
    assert after.grid[0].loss_db > load_run(before.path).grid[0].loss_db + 1


SETTINGS = {"gain": 1.0}


def test_the_fingerprint_follows_all_that_a_module_reads(monkeypatch):
    def made(offset=0.0):
        return Returning(lambda values, variance: SETTINGS["gain"] * values + offset)

    first = fingerprint(made())
    assert fingerprint(made()) == first != fingerprint(made(1.0))
    assert fingerprint(hooked(made())) == fingerprint(hooked(made())) != first
    monkeypatch.setitem(SETTINGS, "gain", 2.0)
    assert fingerprint(made()) != first
    unknown = Returning(value for value in [])
    assert fingerprint(unknown) != fingerprint(unknown)


def test_only_the_flag_imports_code(dse):
    Path("mine.py").write_text("raise SystemExit('it was run')")
    Path("s.toml").write_text('receiver = "mine.py:mine"')
    assert "imports no code" in dse.refuses("grid", "--scenario", "s.toml")
    Path("mine.py").write_text("import dse\nours = dse.Receiver('ours')")
    assert "Its receivers are mine.py:ours" in dse.refuses("grid", "--receiver", "mine.py:mine")
    assert "no file other.py" in dse.refuses("grid", "--receiver", "other.py:mine")
    assert "No module named" in dse.refuses("grid", "--receiver", "no_such.module:mine")
