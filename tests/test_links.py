"""A link that is not clean: pilots, interferers, real ADCs, coverage, environments and detectors."""

import math
from pathlib import Path

import pytest
import torch
from helpers import Calling, normal
from torch import nn

from dse import Compute, Design, InputError, Receiver, evaluate_designs, load_run, load_scenario, run_grid, tune_design
from dse.nn import ADC, FLMMSE, QAM, ADCImpairments, SoftUplink, Uplink, bit_information, least_squares
from dse.statistics.experiment import Experiment
from examples import hybrid
from examples.channel_aging import Aging

SMALL = load_scenario("nlos_qpsk", antennas=32, users=4, precision_db=0.3)
DIRTY = {"interferers": 1, "interferer_db": 10, "gain_error_db": 3, "lost_bits": 0.5}


def row_of(scenario=SMALL, design=(4, 4, 32), environment=None, compute=None, **parts):
    receiver = Receiver("mine", **parts) if parts else None
    (row,) = evaluate_designs(scenario, [design], receiver=receiver, environment=environment, compute=compute)
    return row


@pytest.mark.parametrize("adc", [None, ADC(12, loading=2.0)])
def test_p_pilots_leave_an_error_of_n0_over_p(adc, generator):
    channel = normal(generator, 200, 16, 3)
    error = least_squares(channel, 2.0, normal(generator, 200, 16, 8), adc) - channel
    assert error.abs().square().mean().item() == pytest.approx(2.0 / 8, rel=0.03)


def test_a_gain_error_scales_the_step_and_lost_bits_add_their_noise(generator):
    channel, noise = torch.ones(1, 1, dtype=torch.cfloat), normal(generator, 1, 200_000)
    signal = normal(generator, 1, 200_000)

    def converted(**flaws):
        return Uplink(8, impairments=ADCImpairments(**flaws)).convert(channel, signal, 0.0, noise)

    step = float(ADC(8).step(torch.tensor(1.0)))
    assert converted(gain_error_db=6).real.abs().min().item() == pytest.approx(step / 2 * 10**-0.3, rel=1e-5)
    error = (converted(lost_bits=2) - signal).real.square().mean().item()
    assert error == pytest.approx((4 * step) ** 2 / 12, rel=0.03)  # that of a converter with two bits fewer


def test_interferers_have_their_strength_and_count_in_neither_snr_nor_power():
    scenario = SMALL.replace(impairments={"interferers": 2, "interferer_db": 13})
    with Experiment(scenario) as experiment:
        batch = experiment.evaluator(4).counter.simulator.blocks.batch(range(2))
    gains = batch.frame.channel[:, 0].abs().square().mean(-2)
    torch.testing.assert_close(gains[:, :4].mean(-1), torch.ones(32))
    torch.testing.assert_close(gains[:, 4:], torch.full((32, 2), 10**1.3))
    assert batch.watched.max() == 3
    assert row_of(scenario).power_w == row_of().power_w


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"pilot_symbols": 3}, "4 users needs 4 pilot_symbols, not 3"),
        ({"pilot_symbols": 4, "impairments": {"interferers": 1}}, "with 1 interfering needs 5 pilot_symbols"),
        ({"impairments": {"interferers": 29}}, "above the 32 antennas"),
        ({"impairments": {"interferer_db": 20}}, "their number is 0"),
        ({"impairments": {"lost_bits": -1}}, "lost_bits"),
        ({"coverage": 0.9}, "target_rate"),
        ({"interferers": 1}, r"under \[impairments\]"),
    ],
)
def test_settings_that_contradict_each_other_are_refused(settings, message):
    with pytest.raises(InputError, match=message):
        SMALL.replace(**settings)


def test_the_default_loads_are_those_that_the_pilots_can_tell_apart():
    assert load_scenario("nlos_qpsk", pilot_symbols=16, impairments={"interferers": 1}).users == (1, 2, 4, 8)


LINKS = [
    {"pilot_symbols": 9, "pilots": "quantized"},
    {"impairments": DIRTY},
    {"target_rate": 0.7, "coverage": 0.9},
]


