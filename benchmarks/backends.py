"""The U = 16 grid by other ways than the kernels on the paper's receiver."""

import time

from torch import Tensor, nn

from benchmarks.common import Options, show
from dse import Compute, Receiver, Scenario, load_scenario
from dse.measurement.experiment import Experiment
from dse.nn import BEACHES, FLMMSE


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
    seconds = {
        "the kernels": _seconds(scenario),
        "--backend torch": _seconds(scenario, compute=Compute(backend="torch")),
        "a module around BEACHES": _seconds(scenario, Receiver("own", estimator=lambda: _Around(BEACHES()))),
        "a subclass of BEACHES": _seconds(scenario, Receiver("own", estimator=lambda: _InTorch())),
        "a module around FLMMSE": _seconds(scenario, Receiver("own", equalizer=lambda k: _Around(FLMMSE(k)))),
        "--receiver tuned": _seconds(scenario.replace(receiver="tuned")),
        "--target-rate 0.8": _seconds(scenario.replace(target_rate=0.8)),
    }
    show(
        ["", "grid/s", "ratio"], [[way, f"{s:.1f}", f"{s / seconds['the kernels']:.1f}×"] for way, s in seconds.items()]
    )
