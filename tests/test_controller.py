"""What the controller and `dse pick` say about loads and baselines, on made-up losses."""

import math
import shutil
from dataclasses import replace
from pathlib import Path

import pytest
from helpers import made_up_run, read

from dse import Controller, Design, InputError, Range, Receiver, evaluate_designs, load_scenario
from dse.campaign.description import describe
from dse.campaign.runs import Run, write_tables
from dse.nn import ADC, PowerModel
from dse.receivers.power import with_power
from dse.receivers.results import Result
from dse.statistics.experiment import Experiment

DATA = Path(__file__).parent / "data"
OFDM = {"fft_size": 16, "subcarriers": 12, "group": 4}


@pytest.fixture
def folder(tmp_path):
    """A run at 400 MS/s in which (2, 2, 32) is unreachable at U = 16."""
    run, _ = made_up_run(tmp_path / "run", power={"sampling_rate_hz": 4e8})
    failed = {"snr_db": math.inf, "loss_db": math.inf, "status": "unreachable"}
    grid = [replace(row, **failed) if (row.users, row.design) == (16, (2, 2, 32)) else row for row in run.grid]
    write_tables(replace(run, grid=grid))
    return run.path


@pytest.mark.parametrize(
    ("baseline", "traffic", "note"),
    [
        ("2,2,32", "12:1", "At U = 16, the baseline (2, 2, 32) never reaches the target."),
        ("2,2,32", "4:1,16:0", "At U = 4, the baseline (2, 2, 32) loses 2.250 dB."),
        (
            "1,6,32",
            "4:1",
            "At U = 4, the baseline (1, 6, 32) was not simulated, and no coarser design meets the budget.",
        ),
        ("5,4,32", "4:1,16:1", ""),
        ("7,6,32", "4:1,16:1", ""),
    ],
)
def test_a_baseline_that_misses_the_budget_gets_a_warning(baseline, traffic, note, folder, dse):
    words = ("pick", folder, "--max-loss", 1, "--traffic", traffic, "--baseline", baseline)
    assert dse.json(*words)["note"] == note
    assert dse(*words).err.partition("like with like. ")[2].strip() == note


def test_the_choices_note_stays_beside_a_saving(folder, dse):
    assert "next higher load" in dse.json("pick", folder, "--max-loss", 1, "--users", 3, "--traffic", "4:1")["note"]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--traffic", "0:1"], "some time with UEs"),
        (["--traffic", "4:1", "--idle-w", 1], "with a load of 0"),
        (["--traffic", "0:1,4:1", "--idle-w", -1], "from 0 up"),
        (["--users", 4, "--idle-w", 1], "--traffic"),
        (["--margin-db", -0.1], "from 0 up"),
        (["--users", 4, "--margin-db", 0.99], "no design meets 1 dB with 0.99 dB of margin"),
        (["--users", 0], "idle time"),
        (["--users", -1], "from 1 to 16"),
        (["--traffic", "4:1,-2:1"], "from 1 to 16"),
        (["--users", 4, "--baseline", "5,4,32"], "--traffic"),
    ],
)
def test_what_cannot_be_honoured_is_refused(words, message, folder, dse):
    assert message in dse.refuses("pick", folder, "--max-loss", 1, *words)


def test_another_power_model_keeps_the_runs_sampling_rate(folder):
    choice = Controller(folder, power={"model": "rf_54mw"}).pick(4, 1)
    assert choice.power_w == pytest.approx(PowerModel()(*choice.design, 4) / 5 + 0.054 * choice.antennas)


@pytest.mark.parametrize(
    ("settings", "bits_a_second"),
    [
        ({}, 4 * 2 * 2e9),
        ({"modulation": "16qam", "target_rate": 0.5, "power": {"sampling_rate_hz": 4e8}}, 4 * 4 * 4e8 * 0.5),
        ({"ofdm": {"fft_size": 16, "subcarriers": 12}, "users": [4]}, 4 * 2 * 2e9 * 12 / 16),
    ],
)
def test_the_energy_is_the_power_over_the_bit_rate(settings, bits_a_second, small):
    design = "4,4,32,fft_bits=4" if "ofdm" in settings else "4,4,32"
    (row,) = evaluate_designs(small.replace(users=[4], precision_db=5).replace(**settings), [design])
    assert row.energy_pj_per_bit == pytest.approx(1e12 * row.power_w / bits_a_second)


