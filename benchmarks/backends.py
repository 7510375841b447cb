"""The U = 16 grid by other ways than the kernels on the paper's receiver."""

import time

from torch import Tensor, nn

from benchmarks.common import Options, show
from dse import Compute, Receiver, Scenario, load_scenario
from dse.nn import BEACHES, FLMMSE
from dse.statistics.experiment import Experiment


class _Around(nn.Module):
    def __init__(self, inner: nn.Module) -> None:
        super().__init__()
        self.inner = inner

    def forward(self, values: Tensor, variance: float) -> Tensor:
        return self.inner(values, variance)


class _InTorch(BEACHES):
    """A subclass may do anything, so no kernel stands in for it."""


def _seconds(scenario: Scenario, receiver: Receiver | None = None, compute: Compute | None = None) -> float:
    with Experiment(scenario, receiver, compute) as experiment:
        experiment.changed(precision_db=1).evaluator(16).evaluate(experiment.designs()[-1:])  # loads the kernels
        began = time.perf_counter()
        experiment.evaluator(16).evaluate(experiment.designs())
        return time.perf_counter() - began


def run(options: Options) -> None:
    scenario = load_scenario("nlos_qpsk", users=16)
    ways: dict[str, tuple[Scenario, Receiver | None, Compute | None]] = {
        "--backend torch": (scenario, None, Compute(backend="torch")),
        "a module around BEACHES": (scenario, Receiver("own", estimator=lambda: _Around(BEACHES())), None),
        "a subclass of BEACHES": (scenario, Receiver("own", estimator=lambda: _InTorch()), None),
        "a module around FLMMSE": (scenario, Receiver("own", equalizer=lambda k: _Around(FLMMSE(k))), None),
        "--receiver tuned": (scenario.replace(receiver="tuned"), None, None),
        "--target-rate 0.8": (scenario.replace(target_rate=0.8), None, None),
    }
    table = []
    before = _seconds(scenario)
    for name, way in ways.items():  # between two runs of the kernels, since a virtual core's speed drifts
        seconds = _seconds(*way)
        after = _seconds(scenario)
        table.append([name, f"{seconds:.1f}", f"{(before + after) / 2:.1f}", f"{2 * seconds / (before + after):.1f}×"])
        before = after
    show(["", "grid/s", "the kernels/s", "ratio"], table)
