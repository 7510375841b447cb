"""Analog and digital stages: what they do to a loss and to the watts, alone and with the other features."""

import math

import pytest
import torch
from helpers import Around, normal
from torch import nn

import dse
from dse import Compute, Design, InputError, Range, Receiver, build_uplink, design_power, evaluate_designs
from dse.environment.importance import WEIGHT_UNIT
from dse.nn import ADC, BEACHES, FLMMSE, QAM, Combiner, Eigenbeams, OFDMUplink, SoftUplink, Uplink, bit_information
from dse.nn.combiners import sample_covariance
from dse.nn.ofdm import in_groups, output_by_subcarrier
from dse.nn.uplink import drawing
from dse.receivers.chain import Chain
from dse.simulation.simulator import Request
from dse.statistics.experiment import Experiment
from dse.training.smooth import SmoothChain
from dse.user_code.fingerprint import fingerprint
from dse.user_code.host_draws import host_generator

FLAT = dse.load_scenario("nlos_qpsk", antennas=16, users=2, precision_db=0.3, power={"rf_chain_w": 0.01})
WIDE = dse.load_scenario(
    "fr2_nlos",
    antennas=16,
    users=2,
    precision_db=0.3,
    unreachable_db=8,
    channel={"array_rows": 4},
    ofdm={"fft_size": 32, "subcarriers": 24, "spacing_hz": 240e3, "group": 2},
    space={"q": [3, 5], "k": [4], "antennas": [16], "fft_bits": [4], "group": [2]},
    power={"rf_chain_w": 0.01},
)
DIRTY = {"interferers": 1, "interferer_db": 6, "gain_error_db": 3, "lost_bits": 1}
links = pytest.mark.parametrize("scenario", [FLAT, WIDE], ids=["flat", "ofdm"])


class Middle(Combiner):
    def matrix(self, covariance, noise_variance):
        first = (covariance.shape[-1] - self.ports) // 2
        return 3 * torch.eye(covariance.shape[-1])[first : first + self.ports]

    def macs(self, antennas):
        return 0


class Plain(nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, samples, variance):
        return self.function(samples)


def design_for(scenario, antennas=16, q=4, **knobs):
    waveform = {"fft_bits": 4, "group": 2} if scenario.ofdm else {}
    return Design(q, 4, antennas, **waveform, **knobs)


def row_of(scenario, design=None, compute=None, **parts):
    receiver = Receiver("mine", **parts) if parts else None
    (row,) = evaluate_designs(scenario, [design or design_for(scenario)], receiver=receiver, compute=compute)
    return row


def counts(scenario, designs, receiver=None, blocks=range(2), snr_db=6, **options):
    """Return the lost bits [block, design]."""
    with Experiment(scenario, receiver, **options) as experiment:
        simulator = experiment.evaluator(2).counter.simulator
        points = [(experiment.assembly.chain(design, 2), snr_db) for design in designs]
        sums = Request(points, experiment.assembly.modules)(simulator, blocks)
    return sums / WEIGHT_UNIT / simulator.metric.resolution


@links
@pytest.mark.parametrize("pilots", ["ideal", "quantized"])
@pytest.mark.long
def test_a_combiner_that_selects_the_middle_antennas_is_that_smaller_array(scenario, pilots):
    scenario = scenario.replace(pilots=pilots)
    combined = row_of(scenario, analog=lambda: Middle(12), power={"combiner": lambda: 0.0})
    smaller = row_of(scenario, design_for(scenario, 12))
    assert combined.loss_db == pytest.approx(smaller.loss_db, abs=0.3 * smaller.loss_ci_db)
    assert combined.power_w == pytest.approx(smaller.power_w)


@links
@pytest.mark.parametrize("backend", ["kernels", "torch"])
@pytest.mark.parametrize(
    "settings", [{"estimator": "perfect"}, {"pilots": "quantized", "impairments": DIRTY | {"lost_bits": 0}}], ids=str
)
def test_it_counts_the_same_errors_as_that_array(scenario, backend, settings):
    scenario = scenario.replace(**settings)
    if scenario.ofdm:  # a slice's fixed-point FFT draws noise, which differs between the two
        scenario = scenario.replace(ofdm={"fft": "exact"})
    compute = Compute(backend=backend)
    combined = counts(scenario, [design_for(scenario)], Receiver("mine", analog=lambda: Middle(11)), compute=compute)
    smaller = counts(scenario, [design_for(scenario, 11)], compute=compute)
    assert smaller.min() > 10
    assert combined == pytest.approx(smaller, rel=0.004, abs=3)