def written(path, change=lambda row: row, **settings):
    run, _ = made_up_run(path, **settings)
    run = replace(run, trials=[], grid=[change(row) for row in run.grid])
    write_tables(run)
    return run


def test_one_design_serves_all_runs_with_a_margin(dse, tmp_path):
    needs_q = written(tmp_path / "q", lambda row: replace(row, loss_db=row.loss_db + 0.6 * (row.q < 4)))
    needs_k = written(tmp_path / "k", lambda row: replace(row, loss_db=row.loss_db + 0.7 * (row.k < 4) + 0.01))
    paths = (needs_q.path, needs_k.path)
    pairs = [(one, other) for one, other in zip(needs_q.grid, needs_k.grid, strict=True) if one.users == 4]
    for margin in (0, 0.3):
        best = min((b for a, b in pairs if max(a.loss_db, b.loss_db) <= 0.8 - margin), key=lambda row: row.power_w)
        choice = Controller(*paths, margin_db=margin).pick(4, 0.8)
        assert (choice.design, choice.loss_db, choice.run) == (best.design, best.loss_db, str(needs_k.path))
        assert all(Controller(path, margin_db=margin).pick(4, 0.8).power_w < choice.power_w for path in paths)
    assert f"in {needs_k.path}, the run that binds" in dse("pick", *paths, "--users", 4, "--max-loss", 0.8).out
    saving = Controller(*paths, margin_db=0.3).mean_saving({4: 1, 16: 1}, 0.8)
    assert (saving.baseline, saving.note) == ((4, 4, 32), "")
    assert f"in {needs_q.path}, the baseline" in Controller(*paths).mean_saving({4: 1}, 0.8, (3, 4, 32)).note


def test_the_table_of_modes_gives_the_widths_to_build(dse, tmp_path):
    run = written(tmp_path / "run", lambda r: replace(r, loss_db=r.loss_db + (r.q < 5 if r.users == 4 else r.k < 4)))
    assert "built for q = 5, k = 4, B′ = " in dse("pick", run.path, "--max-loss", 0.9, "--export", "modes.csv").out
    low, high = read("modes.csv")
    assert int(low["k"]) < int(low["built_k"]) == int(high["k"])
    assert int(high["q"]) < int(high["built_q"]) == int(low["q"])


def test_modes_with_a_vector_and_a_fraction(dse, tmp_path):
    knobs = {"q": Range(2, 3, step=0.5), "k": Range(3, 4, step=1, size="users")}
    run, manifest = made_up_run(tmp_path / "run", users=[6])
    manifest.receiver.knobs = knobs
    manifest.write(run.path)
    design = Design(2.5, [3, 3, 3, 3, 3, 4], 32)
    write_tables(replace(run, trials=[], grid=[replace(run.grid[-1], q=design.q, k=design.k)]))
    assert "built for q = 2.5, k = 4, B′ = 32." in dse("pick", run.path, "--max-loss", 1, "--export", "modes.tex").out
    assert "(2.5, mean 3.17, 32)" in Path("modes.tex").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"antennas": 64}, "different arrays: antennas is 32"),
        ({"power": {"rf_chain_w": 0.01}}, "different power models: power.rf_chain_w is 0.0"),
        ({"receiver": "tuned"}, "different receivers"),
        ({"estimator": "ls"}, "different estimators: estimator is beaches"),
        ({"knobs": {"law": ["a"]}}, "different knobs"),
        ({"space": {"q": [7]}}, "no design in common"),
    ],
)
def test_runs_of_different_chips_are_refused(settings, message, dse, tmp_path):
    paths = (written(tmp_path / "one").path, written(tmp_path / "other", **settings).path)
    assert message in dse.refuses("pick", *paths, "--users", 4, "--max-loss", 1)


