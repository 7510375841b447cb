"""The FR2 scenarios' carrier, FFT and decoder: how they give way to a user's settings, and how older runs go on."""

import json
import re
import shlex
import shutil
from pathlib import Path

import pytest

from dse import Design, InputError, design_power, load_run, load_scenario
from dse.scenario.template import scenario_template

DATA = Path(__file__).parent / "data"
NR = 3168 / 4096
# Made the run in `released_fr2`, with the first release.
OLD_COMMAND = (
    "grid --scenario fr2_nlos --users 1 --antennas 8 --set channel.array_rows=2 --q 4 --k 4 --set space.fft_bits=4 "
    "--active-antennas 8 --precision-db 0.5"
)


def each_way(tmp_path, **changes):
    """Return fr2_nlos with the changes as arguments, as a later `replace`, and in a file that extends it."""
    lines = ['extends = "fr2_nlos"']
    for name, value in changes.items():
        entries = {f"{name}.{key}": item for key, item in value.items()} if isinstance(value, dict) else {name: value}
        lines += [f"{key} = {json.dumps(item)}" for key, item in entries.items()]
    (tmp_path / "mine.toml").write_text("\n".join(lines))
    scenarios = [
        load_scenario("fr2_nlos", **changes),
        load_scenario("fr2_nlos").replace(**changes),
        load_scenario(tmp_path / "mine.toml"),
    ]
    return scenarios + [scenario.replace(seed=1) for scenario in scenarios]


@pytest.mark.parametrize("name", ["fr2_los", "fr2_nlos"])
def test_the_scenarios_have_real_words_a_whole_carrier_and_no_tracking(name):
    scenario = load_scenario(name).replace(seed=1)
    assert (scenario.ofdm.fft, scenario.ofdm.carrier_occupancy, scenario.tracking) == ("fixed", NR, "none")
    assert scenario.power.fft_memory_bit_energy_j == 0.06e-12
    assert 4 in scenario.knobs["fft_word"]


def test_an_exact_fft_has_no_words_unless_the_user_lists_them(tmp_path):
    for scenario in each_way(tmp_path, ofdm={"fft": "Exact"}):
        assert (scenario.ofdm.fft, list(scenario.knobs)) == ("exact", ["fft_bits", "group"])
        assert scenario.replace(ofdm={"fft": "fixed"}).space == load_scenario("fr2_nlos").space
    with pytest.raises(InputError, match="word of a fixed-point FFT"):
        load_scenario("fr2_nlos", ofdm={"fft": "exact"}, space={"fft_word": 6})


@pytest.mark.parametrize("guard_bits", [1, 3])
def test_a_users_guard_bits_give_every_design_its_word(guard_bits, tmp_path, caplog):
    named = design_power(load_scenario("fr2_nlos", users=1), f"4,4,64,fft_bits=4,group=4,fft_word={4 + guard_bits}")
    (tmp_path / "model.toml").write_text(f"fft_guard_bits = {guard_bits}")
    from_a_model = load_scenario("fr2_nlos", power=str(tmp_path / "model.toml"))
    for scenario in [*each_way(tmp_path, power={"fft_guard_bits": guard_bits}), from_a_model]:
        assert "fft_word" not in scenario.knobs
        assert design_power(scenario.replace(users=1), Design(4, 4, 64, fft_bits=4, group=4)) == named
    assert not caplog.text


def test_guard_bits_beside_the_users_own_words_get_a_warning(caplog):
    scenario = load_scenario("fr2_nlos", power={"fft_guard_bits": 1}, space={"fft_word": 6}).replace(seed=1)
    assert scenario.knobs["fft_word"] == (6,)
    assert caplog.text.count("fft_guard_bits = 1 acts only on a design that names no fft_word") == 1


def test_a_flat_link_drops_what_only_ofdm_has():
    for scenario in (
        load_scenario("fr2_nlos", ofdm=None, pilot_symbols=8),
        load_scenario("fr2_nlos").replace(ofdm=None, pilot_symbols=8).replace(seed=1),
    ):
        assert (scenario.ofdm, scenario.knobs, scenario.power.fft_memory_bit_energy_j) == (None, {}, 0)
    with pytest.raises(InputError, match="acts only with OFDM"):
        load_scenario("fr2_nlos", ofdm=None, pilot_symbols=8, power={"fft_memory_bit_energy_j": 1e-13})


def test_a_ber_has_no_tracking(tmp_path):
    for scenario in each_way(tmp_path, target_ber=0.02):
        assert (scenario.metric, scenario.is_default("tracking")) == ("ber", True)
        assert scenario.replace(mcs=7).tracking == "none"


@pytest.mark.parametrize(
    ("changes", "occupancy"),
    [
        ({"ofdm": {"fft_size": 64, "subcarriers": 48}}, NR),
        ({"ofdm": {"spacing_hz": 480e3}}, NR),
        ({"power": {"sampling_rate_hz": 122.88e6}}, NR),
        ({"ofdm": {"subcarriers": 96}}, 96 / 256),
        ({"ofdm": {"fft_size": 192}}, 1),
        ({"ofdm": {"fft_size": 4000, "subcarriers": 3204}}, 3204 / 4000),
        ({"ofdm": {"fft_size": 4096, "subcarriers": 3300}}, None),
        ({"power": {"sampling_rate_hz": 30.72e6}}, None),
        ({"ofdm": {"subcarriers": 1, "group": 1}, "space": {"group": 1}, "pilot_symbols": 8}, None),
        ({"ofdm": {"subcarriers": 96, "carrier_occupancy": 0.5}}, 0.5),
    ],
)
def test_the_carrier_follows_the_users_bins(changes, occupancy, tmp_path):
    for scenario in each_way(tmp_path, **changes):
        assert scenario.ofdm.carrier_occupancy == occupancy