@links
def test_the_converters_own_noise_comes_behind_an_analog_stage(scenario):
    scenario = scenario.replace(impairments={"lost_bits": 2.5})
    design = design_for(scenario)
    behind = counts(scenario, [design], Receiver("mine", analog=lambda: Plain(lambda x: x)), range(16)).sum()
    merged = counts(scenario, [design], blocks=range(16)).sum()
    clean = counts(scenario.replace(impairments={"lost_bits": 0}), [design], blocks=range(16)).sum()
    assert abs(behind - merged) < 0.2 * (merged - clean)


@links
def test_a_count_is_the_same_in_any_company_and_behind_an_environment(scenario):
    scenario = scenario.replace(impairments=DIRTY, pilots="quantized")
    receiver = Receiver(
        "mine",
        knobs={"ports": [4, 6]},
        analog=lambda: Eigenbeams(8),
        digital=lambda ports: [Eigenbeams(ports, bits=3), Plain(lambda x: x.conj().conj())],
    )
    designs = [design_for(scenario, q=q, ports=ports) for q in (3, 5) for ports in (4, 6)]
    aging = {"environment": lambda frame: frame.replace(channel=0.95j**0.1 * frame.channel)}
    together = counts(scenario, designs, receiver, range(4), **aging)
    assert len(set(together[3])) == 4
    for index in (1, 2):
        assert counts(scenario, [designs[index]], receiver, range(3, 4), **aging).item() == together[3, index]


def test_each_part_of_the_power_follows_its_ports():
    scenario = WIDE.replace(power={"coherence_samples": 10**5})
    receiver = Receiver("mine", analog=lambda: Middle(12), digital=lambda: Eigenbeams(5, bits=3))
    watts = design_power(scenario, design_for(scenario), receiver)
    converted = design_power(scenario, design_for(scenario, 12))
    last = design_power(scenario, design_for(scenario, 5))
    covariance = 4 * 4096 * 16 * 17 / 2 + Eigenbeams(5).macs(12)
    expected = last | {
        "adc": converted["adc"],
        "rf": 0.12,
        "combiner": (2.44 * 3 - 0.48) * 4 / 7 * 12 / 256 * 5 / 16 * 491.52e6 / 2e9,
        "preprocessing": last["preprocessing"] + covariance * 0.66e-12 / 10e-3,
    }
    assert watts == pytest.approx(expected)
    with Experiment(scenario, receiver) as experiment:
        assert experiment.assembly.power(design_for(scenario), 2).total_w == pytest.approx(sum(watts.values()))


def test_a_module_across_subcarriers_counts_its_operations_from_the_groups():
    class Dense(nn.Module):
        across_subcarriers = True

        def forward(self, estimate, variance):
            return estimate

        def macs(self, antennas, groups):
            return 4 * antennas * groups**2

    scenario = WIDE.replace(power={"coherence_samples": 10**5}, estimator="ls")
    dense = design_power(scenario, design_for(scenario), Receiver("mine", estimator=Dense))
    extra_w = dense["preprocessing"] - design_power(scenario, design_for(scenario))["preprocessing"]
    carrier_groups = 2048 * 3168 / 4096 / 2
    assert extra_w == pytest.approx(2 * 4 * 16 * 12 * carrier_groups * 0.66e-12 * 491.52e6 / 10**5)


@pytest.mark.parametrize("samples", [3, 40, 4096])
def test_the_covariance_follows_the_wishart_law(samples, generator):
    factor = normal(generator, 4, 6).cdouble()
    covariance = factor @ factor.mH
    drawn = sample_covariance(covariance, samples, drawing([20_000], covariance, generator))
    powers = covariance.diagonal().real
    assert (drawn.mean(0) - covariance).abs().max() < 0.03 * powers.max() / samples**0.5
    torch.testing.assert_close(drawn.var(0), powers[:, None] * powers / samples, rtol=0.07, atol=0)
    assert torch.linalg.matrix_rank(drawn[0]) == min(samples, 4)


