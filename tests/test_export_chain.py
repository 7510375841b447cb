"""`dse export` of a front end: stages, the digital combiner and the integer FFT, from the ADCs' codes on."""

import json
import math
import shutil
import sqlite3
import subprocess
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
import torch

from dse.hardware.chain import ChainSampler
from dse.hardware.combiner import recovered, rounded, sufficient_width
from dse.nn import Eigenbeams
from dse.nn.waveforms import OFDMWaveform

RTL = sorted((Path(__file__).parents[1] / "examples" / "rtl").glob("*.v"))
MINE = """
import torch
from dse import Receiver
from dse.nn import Combiner, Eigenbeams, OFDMUplink
from dse.nn.beamspace import Beamspace

class Halved(torch.nn.Module):
    def forward(self, samples, variance):
        return samples / 2

class Subclass(OFDMUplink):
    pass

class Signs(Combiner):
    bits = 1

    def matrix(self, covariance, noise_variance):
        rows = covariance[..., : self.ports, :] + (1e-3 + 1e-3j)
        return torch.complex(rows.real.sign(), rows.imag.sign())

class WithZeros(Combiner):
    bits = 1

    def matrix(self, covariance, noise_variance):
        return torch.eye(self.ports, covariance.shape[-1])

eigenbeams = Receiver("eigenbeams", digital=lambda: Eigenbeams(4, bits=3))
beams = Receiver("beams", digital=lambda: Beamspace(5))
def whole_chain(q, k, fft_bits):
    return Subclass(q, k, fft_size=16, fft_bits=fft_bits, group=4, digital=Eigenbeams(4, bits=3))

whole = Receiver("whole", uplink=whole_chain)
signs = Receiver("signs", digital=lambda: Signs(3))
zeros = Receiver("zeros", digital=lambda: WithZeros(4))
two = Receiver("two", digital=lambda: [Eigenbeams(4, bits=3), Eigenbeams(3, bits=3)])
plain = Receiver("plain", digital=lambda: Halved())
analog = Receiver("analog", analog=lambda: [Eigenbeams(5), Halved()])
both = Receiver("both", analog=lambda: Eigenbeams(6), digital=lambda: Eigenbeams(3, bits=4))
"""
SMALL = """
antennas = 8
users = [2]
modulation = "16qam"
[channel]
model = "rayleigh"
[space]
antennas = [8]
"""
DESIGN = ["--design", "4,5,8,fft_bits=5"]
FIXED_DESIGN = ["--design", "4,5,8,fft_bits=5,fft_word=7"]


def ofdm(points, fft="exact"):
    """Return the flags of a slice of 16 bins on a carrier with so many points."""
    table = f"ofdm={{fft_size = 16, subcarriers = 12, group = 4, fft = '{fft}'}}"
    return ["--set", table, "--set", f"power.sampling_rate_hz={points * 120e3}", "--set", "channel.taps=1"]


def mine(name):
    return ["--receiver", f"mine.py:{name}"]


@pytest.fixture
def words(dse, monkeypatch):
    """What all exports here have in common."""
    monkeypatch.setattr("dse.hardware.export._LEAST_DRAWN", 4)
    Path("mine.py").write_text(MINE)
    Path("small.toml").write_text(SMALL)
    return ["export", "--scenario", "small.toml", "--snr-db", 10, "--realizations", 2, "--out", "out", "--force"]


@pytest.fixture
def export(dse, words):
    def run(*more):
        dse(*words, *more)
        return json.loads(Path("out/spec.json").read_text())

    return run


# A model in Python's integers, which follows the specification's rules and uses nothing of the package.


