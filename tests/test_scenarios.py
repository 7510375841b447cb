import contextlib
import pickle
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dse import InputError, Scenario, load_scenario
from dse.campaign.manifest import Manifest, ReceiverRecord, short_hash
from dse.channels.sources import open_source
from dse.scenario import builtin_scenarios
from dse.scenario.channel_use import GEOMETRY
from dse.scenario.loading import PAPER_SCENARIOS
from dse.scenario.ranges import as_range, whole_numbers
from dse.scenario.template import scenario_template
from dse.user_code.fingerprint import fingerprint

TEXT = '# größer\nextends = "los_qpsk"\nmodulation = "16qam"\ntarget_ber = 0.001\nusers = [2, 8]\n[space]\nq = "2..4"\n'
RELEASED_FR2 = Path(__file__).parent / "data" / "released_fr2" / "fr2_nlos.toml"


@pytest.fixture(scope="module")
def load(tmp_path_factory):
    path = tmp_path_factory.mktemp("files") / "mine.toml"

    def load(content):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return load_scenario(path)

    return load


def test_a_file_states_only_what_differs(load):
    changes = {"modulation": "16qam", "target_ber": 0.001, "users": [2, 8], "space": {"q": [2, 3, 4]}}
    assert load(TEXT) == load_scenario("los_qpsk", name="mine", description="", **changes)


@given(
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.sampled_from([str, str.upper]),
    st.sampled_from(["16-QAM", "16 qam", "QAM16"]),
    st.sampled_from(["1e-3", "1.0E-3", '"0.001"', "+0.001"]),
    st.sampled_from(["[8, 2]", '"2, 8"', "[2.0, 8.0]"]),
)
def test_ordinary_variants_mean_the_same(load, encoding, line_end, case, modulation, ber, users):
    text = TEXT.replace("16qam", modulation).replace("0.001", ber).replace("[2, 8]", users)
    assert load(case(text).replace("\n", line_end).encode(encoding)) == load(TEXT)


@given(
    st.sampled_from([*Scenario.model_fields, "extends", "space.q", "channel.model", "power.model", "power.overhead_w"]),
    st.sampled_from(
        [
            "true",
            "-1",
            "nan",
            "inf",
            "1e400",
            '""',
            '"\\u0000"',
            "[]",
            "[[1]]",
            "{}",
            "{a = 1}",
            "1979-05-27",
            "2.5",
            "9" * 30,
        ]
    ),
)
def test_any_value_gives_a_scenario_or_a_message(load, key, value):
    with contextlib.suppress(InputError):
        assert isinstance(load(f"{key} = {value}\n"), Scenario)


@given(st.sets(st.integers(1, 300), min_size=1))
def test_ranges_round_trip(numbers):
    assert whole_numbers(as_range(tuple(sorted(numbers))), 8192, "antennas") == tuple(sorted(numbers))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('modulaton = "qpsk"', "Did you mean 'modulation'"),
        ("carrier_ghz = 28", r"'carrier_ghz' under \[channel\]"),
        ("[power]\nrf_chain = 0.1", "Did you mean 'rf_chain_w'"),
        ('[space]\nmodulation = "qpsk"', "space: unknown key 'modulation'"),
        ("target_ber = 0,01", "line 1.*0,01"),
        ('users = "8..2"', "lower end first"),
        ("antennas = true", "cannot be true"),
        ("antennas = 8\nusers = 16", "16 users is above the 8 antennas"),
        ("antennas = 100000", "8192"),
        ('antennas = 4096\n[space]\nq = "1..16"\nantennas = "1..4096"', "above the limit of 250,000"),
        ('extends = "mine.toml"', "extends itself"),
        ('extends = "los"', "los_qpsk"),
        ("Seed = 1\nseed = 2", "twice"),
        ("# é\nseed = 1".encode("cp1252"), "line 1, is not UTF-8"),
        ("", "no settings"),
    ],
)
def test_mistakes_are_named(load, content, message):
    with pytest.raises(InputError, match=message):
        load(content)