@pytest.mark.parametrize("settings", LINKS, ids=["pilots", "impairments", "coverage"])
def test_every_kind_of_receiver_and_the_preview_follow_the_link(settings, caplog):
    scenario = SMALL.replace(**settings)
    built_in = row_of(scenario)
    own_adc = row_of(scenario, adc=lambda q: Calling(lambda adc, *given: adc(*given), ADC(q)))
    whole = row_of(scenario, uplink=lambda q, k: Uplink(q, k))
    assert (own_adc.loss_db, whole.loss_db) == pytest.approx((built_in.loss_db,) * 2, abs=0.3 * built_in.loss_ci_db)
    assert ("steps of the paper's ADC" in caplog.text) == ("impairments" in settings)
    assert row_of(scenario.replace(evaluator="analytic")).loss_db == pytest.approx(built_in.loss_db, rel=0.25, abs=0.1)
    assert abs(built_in.snr_db - row_of().snr_db) > 0.5


def test_soft_outputs_know_the_pilots_and_the_converters(generator):
    qam, channel = QAM(16), normal(generator, 40, 64, 4)
    bits = torch.randint(2, (40, 4, 200, 4), generator=generator)
    uplink = Uplink(4, 5, estimator="ls", impairments=ADCImpairments(gain_error_db=-3, lost_bits=1))
    llrs = SoftUplink(uplink, qam)(
        channel, qam(bits), 2.0, generator=generator, pilot_noise=normal(generator, 40, 64, 32)
    )
    information = [bit_information(scale * llrs, bits).mean() for scale in (0.8, 1, 1.25)]
    assert information[0] < information[1] > information[2]


def own_noise(channel, symbols, snr_db, *, generator, **_):
    return Uplink(4, 4, power_control=nn.Identity())(channel, symbols, snr_db, generator=generator)


def first_pilots(channel, *others, pilot_noise, **named):
    return Uplink(4, 4)(channel, *others, pilot_noise=pilot_noise[..., : channel.shape[-1]], **named)


def correlated_noise(frame):
    return frame.replace(noise=(frame.noise + frame.noise.roll(1, -2)) / math.sqrt(2))


@pytest.mark.parametrize(
    ("settings", "environment", "chain", "message"),
    [
        ({"impairments": {"gain_error_db": 3}}, None, own_noise, "does not follow impairments.gain_error_db"),
        ({"impairments": {"lost_bits": 1}}, None, own_noise, "does not follow impairments.lost_bits"),
        ({"pilot_symbols": 8}, None, own_noise, "ignores pilot_symbols"),
        ({"pilot_symbols": 8}, None, first_pilots, "ignores pilot_symbols"),
        ({}, correlated_noise, own_noise, "ignores the keyword noise"),
        ({}, Aging(0.9), own_noise, "ignores the keyword pilot_channel"),
        ({"impairments": {"interferers": 1}}, None, lambda *a, **k: Uplink(4, 4)(*a, **k), "normalizes the channel"),
    ],
)
def test_a_whole_chain_that_is_deaf_to_the_link_is_refused(settings, environment, chain, message):
    with pytest.raises(InputError, match=message):
        row_of(SMALL.replace(**settings), environment=environment, uplink=lambda q, k: Calling(chain))


@pytest.mark.parametrize("flaws", [{"gain_error_db": 3}, {"lost_bits": 1}], ids=str)
def test_an_uplink_with_fine_converters_is_not_taken_for_deaf(flaws):
    with Experiment(
        SMALL.replace(antennas=256, users=1, impairments=flaws), Receiver("mine", uplink=lambda q, k: Uplink(q, k))
    ) as experiment:
        experiment.build([Design(16, 4, 256), Design(10, 4, 255)])


def test_a_converter_that_no_gain_error_reaches_gets_a_warning(caplog):
    def warned(converter):
        receiver = Receiver("mine", adc=lambda q: Calling(converter, ADC(q)))
        Experiment(SMALL.replace(impairments={"gain_error_db": 6}), receiver).build([Design(4, 4, 32)])
        return "gain_error_db does not act on it" in caplog.text

    assert not warned(lambda adc, samples, variance: adc(samples, variance))
    assert warned(lambda adc, samples, variance: adc(samples))


@pytest.mark.long
def test_the_hybrid_example_hears_an_interferer():
    small = {"antennas": 16, "channel": {"array_rows": 4}, "space": {"antennas": [16]}, "precision_db": 0.5}
    scenario = hybrid.scenario.replace(ofdm={"fft_size": 32, "subcarriers": 24}, **small)
    design = "5,6,16,fft_bits=6,group=12,chains=4,phase_bits=4"
    clean, jammed = (
        evaluate_designs(scenario.replace(impairments=flaws), [design], receiver=hybrid.receiver)[0]
        for flaws in ({}, {"interferers": 1, "interferer_db": 25})
    )
    assert jammed.loss_db > clean.loss_db + 0.3