def test_what_else_differs_between_runs_is_explained(tmp_path):
    space = {"q": "3..5", "k": "2..4", "antennas": "30..32"}
    other = written(tmp_path / "other", users=[8, 32], target_rate=0.5, space=space, power={"overhead_w": 3})
    controller = Controller(written(tmp_path / "one").path, other.path, power={"overhead_w": 1})
    choice = controller.pick(4, 1)
    assert (controller.loads, choice.simulated_users, choice.run) == ((4, 8, 16), 8, str(other.path))
    assert choice.power_w == pytest.approx(PowerModel()(*choice.design, 4) + 1)
    assert all(words in choice.note for words in (f"not simulated in {other.path}", "own target", "Only 27 designs"))
    assert "differ in its power" not in choice.note


def test_an_estimate_is_named_though_its_run_does_not_bind(tmp_path):
    preview = written(tmp_path / "preview", lambda row: replace(row, loss_db=row.loss_db - 0.1, status="estimate"))
    choice = Controller(measured := written(tmp_path / "measured").path, preview.path).pick(4, 1)
    assert choice.run == str(measured)
    assert f"in {preview.path} is only an analytic estimate" in choice.note


def test_idle_time_draws_the_stated_power_on_both_sides(folder, dse):
    words = ("pick", folder, "--max-loss", 1, "--overhead-w", 2, "--traffic")
    busy = dse.json(*words, "4:1")
    for flags, idle_w in (((), 2), (("--idle-w", 0.5), 0.5)):
        mixed = dse.json(*words, "0:3,4:1", *flags)
        for side in ("adaptive_power_w", "baseline_power_w"):
            assert mixed[side] == pytest.approx(busy[side] / 4 + 0.75 * idle_w)
        assert f"While idle, both draw {idle_w} W" in dse(*words, "0:3,4:1", *flags).out


def tiny(**settings):
    space = {"q": [4], "k": [3], "antennas": [16]}
    if "ofdm" in settings:
        space |= {"fft_bits": [4], "group": [2]}
    defaults = {"antennas": 16, "users": [4], "space": space, "precision_db": 5}
    return load_scenario("nlos_qpsk", **defaults | settings)


def described(path, scenario, receiver=None):
    """Write a grid with a real run's manifest and powers, and losses that are made up."""
    experiment = Experiment(scenario, receiver)
    manifest = describe("grid", experiment)
    grid = []
    for users in scenario.users:
        for design in experiment.designs(users):
            row = Result(users, *design, 0, 0, 0, 5.5, 0.5, 0.03, 0.1, 5.0, 1000, "ok", "ber", design.knobs)
            grid.append(with_power(row, experiment.assembly.power(design, users)))
    path.mkdir()
    manifest.write(path)
    write_tables(Run(path, scenario, grid=grid))
    return path


@pytest.mark.parametrize("waveform", [{}, {"ofdm": OFDM}], ids=["flat", "ofdm"])
@pytest.mark.parametrize("receiver", ["paper", "tuned", "learned", "pooled", "learned-pooled"])
def test_a_built_in_receiver_gets_the_preprocessing_power_of_a_fresh_run(receiver, waveform, tmp_path):
    scenario = tiny(receiver=receiver, **waveform)
    counted = {"coherence_samples": 61440, "mac_energy_j": 1e-12}
    without = described(tmp_path / "without", scenario)
    with_other = described(tmp_path / "other", scenario.replace(power={"coherence_samples": 1000}))
    plain = Controller(without).pick(4, 1)
    (fresh,) = evaluate_designs(scenario.replace(power=counted), [plain.design])
    assert fresh.power_parts_w["preprocessing"] > 0
    for run in (without, with_other):
        assert Controller(run, power=counted).pick(4, 1).power_w == pytest.approx(fresh.power_w, rel=1e-12)
    assert Controller(with_other, power={"coherence_samples": None}).pick(4, 1).power_w == plain.power_w


