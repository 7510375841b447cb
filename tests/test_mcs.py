"""NR's modulation and coding schemes as a setting, and the line on what a run's numbers assume."""

import json
import logging
import tomllib
from pathlib import Path

import pytest
import torch
from helpers.made_up_runs import stored

from dse import InputError, Scenario, load_run, load_scenario
from dse.campaign.manifest import Manifest
from dse.campaign.views import run_view
from dse.nn import QAM
from dse.receivers.results import bit_rate_bps
from dse.report.captions import assumptions_line
from dse.report.wording import loss_name
from dse.scenario import mcs
from dse.scenario.assumptions import assumptions
from dse.scenario.template import scenario_template
from dse.scenario.titles import phrases
from dse.scenario.toml_files import shipped

CALIBRATION = tomllib.loads(shipped("models/mcs")["ldpc_awgn"].read_text())["schemes"]
RATE_16 = next(row["target_rate"] for row in CALIBRATION if row.get("table_1") == 16)
RATE_0 = CALIBRATION[0]["target_rate"]
# The slice of a 400 MHz carrier, with nothing else set.
SLICE = {"ofdm": {}, "pilot_symbols": 2, "users": 4, "power": {"sampling_rate_hz": 491.52e6}}


def target(scenario):
    return (scenario.modulation, scenario.target_rate, scenario.coverage)


def from_file(tmp_path, text):
    path = tmp_path / "mine.toml"
    path.write_text(text)
    return load_scenario(path)


def test_every_scheme_has_a_rate_a_little_above_its_code_rate():
    for table, length in ((1, 29), (2, 28)):
        assert sorted(row[f"table_{table}"] for row in CALIBRATION if f"table_{table}" in row) == list(range(length))
    for row in CALIBRATION:
        scenario = Scenario(modulation=row["modulation"])
        information = QAM(scenario.qam_order).information(10 ** (row["snr_db"] / 10))
        assert row["target_rate"] == pytest.approx(float(information), abs=2e-4)
        assert row["rate_interval"][0] < row["target_rate"] < row["rate_interval"][1]
        assert 0.02 < row["target_rate"] - row["code_rate_1024"] / 1024 < 0.09


def test_the_schemes_are_sionnas():
    tables = pytest.importorskip("sionna.phy.nr.utils")
    for table, length in ((1, 29), (2, 28)):
        bits, code_rates = tables.decode_mcs_index(torch.arange(length), table)
        scenarios = [Scenario(mcs=index, mcs_table=table) for index in range(length)]
        assert [scenario.bits_per_symbol for scenario in scenarios] == bits.tolist()
        assert [scenario.scheme.code_rate for scenario in scenarios] == code_rates.tolist()


def test_a_scheme_replaces_the_inherited_modulation_and_target():
    scenario = load_scenario("fr2_nlos", mcs=0)
    assert target(scenario) == ("qpsk", RATE_0, 0.9)
    assert (scenario.metric, scenario.snr_step_db) == ("coverage", 0.25)
    assert target(scenario.replace(mcs=16)) == ("16qam", RATE_16, 0.9)
    assert target(scenario.replace(mcs=10).replace(mcs_table=2)) == ("16qam", RATE_16, 0.9)
    assert target(load_scenario("nlos_qpsk", target_ber=1e-3).replace(mcs=16)) == ("16qam", RATE_16, 0.9)


def test_a_chosen_coverage_or_rate_is_kept():
    scenario = load_scenario("nlos_qpsk", mcs=16)
    assert target(scenario.replace(coverage=0.99).replace(mcs=0)) == ("qpsk", RATE_0, 0.99)
    assert scenario.replace(coverage=None).replace(mcs=0).metric == "rate"
    own_decoder = scenario.replace(target_rate=0.75).replace(seed=1)
    assert target(own_decoder) == ("16qam", 0.75, 0.9)
    assert "rate 0.75 for 90% of UEs" in phrases(own_decoder)
    assert loss_name(own_decoder) != loss_name(scenario)