class Tables:
    """The chain's hex files, as nested lists."""

    def __init__(self, spec):
        self._words = spec["words"] | spec["chain_words"]
        chain = spec["chain_vectors"]
        group = spec["design"]["group"]
        groups = chain["equalized_subcarriers"] // group
        antennas = spec["design"]["antennas"]
        ports = spec.get("ports", {"adcs": antennas, "equalizer_inputs": antennas})
        self._sizes = {
            "D": chain["symbols"],
            "M": chain["points"],
            "A": ports["adcs"],
            "P": ports["equalizer_inputs"],
            "B′": antennas,
            "U": spec["design"]["users"],
            "R": chain["symbols"] * groups,
            "groups": groups,
            "T": group,
            "2^w − 1": 2 ** spec["design"]["fft_bits"] - 1,
            "2": 2,
        }

    def __getitem__(self, name):
        word = self._words[name]
        values = [int(line, 16) for line in Path(f"out/chain_{name}.hex").read_text().split()]
        if word["encoding"].startswith("two's complement"):
            values = [value - 2 ** word["bits"] if value >> (word["bits"] - 1) else value for value in values]
        if "odd code 2n + 1" in word["encoding"]:
            values = [2 * value + 1 for value in values]
        shape = [self._sizes[axis] for axis in word["axes"].split(", ")]
        return np.array(values).reshape(shape).tolist()


def times(a, b):
    return [a[0] * b[0] - a[1] * b[1], a[0] * b[1] + a[1] * b[0]]


def dot(row, column):
    products = [times(a, b) for a, b in zip(row, column, strict=True)]
    return [sum(product[0] for product in products), sum(product[1] for product in products)]


def product(matrix, samples):
    columns = list(zip(*samples, strict=True))
    return [[dot(row, column) for column in columns] for row in matrix]


def saturated(value, bits):
    return max(-(2 ** (bits - 1)), min(value, 2 ** (bits - 1) - 1))


def fit(number, shift, bits):
    parts = []
    for part in number:
        whole, rest = divmod(part, 2**shift)
        if 2 * rest > 2**shift or (2 * rest == 2**shift and whole % 2):
            whole += 1
        parts.append(saturated(whole, bits))
    return parts


def over_root_two(value, bits):
    size = (math.isqrt(2 * value**2) + 1) // 2
    return saturated(size if value > 0 else -size, bits)


