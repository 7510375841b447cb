"""The FFT with real words: the module, its stage in the front end, its kernel, its knob and its watts."""

import logging
import math

import pytest
import torch
from helpers import DIRTY, backends, simulate
from torch import nn

import dse
from dse import Compute, Controller, Design, InputError, Receiver, evaluate_designs, load_scenario
from dse.campaign.description import describe
from dse.environment.importance import WEIGHT_UNIT
from dse.nn import QAM, Eigenbeams, FixedPointFFT, OFDMPower, OFDMUplink, SoftUplink, bit_information, ofdm
from dse.nn.fft_stage import fixed_point_bins, rounding_noise
from dse.nn.fixed_fft import SINGLE_PRECISION_BITS, input_gain, integer_twiddles, stage_radices, to_words
from dse.nn.uplink import drawing
from dse.receivers.chain import Chain
from dse.receivers.fft_word import with_words_named
from dse.simulation.executor import Executor
from dse.simulation.kernels.carrier import in_tiles
from dse.simulation.kernels.words import through_fixed_fft
from dse.simulation.link import Case
from dse.statistics.experiment import Experiment
from dse.testing.counting import count_on_meta

INF = math.inf
FIXED = load_scenario(
    "nlos_qpsk",
    antennas=16,
    users=2,
    modulation="16qam",
    target_rate=0.82,
    pilots="quantized",
    pilot_symbols=4,
    precision_db=0.3,
    unreachable_db=6,
    ofdm={"fft_size": 32, "subcarriers": 24, "spacing_hz": 240e3, "group": 2, "fft": "fixed"},
    space={"q": [4], "k": [4], "antennas": [16], "fft_bits": [4], "group": [2]},
    power={"sampling_rate_hz": 512 * 240e3},
)
EXACT = FIXED.replace(ofdm={"fft": "exact"})
DESIGN = "4,4,16,fft_bits=4,group=2"


def gaussian(*shape, seed=0):
    return torch.randn(shape, dtype=torch.cfloat, generator=torch.Generator().manual_seed(seed))


def divided(number, divisor):
    """Return number/divisor, rounded half to even."""
    quotient, remainder = divmod(number, divisor)
    if 2 * remainder > divisor or (2 * remainder == divisor and quotient % 2):
        return quotient + 1
    return quotient