def weaker(frame):
    frame.channel.mul_(10**-0.1)  # in place, which must not reach the samples that are kept
    return frame.replace(pilot_channel=frame.channel)


@pytest.mark.parametrize("parts", [{}, {"uplink": lambda q, k: Uplink(q, k)}], ids=["parts", "whole"])
def test_an_environment_acts_on_the_ideal_receiver_too(parts):
    scenario = SMALL.replace(estimator="ls", precision_db=0.1)
    plain, behind = row_of(scenario), row_of(scenario, environment=weaker, **parts)
    assert behind.ideal_snr_db == pytest.approx(plain.ideal_snr_db + 2, abs=0.1)
    assert behind.loss_db == pytest.approx(plain.loss_db, abs=0.05)


def test_an_environments_random_values_follow_the_block_alone():
    with Experiment(SMALL, environment=Aging(0.9)) as experiment:
        blocks = experiment.evaluator(4).counter.simulator.blocks
    many, one = blocks.batch(range(1, 4)).frame, blocks.batch(range(3, 4)).frame
    fresh = (many.channel - 0.9 * many.pilot_channel).chunk(3)
    torch.testing.assert_close(many.channel[32:], one.channel)
    assert abs((fresh[0] * fresh[1].conj()).mean()) < 0.1 * fresh[0].abs().square().mean()


@pytest.mark.long
def test_dask_gives_the_rows_of_threads_on_a_link_that_is_not_clean():
    scenario = SMALL.replace(impairments=DIRTY, pilot_symbols=8, target_rate=0.6, coverage=0.9)
    assert row_of(scenario, environment=Aging(0.98), compute=Compute(workers=2)) == row_of(
        scenario, environment=Aging(0.98)
    )


@pytest.mark.parametrize(
    ("environment", "message"),
    [
        (Aging, "a module or a function"),
        (lambda frame: frame.channel, "returns Tensor, where frame.replace"),
        (lambda frame: frame.replace(channel=frame.channel[..., :1]), "returns a channel of"),
        (lambda frame: frame.replace(noise=frame.noise * math.nan), "noise with NaN"),
        (lambda frame: frame.replace(chanel=frame.channel), "raised TypeError"),
        (lambda frame: frame.replace(channel=frame.channel / frame.channel.abs().max()), "mixes the realizations"),
    ],
)
def test_a_broken_environment_is_refused_before_a_folder_is_made(environment, message, tmp_path):
    with pytest.raises(InputError, match=message):
        run_grid(SMALL, environment=environment, out=tmp_path / "run")
    assert not list(tmp_path.iterdir())


def test_an_environment_that_changes_the_noise_power_gets_a_warning_and_no_preview(caplog):
    with pytest.raises(InputError, match="analytic estimate cannot follow"):
        row_of(SMALL.replace(evaluator="analytic"), environment=lambda frame: frame.replace(noise=2 * frame.noise))
    assert "multiplies the power of frame.noise by 4" in caplog.text


def test_an_environment_is_part_of_a_runs_identity(dse):
    source = (Path(hybrid.__file__).parent / "channel_aging.py").read_text(encoding="utf-8")
    Path("mine.py").write_text(source, encoding="utf-8")
    words = ("grid", "--antennas", 32, "--users", 4, "--q", 4, "--k", 4, "--active-antennas", 32, "--precision-db", 0.3)
    aged = (*words, "--environment", "mine.py:aging")
    dse(*aged, "--out", "run")
    assert "afresh" not in dse(*aged, "--out", "run").err
    assert load_run("run").environment == "Aging"
    assert "Aging environment" in Path("run/report.html").read_text(encoding="utf-8")
    assert "environment.name is Aging there" in dse.refuses(*words, "--out", "run")
    Path("mine.py").write_text(source.replace("0.95", "0.9"), encoding="utf-8")
    assert "environment.digest" in dse.refuses(*aged, "--out", "run")
    assert "Its environments are mine.py:aging" in dse.refuses(*words, "--environment", "mine.py:Aging")


def test_the_descent_designs_for_the_link(tmp_path):
    scenario = SMALL.replace(space={"antennas": [32]}, impairments={"interferers": 1, "interferer_db": 20})
    result = tune_design(scenario, 4, 0.5, environment=Aging(0.9995), out=tmp_path, progress=False)
    assert result.trials[0].design == result.best.design == (7, 6, 32)  # four bits do on a clean link


