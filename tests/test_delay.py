"""The estimator across subcarriers, and the receiver that has it."""

from functools import cache

import pytest
import torch
from torch.testing import assert_close

from dse import InputError, Receiver, build_uplink, design_power, evaluate_designs, load_scenario
from dse.channels.sources import draw_channels
from dse.nn import BEACHES, Beamspace, DelayDenoiser, Eigenbeams, Uplink

SMALL = load_scenario(
    "fr2_nlos",
    antennas=16,
    users=4,
    channel={"array_rows": 4},
    ofdm={"fft_size": 64, "subcarriers": 48, "group": 4},
    space={"antennas": [16], "group": [4]},
    pilot_symbols=1,
    tracking="none",
    precision_db=0.3,
    min_realizations=32,
)


def white(*shape, seed=0):
    return torch.randn(shape, dtype=torch.cfloat, generator=torch.Generator().manual_seed(seed))


@cache
def groups_of(name, taps=None):
    """Return channels [drops, 48 groups, 64 antennas, 4 UEs] with a mean power of one."""
    scenario = load_scenario(name, channel={"model": "rayleigh", "taps": taps} if taps else {})
    channel = draw_channels(scenario, 4, 4, generator=torch.Generator().manual_seed(0))
    channel = channel / channel.abs().amax((1, 2), keepdim=True)
    channel = channel / channel.abs().square().mean((1, 2), keepdim=True).sqrt()
    return channel.unflatten(1, (-1, 4)).mean(2)


def error_db(estimator, channel, variance):
    """Return the squared error over that of least squares."""
    noise = variance**0.5 * white(*channel.shape)
    return 20 * float(((estimator(channel + noise, variance) - channel).norm() / noise.norm()).log10())


@pytest.mark.parametrize("variance", [2.0, 0.2, 0.02])
@pytest.mark.parametrize(("name", "taps"), [("fr2_nlos", None), ("fr2_los", None), ("fr2_nlos", 4)])
def test_it_is_far_better_than_beaches(name, taps, variance):
    channel = groups_of(name, taps)
    assert error_db(DelayDenoiser(), channel, variance) < error_db(BEACHES(), channel, variance) - 3


