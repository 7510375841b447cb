"""The pool of equalizer bits: its rule, its fast paths, and the receivers that have it."""

import math
from itertools import product

import pytest
import torch
from helpers import Around, backends, simulate

from dse import Compute, Design, InputError, Range, Receiver, evaluate_designs, load_scenario
from dse.environment.importance import WEIGHT_UNIT
from dse.nn import FLMMSE, LMMSE, QAM, PooledEqualizer, TunedEqualizer, equalized_response
from dse.nn.pool import bit_ranks, widths_from
from dse.simulation.executor import Executor
from dse.simulation.kernel_plan import exact_run_of
from dse.simulation.link import Case
from dse.simulation.simulator import Request
from dse.statistics.experiment import Experiment
from dse.testing.counting import count_on_meta

INF = math.inf
RULES = {"clipping": (1, 0.9, 0.8, 0.85, 0.9, 0.95), "distortion": 0.05, "gain": 1.1, "sweeps": 2}
QUARTERS = {"k": Range(1, 6, step=0.25)}
TUNED_POOL = Receiver("mine", knobs=QUARTERS, equalizer=lambda k, users: PooledEqualizer(k, users, 16, **RULES))
INTERFERERS = {"interferers": 2, "interferer_db": 6}
OFDM = {"antennas": 16, "channel": {"array_rows": 1}, "space": {"antennas": [16], "group": [2]}}
OFDM["ofdm"] = {"fft_size": 16, "subcarriers": 12, "group": 2}


@pytest.fixture
def estimate(generator):
    return torch.randn(40, 24, 6, dtype=torch.cfloat, generator=generator) * torch.linspace(0.7, 1.3, 6)


def test_the_bits_go_where_a_search_of_all_choices_puts_them(generator):
    errors = (-torch.rand(20, 3, 6, generator=generator)).sort().values.cumsum(-1)  # convex, so greed is exact
    for spare in range(16):
        chosen = errors.gather(-1, widths_from(bit_ranks(errors), spare) - 1).sum((1, 2))
        choices = [choice for choice in product(range(6), repeat=3) if sum(choice) == spare]
        torch.testing.assert_close(chosen, errors[:, range(3), choices].sum(-1).amin(-1))


def test_a_bit_that_pays_only_with_the_next_is_taken_and_equal_gains_are_shared():
    errors = torch.tensor([[9.0, 9.5, 1, 1, 1, 1], [9, 6, 4, 4, 4, 4]])
    widths = [widths_from(bit_ranks(errors), spare).flatten().tolist() for spare in (2, 3, 4, 6, 10)]
    assert widths == [[3, 1], [3, 2], [3, 3], [4, 4], [6, 6]]


@pytest.mark.parametrize("rules", [{}, RULES], ids=["plain", "tuned"])
@pytest.mark.parametrize(("bits", "users", "total"), [(1, 6, 6), (2.25, 6, 13), (1.75, 4, 7), (2.5, 1, 2), (6, 5, 30)])
def test_the_served_rows_share_the_pool_and_each_is_that_of_its_width(estimate, rules, bits, users, total):
    pool = PooledEqualizer(bits, users, 4, **rules)
    matrix, (codes, scale, widths) = pool(estimate, 3.0), pool.codes(estimate, 3.0)
    assert (widths[:, :users].sum(1) == total).all()
    assert (widths[:, users:] == 1).all()
    assert ((codes % 2 == 1) & (codes.abs() < 2 ** widths[..., None])).all()
    torch.testing.assert_close(scale * torch.view_as_complex(codes.float()), matrix)
    for width in widths.unique().tolist():
        plain = TunedEqualizer(width, **rules | {"clipping": rules["clipping"][width - 1]}) if rules else FLMMSE(width)
        alike = torch.isclose(plain(estimate, 3.0), matrix, atol=1e-5).all(-1, keepdim=True)
        assert alike[widths == width].float().mean() > 0.97  # rounding may move an entry across a threshold


