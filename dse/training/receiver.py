"""Any receiver's parameters as a `Course`: one design, load and block for each step, through the quantized chain."""

import logging
import random
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, fields
from statistics import fmean
from typing import NamedTuple

import torch
from torch import Tensor, nn

from dse.environment.block_layout import Stream
from dse.errors import InputError
from dse.receivers.design import Design, as_design, paper_like
from dse.simulation.simulator import Simulator
from dse.statistics.experiment import Experiment
from dse.training.course import Course, StepLoss, Values
from dse.training.drops import file_digest, split_source
from dse.training.local import local_experiment, simulator_at
from dse.training.smooth import SmoothChain
from dse.user_code.fingerprint import fingerprint

_log = logging.getLogger(__name__)
_TRAINED_LOSS_DB = 6.0  # by default, designs that lose more with the paper's receiver are left out
_MOST_DESIGNS = 48  # by default, at a load
_HELD_BACK_BLOCKS = 16
_FINAL_RATE = 0.1
_ROUGH_DB = 0.3  # the precision with which SNRs are placed
_NO_PARTS = ("name", "knobs", "power")  # the fields of a receiver that make no modules
_TRAINED = "training/metric over its target"
HELD_BACK = "validation/metric over its target"
GivenDesigns = Sequence[str | Sequence[float]]


class _Pass(NamedTuple):
    """One forward pass: the smooth metric as a multiple of its target, and the chain that gave it."""

    share: Tensor
    chain: SmoothChain


@dataclass(frozen=True)
class _Lesson:
    """One design at one load of one scenario."""

    experiment: Experiment
    design: Design
    training: Simulator
    held_back: Simulator
    snr_db: Tensor  # a tensor, since it follows the first weights and so is saved with them

    def run(self, block: int, *, training: bool) -> _Pass:
        simulator = self.training if training else self.held_back
        chain = SmoothChain(self.experiment, self.design, simulator.users, training=training)
        batch = simulator.batch(range(block, block + 1))
        return _Pass(chain.lost_share(batch, float(self.snr_db)), chain)


def receiver_course(
    experiments: Sequence[Experiment], designs: GivenDesigns | None, steps: int, learning_rate: float
) -> Course:
    """The experiments, their loads and the designs take turns, in an order that the first one's seed sets."""
    lessons = [lesson for experiment in experiments for lesson in _lessons(experiment, designs)]
    random.Random(experiments[0].scenario.seed).shuffle(lessons)
    trained = _find_trained(lessons)
    blocks = _BlockOrder(lessons)

    def loss(step: int) -> StepLoss:
        rounds, place = divmod(step - 1, len(lessons))
        share, chain = lessons[place].run(blocks.number(rounds, place), training=True)
        chain.assembly.keep_buffers()
        return StepLoss(share, {_TRAINED: share.item()})

    def validate() -> Values:
        shares = []
        for block in range(_HELD_BACK_BLOCKS):
            lesson = lessons[block % len(lessons)]
            shares.append(float(lesson.run(block, training=False).share))
        return {HELD_BACK: fmean(shares)}

    links = [[one.scenario.model_dump(), one.environment and one.environment.digest] for one in experiments]
    return Course(
        weights=trained.weights,
        derived=[lesson.snr_db for lesson in lessons],
        optimizers=[torch.optim.Adam(trained.parameters.values(), learning_rate)],
        steps=steps,
        loss=loss,
        validate=validate,
        settings=[links, [str(lesson.design) for lesson in lessons], learning_rate],
        recipe=_recipe(experiments, trained),
        device=lessons[0].experiment.placement.device,
        final_rate=_FINAL_RATE,
    )


class _BlockOrder:
    """The lessons of one load go through its blocks in order, since those are drawn many at a time."""

    def __init__(self, lessons: Sequence[_Lesson]) -> None:
        self._simulators = [lesson.training for lesson in lessons]

    def number(self, rounds: int, place: int) -> int:
        """Return the block of the lesson at `place`, after so many rounds through all lessons."""
        simulator = self._simulators[place]
        return rounds * self._simulators.count(simulator) + self._simulators[:place].count(simulator)


def _lessons(experiment: Experiment, given: GivenDesigns | None) -> list[_Lesson]:
    scenario = experiment.scenario
    asked = {}
    for users in scenario.users:
        asked[users] = [as_design(one, scenario.antennas, experiment.receiver.knobs, users) for one in given or ()]
        experiment.build(asked[users], [users])
    local = local_experiment(experiment)
    loads = sorted(set(scenario.users) - set(experiment.hopeless_loads()))
    return [lesson for users in loads for lesson in _lessons_at_load(experiment, local, users, asked[users])]


