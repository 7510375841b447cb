"""Finding good designs: Pareto logic, the Optuna search, its validation, and gradient methods."""
