"""Power beyond the paper's: tables of converters, sourced figures and preprocessing."""

from pathlib import Path

import pytest
import torch
from torch import nn

from dse import Controller, Design, InputError, Range, Receiver, evaluate_designs, load_run, load_scenario, run_grid
from dse.nn import BEACHES, FLMMSE
from dse.receivers.assembly import Assembly
from dse.receivers.builtin import receiver_of
from dse.receivers.power import PowerCalculator
from dse.scenario.template import scenario_template
from dse.scenario.toml_files import shipped

DESIGN = Design(3, 3, 256)


def power(power, design=DESIGN, own=None, **settings):
    scenario = load_scenario("nlos_qpsk", power=power, **settings)
    return Assembly(receiver_of(scenario, own), scenario).power(design, 16)


def test_the_sourced_models():
    paper = power({})
    assert power({"model": "todays_adcs"}).adc_w == pytest.approx(paper.adc_w * 25 / 70.8)
    for name, watts in (("rf_54mw", 0.054), ("rf_80mw", 0.08)):
        assert power({"model": name}).total_w == pytest.approx(paper.total_w + 256 * watts)


@pytest.mark.parametrize("model", shipped("models/power"))
def test_a_built_in_model_keeps_the_links_sampling_rate(model, tmp_path):
    (tmp_path / "child.toml").write_text(f'extends = "fr2_nlos"\npower = "{model}"')
    for scenario in (
        load_scenario("fr2_nlos", power=model),
        load_scenario("fr2_nlos").replace(power={"model": model}),
        load_scenario(tmp_path / "child.toml"),
    ):
        assert scenario.power.sampling_rate_hz == 491.52e6
    assert load_scenario("nlos_qpsk", power=model).power.sampling_rate_hz == 2e9


def test_a_sweep_and_a_pick_price_every_model_at_the_links_rate(dse, small_file):
    link = ["--scenario", small_file, "--set", "power.sampling_rate_hz=5e8"]
    design = ["--users", 2, "--q", 4, "--k", 4, "--active-antennas", 32]
    dse("sweep", *link, *design, "--vary", "power=paper,todays_adcs", "--max-loss", 9, "--out", "sweep")
    equalizer_w = (2.44 * 4 - 0.48) * 4 / 7 * 32 / 256 * 2 / 16 * 5e8 / 2e9
    paper_w, todays_w = (equalizer_w + joules * 2**4 * 64 * 5e8 for joules in (70.8e-15, 25e-15))
    runs = [path.parent for path in sorted(Path("sweep").glob("*/manifest.json"))]
    assert [load_run(run).front[0].power_w for run in runs] == pytest.approx([paper_w, todays_w])
    picked = dse.json("pick", runs[1], "--users", 2, "--max-loss", 9, "--power-model", "paper")
    assert picked["power_w"] == pytest.approx(paper_w)


def test_a_table_of_converters(tmp_path):
    (chip := tmp_path / "chip.toml").write_text("[adc_watts]\n3 = 0.001\n4 = 0.003")
    assert power({"model": str(chip)}).adc_w == pytest.approx(0.512)
    with pytest.raises(InputError, match="no q = 5, only 3, 4"):
        power({"model": str(chip)}, Design(5, 3, 256))
    with pytest.raises(InputError, match="not both"):
        power({"adc_watts": {3: 0.001}, "adc_figure_of_merit_j": 1e-14})
    scenario = load_scenario("nlos_qpsk", power={"model": str(chip)})
    assert scenario.replace(power={"adc_figure_of_merit_j": 1e-14}).power.adc_watts is None
    (tmp_path / "all.toml").write_text(scenario_template(scenario), encoding="utf-8")
    assert load_scenario(tmp_path / "all.toml").power == scenario.power


