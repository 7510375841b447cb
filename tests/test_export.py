"""`dse export`: its integers, its specification, and the Verilog that is written from that."""

import json
import math
import os
import shutil
import subprocess
import zipfile
from pathlib import Path

import numpy as np
import pytest
import torch

from dse import run_grid
from dse.cli.export import main
from dse.hardware.datapath import Datapath, fixed_point, mu_value
from dse.hardware.error_rate import error_rate
from dse.hardware.files import FILES
from dse.hardware.folder import INCOMPLETE, publish
from dse.hardware.vectors import Sampler
from dse.nn import QAM

RTL = sorted((Path(__file__).parents[1] / "examples" / "rtl").glob("*.v"))
needs_icarus = pytest.mark.skipif(not shutil.which("iverilog"), reason="Icarus Verilog is not installed")
needs_verilator = pytest.mark.skipif(not shutil.which("verilator"), reason="Verilator is not installed")
RAYLEIGH = ["--set", "channel=rayleigh"]  # which is drawn fastest
OFDM = ["--set", "ofdm={fft_size = 16, subcarriers = 12, group = 4}"]
QUICK = ["--design", "2,2,32", "--users", 4, "--snr-db", 5, "--realizations", 2]
MINE = """
import torch
from dse import Range, Receiver
from dse.nn import ADC, FLMMSE, Uplink

class Louder(FLMMSE):
    def forward(self, estimate, noise_variance):
        return 1.1 * super().forward(estimate, noise_variance)

class Plain(torch.nn.Module):
    def forward(self, estimate, noise_variance):
        return estimate.mH

class Own(torch.nn.Module):
    def __init__(self, k):
        super().__init__()
        self.inner, self.gain = FLMMSE(k), 1.0

    def forward(self, estimate, noise_variance):
        return self.gain * self.inner(estimate, noise_variance)

    def codes(self, estimate, noise_variance):
        codes, scale, bits = self.inner.codes(estimate, noise_variance)
        return codes, self.gain * scale, bits

def turned(frame):
    return frame.replace(channel=1j * frame.channel, pilot_channel=1j * frame.pilot_channel)

own = Receiver("own", equalizer=lambda k: Own(k))
whole = Receiver("whole", uplink=lambda q, k: Uplink(q, k))
louder = Receiver("louder", equalizer=lambda k: Louder(k))
plain = Receiver("plain", equalizer=lambda: Plain())
by_ue = Receiver("by UE", knobs={"k": Range(1, 6, step=1, size="users")})
by_antenna = Receiver("by antenna", knobs={"q": Range(1, 6, step=1, size="antennas")})
each_gain = Receiver("each gain", adc=lambda q: ADC(q, per_antenna=True))
"""


@pytest.fixture
def export(dse, small_file, capsys):
    """Exports to the folder `out`, and returns the specification and the vectors, or else the refusal."""
    Path("mine.py").write_text(MINE)

    def run(*words, refused=False, scenario=("--scenario", small_file, *RAYLEIGH)):
        code = main([*map(str, (*words, *scenario)), "--out", "out"])
        error = capsys.readouterr().err
        assert code == (2 if refused else 0), error
        if refused:
            return error
        return json.loads(Path("out/spec.json").read_text()), dict(np.load("out/vectors.npz"))

    return run


def as_complex(codes):
    return codes[..., 0] + 1j * codes[..., 1]


def checked_ber(spec, vectors):
    """Return the BER that the integers give, and its half-width."""
    sums = as_complex(vectors["matrix_codes"]) @ as_complex(vectors["adc_codes"])
    assert (sums == as_complex(vectors["accumulators"])).all()
    for name, bits in (("adc_codes", spec["words"]["adc_codes"]["bits"]), ("matrix_codes", vectors["row_bits"])):
        assert (vectors[name] % 2 == 1).all()
        assert (abs(vectors[name]).max((2, 3)) < 2**bits).all()
    qam = QAM(2 ** vectors["sent_bits"].shape[-1])
    decided = qam.decide(torch.from_numpy(vectors["scale"][..., None] * sums)).numpy()
    assert (decided != vectors["decided_bits"]).mean() < 1e-4  # a float can fall just below a threshold
    errors = (decided != vectors["sent_bits"]).mean((1, 2, 3))
    return errors.mean(), 2 * errors.std() / math.sqrt(len(errors))


def files_in(folder):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir()}


def simulate():
    subprocess.run(["iverilog", "-g2012", "-I.", "-o", "testbench", *RTL], cwd="out", check=True)
    result = subprocess.run(["vvp", "testbench"], cwd="out", capture_output=True, text=True)
    assert (result.returncode == 0) == ("PASS" in result.stdout)
    return result.stdout