def test_preprocessing_is_counted_for_loads_and_baselines_that_the_run_lacks(tmp_path):
    scenario = tiny(power={"coherence_samples": 1000})
    controller = Controller(described(tmp_path / "run", scenario))
    adaptive, baseline = evaluate_designs(scenario.replace(users=[3]), [(4, 3, 16), (7, 6, 16)])
    saving = controller.mean_saving({3: 1}, 1, baseline=(7, 6, 16))
    assert (saving.adaptive_power_w, saving.baseline_power_w) == pytest.approx((adaptive.power_w, baseline.power_w))
    assert "that load's too" not in controller.pick(3, 1).note


def test_a_trained_receiver_is_re_priced_only_from_the_file_that_was_simulated(tmp_path):
    file = Path(shutil.copy(DATA / "format_1" / "receiver.toml", tmp_path))
    scenario = tiny(receiver=str(file))
    counted = {"coherence_samples": 1000}
    run = described(tmp_path / "run", scenario)
    (fresh,) = evaluate_designs(scenario.replace(power=counted), [(4, 3, 16)])
    assert Controller(run, power=counted).pick(4, 1).power_w == pytest.approx(fresh.power_w, rel=1e-12)
    file.write_text(file.read_text().replace("sweeps = ", "sweeps = 1"))
    with pytest.raises(InputError, match="now gives another"):
        Controller(run, power=counted)
    file.unlink()
    with pytest.raises(InputError, match="needs the receiver that it simulated"):
        Controller(run, power=counted)
    assert Controller(run, power={"overhead_w": 1}).pick(4, 1).power_w > 1


def backed_off(loading, name="mine"):
    return Receiver(name, adc=lambda q: ADC(q, loading=loading))


def test_a_users_receiver_is_not_priced_as_the_built_in_one_of_its_name(tmp_path):
    run = described(tmp_path / "run", tiny(), backed_off(2.0, name="paper"))
    with pytest.raises(InputError, match="only the code of receiver 'paper' can re-price its preprocessing"):
        Controller(run, power={"coherence_samples": 1000})


@pytest.mark.parametrize(
    ("first", "other", "note"),
    [
        (({}, backed_off(1.5)), ({}, backed_off(3.0)), "Receiver 'mine' has other modules"),
        (({}, None), ({}, backed_off(3.0, name="paper")), "Receiver 'paper' has other modules"),
        (({}, backed_off(1.5)), ({"users": [2, 4]}, backed_off(3.0)), "Receiver 'mine' may have other modules"),
        (({"receiver": "tuned"}, None), ({"receiver": "tuned", "modulation": "16qam"}, None), "has other modules"),
        (({}, None), ({"channel": {"carrier_ghz": 28}}, None), "channel.carrier_ghz is 60 in"),
        (({"ofdm": OFDM}, None), ({"ofdm": OFDM | {"spacing_hz": 30e3}}, None), "ofdm.spacing_hz is 120000 in"),
    ],
)
def test_other_hardware_under_one_name_is_named(first, other, note, dse, tmp_path):
    runs = [
        described(tmp_path / name, tiny(**settings), receiver)
        for name, (settings, receiver) in {"first": first, "other": other}.items()
    ]
    assert note in Controller(*runs).pick(4, 1).note
    assert note in dse("pick", *runs, "--max-loss", 1, "--traffic", "4:1", "--export", "modes.tex").err
    assert note.split()[-2] in Path("modes.tex").read_text(encoding="utf-8").partition("must be built")[2]


@pytest.mark.parametrize(
    ("receiver", "changes"),
    [
        (backed_off(1.5), {"modulation": "16qam"}),
        (None, {"users": [2, 4], "pilots": "quantized"}),
        (Receiver("mine", estimator=lambda: "ls"), {"estimator": "perfect"}),
    ],
)
def test_one_receiver_in_two_scenarios_needs_no_note(receiver, changes, tmp_path):
    first = described(tmp_path / "first", tiny(), receiver)
    other = described(tmp_path / "other", tiny(**changes), receiver)
    assert Controller(first, other).pick(4, 1).note == ""
