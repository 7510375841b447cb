"""The parameter table of a clustered channel model, as in `models/channels`."""

from typing import Literal, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, model_validator

from dse.scenario.fields import Positive, Settings
from dse.scenario.toml_files import locate, read_toml, shipped

ANGLES = ("asd", "asa", "esd", "esa")  # azimuth and elevation spreads of departure and arrival


class PathLoss(Settings):
    per_decade_m: float
    offset: float
    per_decade_ghz: float


class Normal(Settings):
    mean: float
    sigma: float = Field(ge=0)


class CarrierNormal(Settings):
    """A normal distribution whose mean and sigma are each a + b·log10(1 + f/GHz)."""

    mean: tuple[float, float]
    sigma: tuple[float, float]
    correlation_m: Positive


class ClusterSpread(Settings):
    asd: Positive
    asa: Positive
    esd: Positive
    esa: Positive


class ClusterModel(Settings):
    path_loss_db: PathLoss
    clusters: int = Field(ge=2, le=64)
    subpaths: int = Field(ge=2, le=256)
    delay_scaling: float = Field(ge=1, le=10)
    cluster_delay_spread_ns: Positive
    path_correlation_m: Positive
    cluster_spread_deg: ClusterSpread
    cross_polarization_db: Normal
    large_scale: dict[Literal["sf", "k", "ds", "asd", "asa", "esd", "esa"], CarrierNormal]
    correlations: dict[str, float] = Field(default_factory=dict)

    @model_validator(mode="after")
    def _check(self) -> Self:
        missing = {"sf", "ds", *ANGLES} - set(self.large_scale)
        if missing:
            raise ValueError(f"large_scale lacks {', '.join(sorted(missing))}")
        if np.linalg.eigvalsh(self.correlation_matrix())[0] <= 0:
            raise ValueError("the correlations contradict each other: their matrix is not positive definite")
        return self

    def correlation_matrix(self) -> NDArray[np.float64]:
        """Return the correlations, in the alphabetical order of `large_scale`."""
        names: list[str] = sorted(self.large_scale)
        matrix = np.eye(len(names))
        for pair, value in self.correlations.items():
            first, _, second = pair.partition("_")
            if first not in names or second not in names or first == second:
                raise ValueError(f"correlation '{pair}' must join two of {', '.join(names)} with '_'")
            row = names.index(first)
            column = names.index(second)
            matrix[row, column] = value
            matrix[column, row] = value
        return matrix


def load_cluster_model(name: str) -> ClusterModel:
    path = locate(name, "models/channels", "channel model", offered=[*shipped("models/channels"), "rayleigh"])
    return ClusterModel.checked(read_toml(path), path)