def test_what_the_user_turns_off_stays_off_and_prints_so(tmp_path):
    off = {
        "tracking": "ideal",
        "ofdm": {"fft": "exact", "carrier_occupancy": None},
        "power": {"fft_memory_bit_energy_j": 0},
    }
    scenario = load_scenario("fr2_nlos", **off).replace(seed=0)
    released = load_scenario(DATA / "released_fr2" / "fr2_nlos.toml")
    assert scenario.model_dump(exclude={"space"}) == released.model_dump(exclude={"space"})
    (tmp_path / "fr2_nlos.toml").write_text(scenario_template(scenario))
    assert load_scenario(tmp_path / "fr2_nlos.toml").model_dump() == scenario.model_dump()


@pytest.fixture
def no_figures(monkeypatch):
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda *_, **__: None)
    monkeypatch.setattr("dse.report.events.Events.figure", lambda *_, **__: None)
    monkeypatch.setattr("dse.report.front_figure.place_labels", lambda *_: None)


@pytest.fixture
def old_run(tmp_path, no_figures):
    shutil.copytree(DATA / "released_fr2" / "runs", tmp_path / "runs")
    (path,) = (tmp_path / "runs").iterdir()
    return path


def advised_words(message):
    return shlex.split(re.search(r"To go on with that run: dse (.*)", message)[1].replace("\\", "/"))


def test_the_refusal_of_an_older_run_has_a_command_that_resumes_it(dse, old_run, forbid_simulation):
    run = old_run.rename(old_run.parents[1] / "my run")
    stored = load_run(run).grid
    refusal = dse.refuses(*OLD_COMMAND.split(), "--out", run.name)
    (run / "grid.csv").unlink()  # so that the losses must come from the counts
    forbid_simulation()
    dse(*advised_words(refusal))
    for old, new in zip(stored, load_run(run).grid, strict=True):
        assert new.design == old.design
        assert (new.loss_db, new.power_w) == pytest.approx((old.loss_db, old.power_w), abs=1e-6)
    assert not list(run.glob("earlier-*"))


@pytest.mark.long
def test_a_new_default_folder_tells_of_the_older_run_once(dse, old_run, forbid_simulation):
    words = [*OLD_COMMAND.split(), "--set", "space.fft_word=7", "--set", "space.group=4"]
    notice = dse(*words).err
    assert f"{old_run.name} is an older run of fr2_nlos" in notice
    forbid_simulation()
    assert "older run" not in dse(*words).err
    assert old_run.name in dse(*advised_words(notice)).out
    assert len(list(old_run.parent.iterdir())) == 2


@pytest.mark.parametrize("stored", ["format_1/run", "format_2/run", "format_3/runs/flat-db2f53ea"])
def test_a_run_of_any_format_is_a_scenario(stored, dse, tmp_path, no_figures, forbid_simulation):
    run = shutil.copytree(DATA / stored, tmp_path / "run")
    forbid_simulation()
    dse("study", "--scenario", "run", "--out", "run")
    losses = [row.loss_db for row in load_run(DATA / stored).grid]
    assert [row.loss_db for row in load_run(run).grid] == pytest.approx(losses, abs=1e-6)
    assert load_scenario(run, seed=5).model_dump() == load_run(run).scenario.model_dump() | {"seed": 5}


def test_a_sweep_goes_on_from_one_of_its_points(dse, tmp_path, no_figures, forbid_simulation):
    sweep = shutil.copytree(DATA / "format_3" / "sweep", tmp_path / "sweep")
    points = sorted(sweep.glob("*/manifest.json"))
    forbid_simulation()
    varied = ("--vary", "estimator=beaches,ls", "--vary", "power.rf_chain_w=0,0.02")
    dse("sweep", "--scenario", points[-1].parent, *varied, "--max-loss", 2, "--out", sweep)
    assert sorted(sweep.rglob("manifest.json")) == points


def test_a_runs_defaults_neither_narrow_a_knob_nor_name_a_load(tmp_path):
    record = json.loads((DATA / "format_3/runs/flat-db2f53ea/manifest.json").read_text())
    record["settings"]["users"] = list(load_scenario("nlos_qpsk", antennas=record["settings"]["antennas"]).users)
    record["left_out_loads"] = record["settings"]["users"][-1:]
    record["receiver"]["knobs"] = {"q": {"low": 1, "high": 12}, "k": record["settings"]["space"]["k"]}
    (tmp_path / "manifest.json").write_text(json.dumps(record))
    scenario = load_scenario(tmp_path)
    assert list(scenario.users) == record["settings"]["users"]
    assert "users" not in scenario.model_fields_set
    assert scenario.space.model_fields_set & {"q", "k"} == {"k"}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[]", "damaged"),
        ('{"format_version": 3, "settings": 1}', "damaged"),
        ('{"format_version": 99}', "Upgrade"),
        ('{"format_version": 3, "command": "paper"}', "four scenarios"),
    ],
)
def test_a_folder_without_one_scenario_is_refused(text, message, tmp_path):
    (tmp_path / "manifest.json").write_text(text)
    with pytest.raises(InputError, match=message):
        load_scenario(tmp_path)