@pytest.mark.parametrize("variance", [2.0, 0.2, 0.02, 0.001])
@pytest.mark.parametrize("groups", [1, 16])
def test_a_white_channel_is_no_worse_than_least_squares(groups, variance):
    assert error_db(DelayDenoiser(), white(64 // groups, groups, 64, 4, seed=1), variance) < 0.05


@pytest.mark.parametrize("combiner", [Eigenbeams(16), Beamspace(16, 8)])
def test_it_works_on_ports(combiner):
    channel = groups_of("fr2_nlos")
    in_time = channel.transpose(1, 2).flatten(2)
    on_ports = combiner(in_time @ in_time.mH, 1.0)[:, None] @ channel
    assert error_db(DelayDenoiser(), on_ports, 0.2) < -4.5


def test_it_finds_the_basis_in_which_a_channel_is_sparse():
    one_port = torch.zeros(8, 16, 32, 1, dtype=torch.cfloat)
    one_port[:, :, 3] = 4
    one_beam = torch.fft.ifft(one_port, dim=-2, norm="ortho")
    assert error_db(DelayDenoiser(), one_port, 1.0) < -17
    assert error_db(DelayDenoiser(), one_beam, 1.0) < -17


def test_a_slice_gives_the_carriers_result_and_so_does_each_ue_alone():
    carrier = 1 + white(2, 792, 8, 2)
    denoiser = DelayDenoiser(48)
    whole = denoiser(carrier, 1.0)
    assert_close(denoiser(carrier[:, 96:144], 1.0), whole[:, 96:144])
    assert_close(denoiser(carrier[:, -48:], 1.0)[:, 24:], whole[:, -24:])
    assert_close(denoiser(carrier[1, ..., 1:], 1.0), whole[1, ..., 1:])


@pytest.mark.parametrize("groups", [1, 2, 15, 16, 17, 40])
@pytest.mark.parametrize("ports", [1, 5])
def test_an_exact_estimate_passes_unchanged(groups, ports):
    estimate = white(groups, ports, 3)
    assert_close(DelayDenoiser()(estimate, 0.0), estimate)


def test_each_realization_has_its_own_variance_and_the_scale_does_not_matter():
    estimate = 1 + white(2, 20, 8, 3)
    denoiser = DelayDenoiser()
    variances = torch.tensor([[0.5], [2.0]])
    each = torch.stack([denoiser(estimate[0], 0.5), denoiser(estimate[1], 2.0)])
    assert_close(denoiser(estimate, variances), each)
    assert_close(denoiser(estimate, variances.expand(2, 20)), each)
    assert_close(1e3 * denoiser(1e-3 * estimate, 1e-6 * variances), each)


def test_its_shrinking_leaves_the_equalizers_gain_at_one():
    channel = groups_of("fr2_nlos")
    estimate = DelayDenoiser()(channel + 0.5 * white(*channel.shape), 0.25)
    gain = (estimate.conj() * channel).sum() / estimate.abs().square().sum()
    assert abs(gain - 1) < 0.01


def test_it_has_no_step_over_the_snr():
    def largest_change(points):
        variances = torch.logspace(-2, 2, points, dtype=torch.float64)
        estimate = (1 + white(4, 6, 1)).to(torch.cdouble).expand(points, -1, -1, -1)
        results = DelayDenoiser()(estimate, variances[:, None]).flatten(1)
        assert not results[-1].any()
        return results.diff(dim=0).norm(dim=1).max()

    assert largest_change(20000) < largest_change(2000) / 8  # a step would be as high on any grid


@pytest.mark.parametrize("variance", [0.0, 1.0])
def test_an_estimate_of_zero_has_finite_gradients(variance):
    estimate = torch.zeros(4, 4, 1, dtype=torch.cfloat, requires_grad=True)
    variance = torch.tensor(variance, requires_grad=True)
    gradients = torch.autograd.grad(DelayDenoiser()(estimate, variance).real.sum(), [estimate, variance])
    assert all(gradient.isfinite().all() for gradient in gradients)


def test_its_operations_count_every_subband():
    transforms = 64 * 16 * 4 + 16 * 2 * 64 * 6
    one_subband = 2 * (transforms + 2 * (64 + 16) + 10 * 64 * 16)
    assert [DelayDenoiser().macs(64, groups) for groups in (16, 17, 48)] == [n * one_subband for n in (1, 2, 3)]


def test_bad_arguments_are_refused():
    with pytest.raises(ValueError, match="width must be a whole number"):
        DelayDenoiser(0)
    with pytest.raises(ValueError, match="groups, ports, users"):
        DelayDenoiser()(white(4, 2), 1.0)


def test_the_delay_receiver_needs_less_snr_than_the_ideal_one():
    (row,) = evaluate_designs(SMALL.replace(receiver="delay"), ["6,6,16,fft_bits=7,group=4"])
    assert row.loss_db + row.loss_ci_db < -1


@pytest.mark.parametrize(("group", "width"), [(3, 64), (6, 32)])
def test_its_subband_has_the_same_subcarriers_for_any_group(group, width):
    scenario = load_scenario("fr2_nlos", users=2, receiver="delay")
    assert build_uplink(scenario, f"4,4,64,fft_bits=4,group={group}").estimator.width == width


def test_only_its_preprocessing_draws_other_watts():
    scenario = SMALL.replace(pilot_interval_s=1e-3)
    design = "4,4,16,fft_bits=4,group=4"
    paper = design_power(scenario, design)
    delay = design_power(scenario.replace(receiver="delay"), design)
    extra_macs = 4 * (DelayDenoiser(48).macs(16, 12) / 12 - BEACHES().macs(16))
    groups_a_second = 4096 * scenario.ofdm.occupancy / 4 / 1e-3
    extra_w = extra_macs * groups_a_second * scenario.power.mac_energy_j
    assert delay == pytest.approx(paper | {"preprocessing": paper["preprocessing"] + extra_w})


@pytest.mark.parametrize(
    ("name", "settings", "message"),
    [("nlos_qpsk", {}, "has none"), ("fr2_nlos", {"estimator": "ls"}, "has its own estimator")],
)
def test_it_is_refused_where_it_would_not_be_what_was_asked_for(name, settings, message):
    with pytest.raises(InputError, match=message):
        evaluate_designs(load_scenario(name, users=2, receiver="delay", **settings), ["4,4,64"])


@pytest.mark.parametrize("snr_db", [0.0, torch.tensor([0.0, 3.0, 6.0])])
def test_a_flat_chain_does_not_take_its_realizations_for_groups(snr_db):
    uplink = Uplink(estimator=DelayDenoiser())
    channel = 1 + white(3, 8, 2)
    symbols = white(3, 2, 5, seed=1)
    noise = white(3, 8, 5, seed=2)
    pilot_noise = white(3, 8, 2, seed=3)
    together = uplink(channel, symbols, snr_db, noise=noise, pilot_noise=pilot_noise)
    last_snr_db = float(torch.as_tensor(snr_db).max())
    assert_close(together[2], uplink(channel[2], symbols[2], last_snr_db, noise=noise[2], pilot_noise=pilot_noise[2]))


def test_a_flat_study_does_not_either():
    class OneGroup(DelayDenoiser):
        def forward(self, estimate, error_variance):
            assert estimate.shape[-3] == 1
            return super().forward(estimate, error_variance)

    scenario = load_scenario("los_qpsk", antennas=16, users=2, precision_db=0.5, min_realizations=32)
    ours, checked = (
        evaluate_designs(scenario, ["5,5,16"], receiver=Receiver("mine", estimator=estimator))[0]
        for estimator in (lambda: DelayDenoiser(), lambda: OneGroup())
    )
    assert ours.loss_db == checked.loss_db