@pytest.mark.parametrize("name", builtin_scenarios())
def test_the_printed_template_is_the_scenario(name, load):
    scenario = load_scenario(name.upper())
    assert load(scenario_template(scenario)).model_dump() == scenario.replace(name="mine").model_dump()
    assert scenario_template(scenario).isascii()  # so that any shell can redirect it into a file


@pytest.mark.parametrize("name", PAPER_SCENARIOS)
def test_the_papers_scenarios_have_its_loads_and_antennas(name):
    scenario = load_scenario(name)
    assert (scenario.users, scenario.active_antennas) == ((1, 2, 4, 8, 16, 32, 64), tuple(range(232, 257)))


def test_files_are_relative_to_the_scenario_file(tmp_path):
    (tmp_path / "chip.toml").write_text("adc_figure_of_merit_j = 1e-14")
    (tmp_path / "mine.toml").write_text('[power]\nmodel = "chip.toml"\noverhead_w = 2\n[channel]\nfile = "H.mat"')
    scenario = load_scenario(tmp_path / "mine.toml")
    assert (scenario.power.adc_figure_of_merit_j, scenario.power.overhead_w, scenario.power.equalizer_slope_w) == (
        1e-14,
        2,
        2.44,
    )
    assert scenario.channel.file == str(tmp_path / "H.mat")
    assert scenario.replace(power={"model": "paper"}).power == Scenario().power


OWN_POWER = "[power]\nsampling_rate_hz = 4e8\nrf_chain_w = 1\noverhead_w = 2\nadc_watts = { 3 = 0.001 }\n"


@pytest.mark.parametrize(
    ("model", "stated"),
    [
        ("rf_54mw", {"rf_chain_w": 0.054}),
        ("todays_adcs", {"adc_figure_of_merit_j": 25e-15, "adc_watts": None}),
        ("./chip.toml", {"rf_chain_w": 0.08, "equalizer_slope_w": 1.5}),
        ("paper", Scenario().power.model_dump(exclude={"sampling_rate_hz"})),
    ],
)
def test_a_power_model_replaces_only_what_it_states(model, stated, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "chip.toml").write_text('model = "rf_80mw"\nequalizer_slope_w = 1.5')
    (tmp_path / "mine.toml").write_text(OWN_POWER)
    (tmp_path / "child.toml").write_text(f'extends = "mine.toml"\npower = "{model}"')
    mine = load_scenario("mine.toml")
    for changed in (
        load_scenario("mine.toml", power={"model": model}),
        load_scenario(mine, power=model),
        mine.replace(power={"model": model}),
        load_scenario("child.toml"),
    ):
        assert changed.power.model_dump() == mine.power.model_dump() | stated


def test_values_beside_a_power_model_overrule_it_and_the_paper_supplies_the_rest(load):
    power = load('[power]\nmodel = "illustrative_rf"\noverhead_w = 3').power
    assert power.model_dump() == Scenario().power.model_dump() | {"rf_chain_w": 0.02, "overhead_w": 3}


def test_a_power_model_that_builds_on_itself_is_refused(tmp_path):
    (tmp_path / "chip.toml").write_text('model = "chip.toml"')
    with pytest.raises(InputError, match="builds on itself"):
        load_scenario("los_qpsk", power=str(tmp_path / "chip.toml"))


def test_covariance_samples_are_dumped_and_named_only_where_they_differ(load):
    usual = load_scenario("nlos_qpsk", covariance_samples=4096)
    assert "covariance_samples" not in usual.model_dump()
    assert usual.summary == "mmMAGIC UMi non-LoS, QPSK"
    few = usual.replace(covariance_samples=64).replace(seed=1)
    assert few.model_dump()["covariance_samples"] == 64
    assert few.summary == "mmMAGIC UMi non-LoS, QPSK, covariance from 64 samples"
    assert load(scenario_template(few)).covariance_samples == 64
    with pytest.raises(InputError, match="covariance_samples"):
        usual.replace(covariance_samples=0)