def test_eigenbeams_keep_the_signal_on_equal_ports_and_round_each_row(generator):
    channel = normal(generator, 16, 3) * torch.tensor([3, 1, 0.3])
    covariance = channel @ channel.mH + 0.01 * torch.eye(16)
    matrix = Eigenbeams(3)(covariance, 0.01)
    torch.testing.assert_close(matrix @ matrix.mH, torch.eye(3, dtype=torch.cfloat), atol=1e-5, rtol=0)
    powers = (matrix @ channel).abs().square().sum(-1)
    assert powers.tolist() == pytest.approx([channel.abs().square().sum().item() / 3] * 3, rel=1e-3)
    rounded = Eigenbeams(3, bits=2)(covariance, 0.01)
    assert [len(torch.view_as_real(row).unique()) for row in rounded] == [4, 4, 4]
    assert (rounded * matrix.conj()).sum(-1).real.min() > 0.9


@pytest.mark.parametrize("settings", [{}, {"estimator": "perfect"}], ids=str)
def test_ideal_pilots_and_perfect_knowledge_pass_a_linear_stage(settings):
    scenario = FLAT.replace(**settings)
    turned = counts(
        scenario, [design_for(scenario)], Receiver("mine", digital=lambda: Plain(lambda x: 1j * x.flip(-2)))
    )
    assert turned == pytest.approx(counts(scenario, [design_for(scenario)]), rel=0.01, abs=3)


def test_ideal_pilots_bypass_a_stage_that_is_not_linear():
    as_a_stage = counts(FLAT, [design_for(FLAT, q=math.inf)], Receiver("mine", analog=lambda: ADC(2)))
    assert as_a_stage == pytest.approx(counts(FLAT, [design_for(FLAT, q=2)]), rel=0.004, abs=3)


def dft():
    return Plain(lambda samples: torch.fft.fft(samples, dim=-2, norm="ortho"))


@pytest.mark.parametrize(
    ("scenario", "parts", "warning"),
    [
        (WIDE, {"digital": dft}, "changes the level"),
        (WIDE, {"adc": lambda q: Around(ADC(q))}, None),
        (WIDE, {"adc": lambda q: dft()}, "changes the level"),
        (FLAT, {"analog": lambda: Plain(lambda x: x / 2)}, "by -6.0 dB"),
        (FLAT, {"digital": dft}, None),
        (FLAT, {"analog": lambda: Plain(lambda x: 1j * x.sgn())}, "ideal pilots"),
        (FLAT, {"digital": lambda: Middle(8)}, "has no attribute `bits`"),
        (FLAT, {"analog": lambda: Eigenbeams(8, bits=3)}, "is analog"),
        (FLAT, {"digital": lambda: Eigenbeams(8, bits=3)}, None),
        (FLAT.replace(covariance_samples=99), {"estimator": BEACHES}, "has no combiner"),
    ],
)
def test_what_would_mislead_gets_a_warning(scenario, parts, warning, caplog):
    with Experiment(scenario, Receiver("mine", **parts)) as experiment:
        experiment.build([design_for(scenario)])
    assert warning in caplog.text if warning else not caplog.text


class Unrounded(Combiner):
    bits = 2

    def matrix(self, covariance, noise_variance):
        return covariance[..., : self.ports, :]


class Mixing(Combiner):
    def matrix(self, covariance, noise_variance):
        return covariance.mean(0)[: self.ports]


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ({"analog": lambda: Plain(lambda x: x[..., :4, :])}, "subclass of dse.nn.Combiner"),
        ({"analog": lambda: Plain(lambda x: x / 0)}, "analog stage .* NaN"),
        ({"digital": lambda: Plain(lambda x: x - x.mean(0))}, "mixes the realizations"),
        ({"digital": lambda: Mixing(4)}, "mixes the realizations"),
        ({"digital": lambda: Combiner(4)}, "must define matrix"),
        ({"digital": lambda: Unrounded(4)}, "priced with bits = 2"),
        ({"analog": lambda: Middle(8), "digital": lambda: Eigenbeams(9)}, "9 ports, but only 8 inputs"),
        ({"digital": lambda: ["dft"]}, "torch.nn.Module is needed"),
        ({"adc": lambda: Eigenbeams(4)}, "is a Combiner"),
        ({"digital": dft, "uplink": Uplink}, "cannot be combined"),
    ],
)
def test_a_stage_that_does_not_work_is_refused(parts, message):
    with pytest.raises(InputError, match=message):
        row_of(FLAT, **parts)


def test_the_analytic_estimate_refuses_a_stage():
    with pytest.raises(InputError, match="stages"):
        row_of(FLAT.replace(evaluator="analytic"), analog=lambda: Middle(8))