def test_clearing_the_scheme_leaves_what_it_stood_for():
    cleared = load_scenario("nlos_qpsk", mcs=10, mcs_table=2).replace(mcs=None)
    assert (cleared.scheme, *target(cleared)) == (None, "16qam", RATE_16, 0.9)
    assert load_scenario("nlos_qpsk", mcs=16).replace(mcs=None, coverage=None, target_ber=0.01).metric == "ber"


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"modulation": "qpsk"}, "is 16qam, not qpsk"),
        ({"target_ber": 0.01}, "target_ber or mcs"),
        ({"target_rate": 0.6}, "code rate 0.643"),
        ({"target_rate": None}, "needs a target_rate"),
        ({"mcs": 29}, "0 to 28"),
        ({"mcs": 28, "mcs_table": 2}, "0 to 27"),
        ({"mcs": -1}, "mcs: "),
        ({"mcs": [1, 2]}, "mcs: "),
        ({"mcs_table": 3}, "mcs_table: "),
        ({"mcs": None, "mcs_table": 2}, "give that too"),
        (SLICE | {"pilot_symbols": 14}, "a slot has 14 symbols"),
        (SLICE | {"pilot_symbols": 7, "pilot_interval_s": 62.5e-6}, "pilot_interval_s has 7 symbols"),
        ({"users": 16, "pilot_interval_s": 4e-9}, "no time for data"),
    ],
)
def test_a_contradiction_is_refused(changes, message):
    with pytest.raises(InputError, match=message):
        load_scenario("nlos_qpsk", mcs=16).replace(**changes)


def test_the_default_loads_leave_time_for_data():
    assert Scenario(mcs=16, ofdm={}).users == (1, 2, 4, 8)


@pytest.mark.parametrize("changes", [{}, {"coverage": None}, {"coverage": 0.95, "target_rate": 0.75}, {"mcs_table": 2}])
def test_a_printed_file_means_the_same(changes, tmp_path):
    scenario = load_scenario("fr2_nlos", mcs=16, **changes)
    assert target(from_file(tmp_path, scenario_template(scenario))) == target(scenario)


def test_the_scheme_of_a_printed_file_can_be_edited(tmp_path):
    text = scenario_template(load_scenario("fr2_nlos", mcs=16))
    assert target(from_file(tmp_path, text.replace("mcs = 16", "mcs = 0"))) == ("qpsk", RATE_0, 0.9)


def test_a_rate_that_is_left_in_a_file_gets_a_warning(tmp_path, caplog):
    with caplog.at_level(logging.WARNING, "dse"):
        assert from_file(tmp_path, "mcs = 16\ntarget_rate = 0.82").target_rate == 0.82
    assert f"replaces the {RATE_16:g}" in caplog.text


def test_a_run_keeps_its_rate_when_the_calibration_changes(dse, small_file, monkeypatch):
    flags = ["--users", 2, "--q", 4, "--k", 4, "--evaluator", "analytic", "--out", "run"]
    dse("grid", "--scenario", small_file, "--mcs", 16, *flags)
    recalibrated = {16: mcs.scheme_of(16, 1)._replace(target_rate=0.75)}
    monkeypatch.setattr(mcs, "_table", lambda number: recalibrated)
    run = load_run("run")
    assert target(run.scenario) == target(run.scenario.replace(seed=1)) == ("16qam", RATE_16, 0.9)
    assert run.scenario.replace(mcs=16).target_rate == 0.75
    assert run.grid[0].energy_pj_per_bit == pytest.approx(1e12 * run.grid[0].power_w / (2 * 2e9 * 4 * 658 / 1024))


def test_a_stored_run_without_coverage_gets_the_schemes(tmp_path):
    stored(tmp_path / "run")
    assert target(load_run(tmp_path / "run").scenario.replace(mcs=16)) == ("16qam", RATE_16, 0.9)


def test_the_bit_rate_counts_the_code_the_prefix_and_the_pilots():
    scenario = load_scenario("nlos_qpsk", mcs=16, **SLICE).replace(ofdm={"carrier_occupancy": 3168 / 4096})
    bits_in_a_symbol = 4 * 3168 * 4 * 658 / 1024
    assert bit_rate_bps(scenario, 4) == pytest.approx(bits_in_a_symbol * 12 / 125e-6)
    assert bit_rate_bps(scenario.replace(pilot_interval_s=250e-6), 4) == pytest.approx(bits_in_a_symbol * 26 / 250e-6)
    assert bit_rate_bps(scenario.replace(target_rate=0.8), 4) == bit_rate_bps(scenario, 4)
    flat = load_scenario("nlos_qpsk", mcs=16, users=16, pilot_interval_s=1e-6)
    assert bit_rate_bps(flat, 16) == pytest.approx(16 * 4 * 658 / 1024 * (2000 - 16) / 1e-6)


