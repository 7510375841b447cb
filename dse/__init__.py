"""Power versus SNR loss for low-resolution massive MU-MIMO base stations.

The public interface is `__all__` here and in `dse.nn` and `dse.channels`. All other modules are internal.
"""

from typing import TYPE_CHECKING

from dse._lazy import lazy_exports
from dse._version import __version__
from dse.errors import InputError

if TYPE_CHECKING:
    from dse.campaign.controller import Controller, NoDesignError
    from dse.campaign.exploration import Run, run_grid, run_study
    from dse.campaign.tuning import tune_design
    from dse.evaluation.analytic import AnalyticBER
    from dse.evaluation.design import Design
    from dse.evaluation.results import Result
    from dse.evaluation.system import Compute, evaluate_designs
    from dse.report.figures import front_figure
    from dse.scenario import Scenario, load_scenario
    from dse.search.pareto import pareto_front

__all__ = [
    "AnalyticBER",
    "Compute",
    "Controller",
    "Design",
    "InputError",
    "NoDesignError",
    "Result",
    "Run",
    "Scenario",
    "__version__",
    "evaluate_designs",
    "front_figure",
    "load_scenario",
    "pareto_front",
    "run_grid",
    "run_study",
    "tune_design",
]
__getattr__ = lazy_exports(
    __name__,
    {
        "dse.campaign.controller": ["Controller", "NoDesignError"],
        "dse.campaign.exploration": ["Run", "run_grid", "run_study"],
        "dse.campaign.tuning": ["tune_design"],
        "dse.evaluation.analytic": ["AnalyticBER"],
        "dse.evaluation.design": ["Design"],
        "dse.evaluation.results": ["Result"],
        "dse.evaluation.system": ["Compute", "evaluate_designs"],
        "dse.report.figures": ["front_figure"],
        "dse.scenario": ["Scenario", "load_scenario"],
        "dse.search.pareto": ["pareto_front"],
    },
)