@pytest.mark.parametrize(("order", "noise"), [(4, 2.0), (16, 0.3)])
def test_the_pool_makes_fewer_errors_than_equal_widths(estimate, order, noise):
    def ber(equalizer):
        return QAM(order).error_rate(*equalized_response(estimate, equalizer(estimate, noise), noise)).mean()

    floor = ber(LMMSE())
    assert ber(PooledEqualizer(3, 6, order)) - floor < 0.7 * (ber(FLMMSE(3)) - floor)
    assert ber(PooledEqualizer(INF, 6, order)) == floor


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: PooledEqualizer(6.5, 2, 4), "from 1 to 6"),
        (lambda: PooledEqualizer(torch.tensor(2.0), 2, 4), "plain number"),
        (lambda: PooledEqualizer(2, 0, 4), "users"),
        (lambda: PooledEqualizer(2, 2, 8), "order"),
        (lambda: PooledEqualizer(2, 2, 4, clipping=[1, 1]), "one for each width"),
        (lambda: PooledEqualizer(2, 2, 4, clipping=0), "positive"),
        (lambda: PooledEqualizer(2, 3, 4)(torch.ones(8, 2, dtype=torch.cfloat), 1.0), "serves 3"),
    ],
)
def test_the_module_refuses_what_it_cannot_do(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@backends
@pytest.mark.parametrize(
    ("name", "users", "snr_db", "receiver", "settings"),
    [
        ("los_16qam", 1, -22, None, {"modulation": "qpsk"}),  # many estimates are all zero
        ("los_16qam", 3, -14, None, {"modulation": "qpsk"}),  # and here some of a pool's
        ("los_16qam", 19, 14, None, {"antennas": 64}),
        ("los_16qam", 4, 8, None, {"target_rate": 0.8, "pilots": "quantized", "impairments": INTERFERERS}),
        ("los_16qam", 6, 12, TUNED_POOL, {"impairments": INTERFERERS}),
        ("los_16qam", 12, 38, TUNED_POOL, {"antennas": 24, "modulation": "256qam"}),  # solved in double precision
        ("nlos_qpsk", 4, 2, None, {"receiver": "learned-pooled"}),
        ("fr2_nlos", 3, 8, None, OFDM | {"impairments": INTERFERERS}),
        ("fr2_nlos", 4, 10, TUNED_POOL, OFDM | {"target_rate": None, "pilots": "ideal"}),
    ],
)
def test_a_backend_counts_what_the_module_does(backend, name, users, snr_db, receiver, settings):
    scenario = load_scenario(name, users=users, **{"antennas": 33, "receiver": "pooled"} | settings)
    values = [(2, 1, 0), (3, 1.5, 1), (3, 2.25, 1), (4, 2.25, 1), (8, 5.5, 2), (INF, 3.75, 0), (4, 6, 0), (4, INF, 0)]
    knobs = {"fft_bits": 5, "group": 2} if scenario.ofdm else {}
    designs = [Design(q, k, scenario.antennas - off, **knobs) for q, k, off in values]
    with Experiment(scenario, receiver, Compute(backend=backend)) as experiment:
        simulator, (counted,) = simulate(
            experiment, users, designs, [round(snr_db / scenario.snr_step_db)], range(1, 2)
        )
    cases = [Case(experiment.assembly.chain(design, users), users * 10 ** (-snr_db / 10)) for design in designs]
    link, unit = simulator._link(experiment.assembly.modules), WEIGHT_UNIT * simulator.metric.resolution
    with torch.no_grad():
        plain = Executor(cases, link, None).sums(simulator.batch(range(1, 2)))[:, 0] / unit
    assert exact_run_of(cases[2], link) > 0 or snr_db > 30  # the int8 product
    assert plain.min() > 10
    # Rounding in float32 moves the odd sample across a threshold.
    assert (counted / unit).tolist() == pytest.approx(plain.tolist(), abs=3, rel=0.004)


@backends
@pytest.mark.parametrize("receiver", [None, TUNED_POOL], ids=["plain", "tuned"])
def test_a_count_is_the_same_in_any_company(backend, receiver):
    scenario = load_scenario("los_16qam", antennas=24, users=5, receiver="pooled")
    designs = [Design(q, k, antennas) for q, k in ((2, 1), (4, 1.5), (4, 3.25)) for antennas in (23, 24)]
    with Experiment(scenario, receiver, Compute(backend=backend)) as experiment:
        simulator, together = simulate(experiment, 5, designs, (8, 9), range(2))
        for index in (1, 6, 11):
            point = (experiment.assembly.chain(designs[index // 2], 5), 8 + index % 2)
            assert Request([point], experiment.assembly.modules)(simulator, range(1, 2)).item() == together[1, index]


@pytest.mark.parametrize("receiver", [None, TUNED_POOL], ids=["plain", "tuned"])
def test_the_torch_backend_stays_on_its_device_and_ranks_once_for_all_pools(receiver):
    with Experiment(load_scenario("nlos_qpsk", antennas=4, users=4, receiver="pooled"), receiver) as experiment:
        points = [(Design(3, k / 4, 4), 5) for k in range(5, 24)]
        one, many = (count_on_meta(experiment, 4, some, 2)[0] for some in (points[:1], points))
    assert many.waits == 1
    assert many.launches <= 1.2 * one.launches


def test_the_loss_and_its_interval_are_those_of_the_plain_module(small):
    scenario, design = small.replace(users=4), ["4,2.25,31"]
    wrapped = Receiver("slow", knobs=QUARTERS, equalizer=lambda k, users: Around(PooledEqualizer(k, users, 4)))
    (fast,), (slow,) = (
        evaluate_designs(scenario.replace(receiver="pooled"), design),
        evaluate_designs(scenario, design, receiver=wrapped),
    )
    assert (fast.loss_db, fast.loss_ci_db) == pytest.approx((slow.loss_db, slow.loss_ci_db), abs=0.005)
    assert fast.eq_power_w == pytest.approx((2.44 * 2.25 - 0.48) * 4 / 7 * 31 / 256 * 4 / 16)


def test_equal_pools_share_their_counts_and_a_users_pool_is_the_built_in_one(small):
    own = Receiver("own", knobs=QUARTERS, equalizer=lambda k, users: PooledEqualizer(k, users, 4))
    with Experiment(small.replace(receiver="pooled")) as pooled, Experiment(small, own) as mine:
        chains = [pooled.assembly.chain(Design(3, k, 32), 2) for k in (2, 2.25, 2.5)]
        assert chains[0] == chains[1] != chains[2] == mine.assembly.chain(Design(3, 2.5, 32), 2)


def test_a_users_receiver_takes_the_quarters_with_the_pool(small, caplog):
    def widths(**parts):
        with Experiment(small.replace(receiver="pooled"), Receiver("own", **parts)) as experiment:
            return sorted({design.k for design in experiment.designs()})

    assert widths(estimator=lambda: "ls") == [k / 4 for k in range(8, 17)]
    assert widths(knobs={"k": [2.5, 3]}) == [2.5, 3]
    assert "not used" not in caplog.text
    assert widths(equalizer=lambda k: FLMMSE(k)) == [2, 3, 4]
    assert "pool of bits is not used" in caplog.text


def test_a_pool_for_another_load_is_refused(small):
    with pytest.raises(InputError, match="among 4 UEs, but 2 are served"):
        evaluate_designs(small, ["3,2,32"], receiver=Receiver("own", equalizer=lambda k: PooledEqualizer(k, 4, 4)))


def test_preprocessing_counts_the_predictions_where_there_is_a_choice():
    assert PooledEqualizer(1, 16, 4).macs(256, 16) == FLMMSE(1).macs(256, 16)
    for rules, plain in (({}, FLMMSE(2)), (RULES, TunedEqualizer(2, sweeps=2))):
        more = PooledEqualizer(2, 16, 4, **rules).macs(256, 16) - plain.macs(256, 16)
        assert 1 < more / (6 * 4 * 256 * 16**2) < 1.1  # at each width, the matrix times the estimate