@pytest.mark.parametrize(
    ("design", "words"),
    [
        ("3,3,31", ["--modulation", "16qam", "--users", 2]),
        ("4,3,32", ["--set", "impairments={interferers = 1, interferer_db = 6, lost_bits = 1, gain_error_db = 2}"]),
        pytest.param("3,3,32,fft_bits=4", [*OFDM, "--pilots", "quantized"], marks=pytest.mark.long),
        pytest.param(
            "3,2.25,32", ["--receiver", "pooled", "--set", "impairments.interferers=1"], marks=pytest.mark.long
        ),
        pytest.param("3,[2 3 4 6],32", ["--receiver", "mine.py:by_ue"], marks=pytest.mark.long),
    ],
)
def test_the_integers_alone_give_the_target_ber_at_the_working_snr(export, design, words):
    spec, vectors = export("--design", design, "--users", 4, "--realizations", 192, "--samples", 64, *words)
    ber, width = checked_ber(spec, vectors)
    assert width < 0.003
    assert abs(ber - 0.01) < 1.5 * width + 0.0005  # the SNR has its own error
    assert spec["vectors"]["ber"] == pytest.approx(ber, rel=0.01)
    assert spec["accumulator"]["observed"] == abs(vectors["accumulators"]).max()
    if "pooled" in words:
        assert (set(vectors["row_bits"].sum(1)), spec["words"]["matrix_codes"]["bits"]) == ({9}, 6)
        assert spec["memory_bits"]["matrix"] == 2 * 32 * 9
    assert 0 < spec["mu"]["loss_bound_db"] < 0.01
    assert np.allclose(vectors["scale"], vectors["exact_scale"], rtol=2 ** (2.5 - spec["mu"]["bits"]), atol=0)
    assert ("upper code, +1" in Path("out/spec.md").read_text(encoding="utf-8")) == ("fft_bits" in design)


def test_the_specification_counts_bits_and_rates(export):
    name = ["--set", "name=a|b <i>*c*"]
    spec, _ = export("--design", "3,2,30,fft_bits=5", "--users", 2, "--snr-db", 5, "--realizations", 1, *OFDM, *name)
    assert spec["accumulator"]["worst_case"] == 2 * 30 * 31 * 3 == abs(np.load("out/corners.npz")["accumulators"]).max()
    assert spec["accumulator"]["worst_case_bits"] == 14
    assert spec["memory_bits"]["matrix"] == 2 * 2 * 30 * 2 * math.ceil(1.5e9 / 120e3 / 4)
    rates = {"adcs": 6 * 30 * 2e9, "equalizer_input": 10 * 30 * 1.5e9, "accumulators": 28 * 2 * 1.5e9}
    assert spec["data_rates_bit_per_s"] == rates | {"decided_bits": 4 * 1.5e9, "matrix_reads": 240 * 1.5e9 / 4}
    assert f"Δ = {0.586 / math.sqrt(2):.3f}" in spec["rules"]["adc"]
    assert r"| a\|b \<i\>\*c\* |" in Path("out/spec.md").read_text(encoding="utf-8")


def test_the_specification_is_of_the_whole_carrier(export):
    carrier = ["--set", "power.sampling_rate_hz=491.52e6"]
    spec, _ = export("--design", "3,2,30,fft_bits=5", "--users", 2, "--snr-db", 5, "--realizations", 1, *OFDM, *carrier)
    assert "with 4096 points. The simulation takes a slice of 16 of its bins." in spec["rules"]["fft"]
    assert [spec["carrier"][name] for name in ("fft_size", "subcarriers", "groups")] == [4096, 3072, 768]
    assert spec["memory_bits"]["matrix"] == 768 * 2 * 2 * 30 * 2


def test_the_operating_point_names_the_share_that_is_covered(export):
    target = ["--target-rate", 0.7, "--set", "coverage=0.8", "--precision-db", 1]
    spec, _ = export("--design", "4,4,32", "--users", 4, "--realizations", 1, *target)
    assert [spec["operating_point"][name] for name in ("metric", "target", "coverage")] == ["coverage", 0.7, 0.8]
    assert "| coverage | 0.8 |" in Path("out/spec.md").read_text(encoding="utf-8")