def test_stage_keys_are_stored_only_where_there_are_stages():
    flat = Chain(16, "BEACHES()", "FLMMSE(3)", "ADC(3,1)")
    assert flat.stored == (16, "BEACHES()", "FLMMSE(3)", "ADC(3,1)", "")
    wide = flat._replace(fft="ADC(4,1)", group=2)
    for chain in (flat, wide, flat._replace(digital=("#a", "#b")), wide._replace(analog=("#a",), digital=("#b",))):
        assert Chain.from_stored(16, [str(value) for value in chain.stored[1:]]) == chain


def test_our_modules_keep_the_fingerprints_that_stored_counts_have():
    modules = [Uplink(3, 4), OFDMUplink(3, 4, fft_size=8), ADC(3), FLMMSE(3), BEACHES()]
    names = [sorted(vars(module).keys() - vars(nn.Module()).keys()) for module in modules[:2]]
    assert names[0] == ["_default_estimator", "_omitted", "impairments", "pilots"]
    assert names[1] == sorted([*names[0], "blocker_db", "fft_size", "group", "pilot_symbols"])
    assert list(modules[1]._modules) == ["power_control", "selection", "adc", "estimator", "equalizer", "fft"]
    assert fingerprint(Uplink(3, 4, digital=Eigenbeams(2))) != fingerprint(Uplink(3, 4, digital=Eigenbeams(3)))


class Learned(Combiner):
    def __init__(self):
        super().__init__(6)
        self.weight = nn.Parameter(torch.view_as_real(normal(torch.Generator().manual_seed(0), 6, 16)))

    def matrix(self, covariance, noise_variance):
        return torch.view_as_complex(self.weight) @ covariance


@links
def test_gradients_reach_a_combiner_and_a_stages_knob(scenario):
    combiner = Learned()
    receiver = Receiver(
        "mine",
        knobs={"drive": Range(0.1, 1.0)},
        analog=lambda drive: Plain(lambda x: x / (1 + drive * x.abs() / 9)),
        digital=lambda: combiner,
    )
    drive = torch.tensor(0.5, requires_grad=True)
    with Experiment(scenario, receiver) as experiment:
        batch = experiment.evaluator(2).counter.simulator.batch(range(2))
        chain = SmoothChain(experiment, design_for(scenario, drive=0.5), 2, {"drive": drive})
        chain.lost_share(batch, 6.0).backward()
    assert combiner.weight.grad.abs().max() > 0
    assert drive.grad.abs() > 0


@pytest.mark.long
def test_training_improves_a_combiner_and_dask_counts_the_same(tmp_path):
    combiner = Learned()
    receiver = Receiver("mine", digital=lambda: combiner, power={"combiner": lambda: 0.0})
    before = combiner.weight.detach().clone()
    training = dse.train_receiver(WIDE, receiver, steps=40, designs=[design_for(WIDE)], out=tmp_path, progress=False)
    assert training.held_back[40] < training.held_back[0]
    assert not torch.equal(combiner.weight, before)
    pytest.importorskip("distributed")
    ports = {"digital": lambda: Eigenbeams(6, bits=3), "analog": lambda: ADC(5)}
    assert row_of(WIDE, compute=Compute(workers=1), **ports) == row_of(WIDE, **ports)


def test_the_smooth_outage_is_that_of_each_ue_over_all_its_groups():
    scenario = WIDE.replace(coverage=0.8, snr_step_db=1)
    design = design_for(scenario)
    with Experiment(scenario) as experiment, torch.no_grad():
        evaluator = experiment.evaluator(2)
        counted = evaluator.counter.shares([(experiment.assembly.chain(design, 2), 12)], 32).mean()
        smooth = SmoothChain(experiment, design, 2).lost_share(evaluator.counter.simulator.batch(range(32)), 12.0)
    assert 0.03 < counted < 0.5
    assert smooth.item() * 0.2 == pytest.approx(counted, abs=0.015)


@pytest.mark.long
def test_a_stored_run_keeps_its_ports_watts_and_resumes(tmp_path, forbid_simulation):
    scenario = FLAT.replace(space={"q": [4], "k": [4], "antennas": [16]})
    receiver = Receiver("mine", knobs={"ports": [4, 8]}, digital=lambda ports: Eigenbeams(ports, bits=3))
    run = dse.run_grid(scenario, receiver=receiver, out=tmp_path, progress=False)
    assert dse.Controller(tmp_path).pick(2, 9).power_w == min(row.power_w for row in run.grid)
    with pytest.raises(InputError, match="only the code of receiver 'mine' can re-price"):
        dse.Controller(tmp_path, power={"rf_chain_w": 1})
    forbid_simulation()
    dearer = dse.run_grid(scenario.replace(power={"rf_chain_w": 1}), receiver=receiver, out=tmp_path, progress=False)
    assert [row.power_w for row in dearer.grid] == pytest.approx([row.power_w + 16 * 0.99 for row in run.grid])


