"""Any receiver's parameters as a `Course`: one design, load and block for each step, through the quantized chain."""

import logging
import random
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from statistics import fmean
from typing import Any

import torch
from torch import Tensor

from dse.environment.block_layout import Stream
from dse.errors import InputError
from dse.receivers.design import Design, as_design, paper_like
from dse.simulation.simulator import Simulator
from dse.statistics.experiment import Experiment
from dse.training.drops import split_source
from dse.training.loop import Course, Values
from dse.training.smooth import SmoothChain

_log = logging.getLogger(__name__)
_TRAINED_LOSS_DB = 6.0  # by default, designs that lose more with the paper's receiver are left out
_MOST_DESIGNS = 48  # by default, at a load
_HELD_BACK_BLOCKS = 16
_FINAL_RATE = 0.1
_ROUGH_DB = 0.3  # the precision with which SNRs are placed
HELD_BACK = "validation/metric over its target"


@dataclass(frozen=True)
class _Lesson:
    experiment: Experiment
    design: Design
    training: Simulator
    held_back: Simulator
    snr_db: Tensor  # it is part of the state, since it follows the first weights

    def lost_share(self, block: int, *, training: bool) -> tuple[Tensor, SmoothChain]:
        simulator = self.training if training else self.held_back
        chain = SmoothChain(self.experiment, self.design, simulator.users, training=training)
        return chain.lost_share(simulator.batch(range(block, block + 1)), float(self.snr_db)), chain


def receiver_course(
    experiments: Sequence[Experiment], designs: Sequence[Any] | None, steps: int, learning_rate: float
) -> Course:
    """The experiments, their loads and the designs take turns, in an order that the first one's seed sets."""
    lessons = [lesson for experiment in experiments for lesson in _lessons(experiment, designs)]
    random.Random(experiments[0].scenario.seed).shuffle(lessons)
    parameters, buffers = _trained_tensors(lessons)

    def loss(step: int) -> tuple[Tensor, Values]:
        # Each load goes through its blocks in order, since they are drawn many at a time.
        rounds, place = divmod(step - 1, len(lessons))
        alike = [lesson.training is lessons[place].training for lesson in lessons]
        share, chain = lessons[place].lost_share(rounds * sum(alike) + sum(alike[:place]), training=True)
        chain.assembly.keep_buffers()
        return share, {"training/metric over its target": share.item()}

    def validate() -> Values:
        shares = (lessons[n % len(lessons)].lost_share(n, training=False)[0] for n in range(_HELD_BACK_BLOCKS))
        return {HELD_BACK: fmean(map(float, shares))}

    state = [*parameters, *buffers, *(lesson.snr_db for lesson in lessons)]
    scenarios = [[one.scenario.model_dump(), one.environment and one.environment.digest] for one in experiments]
    settings = [scenarios, [str(lesson.design) for lesson in lessons], learning_rate]
    return Course(state, [torch.optim.Adam(parameters, learning_rate)], steps, loss, validate, settings, _FINAL_RATE)


def _lessons(experiment: Experiment, given: Sequence[Any] | None) -> Iterator[_Lesson]:
    """A design trains at its own threshold, or at the paper receiver's if that is lower, as it is for new weights."""
    scenario = experiment.scenario
    knobs = experiment.receiver.knobs
    asked = {u: [as_design(d, scenario.antennas, knobs, u) for d in given or ()] for u in scenario.users}
    for users, designs in asked.items():
        experiment.build(designs, [users])
    for users in sorted(set(scenario.users) - set(experiment.hopeless_loads())):
        rough = experiment.changed(precision_db=_ROUGH_DB)
        rough.source, held_back = split_source(experiment.source, scenario.heard(users))
        evaluator = rough.evaluator(users, stream=Stream.TRAIN)
        designs = asked[users] or _usual_designs(experiment, users)
        paper_db = dict(zip(designs, evaluator.guess(designs), strict=True))
        if not given:
            designs = [design for design in designs if paper_db[design] < _TRAINED_LOSS_DB] or designs[-1:]
            if len(designs) > _MOST_DESIGNS:
                _log.warning(
                    "U = %d trains on %d of %d designs. To choose, give `designs`.", users, _MOST_DESIGNS, len(designs)
                )
                designs = random.Random(scenario.seed).sample(designs, _MOST_DESIGNS)
        validation = Simulator(scenario, held_back, users, Stream.CONFIRM, experiment.placement, experiment.environment)
        for design, row in zip(designs, evaluator.evaluate(designs), strict=True):
            snr_db = row.ideal_snr_db + min(row.loss_db, paper_db[design], _TRAINED_LOSS_DB)
            snr = torch.tensor(round(snr_db, 1), dtype=torch.float64, device="cpu")
            yield _Lesson(experiment, design, evaluator.counter.simulator, validation, snr)


def _usual_designs(experiment: Experiment, users: int) -> list[Design]:
    """Return the grid's designs with the most antennas, but not those so far out of balance that no front has them."""
    grid = experiment.designs(users)
    most = max(design.antennas for design in grid)
    widest = {design: paper_like(design, experiment.scenario) for design in grid if design.antennas == most}
    return [design for design, bits in widest.items() if -1 <= bits.q - bits.k <= 3] or list(widest)


@torch.enable_grad()
def _trained_tensors(lessons: Sequence[_Lesson]) -> tuple[list[Tensor], list[Tensor]]:
    """Return the parameters that the loss depends on, inside the modules or not, and the modules' buffers."""
    name = lessons[0].experiment.receiver.name
    reached: dict[int, Tensor] = {}
    buffers: dict[int, Tensor] = {}
    offered: dict[int, str] = {}
    for lesson in lessons:
        (share, chain), (again, other) = (lesson.lost_share(0, training=False) for _ in range(2))
        leaves = _leaves(share)
        lasting = _leaves(again)
        if leaves.keys() != lasting.keys():
            raise InputError(
                f"receiver '{name}' makes new parameters in each call, so their training would be lost. Make the "
                "module once, outside the function, and return that: estimator=lambda: module."
            )
        reached |= leaves
        for module in filter(other.assembly.originals.__contains__, chain.assembly.originals):  # those that last
            buffers |= {id(buffer): buffer for buffer in module.buffers()}
            offered |= {id(weight): key for key, weight in module.named_parameters() if weight.requires_grad}
    if not reached:
        raise InputError(f"receiver '{name}' has no parameter that requires a gradient and that a gradient reaches.")
    if missed := [key for identity, key in offered.items() if identity not in reached]:
        _log.warning(
            "Warning: no gradient reaches %s of receiver '%s', which stay as they are.", ", ".join(missed), name
        )
    return list(reached.values()), list(buffers.values())


def _leaves(value: Tensor) -> dict[int, Tensor]:
    leaves = {}
    seen = set()
    waiting = [value.grad_fn]
    while waiting:
        if (node := waiting.pop()) is not None and node not in seen:
            seen.add(node)
            waiting += [inner for inner, _ in node.next_functions]
            if (leaf := getattr(node, "variable", None)) is not None:
                leaves[id(leaf)] = leaf
    return leaves