def test_preprocessing_is_its_operations_once_in_a_coherence_time():
    despreading, beaches = 256 * 4 * 8 * 4, 2 * 4 * 128 * 8 + 13 * 256
    matrix = 4 * (256 * 136 + 16**3 // 2 + 256 * 16**2 + 256 * 16) + 2 * 256 * 16
    assert (BEACHES().macs(256), FLMMSE(3).macs(256, 16)) == (beaches, matrix)
    watts = (despreading + 16 * beaches + matrix) * 0.66e-12 * 2e9 / 10_000
    counted = {"coherence_samples": 10_000}
    assert power(counted).parts_w == {"preprocessing": pytest.approx(watts)}
    assert power(counted).total_w == pytest.approx(power({}).total_w + watts)
    tuned, learned = (power(counted, receiver=name).parts_w["preprocessing"] for name in ("tuned", "learned"))
    assert learned > tuned > 3 * watts
    with pytest.raises(InputError, match="needs the operations of receiver 'mine'"):
        power(counted, own=Receiver("mine", equalizer=lambda k: Matched()))
    with pytest.raises(InputError, match="only with coherence_samples"):
        power({"mac_energy_j": 1e-12})


class Matched(nn.Module):
    def forward(self, estimate, noise_variance):
        return estimate.mH


def test_a_front_on_the_edge_of_the_space_says_so(dse, small_file):
    words = ["grid", "--scenario", small_file, "--users", 2, "--q", 5, "--k", 4, "--power-model", "rf_54mw"]
    assert "cheapest designs sit on the lower edge of the space (B′ = 30)" in dse(*words).out
    assert "edge" not in dse(*words, "--active-antennas", "16,30,32").out


def test_stored_preprocessing_is_kept_and_never_re_priced_wrongly(dse, small):
    scenario = small.replace(users=4, power={"coherence_samples": 100}, space={"q": [3, 4], "k": 4})
    run_grid(scenario, out="run", progress=False)
    assert "preprocessing_power_w" in Path("run/grid.csv").read_text()
    assert Controller("run", power={"overhead_w": 1}).pick(4, 9).power_w == pytest.approx(
        load_run("run").front[0].power_w + 1
    )
    assert "lower edge of the space (q = 3, B′ = 30)" in Controller("run").pick(4, 9).note
    choice = Controller("run", power={"coherence_samples": 5}).pick(4, 9)
    (fresh,) = evaluate_designs(scenario.replace(power={"coherence_samples": 5}), [choice.design])
    assert choice.power_w == pytest.approx(fresh.power_w)


WATTS = {3: {2: 1.0, 3: 1.5}, 4: {2: 1.25, 3: 2.0005}}
MEASURED = {"equalizer_antennas": 64, "equalizer_users": 8, "equalizer_rate_hz": 1e9}
TABLE = {"equalizer_watts": WATTS, "equalizer_static_share": 0.2, **MEASURED}
LONG = "q,k,power (W)\n3,2,1\n3,3,1.5\n4,2,1.25\n4,3,2.0005\n"


def test_a_table_scales_with_the_size_and_but_for_its_static_share_with_the_rate():
    assert power(TABLE).equalizer_w == pytest.approx(1.5 * 8 * (0.2 + 0.8 * 2))
    at_one = TABLE | {"sampling_rate_hz": 1e9}
    assert power(
        at_one, Design(3, 2.25, 256), Receiver("k", knobs={"k": [2, 2.25]}, equalizer=lambda: FLMMSE(2))
    ).equalizer_w == pytest.approx(8 * 1.125)
    wideband = power(at_one, Design(7, 3, 256, fft_bits=4, group=4), ofdm={})
    assert wideband.equalizer_w == pytest.approx(2.0005 * 8 * (0.2 + 0.8 * 0.75))
    for design in (Design(5, 3, 256), Design(3, 1, 256), Design(3, 3.25, 256)):
        with pytest.raises(InputError, match="It covers q = 3,4 and k = 2,3"):
            power(TABLE, design)


def test_a_users_power_function_gets_the_table():
    def twice(q, k, antennas, users, power_model):
        return 2 * power_model.equalizer(q, k, antennas, users)

    own = Receiver("mixed", knobs={"q": Range(3, 4, step=1, size="antennas")}, power={"equalizer": twice})
    assert power(TABLE, Design([3, 4], 2, 2), own).equalizer_w == pytest.approx(2 * 1.125 / 16 * 1.8)
    q, k = torch.tensor(3.2, requires_grad=True), torch.tensor(2.0, requires_grad=True)
    (watts := PowerCalculator(load_scenario("nlos_qpsk", power=TABLE).power).model.equalizer(q, k, 64, 8)).backward()
    assert [watts.item(), q.grad, k.grad] == pytest.approx([1.8, 1.8 * 0.25, 1.8 * 0.5])


def test_a_table_replaces_the_fit_and_is_never_mixed_with_another(tmp_path):
    scenario = load_scenario("nlos_qpsk", power=TABLE)
    (tmp_path / "all.toml").write_text(scenario_template(scenario), encoding="utf-8")
    assert load_scenario(tmp_path / "all.toml").power == scenario.power
    assert scenario.replace(power={"model": "paper"}).power == load_scenario("nlos_qpsk").power
    other = scenario.replace(power={"equalizer_watts": {5: {1: 1}}, **MEASURED}).power
    assert (other.equalizer_watts, other.equalizer_static_share) == ({5: {1: 1}}, 0)
    for wrong, reason in (
        ({"equalizer_watts": WATTS}, "Give equalizer_antennas, equalizer_users, equalizer_rate_hz"),
        (TABLE | {"equalizer_slope_w": 1}, "not both"),
        ({"equalizer_slope_w": 1, "equalizer_static_share": 0.5}, "none is given"),
    ):
        with pytest.raises(InputError, match=reason):
            scenario.replace(power=wrong)


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (LONG, "utf-8-sig"),
        (
            "22 nm;;\n;;\nK;Q;Total [µW];Area\n2;3;1.000.000,0;7\n3;3;1.500.000;7\n2;4;1250000\n3;4;2000500\r\n",
            "cp1252",
        ),
        (
            "ADC bits\tk\tpower\n\t\t(mW)\n3\t2\t1000\n3\t3\t1,5e3\n4\t2\t1,25 W\n4\t3\t2000,5\n5\t2\tn/a\n",
            "utf-16",
        ),
        ("q\\k (W);2;3\n3;1;1,5\n4;1,25;2,0005\n", "utf-8"),
        ('Power in mW\n,k\\q,3.0,4.0\n,2,1000,1250\n,3,1500,"2,000.5"\nFrom run 7\n', "utf-8"),
        ("(W),k=2,k=3,k=4\nq=3,1,1.5,\nq=4,1.25,2.0005,-\n", "utf-8"),
        (",power_mw,power_mw\nk,2,3\nq,,\n3,1000.0,1500.0\n4,1250.0,2000.5\n", "utf-8"),
        (",power_w,power_w\nq,3,4\nk,,\n2,1,1.25\n3,1.5,2.0005\n", "utf-8"),
        ("Sum of power (W),k\nq,2,3\n3,1,1.5\n4,1.25,2.0005\n", "utf-8"),
        ("Power in W\nq,k,Leakage (nW),Total\n3,2,9,1\n3,3,9,1.5\n4,2,9,1.25\n4,3,9,2.0005\n", "utf-8"),
        ("Date,2024-03-01\nProcess: 22 nm\n# at 1 GHz\n" + LONG + "Total,,5.7505\n", "utf-8"),
    ],
)
def test_a_table_as_spreadsheets_save_it(tmp_path, text, encoding):
    (tmp_path / "chip.csv").write_bytes(text.encode(encoding))
    lines = ['equalizer_watts = "chip.csv"', *(f"{key} = {value}" for key, value in MEASURED.items())]
    (tmp_path / "chip.toml").write_text("\n".join(lines))
    (tmp_path / "system.toml").write_text("\n".join(["[power]", *lines]))
    assert load_scenario("nlos_qpsk", power={"model": tmp_path / "chip.toml"}).power.equalizer_watts == WATTS
    assert load_scenario(tmp_path / "system.toml").power.equalizer_watts == WATTS


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        ("q,k,power\n3,2,1\n", "unit of '1' is unknown"),
        ("(W),2,3\n3,1,1.5\n", "no table"),
        ("q;k;power (mW)\n3;2;1.250\n", "1.250 may have decimals or thousands"),
        ("q;k;power (W)\n3;2;1.25\n3;3;1,5\n", "both decimal points and decimal commas"),
        ("q,k,power (W)\n3,2,1,25\n", "line 2 has more cells"),
        ("q,k,dynamic power (W),leakage (W)\n3,2,1,1\n", "the whole power"),
        (LONG + "3,2,7\n", "second power for q = 3, k = 2"),
        (LONG + ",4,7\n", "line 6: '' is no value for q"),
        (LONG + "q,k,power (mW)\n5,2,7\n", "second table"),
        (LONG + "5,2,-1\n", "'-1' is no value"),
        ("q,k,power (W),users\n3,2,1,8\n3,3,2,16\n", "line 3 has another users"),
        ("rate,2\n" + LONG, r"rate \(GHz\)"),
        ("q,k,power (mW)\n", "chip.csv: the table is empty"),
        ("k (W),2,3\n3,1,1.5\n", "whether its widths are q or k"),
        ("k\\q (W),k=2\n3,1\n", "whether its widths are q or k"),
        ("k across q down (W),2,3\n3,1,1.5\n", "corner .* is not understood"),
        ("q,k,Leakage (nW),Total\n3,3,410,0.21\n", "unit of '0.21' is unknown"),
        ("q,k,Leakage,Total\n,,(nW),\n3,3,410,0.21\n", "unit of '0.21' is unknown"),
        (",,(nW),\nq,k,Leakage,Total\n3,3,410,0.21\n", "unit of '0.21' is unknown"),
        ("Leakage in nW\nq,k,Leakage,Total\n3,3,410,0.21\n", "unit of '0.21' is unknown"),
        ("q\\k (uW/MHz),3\n3,150\n", "per something"),
        ("q,k,power (uW/MHz)\n3,3,150\n", "per something"),
        ("Power (mW) per antenna\nq,k,power\n3,3,150\n", "per something"),
        ("Power per MHz\n" + LONG, "per something"),
        ("Values x 1000\n" + LONG, "with a factor"),
        ("Power in mW\nq,k,power\n,,(dBm)\n3,3,15\n", "no unit of power"),
        ("Power in mW\nq\\k (dBm),3\n3,15\n", "corner .* is not understood"),
        ("q,k,power (W)\n,,mW\n3,3,15\n", "not the unit of the heading"),
        ("Fixed part,0.2\n" + LONG, "line 1 has a number that is not understood"),
        (LONG + "Leakage is 20 % of it\n", "line 6 has a number that is not understood"),
        ("# idle: 0.2\n" + LONG, "line 1 has a number that is not understood"),
        ("Measured with 32 antennas\n" + LONG, "line 1 has a number that is not understood"),
        ("q,k,power (W),static (%)\n3,3,1,20\n", r"'static \(%\)' is not understood"),
    ],
)
def test_an_ambiguous_table_is_refused(tmp_path, text, reason):
    (tmp_path / "chip.csv").write_text(text)
    with pytest.raises(InputError, match=reason):
        load_scenario("nlos_qpsk", power={"model": tmp_path / "chip.csv", **MEASURED})