@pytest.mark.parametrize(
    ("name", "dump", "pickled"),
    [("nlos_qpsk", "cbdfec95", "ba7d29fecae159ce"), (RELEASED_FR2, "8ff7af06", "ebe74bea2aac28d7")],
    ids=["flat", "ofdm"],
)
def test_new_settings_keep_the_hashes_that_name_stored_work(name, dump, pickled):
    """The hashes are those of the first release. A new setting belongs in its class's `later_settings`."""
    scenario = load_scenario(name)
    assert short_hash(scenario.model_dump()) == dump
    assert fingerprint(scenario) == pickled
    for samples in (4096, 64):
        changed = scenario.replace(covariance_samples=samples)
        assert pickle.loads(pickle.dumps(changed)) == changed


ONE_BIN = {"ofdm": {"subcarriers": 1, "group": 1}, "space": {"group": 1}, "pilot_symbols": 8}
SOURCES = [{"file": "H.npy"}, {"model": "rayleigh"}]


@pytest.mark.parametrize("source", SOURCES)
@pytest.mark.parametrize("name", GEOMETRY)
def test_a_setting_that_the_source_ignores_is_refused(source, name, load):
    ((key, value),) = source.items()
    both = source | {name: 20}
    for make in (
        lambda: load_scenario("nlos_qpsk", channel=both),
        lambda: load_scenario("fr2_nlos", channel=source).replace(channel={name: 20}),
        lambda: load(f'[channel]\n{key} = "{value}"\n{name} = 20'),
        lambda: Scenario(channel=both),
    ):
        with pytest.raises(ValueError, match=f"channel.{name} would have no effect"):
            make()


def test_a_model_beside_a_file_is_refused_unless_it_chooses_the_tuned_receiver():
    channel = {"file": "H.npy", "model": "mmmagic_umi_los"}
    with pytest.raises(InputError, match=r"channel\.model would have no effect"):
        load_scenario("nlos_qpsk", channel=channel)
    with pytest.raises(InputError, match=r"channel\.model would have no effect"):
        load_scenario("nlos_qpsk", channel={"file": "H.npy"}).replace(channel={"model": "mmmagic_umi_los"})
    assert load_scenario("nlos_qpsk", channel=channel, receiver="tuned").channel.model == "mmmagic_umi_los"


@pytest.mark.parametrize("source", SOURCES)
def test_an_inherited_geometry_loads_and_reaches_no_title(source, load, tmp_path, caplog):
    plain = {"tracking": "ideal", "ofdm": {"fft": "exact", "carrier_occupancy": None}}  # so that no phrase is cut
    scenario = load_scenario("fr2_nlos", antennas=64, channel=source, power={"fft_memory_bit_energy_j": 0}, **plain)
    stored = Scenario.checked(scenario.model_dump(exclude={"target_ber"}), "a manifest")
    assert not caplog.text
    printed = load(scenario_template(scenario))
    assert "ignores channel.carrier_ghz." in caplog.text
    for one in (scenario, stored, printed):
        assert one.channel.carrier_ghz == 28  # which a run's folder is named by
        assert one.summary.endswith(", 16-QAM, 64 antennas, OFDM at 120 kHz, rate 0.82, 4 quantized pilots")
    (tmp_path / "site.toml").write_text("[channel]\nsector_deg = 30")
    assert load_scenario(tmp_path / "site.toml", channel=source).summary.endswith(", QPSK")
    assert "ignores channel.sector_deg." in caplog.text