def test_vectors_without_errors_give_an_upper_bound(dse, small_file):
    words = ["--design", "6,6,32", "--users", 2, "--snr-db", 20, "--out", "out"]
    printed = dse("export", "--scenario", small_file, *RAYLEIGH, *words).out
    assert "no error in 4,096 bits" in printed
    assert "the BER is below 0.0457 (95%)" in printed
    vectors = json.loads(Path("out/spec.json").read_text())["vectors"]
    assert vectors["ber"] == 0
    assert (1 - vectors["ber_ci"]) ** 64 == pytest.approx(0.05)
    assert vectors["ber_upper_bound"] == vectors["ber_ci"]


@pytest.mark.parametrize("bad_share", [0.005, 0.03, 0.06, 0.3])
def test_the_interval_holds_when_a_few_realizations_have_all_errors(generator, bad_share):
    is_bad = torch.rand(400, 64, 1, generator=generator) < bad_share
    wrong = is_bad & (torch.rand(400, 64, 32, generator=generator) < 0.25)
    rates = [error_rate(one_export) for one_export in wrong]
    held = [abs(rate.ber - 0.25 * bad_share) <= rate.ber_ci for rate in rates]
    assert np.mean(held) > 0.93


def test_what_only_a_measurement_uses_is_named_when_the_snr_is_given(dse, small_file):
    words = ["export", "--scenario", small_file, *RAYLEIGH, *QUICK, "--out", "out", "--force"]
    assert "does not use" not in dse(*words).err
    warning = dse(*words, "--precision-db", 0.1, "--set", "target_ber=0.001", "--backend", "torch").err
    assert "does not use precision_db, target_ber, --backend." in warning