@pytest.mark.parametrize("line", ["Static power share;20%", "leakage fraction = 0,2", "# Static share (%);20"])
def test_the_static_share_under_its_names(tmp_path, line):
    (tmp_path / "chip.csv").write_text(f"{line}\nq;k;power (mW)\n4;4;100\n")
    scenario = load_scenario("nlos_qpsk", power={"model": tmp_path / "chip.csv", **MEASURED})
    assert scenario.power.equalizer_static_share == 0.2


def test_a_run_is_re_priced_from_a_table_and_keeps_it(dse, small_file, forbid_simulation):
    grid = ["grid", "--scenario", small_file, "--users", 4, "--k", "2,3", "--active-antennas", 32, "--out", "run"]
    dse(*grid, "--q", "3,4")
    forbid_simulation()
    Path("chip.csv").write_text("Antennas,32\nUEs: 4\nSampling rate,1,GS/s\n" + LONG + "static share,25%\n")
    pick, table = ["pick", "run", "--users", 4, "--max-loss", 9], ["--power-model", "chip.csv"]
    watts = pytest.approx(1.75 + 70.8e-15 * 8 * 64 * 2e9)
    assert dse.json(*pick)["power_w"] != watts
    assert dse.json(*pick, *table)["power_w"] == watts
    assert "no entry for q = 2" in dse.refuses(*grid[:-1], "other", *table)
    assert "re-priced" in dse(*grid, "--q", "3,4", *table).err
    Path("chip.csv").unlink()
    assert dse.json(*pick)["power_w"] == load_run("run").front[0].power_w == watts