def wideband_file(folder, antennas):
    """Return the table [channel] for a file of two UEs in each drop."""
    taps = np.random.default_rng(0).normal(size=(8, 2, antennas, 3, 2)).view(complex)[..., 0]
    np.save(folder / "H.npy", taps)
    return {"file": str(folder / "H.npy"), "axes": "drops,users,antennas,taps"}


@pytest.mark.parametrize("is_stated", [False, True])
@pytest.mark.parametrize(
    ("antennas", "rows", "active"),
    [(12, 1, (11, 12)), (16, 1, (15, 16)), (64, 8, (48, 56, 64)), (72, 1, tuple(range(66, 73)))],
)
def test_a_built_in_array_gives_way_to_a_files(tmp_path, antennas, rows, active, is_stated):
    stated = {"antennas": antennas} if is_stated else {}
    scenario = load_scenario("fr2_los", channel=wideband_file(tmp_path, antennas), **stated).replace(seed=1)
    opened, _ = open_source(scenario)
    assert (opened.antennas, opened.channel.array_rows, opened.active_antennas) == (antennas, rows, active)
    assert opened.users == (1, 2)


def test_a_built_in_array_settles_axes_that_are_in_doubt(tmp_path):
    values = np.random.default_rng(0).normal(size=(64, 40, 8, 2)).view(complex)[..., 0]
    np.save(tmp_path / "H.npy", values)
    opened, _ = open_source(load_scenario("fr2_nlos", channel={"file": str(tmp_path / "H.npy")}, **ONE_BIN))
    assert opened.antennas == 64


def test_only_a_built_in_array_gives_way(tmp_path):
    assert load_scenario("fr2_nlos", antennas=16).active_antennas == (15, 16)
    rayleigh = load_scenario("fr2_nlos", channel={"model": "rayleigh"})
    assert rayleigh.channel.array_rows == 1
    assert rayleigh.replace(channel={"model": "mmmagic_umi_nlos"}) == load_scenario("fr2_nlos")
    channel = wideband_file(tmp_path, 16)
    for own, message in (({"antennas": 64}, "antennas = 64"), ({"space": {"antennas": 48}}, "goes up to 48")):
        with pytest.raises(InputError, match=message):
            open_source(load_scenario("fr2_nlos", channel=channel, **own))


def test_how_a_file_is_read_tells_runs_apart():
    def manifest(**channel):
        scenario = load_scenario("fr2_nlos", antennas=64, channel={"file": "H.npy"} | channel)
        return Manifest(
            command="grid",
            settings=scenario.model_dump(exclude={"target_ber"}),
            seed=0,
            receiver=ReceiverRecord(name="paper"),
            inputs={"channel_file": {"sha256": "0"}},
            versions={},
            device="cpu",
        )

    assert manifest().differences(manifest(file="moved.npy")) == []
    assert manifest().differences(manifest(band_order="fft")) == ["channel.band_order is None there and fft here"]


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--set impairments.gain_error_db=nan", "impairments.gain_error_db: input should be a finite number"),
        ("--precision-db nan", "precision_db: input should be a finite number"),
        ("--receiver nope", "unknown receiver 'nope': there is no such file, and the built-in ones are paper, tuned"),
        ("--power-model empty.csv", "empty.csv: the table is empty"),
        ("--power-model chip.toml", "chip.toml: unknown key 'rf_chain'"),
        ("--power-model wide.csv", "wide.csv: equalizer_watts"),
        ("--scenario child.toml", "parent.toml: seed: input should be greater"),
    ],
)
def test_a_message_starts_with_the_cause(dse, flags, cause):
    Path("empty.csv").write_text("q,k,power (mW)\n")
    Path("wide.csv").write_text("q,k,power (mW)\n40,4,1\n")
    Path("chip.toml").write_text("rf_chain = 0.1")
    Path("parent.toml").write_text("seed = -1")
    Path("child.toml").write_text('extends = "parent.toml"')
    assert f"error: {cause}" in dse.refuses("evaluate", "--design", "4,4,256", *flags.split())