def _lessons_at_load(experiment: Experiment, local: Experiment, users: int, asked: list[Design]) -> Iterator[_Lesson]:
    """A design trains at its own threshold, or at the paper receiver's if that is lower, as it is for new weights."""
    scenario = experiment.scenario
    rough = experiment.changed(precision_db=_ROUGH_DB)
    rough.source, held_back_source = split_source(experiment.source, scenario.heard(users))
    evaluator = rough.evaluator(users, stream=Stream.TRAIN)
    candidates = asked or _usual_designs(experiment, users)
    paper_db = dict(zip(candidates, evaluator.guess(candidates), strict=True))
    designs = asked or _worth_training(paper_db, users, scenario.seed)
    training = simulator_at(local.placement, evaluator.counter.simulator)
    held_back = Simulator(scenario, held_back_source, users, Stream.CONFIRM, local.placement, experiment.environment)
    for design, row in zip(designs, evaluator.evaluate(designs), strict=True):
        loss_db = min(row.loss_db, paper_db[design], _TRAINED_LOSS_DB)
        snr_db = torch.tensor(round(row.ideal_snr_db + loss_db, 1), dtype=torch.float64, device="cpu")
        yield _Lesson(local, design, training, held_back, snr_db)


def _usual_designs(experiment: Experiment, users: int) -> list[Design]:
    """Return the grid's designs with the most antennas, but not those so far out of balance that no front has them."""

    def is_balanced(design: Design) -> bool:
        whole = paper_like(design, experiment.scenario)
        return -1 <= whole.q - whole.k <= 3

    grid = experiment.designs(users)
    most_antennas = max(design.antennas for design in grid)
    widest = [design for design in grid if design.antennas == most_antennas]
    return list(filter(is_balanced, widest)) or widest


def _worth_training(paper_db: dict[Design, float], users: int, seed: int) -> list[Design]:
    """Choose by the losses with the paper's receiver. If all are too large, the finest design remains."""
    designs = [design for design, loss_db in paper_db.items() if loss_db < _TRAINED_LOSS_DB]
    if not designs:
        return list(paper_db)[-1:]
    if len(designs) <= _MOST_DESIGNS:
        return designs
    _log.warning("U = %d trains on %d of %d designs. To choose, give `designs`.", users, _MOST_DESIGNS, len(designs))
    return random.Random(seed).sample(designs, _MOST_DESIGNS)


@dataclass
class _Trained:
    """What a training changes, each by its `id`.

    Attributes:
        parameters: Those that the loss depends on, inside the modules or not.
        modules: Those that the receiver's functions return in every call.
    """

    parameters: dict[int, Tensor] = field(default_factory=dict)
    modules: dict[int, nn.Module] = field(default_factory=dict)

    @property
    def weights(self) -> list[Tensor]:
        buffers = {id(buffer): buffer for module in self.modules.values() for buffer in module.buffers()}
        return [*self.parameters.values(), *buffers.values()]

    def unreached(self) -> list[str]:
        """Return the names of the modules' parameters that ask for a gradient and get none."""
        names = {}
        for module in self.modules.values():
            for name, weight in module.named_parameters():
                if weight.requires_grad and id(weight) not in self.parameters:
                    names[id(weight)] = name
        return list(names.values())


@torch.enable_grad()
def _find_trained(lessons: Sequence[_Lesson]) -> _Trained:
    """Run each lesson twice, which shows what lasts from one call of the receiver's functions to the next."""
    name = lessons[0].experiment.receiver.name
    trained = _Trained()
    for lesson in lessons:
        first = lesson.run(0, training=False)
        second = lesson.run(0, training=False)
        leaves = _leaves(first.share)
        if leaves.keys() != _leaves(second.share).keys():
            raise InputError(
                f"receiver '{name}' makes new parameters in each call, so their training would be lost. Make the "
                "module once, outside the function, and return that: estimator=lambda: module."
            )
        trained.parameters |= leaves
        for module in first.chain.assembly.originals:
            if module in second.chain.assembly.originals:
                trained.modules[id(module)] = module
    if not trained.parameters:
        raise InputError(f"receiver '{name}' has no parameter that requires a gradient and that a gradient reaches.")
    if unreached := trained.unreached():
        text = "Warning: no gradient reaches %s of receiver '%s', which stay as they are."
        _log.warning(text, ", ".join(unreached), name)
    return trained


def _leaves(value: Tensor) -> dict[int, Tensor]:
    """Return the tensors that a backward pass from `value` would give a gradient, each by its `id`."""
    leaves = {}
    seen = set()
    waiting = [value.grad_fn]
    while waiting:
        node = waiting.pop()
        if node is None or node in seen:
            continue
        seen.add(node)
        waiting += [inner for inner, _ in node.next_functions]
        leaf = getattr(node, "variable", None)
        if leaf is not None:
            leaves[id(leaf)] = leaf
    return leaves


def _recipe(experiments: Sequence[Experiment], trained: _Trained) -> str:
    """Return a digest of the receivers' code with all that it refers to, and of the channel files.

    It leaves out the values of the trained weights, so that it stays the same as they change.
    """
    functions = []
    for experiment in experiments:
        receiver = experiment.receiver
        functions += [getattr(receiver, one.name) for one in fields(receiver) if one.name not in _NO_PARTS]
    files = [file_digest(experiment.source) for experiment in experiments]
    with _numbered(trained.weights):
        return fingerprint([functions, list(trained.modules.values()), files])


@contextmanager
def _numbered(weights: Sequence[Tensor]) -> Iterator[None]:
    """Let each tensor hold its place in the list for a while, in place of its values."""
    values = [weight.data for weight in weights]
    try:
        for place, weight in enumerate(weights):
            weight.data = torch.full_like(weight, place % 100)  # that fits the narrowest type
        yield
    finally:
        for weight, value in zip(weights, values, strict=True):
            weight.data = value
