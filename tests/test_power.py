"""Power beyond the paper's: tables of converters, sourced figures and preprocessing."""

from pathlib import Path

import pytest
from torch import nn

from dse import Controller, Design, InputError, Receiver, load_run, load_scenario, run_grid
from dse.nn import BEACHES, FLMMSE
from dse.receivers.assembly import Assembly
from dse.receivers.builtin import receiver_of
from dse.scenario.loading import scenario_template

DESIGN = Design(3, 3, 256)


def power(power, design=DESIGN, own=None, **settings):
    scenario = load_scenario("nlos_qpsk", power=power, **settings)
    return Assembly(receiver_of(scenario, own), scenario).power(design, 16)


def test_the_sourced_models():
    paper = power({})
    assert power({"model": "todays_adcs"}).adc_w == pytest.approx(paper.adc_w * 25 / 70.8)
    for name, watts in (("rf_54mw", 0.054), ("rf_80mw", 0.08)):
        assert power({"model": name}).total_w == pytest.approx(paper.total_w + 256 * watts)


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
    assert "re-price its preprocessing" in dse.refuses(
        "pick", "run", "--users", 4, "--max-loss", 9, "--coherence-samples", 5
    )
