"""What a GPU would be asked to do, and how long the host would keep it waiting. No GPU takes part."""

import time
from typing import Any
from unittest.mock import patch

import torch

from benchmarks.common import Options, show
from benchmarks.counting import count_on_meta, first_stage
from benchmarks.release import FIRST_RELEASE, compile_kernels, first_release, run_python
from dse import Design, load_scenario
from dse.measurement.experiment import Experiment
from dse.simulation import simulator
from dse.simulation.simulator import DEVICE_BLOCKS, Placement, Request, Simulator

# An A100's data sheet, and a usual cost of a launch from Python.
_LAUNCH_S, _BYTES_PER_S, _OPERATIONS_PER_S = 8e-6, 1.55e12, 19.5e12

# As `_host_seconds`. That release had one thread for a device, which made and stacked the blocks of each task.
_OLD_HOST_SECONDS = """
import time, torch, dse
from dse.evaluation.blocks import stack_blocks
from dse.evaluation.engine import ThreadEngine
from dse.evaluation.simulator import Simulator
from dse.evaluation.system import System
from dse.search.space import design_space
scenario, answers, replaying = dse.load_scenario("nlos_qpsk", users=16), {}, False
def remembered(method):
    def call(self, numbers, probes):
        key = method, tuple(numbers), len(probes), probes[0], probes[-1]
        if replaying:
            stack_blocks([self.blocks[number] for number in numbers], self.device)
        elif key not in answers:
            answers[key] = method(self, numbers, probes)
        return answers[key]
    return call
Simulator.count, Simulator.estimate = remembered(Simulator.count), remembered(Simulator.estimate)
for replaying in (False, True):
    system, began = System(scenario, engine=ThreadEngine(1)), time.perf_counter()
    system.evaluator(system.reference(16)).evaluate(design_space(scenario))
print(time.perf_counter() - began)
"""


def _host_seconds() -> float:
    """Return the time of the U = 16 grid on a device that answers at once, from sums that were recorded before."""
    scenario, answers, real_run = load_scenario("nlos_qpsk", users=16), dict[Any, Any](), Simulator.run
    with Experiment(scenario) as experiment:
        on_cpu = experiment.evaluator(16).tallies.simulator

        def run(self: Simulator, request: Request, numbers: range) -> Any:
            key = request.analytic, numbers, tuple(request.probes)
            if key not in answers:
                answers[key] = real_run(on_cpu, request, numbers)
                request.plan = None
            else:
                real_run(self, request, numbers)
            return answers[key]

        experiment.placement = Placement(torch.device("meta"), "torch")
        with patch.object(Simulator, "run", run):
            experiment.evaluator(16).evaluate(experiment.designs())
            with patch.object(simulator._Plan, "values", lambda plan, batch: torch.zeros(1, len(batch.noise))):
                began = time.perf_counter()
                experiment.evaluator(16).evaluate(experiment.designs())
                return time.perf_counter() - began


def run(options: Options) -> None:
    table = []
    for users, receiver in ((1, "paper"), (16, "paper"), (64, "paper"), (16, "tuned")):
        with Experiment(load_scenario("nlos_qpsk", users=users, receiver=receiver)) as experiment:
            probes, layout = first_stage(experiment, users), experiment.evaluator(users).tallies.layout
            counts, backend = count_on_meta(experiment, users, probes, DEVICE_BLOCKS)
        distinct = len({(design.antennas, node) for design, node in probes}) * DEVICE_BLOCKS * layout.realizations
        assumed = DEVICE_BLOCKS * backend.bytes_for_a_block(layout.realizations, layout.watched, layout.vectors)
        busy_s = counts.bytes / _BYTES_PER_S + counts.operations / _OPERATIONS_PER_S
        table.append(
            [
                f"U = {users}, {receiver}",
                f"{counts.launches:,}",
                f"{counts.solves / distinct:.2f}",
                f"{counts.bytes / len(probes) / DEVICE_BLOCKS / 1e6:.2f}",
                counts.waits,
                f"{counts.peak_bytes / 1e9:.1f} / {assumed / 1e9:.1f}",
                f"{max(busy_s, counts.launches * _LAUNCH_S):.2f}",
            ]
        )
    header = ["first stage", "launches", "solves/(B′, SNR)", "MB/(design, SNR, block)", "waits", "GB held / assumed"]
    show([*header, "A100 s (estimate)"], table)
    with Experiment(load_scenario("nlos_qpsk", users=16)) as experiment:
        pairs = [(design, 2) for design in experiment.designs() if design.antennas == 244]
        one, many = (
            count_on_meta(experiment, 16, some, DEVICE_BLOCKS)[0] for some in ([(Design(3, 3, 244), 2)], pairs)
        )
    print(f"Launches for one (q, k): {one.launches}, and for {len(pairs)}: {many.launches}")
    with first_release() as old:
        compile_kernels(old)
        then = float(run_python(old, ["-c", _OLD_HOST_SECONDS]).output.split()[-1])
    now = _host_seconds()
    print(f"Host time of the U = 16 grid: {now:.2f} s, against {then:.2f} s at {FIRST_RELEASE} ({now / then:.0%})")