def linear_detector(equalizer, qam, samples, estimate, noise_variance):
    matrix = equalizer(estimate, noise_variance)
    return qam.llrs(matrix @ samples, noise_variance * matrix.abs().square().sum(-1, keepdim=True))


@pytest.mark.parametrize("settings", [{}, {"modulation": "16qam", "impairments": {"interferers": 1}}], ids=str)
def test_a_detector_that_equalizes_gets_the_equalizers_loss(settings):
    scenario = SMALL.replace(**settings)

    def detector(k):
        return Calling(linear_detector, FLMMSE(k), QAM(scenario.qam_order))

    part, whole = (
        row_of(scenario, detector=detector),
        row_of(scenario, uplink=lambda q, k: Uplink(q, detector=detector(k))),
    )
    assert (part.loss_db, whole.loss_db) == pytest.approx((row_of(scenario).loss_db,) * 2, abs=0.05)


def test_a_detectors_llrs_are_taken_as_they_come():
    def scaled(factor):
        return lambda k: Calling(lambda *given: factor * linear_detector(*given), FLMMSE(k), QAM(4))

    fair, too_sure = (row_of(SMALL.replace(target_rate=0.8), detector=scaled(factor)) for factor in (0.6, 3))
    assert too_sure.loss_db > fair.loss_db + 1


def test_hard_decisions_of_a_detector_in_an_uplink_gain_no_rate():
    def decide(equalizer, samples, estimate, noise_variance):
        return torch.view_as_complex(torch.view_as_real(equalizer(estimate, noise_variance) @ samples).sign())

    coded = SMALL.replace(target_rate=0.8)
    hard = row_of(coded, uplink=lambda q, k: Uplink(q, detector=Calling(decide, FLMMSE(k))))
    after = row_of(
        coded,
        uplink=lambda q, k: Calling(
            lambda chain, *given, **named: chain(*given, **named), Uplink(q, detector=Calling(decide, FLMMSE(k)))
        ),
    )
    assert hard.loss_db == pytest.approx(after.loss_db, abs=0.01)


def test_a_detector_is_checked():
    with pytest.raises(InputError, match=r"a real tensor of shape \[3, 4, 5, 2\] is needed"):
        row_of(detector=lambda k: Calling(lambda samples, estimate, _: estimate.mH @ samples))
    with pytest.raises(InputError, match="takes the equalizer's place"):
        Receiver("both", detector=nn.Identity, equalizer=nn.Identity)
    with pytest.raises(InputError, match="analytic estimate"):
        row_of(SMALL.replace(evaluator="analytic"), detector=lambda k: Calling(linear_detector, FLMMSE(k), QAM(4)))


def test_set_reaches_any_setting(dse):
    given = ["impairments.interferers=1", "Impairments.Interferer-dB = 20", "users=2,4", "space.q=[3, 4]", "name=2024"]
    given += ["power=todays_adcs", "power.coherence_samples=1e4", "target_rate=0.8", "coverage=0.9"]
    Path("mine.toml").write_text(
        dse("scenarios", "nlos_qpsk", *(word for text in given for word in ("--set", text))).out
    )
    mine = load_scenario("mine.toml")
    assert (mine.impairments.interferer_db, mine.users, mine.space.q, mine.coverage) == (20, (2, 4), (3, 4), 0.9)
    assert (mine.power.adc_figure_of_merit_j, mine.power.coherence_samples, mine.snr_step_db) == (25e-15, 10_000, 0.25)
    assert "# coverage" in dse("scenarios", "mine.toml", "--set", "coverage=none").out


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (("grid", "--set", "coverage"), "takes KEY=VALUE"),
        (("grid", "--set", "impairments.interferer=1"), "Did you mean 'interferers'"),
        (("grid", "--seed", 1, "--set", "seed=2"), "seed is set twice"),
        (("grid", "--set", "seed=2", "--set", "seed.low=2"), "set twice"),
        (("grid", "--set", "receiver=mine.py:mine"), "imports no code"),
        (("grid", "--set", "scenario=los_qpsk"), "no setting"),
        (("pick", "run", "--export", "table.csv", "--set", "coverage=0.9"), "only power needs no new run"),
        (("paper", "--set", "modulation=qpsk"), "tells the paper's four scenarios apart"),
        (("train", "mine", "--set", "impairments.lost_bits=1"), "training takes"),
    ],
)
def test_set_refuses_what_it_cannot_honour(words, message, dse):
    assert message in dse.refuses(*words)