@pytest.mark.parametrize("antennas", [1, 2, 7])
@pytest.mark.parametrize("order", [4, 256])
def test_the_corners_are_what_they_claim(antennas, order):
    path = Datapath(QAM(order), antennas, 2, 3, 4, 6)
    bits = torch.tensor([4, 2])
    corners = path.corners(bits, torch.ones(2, antennas, 2, dtype=torch.long), bits, torch.zeros(2).cdouble())
    sums = corners["accumulators"]
    estimates = corners["estimates"]
    limit = 2 ** (path.widths["estimates"] - 1)
    assert sums[0].amax((0, 1)).tolist() == (-sums[0].amin((0, 1))).tolist() == [2 * antennas * 7 * 15] * 2
    assert set(estimates[1].unique().tolist()) == {-limit, limit - 1}
    assert limit / 2 <= estimates[0].max() < limit
    assert (corners["decided_bits"][2] == path.qam.decide(torch.tensor(0j))).all()
    thresholds = max(1, path.qam.levels // 2 - 1)
    assert estimates[3:].unique().tolist() == [2**path.mu_bits * n for n in range(-thresholds, thresholds + 1)]


def test_mu_is_rounded_to_its_mantissa():
    mu = torch.tensor([0.3 - 0.11j, 0.999j, 0, 1e6], dtype=torch.cdouble)
    mantissa, shift = fixed_point(mu, 4)
    assert (mantissa.tolist(), shift.tolist()) == ([[5, -2], [0, 7], [0, 0], [7, 0]], [4, 3, 3, 0])
    assert abs(mu_value(mantissa, shift)[0] - mu[0]) < 2**-5


def test_a_seed_gives_its_bytes_and_nothing_is_overwritten_unasked(export):
    export(*QUICK)
    first = files_in("out")
    assert {member.date_time[0] for member in zipfile.ZipFile("out/vectors.npz").infolist()} == {1980}
    assert "or give --force" in export(*QUICK, "--seed", 1, refused=True)
    assert files_in("out") == first
    export(*QUICK, "--seed", 1, "--force")
    assert files_in("out")["adc_codes.hex"] != first["adc_codes.hex"]
    export(*QUICK, "--force")
    assert files_in("out") == first


def whole_export(content):
    return dict.fromkeys(FILES, content)


def test_a_folder_never_mixes_two_exports(tmp_path, monkeypatch):
    """A killed process leaves the folder as it is between two moves."""
    publish(tmp_path, whole_export(b"old"))
    (tmp_path / "notes.txt").write_bytes(b"mine")
    moments = []
    replace = os.replace

    def watched(source, target):
        replace(source, target)
        moments.append(files_in(tmp_path))

    monkeypatch.setattr(os, "replace", watched)
    publish(tmp_path, whole_export(b"new"))
    assert files_in(tmp_path) == whole_export(b"new") | {"notes.txt": b"mine"}
    assert len(moments) >= 2 * len(FILES)
    for found in moments:
        contents = [found[name] for name in FILES if name in found]
        assert len(set(contents)) <= 1
        if len(contents) < len(FILES):
            assert INCOMPLETE in found
            assert "spec.json" not in found


@pytest.mark.parametrize("has_moved", [False, True])
@pytest.mark.parametrize("last_move", [3, len(FILES) + 1, 2 * len(FILES), 2 * len(FILES) + 1, 3 * len(FILES)])
def test_an_interrupted_export_leaves_the_earlier_one(tmp_path, monkeypatch, last_move, has_moved):
    for name in [*FILES, "notes.txt"]:
        (tmp_path / name).write_bytes(b"old")
    before = files_in(tmp_path)
    moves = []
    replace = os.replace

    def interrupted(source, target):
        moves.append(target)
        if len(moves) != last_move or has_moved:
            replace(source, target)
        if len(moves) == last_move:
            raise KeyboardInterrupt

    monkeypatch.setattr(os, "replace", interrupted)
    with pytest.raises(KeyboardInterrupt):
        publish(tmp_path, whole_export(b"new"))
    assert files_in(tmp_path) == before


@pytest.mark.parametrize("had_a_chain", [False, True])
def test_an_interrupted_export_of_the_other_kind_leaves_the_earlier_one(tmp_path, monkeypatch, had_a_chain):
    without_a_chain = [name for name in FILES if not name.startswith("chain")]
    earlier, later = (FILES, without_a_chain) if had_a_chain else (without_a_chain, FILES)
    publish(tmp_path, dict.fromkeys(earlier, b"old"))
    replace = os.replace

    def interrupted(source, target):
        if Path(source).name == ".spec.json.dse-new":
            raise KeyboardInterrupt
        replace(source, target)

    monkeypatch.setattr(os, "replace", interrupted)
    with pytest.raises(KeyboardInterrupt):
        publish(tmp_path, dict.fromkeys(later, b"new"))
    assert files_in(tmp_path) == dict.fromkeys(earlier, b"old")


def test_the_next_export_clears_what_a_killed_one_left(tmp_path):
    for name in (INCOMPLETE, "mu.hex", ".spec.json.dse-old", ".spec.md.dse-new"):
        (tmp_path / name).write_bytes(b"old")
    publish(tmp_path, whole_export(b"new"))
    assert files_in(tmp_path) == whole_export(b"new")


@pytest.mark.parametrize(
    ("moment", "reason", "winning_seed"), [("draw", "another process is working", 1), ("__init__", "give --force", 2)]
)
def test_of_two_exports_into_one_folder_one_is_refused(dse, small_file, monkeypatch, moment, reason, winning_seed):
    """The second runs while the first draws its vectors, or between the first's look at the folder and its lock."""
    words = [*map(str, ["--scenario", small_file, *RAYLEIGH, *QUICK]), "--out", "out"]
    method = getattr(Sampler, moment)
    codes = []

    def after_another_export(*arguments):
        monkeypatch.setattr(Sampler, moment, method)
        codes.append(main([*words, "--seed", "2"]))
        return method(*arguments)

    monkeypatch.setattr(Sampler, moment, after_another_export)
    first_code = 0 if winning_seed == 1 else 2
    assert reason in dse("export", *words, "--seed", 1, code=first_code).err
    assert codes == [2 - first_code]
    assert json.loads(Path("out/spec.json").read_text())["vectors"]["seed"] == winning_seed


@pytest.mark.parametrize(
    ("design", "words", "reason"),
    [
        ("inf,3,32", [], "infinitely many bits"),
        ("3,3,32", ["--receiver", "mine.py:plain"], "Plain has no method `codes`"),
        ("3,3,32", ["--receiver", "mine.py:louder"], "do not give the values of their forward"),
        ("3,3,32", ["--receiver", "mine.py:each_gain"], "differ in step or width"),
        ("[2 3 4],3,3", ["--receiver", "mine.py:by_antenna"], "differ in step or width"),
        ("[2 3 4],3,3,fft_bits=4", ["--receiver", "mine.py:by_antenna", *OFDM], "differ in step or width"),
        ("3,3,32", ["--users", "2,4"], "for one load"),
        ("3,3,32", ["--samples", 65], "from 1 to 64"),
        ("3,3,32", ["--realizations", 0], "--realizations must be from 1"),
        ("3,3,32", ["--set", "trials=5"], "trials has no place here"),
        ("3,3,32", ["--set", "space={q = [3, 4]}"], "space.q has no place here"),
        ("3,3,32", ["--set", "space.antennas=32"], "space.antennas has no place here"),
    ],
)
def test_refusals_come_before_the_simulation(export, forbid_simulation, design, words, reason):
    forbid_simulation()
    assert reason in export("--design", design, "--users", 2, *words, refused=True)
    assert not list(Path().glob("out/*"))


def test_an_unreachable_design_needs_an_snr(export):
    assert "Give --snr-db" in export("--design", "1,1,4", "--users", 4, refused=True)


def test_a_whole_chain_has_the_codes_of_its_parts(export):
    words = ["--design", "3,2,30", "--users", 2, "--snr-db", 5, "--force"]
    _, whole = export(*words, "--receiver", "mine.py:whole")
    _, parts = export(*words)
    assert (whole["accumulators"] == parts["accumulators"]).all()


@pytest.mark.long
def test_a_runs_pick_is_exported_only_with_the_runs_own_code(export, dse, small_file, forbid_simulation):
    code = ["--receiver", "mine.py:own", "--environment", "mine.py:turned"]
    dse("grid", "--scenario", small_file, "--users", 2, "--q", "3,4", "--k", 3, "--out", "run", *code, *RAYLEIGH)
    forbid_simulation()
    pick = ["run", "--users", 2, "--max-loss", 3]
    choice = dse.json("pick", *pick)
    spec, vectors = export(*pick, *code, "--seed", 5, scenario=())
    assert all(spec["design"][name] == choice[name] for name in ("q", "k", "antennas"))
    assert spec["operating_point"]["loss_db"] == choice["loss_db"]
    assert checked_ber(spec, vectors)[0] < 0.03

    def refusal(*words):
        return export(*pick, *words, "--force", refused=True, scenario=())

    assert "Give --receiver again" in refusal()
    assert "Give --environment again" in refusal(*code[:2])
    assert "pilots is ideal there and quantized here" in refusal(*code, "--pilots", "quantized")
    assert "measured with precision_db = 0.2" in refusal(*code, "--precision-db", 0.01)
    assert "--snr-db gives the SNR" in refusal(*code, "--set", "precision_db=0.01", "--snr-db", 3)
    assert "sampler has no place here" in refusal(*code, "--set", "sampler=tpe")
    Path("mine.py").write_text(MINE.replace("1.0", "0.9"))
    assert "other modules" in refusal(*code)
    Path("mine.py").write_text(MINE.replace("1j", "-1j"))
    assert "environment.digest" in refusal(*code)


@pytest.mark.long
def test_a_load_that_the_run_lacks_gets_its_own_snr(export, small):
    run = run_grid(small.replace(users=4, space={"q": 4, "k": 4, "antennas": 32}), out="run", progress=False)
    spec, _ = export("run", "--users", 2, "--max-loss", 3, scenario=())
    assert spec["design"]["users"] == 2
    assert spec["operating_point"]["snr_db"] < run.grid[0].snr_db - 2


@needs_icarus
@pytest.mark.long
@pytest.mark.parametrize(("design", "modulation"), [("1,1,232", "qpsk"), ("4,4,256", "16qam"), ("8,6,256", "256qam")])
def test_the_verilog_matches(export, design, modulation):
    words = ["--design", design, "--users", 16, "--modulation", modulation, "--realizations", 2, "--samples", 8]
    export(*words, "--snr-db", 10, scenario=RAYLEIGH)
    assert "PASS: the accumulators, estimates and decisions of 256 symbols" in simulate()


@needs_icarus
def test_the_testbench_notices_one_changed_bit_in_any_file(export):
    words = ["--design", "3,[4 1],7", "--receiver", "mine.py:by_ue", "--modulation", "16qam", "--realizations", 2]
    export(*words, "--users", 2, "--snr-db", 10)
    assert "PASS" in simulate()
    for path in Path("out").glob("*.hex"):
        right = path.read_text()
        first, rest = right.split(maxsplit=1)
        path.write_text(f"{int(first, 16) ^ 1:x}\n{rest}")
        assert "FAIL" in simulate(), path
        path.write_text(right)
    Path("out/accumulators.hex").write_text("")
    assert "line 1 is missing" in simulate()


@needs_verilator
@pytest.mark.parametrize(
    ("design", "users", "modulation"),
    [("1,1,1", 1, "qpsk"), ("4,3,31", 3, "16qam"), pytest.param("16,16,32", 16, "256qam", marks=pytest.mark.long)],
)
def test_verilator_has_no_warning(export, design, users, modulation):
    export("--design", design, "--users", users, "--modulation", modulation, "--snr-db", 10, "--realizations", 1)
    command = ["verilator", "--lint-only", "-Wall", "--timing", "-Iout", "--top-module", "testbench", *RTL]
    result = subprocess.run(command, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