def test_the_papers_scenarios_take_no_scheme(dse):
    assert "mcs has no place here" in dse.refuses("paper", "--mcs", 0)


def test_a_title_names_the_link():
    scenario = load_scenario(
        "nlos_qpsk", mcs=10, mcs_table=2, tracking="common", pilot_interval_s=250e-6, channel={"speed_kmh": 3}, **SLICE
    ).replace(ofdm={"fft": "fixed", "carrier_occupancy": 0.75}, power={"fft_memory_bit_energy_j": 0.06e-12})
    assert ", ".join(phrases(scenario)) == (
        "mmMAGIC UMi non-LoS, 16-QAM, OFDM at 120 kHz, MCS 10 of table 2, 10% block errors, 3 km/h, "
        "pilots every 250 µs, common tracking, 2 pilots, fixed-point FFT, carrier 75% occupied, with preprocessing, "
        "FFT memory at 0.06 pJ a bit"
    )


def test_each_assumption_goes_with_its_setting():
    scenario = load_scenario("nlos_qpsk", target_rate=0.8, **SLICE)
    remedies = {
        "the target is a mean rate, not a block error rate": {"mcs": 16},
        "the decoder is told each group's true gain": {"tracking": "none"},
        "UEs stand still": {"channel": {"speed_kmh": 3}, "pilot_interval_s": 1e-3},
        "pilots bypass the ADCs": {"pilots": "quantized"},
        "the FFT is exact": {"ofdm": {"fft": "fixed"}},
        "power control sees only the slice": {"ofdm": {"carrier_occupancy": 0.75}},
        "preprocessing and RF power are not counted": {"power": {"rf_chain_w": 0.05}},
    }
    assert assumptions(scenario) == list(remedies)
    for clause, changes in remedies.items():
        assert clause not in assumptions(scenario.replace(**changes))
    with_own_code = assumptions(scenario, has_environment=True, own_power=["preprocessing"])
    assert set(with_own_code) ^ set(remedies) == {
        "UEs stand still",
        "preprocessing and RF power are not counted",
        "RF power is not counted",
    }


def test_a_line_for_several_runs_tells_what_only_some_assume():
    assert assumptions_line(["a", "b"], ["b", "c"]) == "Assumed: b. Assumed in some runs: a; c."


def test_every_table_states_its_assumptions(dse, small_file):
    scenario = ["--scenario", small_file, "--users", 2, "--evaluator", "analytic"]
    line = (
        "Assumed: losses are analytic estimates; bits are uncoded; UEs stand still; pilots bypass the ADCs; "
        "preprocessing and RF power are not counted."
    )
    commands = [
        ["grid", *scenario, "--q", 4, "--k", 4, "--out", "run"],
        ["evaluate", *scenario, "--design", "4,4,32", "--out", "tables"],
        ["pick", "run", "--max-loss", 3, "--export", "tables/modes.tex"],
        ["sweep", *scenario, "--q", 4, "--vary", "space.k=4", "--max-loss", 3, "--out", "tables"],
        ["report", "run", "--out", "tables/report.tex"],
    ]
    for command in commands:
        assert line in dse(*command).out.splitlines()
    for name in ("evaluate", "report", "modes", "sweep"):
        assert line in Path("tables", f"{name}.tex").read_text()
    assert run_view(load_run("run"), Manifest.read(Path("run")), "run")["run"]["assumptions"] == line
    printed = dse("pick", "run", "--max-loss", 3, "--json")
    assert json.loads(printed.out)["modes"] and line in printed.err


def test_the_settings_of_a_view_leave_out_an_ignored_geometry(tmp_path):
    stored(tmp_path / "run", channel={"model": "rayleigh"})
    view = run_view(load_run(tmp_path / "run"), Manifest.read(tmp_path / "run"), "run")
    settings = dict(view["run"]["settings"])
    assert settings["channel.model"] == "rayleigh" and "channel.sector_deg" not in settings