# Whole chains


def wideband_chain(q, k, fft_bits, group):
    return OFDMUplink(q, k, fft_size=32, fft_bits=fft_bits, group=group)


def test_an_ofdm_uplink_is_a_receiver():
    assert row_of(WIDE, uplink=wideband_chain) == row_of(WIDE)


def test_so_is_a_module_around_one():
    # Its output counts by LLRs, which agree with the SINR only where the decoder has the right gain.
    scenario = WIDE.replace(impairments=DIRTY | {"blocker_db": 3}, tracking="ideal")
    receiver = Receiver("mine", uplink=lambda q, k, fft_bits, group: Around(wideband_chain(q, k, fft_bits, group)))
    whole = counts(scenario, [design_for(scenario)], receiver, range(8))
    assert whole.sum() == pytest.approx(counts(scenario, [design_for(scenario)], blocks=range(8)).sum(), rel=0.01)


@pytest.mark.parametrize(
    ("scenario", "settings", "message"),
    [
        (WIDE, {"fft_size": 64}, "fft_size = 64"),
        (WIDE, {"group": 4}, "group = 4"),
        (WIDE, {"fft_bits": 8}, "fft_bits = 8"),
        (WIDE, {"pilot_symbols": 3}, "pilot_symbols = 3"),
        (WIDE, {"blocker_db": 3}, "blocker_db = 3"),
        (FLAT, {}, "the scenario is flat"),
    ],
)
def test_one_that_contradicts_the_scenario_is_refused(scenario, settings, message):
    with pytest.raises(InputError, match=message):
        row_of(scenario, uplink=lambda q, k: OFDMUplink(q, k, **{"fft_size": 32, "fft_bits": 4, "group": 2} | settings))


def test_a_whole_chains_ports_are_priced():
    whole = Receiver("whole", uplink=lambda q, k: Around(Uplink(q, k, digital=Eigenbeams(4, bits=3))))
    parts = Receiver("parts", digital=lambda: Eigenbeams(4, bits=3))
    assert design_power(FLAT, (4, 4, 16), whole) == design_power(FLAT, (4, 4, 16), parts)


@pytest.mark.parametrize("method", ["estimate", "convert"])
def test_an_ofdm_uplink_calls_a_subclass(method, generator):
    def negated(self, *arguments):
        return -getattr(OFDMUplink, method)(self, *arguments)

    channel = normal(generator, 12, 8, 2)
    symbols = normal(generator, 12, 2, 3)
    outputs = []
    for kind in (OFDMUplink, type("Negating", (OFDMUplink,), {method: negated})):
        uplink = kind(4, fft_size=16, group=2, pilots="quantized", digital=Eigenbeams(4))
        outputs.append(uplink(channel, symbols, 9.0, generator=torch.Generator().manual_seed(1)))
    torch.testing.assert_close(outputs[1], -outputs[0])


@pytest.mark.parametrize("kind", ["whole chain", "with weights", "stage"])
def test_strong_interferers_cost_no_precision_off_the_fast_path(kind):
    scenario = dse.load_scenario(
        "los_16qam", users=2, antennas=32, impairments={"interferers": 12, "interferer_db": 58}
    )

    def weighted():
        chain = Around(Uplink())
        chain.unused = nn.Linear(1, 1)
        return chain

    parts = {
        "whole chain": {"uplink": lambda: Around(Uplink())},
        "with weights": {"uplink": weighted},
        "stage": {"digital": lambda: Plain(lambda x: x)},
    }
    design = Design(math.inf, math.inf, 32)
    general = counts(scenario, [design], Receiver("mine", **parts[kind]), snr_db=12)
    assert general == pytest.approx(counts(scenario, [design], snr_db=12), rel=0.01, abs=3)


def test_a_whole_chains_generator_gives_the_same_values_on_any_device():
    with host_generator(5, torch.device("meta")) as generator:
        assert torch.randn(3, device="meta", generator=generator).is_meta
        assert torch.empty(3, device="meta").normal_(generator=generator).is_meta
        after = torch.randn(3, generator=generator)
    on_host = torch.Generator().manual_seed(5)
    assert torch.equal(after, [torch.randn(3, generator=on_host) for _ in range(3)][-1])


