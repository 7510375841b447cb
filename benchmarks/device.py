"""What a GPU would be asked to do, and how long the host would keep it waiting. No GPU takes part."""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any
from unittest.mock import patch

import numpy as np
import torch

from benchmarks.common import Options, show
from dse import Design, load_scenario
from dse.environment.draws import Draw, Draws
from dse.simulation import simulator
from dse.simulation.simulator import DEVICE_BLOCKS, Placement, Request, Simulator
from dse.statistics.experiment import Experiment
from dse.testing.counting import Counts, count_making, count_on_meta, first_stage

# An A100's data sheet, and a usual cost of a launch from Python.
_LAUNCH_S = 8e-6
_BYTES_PER_S = 1.55e12
_OPERATIONS_PER_S = 19.5e12
_TURNS = 12
_EIGENBEAMS = {"combiner": "eigenbeams", "ports": 10, "combiner_bits": 2}


@contextmanager
def _replay() -> Iterator[Callable[[], float]]:
    """Yield what times the U = 16 grid on a device that answers at once, from sums that were recorded before.

    The host still draws all random numbers and paths, and keeps the books.
    """
    scenario = load_scenario("nlos_qpsk", users=16)
    answers = dict[Any, Any]()
    real_run = Simulator.run
    with Experiment(scenario) as experiment, ExitStack() as patches:
        on_cpu = experiment.evaluator(16).counter.simulator
        designs = experiment.designs()
        made = Draw(*on_cpu.blocks.prepare(0))
        finished = Draw(*(part.to("meta") for part in made))._replace(peaks=made.peaks)

        def run(self: Simulator, request: Request, numbers: range) -> Any:
            key = request.analytic, numbers, tuple(request.points)
            if key not in answers:
                answers[key] = real_run(on_cpu, request, numbers)
                request.plan = None
            else:
                real_run(self, request, numbers)
            return answers[key]

        def seconds() -> float:
            began = time.perf_counter()
            experiment.evaluator(16).evaluate(designs)
            return time.perf_counter() - began

        experiment.placement = Placement(torch.device("meta"), "torch")
        patches.enter_context(patch.object(Simulator, "run", run))
        seconds()
        for owner, name, at_once in (
            (simulator._Plan, "values", lambda plan, batch: torch.zeros(1, len(batch.noise))),
            (Draws, "finish", lambda draws, ingredients: finished),
            (torch, "mul", lambda *factors, out: out),  # the noise's phases
            (torch, "cat", _cat_at_once(torch.cat)),
        ):
            patches.enter_context(patch.object(owner, name, at_once))
        yield seconds


def _cat_at_once(cat: Callable[..., torch.Tensor]) -> Callable[..., torch.Tensor]:
    """Meta tensors find a result's shape in Python, which takes far longer than a launch."""
    return lambda parts, *axis: (
        parts[0].new_empty(sum(map(len, parts)), *parts[0].shape[1:]) if parts[0].is_meta else cat(parts, *axis)
    )


def _first_stage(label: str, experiment: Experiment, points: Sequence[tuple[Design, int]]) -> list[object]:
    (users,) = experiment.scenario.users
    layout = experiment.evaluator(users).counter.layout
    counts, backend = count_on_meta(experiment, users, points, DEVICE_BLOCKS)
    assert backend
    making = Counts() if experiment.scenario.ofdm else count_making(experiment, users, DEVICE_BLOCKS)
    launches = counts.launches + making.launches
    moved = counts.bytes + making.bytes
    assumed = DEVICE_BLOCKS * backend.bytes_for_a_block(layout.realizations, layout.watched, layout.vectors)
    busy_s = moved / _BYTES_PER_S + counts.operations / _OPERATIONS_PER_S
    return [
        label,
        len({design for design, _ in points}),
        f"{launches:,}",
        f"{moved / len(points) / DEVICE_BLOCKS / 1e6:.2f}",
        counts.waits + making.waits,
        f"{counts.peak_bytes / 1e9:.1f} / {assumed / 1e9:.1f}",
        f"{max(busy_s, launches * _LAUNCH_S):.2f}",
    ]


def _flat_rows() -> Iterator[list[object]]:
    for users, receiver in ((1, "paper"), (16, "paper"), (64, "paper"), (16, "tuned")):
        with Experiment(load_scenario("nlos_qpsk", users=users, receiver=receiver)) as experiment:
            yield _first_stage(f"U = {users}, {receiver}", experiment, first_stage(experiment, users))


def _wideband_rows() -> Iterator[list[object]]:
    """Each case is at one SNR, and leaves out the making of its blocks."""
    space = {"q": "3..5", "k": "3..6", "antennas": [64], "fft_bits": "5..7", "group": [6], "fft_word": "6..8"}
    for receiver in ("paper", "ports"):
        with Experiment(load_scenario("fr2_nlos", users=4, receiver=receiver, space=space)) as experiment:
            designs = experiment.designs()
            if receiver == "ports":
                designs = [design for design in designs if design.knobs.items() >= _EIGENBEAMS.items()]
            for some in (designs[:1], designs):
                yield _first_stage(f"fr2_nlos, {receiver}", experiment, [(design, 4) for design in some])


def run(options: Options) -> None:
    header = ["first stage", "designs", "launches", "MB/(design, SNR, block)", "waits", "GB held / assumed"]
    show([*header, "A100 s (estimate)"], [*_flat_rows(), *_wideband_rows()])
    with Experiment(load_scenario("nlos_qpsk", users=16)) as experiment:
        pairs = [(design, 2) for design in experiment.designs() if design.antennas == 244]
        one = count_on_meta(experiment, 16, [(Design(3, 3, 244), 2)], DEVICE_BLOCKS).counts
        many = count_on_meta(experiment, 16, pairs, DEVICE_BLOCKS).counts
    print(f"Launches for one (q, k): {one.launches}, and for {len(pairs)}: {many.launches}")
    with _replay() as seconds:  # a median would skip garbage collections
        print(f"Host time of the U = 16 grid: {np.mean([seconds() for _ in range(_TURNS)]):.2f} s")