def over_root_two(number):
    return int(math.copysign((math.isqrt(2 * number**2) + 1) // 2, number))


def fft_in_integers(block, bits, table):
    """Follow the module's docstring, on a list of (I, Q)."""

    def saturated(*parts):
        return tuple(max(-(2 ** (bits - 1)), min(2 ** (bits - 1) - 1, part)) for part in parts)

    length = len(block)
    if length == 1:
        return block
    if length == 2:
        (a, b), (c, d) = block
        return [saturated(over_root_two(a + sign * c), over_root_two(b + sign * d)) for sign in (1, -1)]
    output = [None] * length
    for k in range(4):
        branch = []
        for n in range(length // 4):
            real = imag = 0
            for m in range(4):
                c, d = [(1, 0), (0, -1), (-1, 0), (0, 1)][k * m % 4]
                a, b = block[n + m * length // 4]
                real += a * c - b * d
                imag += a * d + b * c
            c, d = table[k * n * len(table) // length]
            branch.append(saturated(divided(real * c - imag * d, 2**bits), divided(real * d + imag * c, 2**bits)))
        output[k::4] = fft_in_integers(branch, bits, table)
    return output


@pytest.mark.parametrize("bits", [1, 2, 5, 12, 13, 16])
@pytest.mark.parametrize("size", [1, 2, 4, 32, 256])
def test_the_words_are_those_of_the_docstring_in_whole_numbers(bits, size):
    words = to_words(gaussian(size) * 2 ** (bits - 1) * 0.7, bits)  # many of them saturate
    table = integer_twiddles(size, bits).tolist()
    expected = fft_in_integers([tuple(word) for word in torch.view_as_real(words).long().tolist()], bits, table)
    learned = FixedPointFFT(nn.Parameter(torch.tensor(bits + 0.2)))
    with torch.no_grad():
        outputs = [FixedPointFFT(bits)(words), learned(words)]
    for output in [*outputs, FixedPointFFT(bits)(words), learned(words)]:
        assert output.dtype == words.dtype
        assert torch.view_as_real(output).tolist() == [list(word) for word in expected]


@pytest.mark.parametrize("bits", [SINGLE_PRECISION_BITS, 16])
def test_the_stage_of_radix_two_rounds_every_sum_exactly(bits):
    sums = torch.arange(-(2**bits), 2**bits - 1)
    pairs = torch.stack([sums // 2, sums - sums // 2], -1).to(torch.cfloat)
    expected = torch.tensor([over_root_two(number) for number in sums.tolist()])
    limit = 2 ** (bits - 1)
    assert torch.equal(FixedPointFFT(bits)(pairs)[:, 0].real.long(), expected.clamp(-limit, limit - 1))


def sqnr_db(bits, size=4096):
    gain = input_gain(bits, torch.tensor(1.0))
    words = to_words(gain * gaussian(8, size), bits)
    error = FixedPointFFT(bits)(words) - torch.fft.fft(words, norm="ortho")
    return 10 * math.log10(words.abs().square().mean() / error.abs().square().mean())


def test_seven_bits_give_26_db_with_4096_points():
    assert sqnr_db(7) == pytest.approx(26, abs=0.5)
    assert (sqnr_db(9) - sqnr_db(5)) / 4 == pytest.approx(5.6, abs=0.4)


def test_gradients_pass_straight_through_to_the_words_and_the_width():
    words = to_words(gaussian(3, 32) * 40, 10).requires_grad_()
    weights = gaussian(3, 32, seed=1)
    fft = FixedPointFFT(nn.Parameter(torch.tensor(10.0)))
    (fft(words) * weights.conj()).real.sum().backward()
    torch.testing.assert_close(words.grad, torch.fft.ifft(weights, norm="ortho"), atol=0.01, rtol=0)

    fft = FixedPointFFT(nn.Parameter(torch.tensor(5.0)))
    samples = gaussian(16, 64)
    gain = input_gain(fft.bits, torch.tensor(1.0))
    error = fft(gain * samples) / gain - torch.fft.fft(samples, norm="ortho")
    error.abs().square().mean().backward()
    assert fft.bits.grad < 0


def test_the_fft_refuses_what_it_cannot_transform():
    assert stage_radices(4096) == [4] * 6
    with pytest.raises(ValueError, match="power of two, got 12"):
        FixedPointFFT(8)(gaussian(12))
    with pytest.raises(ValueError, match="complex tensor"):
        FixedPointFFT(8)(torch.ones(16))
    with pytest.raises(ValueError, match="one width"):
        FixedPointFFT(torch.tensor([5.0, 6.0]))(gaussian(16))
    with pytest.raises(ValueError, match="from 1 to 16"):
        FixedPointFFT(17)


@pytest.mark.parametrize("size", [2, 8, 64, 512])
@pytest.mark.parametrize("bits", [1, 4, 7, SINGLE_PRECISION_BITS])
def test_the_kernels_words_equal_the_modules(size, bits):
    samples = gaussian(2, 5, 16, size) * torch.tensor([1.0, 3.0]).view(2, 1, 1, 1)  # the second often saturates
    variance = torch.full((2,), 2.0)
    gain = input_gain(bits, variance)
    used = size - size // 4
    draw = drawing([2], samples, torch.Generator().manual_seed(1))
    noise = rounding_noise(draw, "data", (5, 16, size), 4096)
    for added, in_lanes in ((None, None), (noise, in_tiles(noise))):
        expected = ofdm.used_bins(fixed_point_bins(FixedPointFFT(bits), samples, variance, added), used)
        assert torch.equal(through_fixed_fft(in_tiles(samples), in_lanes, gain, bits, used), expected.flatten(2))


def error_in_units(size, carrier_size, bits):
    """Return the variance on I or Q that the stage adds to Gaussian samples."""
    samples = gaussian(2**16 // size, 2, size)
    variance = torch.tensor(1.3)  # as with some unused bins
    draw = drawing([], samples, torch.Generator().manual_seed(1))
    noise = rounding_noise(draw, "data", samples.shape, carrier_size)
    error = fixed_point_bins(FixedPointFFT(bits), samples, variance, noise) - torch.fft.fft(samples, norm="ortho")
    return (error * input_gain(bits, variance)).abs().square().mean().item() / 2


@pytest.mark.parametrize("bits", [5, 7])
@pytest.mark.parametrize(("size", "tolerance"), [(16, 0.03), (256, 0.03), (128, 0.08), (48, 0.12)])
def test_a_slice_adds_as_much_error_as_the_whole_fft(size, tolerance, bits):
    assert error_in_units(size, 4096, bits) == pytest.approx(error_in_units(4096, 4096, bits), rel=tolerance)


def test_any_number_of_lacking_stages_adds_a_tenth_each():
    assert error_in_units(16, 16 * 4**20, 7) - error_in_units(16, 16, 7) == pytest.approx(2, rel=0.03)


@pytest.mark.parametrize(("blocker_db", "gain_error_db", "strongest"), [(None, 0, 4), (None, 3, 4), (10, 0, 62)])
def test_full_scale_is_four_sigma_of_the_strongest_bins(blocker_db, gain_error_db, strongest):
    impairments = dse.nn.ADCImpairments(gain_error_db=gain_error_db)
    uplink = OFDMUplink(fft_size=32, fft_word=10, blocker_db=blocker_db, impairments=impairments)
    seen = []
    uplink.fixed_fft.register_forward_hook(lambda _, given, words: seen.append(words))
    uplink(torch.ones(24, 1, 2, dtype=torch.cfloat), gaussian(24, 2, 2000), 0.0, generator=torch.Generator())
    sigma = 2**9 / 4 * 10 ** (gain_error_db / 20)
    used = ofdm.used_bins(seen[0], 24)
    assert used.real.square().mean() == pytest.approx(sigma**2 * 4 / strongest, rel=0.03)


def received(uplink, snr_db=15.0):
    channel = gaussian(20, 1, 16, 2).expand(-1, 12, -1, -1)
    symbols = QAM(16).random((20, 12, 2, 16), generator=torch.Generator().manual_seed(1))
    return uplink(channel, symbols, snr_db, generator=torch.Generator().manual_seed(2)), symbols


@pytest.mark.parametrize("parts", [{}, {"pilots": "quantized"}, {"digital": Eigenbeams(4)}, {"analog": Eigenbeams(4)}])
def test_a_short_word_adds_error_behind_ideal_converters_and_gets_a_gradient(parts):
    def error(word):
        estimates, symbols = received(OFDMUplink(fft_size=16, group=2, fft_word=word, carrier_size=256, **parts))
        return (estimates - symbols).abs().square().mean()

    word = nn.Parameter(torch.tensor(4.0))
    assert error(INF) == error(None)
    assert error(14).item() == pytest.approx(error(None).item(), rel=0.15)
    assert error(word) > 1.5 * error(None)
    error(word).backward()
    assert word.grad < 0


def test_soft_outputs_count_the_ffts_noise():
    qam = QAM(16)
    uplink = OFDMUplink(8, fft_size=16, group=4, fft_word=4, carrier_size=4096, pilots="quantized", estimator="ls")
    llrs, symbols = received(SoftUplink(uplink, qam), 20.0)
    information = {scale: bit_information(scale * llrs, qam.decide(symbols)).mean() for scale in (0.4, 1, 2.5)}
    assert information[1] > max(information[0.4], information[2.5])


@backends
@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"target_rate": None, "pilots": "ideal", "antennas": 21},
        {"ofdm": {"fft_size": 27}},
        {"impairments": DIRTY | {"blocker_db": 3}, "ofdm": {"fft_size": 64}},
    ],
)
def test_a_backend_counts_what_the_module_does(backend, settings):
    scenario = FIXED.replace(**settings)
    values = [(3, 0, 3, 4), (3, 0, 3, 5), (3, 3, 3, 5), (3, 0, 4, 5), (3, 0, 3, 14), (3, 0, 3, INF), (INF, 2, INF, 4)]
    values += [(INF, 0, 4, 5), (4, 2, INF, 5)]
    designs = [Design(q, 4, scenario.antennas - off, fft_bits=w, group=2, fft_word=b) for q, off, w, b in values]
    with Experiment(scenario, None, Compute(backend=backend)) as experiment:
        simulator, (counted,) = simulate(experiment, 2, designs, [6], range(1, 2))
    cases = [Case(experiment.assembly.chain(design, 2), 2 * 10**-0.6) for design in designs]
    with torch.no_grad():
        plain = Executor(cases, simulator._link(experiment.assembly.modules), None).sums(simulator.batch(range(1, 2)))
    unit = WEIGHT_UNIT * simulator.metric.resolution
    assert plain[0] > plain[1] > plain[5]
    for design, count, expected in zip(designs, counted / unit, (plain[:, 0] / unit).tolist(), strict=True):
        assert abs(count - expected) <= 3 + 0.004 * expected, design


@backends
def test_a_count_is_the_same_in_any_company(backend):
    with Experiment(
        FIXED.replace(space={"fft_word": [4, 5], "antennas": [12, 16]}), None, Compute(backend=backend)
    ) as run:
        designs = run.designs()
        _, together = simulate(run, 2, designs, [6], range(3, 5))
        _, alone = simulate(run, 2, designs[-1:], [6], range(4, 5))
    assert alone.item() == together[1, -1]


def test_the_torch_backend_stays_on_its_device_and_reads_no_value():
    with Experiment(FIXED.replace(space={"fft_word": [5, 14]})) as experiment:
        counts, _ = count_on_meta(experiment, 2, [(design, 5) for design in experiment.designs()], 2)
    assert counts.waits == 1


@pytest.mark.long
def test_a_slice_has_the_loss_of_the_whole_carrier():
    whole = FIXED.replace(
        antennas=4,
        users=1,
        precision_db=0.15,
        ofdm={"fft_size": 256, "subcarriers": 192, "spacing_hz": 1e3},
        space={"antennas": [4]},
        power={"sampling_rate_hz": 256e3},
    )
    a_slice = whole.replace(ofdm={"fft_size": 16, "subcarriers": 12})
    alone = a_slice.replace(power={"sampling_rate_hz": 16e3})
    of_whole, of_slice, of_alone = (
        evaluate_designs(scenario, ["6,6,4,fft_bits=6,group=2,fft_word=5"])[0] for scenario in (whole, a_slice, alone)
    )
    assert of_slice.loss_db == pytest.approx(of_whole.loss_db, abs=of_slice.loss_ci_db + of_whole.loss_ci_db)
    assert of_alone.loss_db + of_alone.loss_ci_db < of_whole.loss_db - of_whole.loss_ci_db


def word_of(design, scenario=FIXED, receiver=None):
    fft = dse.build_uplink(scenario, design, receiver).fixed_fft
    return INF if fft is None else fft.bits


@pytest.mark.parametrize("space", [{}, {"fft_word": [5]}, {"fft_word": [5, 6]}])
def test_a_design_may_name_its_word_or_leave_it_out_and_is_priced_as_it_is_simulated(space):
    scenario = FIXED.replace(space=space, power={"fft_guard_bits": 2, "fft_memory_bit_energy_j": 0.06e-12})
    for design, word in [(DESIGN, 6), (f"{DESIGN},fft_word=9", 9), ("7,4,16,fft_bits=4,group=2", 9)]:
        assert word_of(design, scenario) == word
        joules = 1.5 * 9 * 0.66e-12 * (word / 8) ** 2 + 4 * word * 3 * 0.06e-12
        assert dse.design_power(scenario, design)["fft"] == pytest.approx(16 * 512 * 240e3 * joules)
    assert dse.build_uplink(scenario, DESIGN).carrier_size == 512
    assert word_of("inf,4,16,fft_bits=4,group=2", scenario) == INF


def test_a_word_that_follows_from_the_guard_bits_stops_at_sixteen():
    derived, named = evaluate_designs(FIXED, ["14,4,16,fft_bits=4,group=2", "14,4,16,fft_bits=4,group=2,fft_word=16"])
    assert derived == named


def test_words_that_cannot_be_simulated_are_refused():
    for scenario, design, message in [
        (EXACT, f"{DESIGN},fft_word=6", "Set ofdm.fft = 'fixed'"),
        (FIXED, f"{DESIGN},fft_word=17", "from 1 to 16"),
        (FIXED, f"{DESIGN},fft_word=0", "from 1 to 16"),
        (FIXED, f"{DESIGN},fft_word=5.5", "cannot be 5.5"),
        (load_scenario("nlos_qpsk", users=1), "4,4,256,fft_word=6", "no knob 'fft_word'"),
    ]:
        with pytest.raises(InputError, match=message):
            dse.design_power(scenario, design)
    own_knob = Receiver("mine", knobs={"fft_word": [5, 6]}, power={"fft": lambda fft_word: fft_word})
    assert dse.design_power(EXACT, f"{DESIGN},fft_word=5", own_knob)["fft"] == 5
    with pytest.raises(InputError, match="needs a value"):
        dse.design_power(EXACT, DESIGN, own_knob)
    with pytest.raises(InputError, match="Rename the knob"):
        dse.design_power(FIXED, DESIGN, own_knob)


def test_designs_of_one_table_all_name_their_word_if_one_does():
    plain = Design(4, 4, 16, fft_bits=5, group=2)
    named = Design(4, 4, 16, fft_bits=5, group=2, fft_word=6)
    assert with_words_named([plain], FIXED) == [plain]
    assert with_words_named([plain, named], FIXED) == [named._replace(fft_word=8), named]
    assert with_words_named([plain], FIXED.replace(space={"fft_word": [5]})) == [named._replace(fft_word=8)]


def test_a_chain_stores_its_word_only_if_it_has_one():
    exact = Chain(16, "a", "b", "c", fft="d", group=2)
    assert exact.stored == (16, "a", "b", "c", "", "d", 2)
    fixed = exact._replace(fft_word=6)
    assert Chain.from_stored(16, [str(word) for word in fixed.stored[1:]]) == fixed


class Subclass(OFDMUplink):
    pass


def test_a_whole_chain_takes_the_designs_word_and_may_not_contradict_it():
    def whole(kind=OFDMUplink, **settings):
        return Receiver("whole", uplink=lambda q, k: kind(q, k, fft_size=32, fft_bits=4, group=2, **settings))

    told = Receiver("told", uplink=lambda fft_word: Subclass(4, 4, fft_size=32, fft_bits=4, group=2, fft_word=fft_word))
    design = f"{DESIGN},fft_word=5"
    for receiver in (whole(), whole(Subclass), whole(Subclass, fft_word=5), told):
        assert word_of(design, FIXED, receiver) == 5
        assert dse.build_uplink(FIXED, design, receiver).carrier_size == 512
    assert word_of(DESIGN, FIXED, told) == 7
    assert word_of(DESIGN, EXACT, told) == INF
    for settings in ({"fft_word": 6}, {"fft_word": INF}, {"carrier_size": 64}):
        with pytest.raises(InputError, match=f"has {next(iter(settings))} = "):
            word_of(design, FIXED, whole(**settings))
    with pytest.raises(InputError, match="has fft_word = 7"):
        word_of(DESIGN, EXACT, whole(fft_word=7))


def test_the_ideal_receiver_keeps_its_exact_fft():
    exact, fixed = (evaluate_designs(scenario, ["inf,inf,16,fft_bits=inf,group=2"])[0] for scenario in (EXACT, FIXED))
    assert fixed == exact
    assert fixed.loss_db == 0


@pytest.mark.long
def test_settings_that_the_words_follow_are_never_repriced(tmp_path):
    def identity(scenario, **power):
        with Experiment(scenario.replace(power=power)) as experiment:
            return describe("grid", experiment).identity()

    named = FIXED.replace(space={"fft_word": [6]})
    assert identity(FIXED, fft_guard_bits=2) != identity(FIXED)
    assert identity(named, sampling_rate_hz=1e9) != identity(named)
    assert identity(named, fft_guard_bits=2) == identity(named)
    assert identity(EXACT, fft_guard_bits=4, sampling_rate_hz=1e9) == identity(EXACT)

    for name, scenario in (("fixed", FIXED), ("exact", EXACT)):
        dse.run_grid(scenario, out=tmp_path / name, progress=False)
    with pytest.raises(InputError, match=r"power\.fft_guard_bits is 3 there and 2 here"):
        dse.run_grid(FIXED.replace(power={"fft_guard_bits": 2}), out=tmp_path / "fixed", progress=False)
    with pytest.raises(InputError, match="cannot be re-priced"):
        Controller(tmp_path / "fixed", power={"fft_guard_bits": 2})
    with_memory = Controller(tmp_path / "fixed", power={"fft_memory_bit_energy_j": 1e-12}).pick(2, 5)
    added_w = with_memory.power_w - Controller(tmp_path / "fixed").pick(2, 5).power_w
    assert added_w == pytest.approx(16 * 512 * 240e3 * 4 * 7 * 3 * 1e-12)
    with pytest.raises(InputError, match="different FFTs"):
        Controller(tmp_path / "fixed", tmp_path / "exact")


@pytest.mark.parametrize(("scenario", "guard_bits", "warns"), [(EXACT, 2, True), (EXACT, 3, False), (FIXED, 0, False)])
def test_few_guard_bits_of_an_exact_fft_get_a_warning(scenario, guard_bits, warns, caplog):
    with caplog.at_level(logging.WARNING):
        dse.design_power(scenario.replace(power={"fft_guard_bits": guard_bits}), DESIGN)
    assert ("simulated as exact" in caplog.text) == warns


def test_the_power_module_counts_the_ffts_memory():
    settings = {"sampling_rate_hz": 491.52e6, "spacing_hz": 120e3, "used": 0.75}
    plain = OFDMPower(**settings)
    with_memory = OFDMPower(**settings, fft_memory_bit_energy_j=0.06e-12)
    assert plain.fft(4, 4, 64) == plain.fft(2, 2, 64, fft_word=7)
    assert with_memory.fft(4, 4, 64) - plain.fft(4, 4, 64) == pytest.approx(64 * 491.52e6 * 4 * 7 * 3 * 0.06e-12)
    assert with_memory.fft(INF, 4, 64) == plain.fft(INF, 4, 64) == INF