# One's own Torch code


@links
@pytest.mark.parametrize(
    "settings", [{}, {"impairments": DIRTY, "pilot_symbols": 5, "power_control_ratio": 2}], ids=str
)
def test_the_built_uplink_makes_the_evaluators_errors(scenario, settings):
    scenario = scenario.replace(target_rate=None, **settings)
    if scenario.ofdm:  # the module controls the power on the channel that it is given
        scenario = scenario.replace(ofdm={"carrier_occupancy": None})
    receiver = Receiver("mine", digital=lambda: [Middle(14), Plain(lambda x: -x)])
    design = design_for(scenario, 15, q=5)
    with Experiment(scenario, receiver) as experiment:
        batch = experiment.evaluator(2).counter.simulator.batch(range(4))
    frame = {name: value if scenario.ofdm else value[:, 0] for name, value in batch.frame.tensors().items()}
    noises = {"noise": frame["noise"], "pilot_noise": frame["pilot_noise"]}
    uplink = build_uplink(scenario, design, receiver)
    output = uplink(1e-6 * frame["channel"], frame["transmitted"], 6.0, generator=torch.Generator(), **noises)
    errors = QAM(scenario.qam_order).wrong_bits(batch.watched_outputs(output), batch.sent_levels(1)).flatten(-2).sum(-1)
    lost = batch.weighted_sums(errors.sum(1) if scenario.ofdm else errors).sum() / WEIGHT_UNIT
    assert lost.item() == pytest.approx(counts(scenario, [design], receiver, range(4)).sum(), rel=0.02)


def test_the_built_uplink_trains_the_users_own_parameters():
    combiner = Learned()
    uplink = build_uplink(FLAT, (4, 4, 16), Receiver("mine", digital=lambda: combiner))
    assert [id(weight) for weight in uplink.parameters()] == [id(combiner.weight)]


def test_a_load_is_asked_for_where_it_matters():
    several = FLAT.replace(users=[2, 4])
    assert isinstance(build_uplink(several, "4,4,16"), Uplink)
    with pytest.raises(InputError, match="give `users`"):
        build_uplink(several.replace(receiver="pooled"), "4,4,16")
    with pytest.raises(InputError, match="Give `users`"):
        design_power(several, "4,4,16")
    assert sum(design_power(several, "4,4,16", users=2).values()) == pytest.approx(row_of(FLAT).power_w)


@pytest.mark.parametrize(
    "settings",
    [
        {"q": 3, "fft_bits": 3, "pilots": "quantized"},
        {"q": 6, "fft_bits": 5, "group": 8, "blocker_db": 10},
        {"q": 4, "fft_bits": 5, "pilots": "quantized", "digital": Eigenbeams(12, bits=3)},
        {"q": 4, "fft_bits": 4, "estimator": "perfect"},
    ],
    ids=str,
)
def test_soft_outputs_for_ofdm_have_nearly_all_the_information(settings, generator):
    qam = QAM(16)
    delays = torch.arange(6.0) / 256
    channel = normal(generator, 20, 32, 3, 6) @ torch.exp(-2j * math.pi * delays[:, None] * torch.arange(48))
    channel = channel.movedim(-1, 1)
    bits = torch.randint(2, (20, 48, 3, 64, 4), generator=generator)
    symbols = qam(bits)
    uplink = OFDMUplink(k=5, fft_size=64, pilot_symbols=2, **{"group": 4, "estimator": "ls"} | settings)
    llrs = SoftUplink(uplink, qam)(channel, symbols, 6.0, generator=torch.Generator().manual_seed(1))
    estimates = uplink(channel, symbols, 6.0, generator=torch.Generator().manual_seed(1))
    # A genie tells each group's gain and variance.
    estimates, symbols = (in_groups(values, uplink.group) for values in (estimates, symbols))
    gain, variance = dse.nn.fitted_response(estimates, symbols)
    known = bit_information(output_by_subcarrier(qam.llrs(estimates, variance, gain=gain), uplink.group), bits).mean()
    information = bit_information(llrs, bits).mean()
    assert llrs.shape == bits.shape
    assert known - 0.02 < information < known + 0.005
    assert all(bit_information(scale * llrs, bits).mean() < information for scale in (0.75, 1.3))  # they are calibrated
