"""Power versus SNR loss for low-resolution massive MU-MIMO base stations.

The public interface is `__all__` here and in `dse.nn` and `dse.channels`. All other modules are internal.
"""

from typing import TYPE_CHECKING

from dse._lazy import lazy_exports
from dse._version import __version__
from dse.errors import InputError

if TYPE_CHECKING:
    from dse.campaign.choices import NoDesignError
    from dse.campaign.controller import Controller
    from dse.campaign.evaluation import evaluate_curves, evaluate_designs
    from dse.campaign.exploration import run_grid, run_study
    from dse.campaign.runs import Run, load_run
    from dse.campaign.training import train_receiver
    from dse.campaign.tuning import tune_design
    from dse.compute.settings import Compute
    from dse.nn.frame import Frame
    from dse.receivers.building import build_uplink, design_power
    from dse.receivers.design import Design
    from dse.receivers.domains import Range
    from dse.receivers.receiver import Receiver
    from dse.receivers.results import Result
    from dse.receivers.weights import load_estimator
    from dse.report.front_figure import front_figure
    from dse.report.parts_figure import power_parts_figure
    from dse.scenario import Scenario, load_scenario
    from dse.search.pareto import pareto_front
    from dse.simulation.analytic import AnalyticBER

__all__ = [
    "AnalyticBER",
    "Compute",
    "Controller",
    "Design",
    "Frame",
    "InputError",
    "NoDesignError",
    "Range",
    "Receiver",
    "Result",
    "Run",
    "Scenario",
    "__version__",
    "build_uplink",
    "design_power",
    "evaluate_curves",
    "evaluate_designs",
    "front_figure",
    "load_estimator",
    "load_run",
    "load_scenario",
    "pareto_front",
    "power_parts_figure",
    "run_grid",
    "run_study",
    "train_receiver",
    "tune_design",
]
__getattr__ = lazy_exports(
    __name__,
    {
        "dse.campaign.choices": ["NoDesignError"],
        "dse.campaign.controller": ["Controller"],
        "dse.campaign.evaluation": ["evaluate_curves", "evaluate_designs"],
        "dse.campaign.exploration": ["run_grid", "run_study"],
        "dse.campaign.runs": ["Run", "load_run"],
        "dse.campaign.training": ["train_receiver"],
        "dse.campaign.tuning": ["tune_design"],
        "dse.compute.settings": ["Compute"],
        "dse.nn.frame": ["Frame"],
        "dse.receivers.building": ["build_uplink", "design_power"],
        "dse.receivers.design": ["Design"],
        "dse.receivers.domains": ["Range"],
        "dse.receivers.receiver": ["Receiver"],
        "dse.receivers.results": ["Result"],
        "dse.receivers.weights": ["load_estimator"],
        "dse.report.front_figure": ["front_figure"],
        "dse.report.parts_figure": ["power_parts_figure"],
        "dse.scenario": ["Scenario", "load_scenario"],
        "dse.search.pareto": ["pareto_front"],
        "dse.simulation.analytic": ["AnalyticBER"],
    },
)