def fft(block, twiddles, bits):
    length = len(block)
    if length == 1:
        return block
    if length == 2:
        return [[over_root_two(dot([[1, 0], [sign, 0]], block)[part], bits) for part in (0, 1)] for sign in (1, -1)]
    powers_of_minus_j = [[1, 0], [0, -1], [-1, 0], [0, 1]]
    quarter = length // 4
    outputs = [None] * length
    for k in range(4):
        turns = [powers_of_minus_j[k * m % 4] for m in range(4)]
        following = []
        for n in range(quarter):
            twiddle = twiddles[k * n * len(twiddles) // length]
            following.append(fit(times(twiddle, dot(turns, block[n::quarter])), bits, bits))
        outputs[k::4] = fft(following, twiddles, bits)
    return outputs


def code(word, thresholds, bits):
    level = sum(threshold <= word for threshold in thresholds) - 2 ** (bits - 1)
    return 2 * level + 1


def decided(accumulator, mu, shift, spec):
    """Return a symbol's bits as one number."""
    fraction = spec["mu"]["bits"]
    labels = spec["rules"]["decisions"].split("the labels are ")[1].split(".")[0].split(", ")
    half = len(labels) // 2
    chosen = []
    for part in times(mu, accumulator):
        estimate = saturated((part << fraction) >> shift, spec["words"]["estimates"]["bits"])
        chosen.append(labels[max(-half, min(estimate >> fraction, half - 1)) + half])
    return int("".join(i + q for i, q in zip(*chosen, strict=True)), 2)


def front_end_codes(spec, tables):
    """Return the codes [D, P, M, 2] behind the FFT from the ADCs' codes, and check each step on the way."""
    bits = spec["fft"]["word_bits"]
    samples = tables["antenna_codes"]
    if "combiner" in spec:
        samples = [product(*pair) for pair in zip(tables["combiner_codes"], samples, strict=True)]
        assert samples == tables["combiner_sums"]
    inputs = []
    for ports, gains, shifts in zip(samples, tables["fft_gain"], tables["fft_gain_shift"], strict=True):
        scaled = zip(ports, gains, shifts, strict=True)
        inputs.append([[fit(times(x, [gain, 0]), shift, bits) for x in port] for port, gain, shift in scaled])
    assert inputs == tables["fft_input"]

    twiddles = tables["fft_twiddles"]
    outputs = [[fft(port, twiddles, bits) for port in symbol] for symbol in inputs]
    assert outputs == tables["fft_output"]
    codes = []
    for symbol, thresholds in zip(outputs, tables["fft_thresholds"], strict=True):
        width = spec["fft"]["output_bits"]
        codes.append([[[code(part, thresholds, width) for part in word] for word in port] for port in symbol])
    assert codes == tables["fft_codes"]
    return codes


def check_the_whole_way(spec):
    tables = Tables(spec)
    groups = tables["bins"]
    inputs = []
    for symbol in front_end_codes(spec, tables):
        inputs += [[[port[index] for index in group] for port in symbol] for group in groups]
    assert inputs == tables["adc_codes"]
    accumulators = [product(*pair) for pair in zip(tables["matrix_codes"], inputs, strict=True)]
    assert accumulators == tables["accumulators"]
    bits = []
    for rows, mus, shifts in zip(accumulators, tables["mu"], tables["mu_shift"], strict=True):
        users = zip(rows, mus, shifts, strict=True)
        bits.append([[decided(total, mu, shift, spec) for total in row] for row, mu, shift in users])
    assert bits == tables["decided_bits"]


def as_complex(codes):
    return codes[..., 0] + 1j * codes[..., 1]


@pytest.mark.parametrize(
    ("points", "more"),
    [(64, []), (32, ["--pilots", "quantized"]), (64, mine("eigenbeams")), (128, mine("beams")), (64, mine("whole"))],
)
def test_plain_integers_go_from_the_adcs_codes_to_the_decisions(export, points, more):
    spec = export(*FIXED_DESIGN, *ofdm(points, "fixed"), *more, "--symbols", 2)
    assert math.prod(spec["fft"]["radices"]) == points
    check_the_whole_way(spec)
    roots = np.exp(-2j * np.pi * np.arange(points) / points)
    assert (as_complex(np.array(Tables(spec)["fft_twiddles"])) == np.round(64 * roots)).all()


def test_plain_integers_follow_the_4096_points_of_nr(export):
    carrier = [*ofdm(4096, "fixed"), "--set", "ofdm.carrier_occupancy=0.7734375"]
    spec = export("--design", "3,4,2,fft_bits=4", *carrier, "--symbols", 1)
    assert spec["fft"] == {"points": 4096, "word_bits": 7, "radices": [4] * 6, "output_bits": 4}
    assert spec["chain_vectors"]["used_subcarriers"] == 3168
    check_the_whole_way(spec)


@pytest.mark.parametrize("more", [[], mine("eigenbeams"), ["--set", "impairments={gain_error_db = 3, lost_bits = 1}"]])
def test_the_integer_front_end_gives_the_codes_of_the_modules(export, monkeypatch, more):
    simulated = []
    vectors = ChainSampler.vectors

    def watched(sampler, symbols, *others):
        simulated.append(symbols.slice_codes.numpy())
        return vectors(sampler, symbols, *others)

    monkeypatch.setattr(ChainSampler, "vectors", watched)
    export(*FIXED_DESIGN, *ofdm(64, "fixed"), *more, "--symbols", 8)
    chain = np.load("out/chain.npz")
    in_integers = chain["fft_codes"][:, :, chain["bins"].flatten()]
    assert (in_integers == simulated[0]).mean() > 0.97  # the gain's mantissa moves a word now and then


@pytest.mark.parametrize(
    ("impairment", "sigmas"), [("gain_error_db=0", 4), ("gain_error_db=-6", 8), ("blocker_db=9", 4)]
)
def test_the_strongest_bins_have_their_share_of_the_full_scale(export, impairment, sigmas):
    export("--design", "6,5,8,fft_bits=5,fft_word=9", *ofdm(1024, "fixed"), "--set", f"impairments.{impairment}")
    bins = np.load("out/chain.npz")["fft_output"].astype(float)
    strongest = bins[:, :, 384:640] if "blocker" in impairment else bins[:, :, :384]
    sigma = np.sqrt((strongest**2).mean((2, 3))).max(1)
    assert sigma.mean() == pytest.approx(256 / sigmas, rel=0.1)


@pytest.mark.long
@pytest.mark.parametrize("more", [[], mine("eigenbeams")])
def test_the_chains_decisions_have_the_designs_ber(export, more):
    design = ["--design", "3,4,8,fft_bits=4,fft_word=6", "--pilots", "quantized"]
    spec = export(*design, *ofdm(256, "fixed"), *more, "--symbols", 256, "--realizations", 256, "--samples", 64)
    chain = spec["chain_vectors"]
    vectors = spec["vectors"]
    assert chain["ber_ci"] < 0.25 * chain["ber"]
    assert abs(chain["ber"] - vectors["ber"]) < 1.5 * math.hypot(chain["ber_ci"], vectors["ber_ci"])


@pytest.mark.parametrize("more", [[], mine("signs")])
def test_a_carrier_that_is_no_power_of_two_has_no_integer_fft(dse, words, more):
    assert (
        "no power of two, so the export has no integer FFT" in dse(*words, *FIXED_DESIGN, *ofdm(48, "fixed"), *more).err
    )
    spec = json.loads(Path("out/spec.json").read_text())
    assert "7 bits and 48 points. That is no power of two" in spec["rules"]["fft"]
    assert not list(Path("out").glob("*fft*"))
    assert Path("out/chain_combiner_sums.hex").exists() == bool(more)


@pytest.mark.long
def test_a_runs_pick_matches_from_the_adcs_codes_to_the_decisions(dse, words):
    link = ["--set", "channel.speed_kmh=3", "--set", "pilot_interval_s=5e-4", "--set", "ofdm.carrier_occupancy=0.75"]
    space = ["--q", 4, "--k", 5, "--set", "space.fft_bits=5", "--set", "space.fft_word=[7, 8]", "--precision-db", 0.5]
    dse("grid", "--scenario", "small.toml", *ofdm(64, "fixed"), *link, *space, *mine("eigenbeams"), "--out", "run")
    dse("export", "run", "--max-loss", 3, *mine("eigenbeams"), "--symbols", 2, "--out", "out")
    spec = json.loads(Path("out/spec.json").read_text())
    assert spec["fft"]["word_bits"] == dse.json("pick", "run", "--users", 2, "--max-loss", 3)["fft_word"]
    check_the_whole_way(spec)


def test_the_combiner_is_set_by_the_whole_carrier(export, monkeypatch):
    given = []
    covariance = OFDMWaveform.covariance

    def watched(waveform, channel):
        given.append(waveform.carrier_covariance is not None)
        return covariance(waveform, channel)

    monkeypatch.setattr(OFDMWaveform, "covariance", watched)
    export(*DESIGN, *ofdm(64), "--set", "ofdm.carrier_occupancy=0.75", *mine("eigenbeams"), "--symbols", 1)
    assert given[-2:] == [True, True]  # the last realization, and the symbol


@pytest.mark.parametrize("receiver", ["eigenbeams", "signs", "beams"])
def test_a_combiner_before_an_exact_fft_gives_its_codes_and_its_matrix(export, receiver):
    spec = export(*DESIGN, *ofdm(64), *mine(receiver), "--symbols", 3)
    tables = Tables(spec)
    sums = [product(*pair) for pair in zip(tables["combiner_codes"], tables["antenna_codes"], strict=True)]
    assert sums == tables["combiner_sums"]
    chain = np.load("out/chain.npz")
    from_codes = chain["combiner_scale"][..., None] * as_complex(chain["combiner_codes"])
    assert abs(from_codes - chain["combiner_matrix"]).max() < (5e-3 if receiver == "beams" else 1e-6)
    assert ("error_bound_db" in spec["combiner"]) == (receiver == "beams")
    assert "fft" not in spec

    # The codes at the equalizer are the quantized bins of those sums.
    bins = np.fft.fft(chain["combiner_scale"][..., None] * as_complex(chain["combiner_sums"]))
    by_group = bins[:, :, chain["bins"]].transpose(0, 2, 1, 3)
    codes = as_complex(chain["adc_codes"]).reshape(by_group.shape)
    for exact, quantized in zip(by_group, codes, strict=True):
        assert abs(np.vdot(exact, quantized)) > 0.98 * np.linalg.norm(exact) * np.linalg.norm(quantized)


def test_sizes_and_rates_follow_the_ports(export):
    spec = export(*DESIGN, *ofdm(64), *mine("both"))
    rate = 64 * 120e3
    assert spec["ports"] == {"adcs": 6, "equalizer_inputs": 3}
    assert spec["memory_bits"]["combiner"] == 2 * 4 * 3 * 6
    assert spec["memory_bits"]["matrix"] == 12 * 2 * 5 * 2 * 3
    assert spec["combiner"]["worst_case_sum"] == 2 * 6 * 15 * 15
    rates = spec["data_rates_bit_per_s"]
    assert rates["adcs"] == 2 * 4 * 6 * rate
    assert rates["combiner_sums"] == 2 * 13 * 3 * rate
    assert rates["equalizer_input"] == 2 * 5 * 3 * 0.75 * rate


def test_analog_stages_are_before_the_codes(export):
    spec = export("--design", "4,5,8", *mine("analog"))
    vectors = np.load("out/vectors.npz")
    assert vectors["adc_codes"].shape == (2, 5, 16, 2)
    assert spec["accumulator"]["worst_case"] == 2 * 5 * 15 * 31
    assert spec["data_rates_bit_per_s"]["adcs"] == 2 * 4 * 5 * 2e9
    assert spec["memory_bits"]["matrix"] == 2 * 5 * 2 * 5
    assert "passes Eigenbeams, Halved" in spec["rules"]["analog"]
    assert not list(Path("out").glob("chain*"))


@pytest.mark.parametrize(
    ("more", "reason"),
    [
        (["--design", "4,5,8", *mine("eigenbeams")], "on a flat link no quantizer follows a digital combiner"),
        ([*DESIGN, *ofdm(64), *mine("plain")], "Halved is no Combiner"),
        ([*DESIGN, *ofdm(64), *mine("two")], "between its digital combiners"),
        ([*DESIGN, *ofdm(64), *mine("zeros")], "not odd multiples of one step"),
        ([*DESIGN, *ofdm(64), "--symbols", 2], "--symbols has no place here"),
        ([*DESIGN, *ofdm(64), *mine("signs"), "--symbols", 0], "--symbols must be from 1"),
    ],
)
def test_what_has_no_integers_is_refused_with_the_reason(dse, words, more, reason):
    assert reason in dse.refuses(*words, *more)
    assert not list(Path().glob("out/*"))


@pytest.mark.parametrize("bits", [1, 2, 5, 12, 16])
def test_a_combiners_codes_are_recovered_from_single_precision(generator, bits):
    channel = torch.randn(3, 16, 20, dtype=torch.cfloat, generator=generator)
    matrices = Eigenbeams(4, bits)(channel @ channel.mH, 1.0)
    found = recovered(matrices, bits)
    assert (found.codes % 2 == 1).all()
    assert found.codes.abs().max() < 2**bits
    assert (found.matrix - matrices).abs().max() < 1e-6
    if bits > 1:
        assert recovered(matrices, bits // 2) is None


def test_a_row_without_the_code_one_is_recovered():
    found = recovered(0.1 * torch.tensor([[[3 - 5j, 7 + 3j]]]), bits=3)
    assert found.codes.flatten().tolist() == [3, -5, 7, 3]


def test_the_chosen_width_keeps_the_error_30_db_under_the_noise():
    matrices = torch.fft.fft(torch.eye(16, dtype=torch.cdouble), norm="ortho")[None, :5]
    input_power = torch.tensor([1000.0])
    width = sufficient_width(matrices, input_power)

    def worst_error(bits):
        """That of a signal with all its power in the direction of a row's error."""
        return (rounded(matrices, bits).matrix - matrices).norm(dim=-1).max() ** 2 * 1000

    assert worst_error(width.bits) <= 1e-3 < worst_error(width.bits - 1)


def test_an_export_leaves_no_file_of_another_kind(export):
    export(*DESIGN, *ofdm(64))
    without_a_chain = {path.name for path in Path("out").iterdir()}
    export(*DESIGN, *ofdm(64), *mine("signs"))
    assert Path("out/chain_combiner_sums.hex").exists()
    export(*DESIGN, *ofdm(64))
    assert {path.name for path in Path("out").iterdir()} == without_a_chain


@pytest.mark.skipif(not shutil.which("iverilog"), reason="Icarus Verilog is not installed")
def test_the_testbench_plays_the_chains_equalizer(export):
    def simulate():
        return subprocess.run(["vvp", "testbench"], cwd="out", capture_output=True, text=True).stdout

    export(*DESIGN, *ofdm(64), *mine("eigenbeams"), "--symbols", 2)
    subprocess.run(["iverilog", "-g2012", "-I.", "-o", "testbench", *RTL], cwd="out", check=True)
    assert "PASS" in simulate()
    path = Path("out/chain_accumulators.hex")
    *lines, last = path.read_text().split()
    path.write_text("\n".join([*lines, f"{int(last, 16) ^ 1:x}"]))
    assert "FAIL: chain_accumulators.hex" in simulate()


@pytest.mark.parametrize(("group", "groups"), [(4, 792), (5, 634)])
def test_memories_and_rates_count_the_subcarriers_of_nr(export, group, groups):
    table = f"ofdm={{fft_size = 32, subcarriers = 20, group = {group}, carrier_occupancy = 0.7734375}}"
    spec = export(*DESIGN, "--set", table, "--set", "power.sampling_rate_hz=491.52e6", "--set", "pilot_interval_s=5e-4")
    assert [spec["carrier"][name] for name in ("fft_size", "subcarriers", "groups")] == [4096, 3168, groups]
    matrix_bits = 2 * 5 * 2 * 8
    assert spec["memory_bits"]["matrix"] == groups * matrix_bits
    rates = spec["data_rates_bit_per_s"]
    assert rates["equalizer_input"] == 2 * 5 * 8 * 3168 * 120e3
    assert rates["decided_bits"] == 4 * 2 * 3168 * 120e3
    assert rates["matrix_reads"] == groups * matrix_bits * 120e3
    assert rates["matrix_writes"] == pytest.approx(groups * matrix_bits / 5e-4)


def test_a_run_whose_counts_no_longer_hold_is_refused(dse, small_file):
    dse("grid", "--scenario", small_file, "--users", 2, "--q", 4, "--k", 4, "--set", "channel=rayleigh", "--out", "run")
    with closing(sqlite3.connect("run/counts.sqlite")) as database, database:
        for (sums,) in database.execute("SELECT DISTINCT sums FROM sums").fetchall():
            misread = 2 * np.frombuffer(sums, "<i8")
            database.execute("UPDATE sums SET sums = ? WHERE sums = ?", (misread.tobytes(), sums))
    stored = Path("run/counts.sqlite").read_bytes()
    for which in (["--design", "4,4,32"], ["--max-loss", 3, "--snr-db", 3], ["--max-loss", 3, "--users", 1]):
        assert "Run its command again" in dse.refuses("export", "run", *which, "--out", "out")
    assert Path("run/counts.sqlite").read_bytes() == stored
    dse("export", "run", "--design", "4,4,32", "--snr-db", 3, "--out", "out")  # which uses no stored result
