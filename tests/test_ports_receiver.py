"""The built-in receiver `ports`: `delay` behind a digital combiner."""

import math

import pytest

from dse import InputError, Receiver, build_uplink, design_power, evaluate_designs, load_scenario
from dse.nn import Beamspace, Eigenbeams, LSEstimator
from dse.receivers.builtin import receiver_of
from dse.receivers.design import as_design
from dse.search.problem import Problem
from dse.statistics.experiment import Experiment

SMALL = load_scenario(
    "fr2_nlos",
    receiver="ports",
    antennas=16,
    users=4,
    precision_db=0.3,
    channel={"array_rows": 4},
    ofdm={"fft_size": 32, "subcarriers": 24, "spacing_hz": 240e3, "group": 2, "fft": "fixed"},
    space={"q": [5], "k": [5], "antennas": [16], "fft_bits": [6], "group": [2], "fft_word": [9]},
)
PLAIN = "5,5,16,fft_bits=6,group=2,fft_word=9"


def design(combiner, ports, bits=3):
    return f"{PLAIN},combiner={combiner},ports={ports},combiner_bits={bits}"


def chain_of(text, scenario=SMALL):
    with Experiment(scenario) as ready:
        return ready.assembly.chain(as_design(text, 16, ready.receiver.knobs), 4)


def test_without_a_combiner_it_is_delay_with_the_same_watts():
    delay = SMALL.replace(receiver="delay")
    assert chain_of(design("none", 3)) == chain_of(design("none", 20, bits=2)) == chain_of(PLAIN, delay)
    assert design_power(SMALL, design("none", 3)) == design_power(delay, PLAIN) | {"combiner": 0}


def test_a_knob_without_effect_changes_neither_the_chain_nor_the_watts():
    for one, other in [
        (design("beamspace", 8, bits=2), design("beamspace", 8, bits=3)),
        (design("eigenbeams", 16), design("eigenbeams", 20)),  # there are 16 antennas
    ]:
        assert chain_of(one) == chain_of(other)
        assert design_power(SMALL, one) == design_power(SMALL, other)


def test_its_knobs_choose_the_combiner():
    (eigenbeams,) = build_uplink(SMALL, design("eigenbeams", 6, bits=2)).digital_stages
    (beamspace,) = build_uplink(SMALL, design("beamspace", 8)).digital_stages
    assert (type(eigenbeams), eigenbeams.ports, eigenbeams.bits) == (Eigenbeams, 6, 2)
    assert (type(beamspace), beamspace.ports, beamspace.rows) == (Beamspace, 8, 4)


@pytest.mark.long
def test_fewer_ports_than_users_are_unreachable_and_all_beams_lose_little():
    designs = [design("eigenbeams", 3), design("beamspace", 16), design("none", 3)]
    too_few, all_beams, antennas = evaluate_designs(SMALL, designs)
    assert too_few.status == "unreachable"
    assert all_beams.loss_db == pytest.approx(antennas.loss_db, abs=0.5)


def test_it_is_refused_on_a_flat_link():
    with pytest.raises(InputError, match="'ports' estimates across subcarriers"):
        evaluate_designs(load_scenario("nlos_qpsk", users=2, receiver="ports"), ["4,4,64"])


@pytest.mark.parametrize("name", ["fr2_nlos", "fr2_los"])
def test_it_widens_only_the_space_that_a_built_in_scenario_gave(name):
    plain = load_scenario(name)
    scenario = plain.replace(receiver="ports")
    assert scenario == load_scenario(name, receiver="ports")
    assert scenario.space.k == tuple(range(1, 8))
    assert set(scenario.space.group) == {2, 4, *plain.space.group}
    assert scenario.replace(receiver="paper").space == plain.space
    assert scenario.replace(space={"k": [3], "group": [6]}).space.k == (3,)
    assert 2 not in scenario.replace(impairments={"interferers": 1}).space.group  # too few pilots for nine UEs


def test_a_search_knows_what_the_ports_cost_and_tries_no_design_twice():
    with Experiment(SMALL) as ready:
        problem = Problem.of(ready.evaluator(4))
        chains = [ready.assembly.chain(one, 4) for one in problem.designs]
        guesses_db = dict(zip(problem.designs, problem.estimate(problem.designs), strict=True))
    assert len(chains) == len(set(chains)) == 1 + 4 * 11  # up to 16 ports
    assert {loss_db for one, loss_db in guesses_db.items() if "eigenbeams, ports=2," in str(one)} == {math.inf}
    assert guesses_db[problem.designs[0]] < 0  # without a combiner


def test_a_receiver_of_ones_own_keeps_the_combiner_unless_it_has_digital_stages(caplog):
    own_estimator = Receiver("mine", estimator=lambda: LSEstimator())
    uplink = build_uplink(SMALL, design("beamspace", 8), own_estimator)
    assert isinstance(uplink.digital_stages[0], Beamspace)
    assert not caplog.text
    own_stage = Receiver("mine", digital=lambda: Eigenbeams(6, bits=3))
    assert "combiner" not in receiver_of(SMALL, own_stage).knobs
    assert "the scenario's combiner is not used" in caplog.text
