"""Training the learned channel estimator, and the file that holds its weights."""

from typing import TYPE_CHECKING

from dse._lazy import lazy_exports

if TYPE_CHECKING:
    from dse.learning.training import DEFAULT_STEPS, default_scenarios, train_estimator
    from dse.learning.weights import load_estimator, save_estimator, shipped_weights

__all__ = [
    "DEFAULT_STEPS",
    "default_scenarios",
    "load_estimator",
    "save_estimator",
    "shipped_weights",
    "train_estimator",
]
__getattr__ = lazy_exports(
    __name__,
    {
        "dse.learning.training": ["DEFAULT_STEPS", "default_scenarios", "train_estimator"],
        "dse.learning.weights": ["load_estimator", "save_estimator", "shipped_weights"],
    },
)
