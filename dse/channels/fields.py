"""Spatial consistency: UEs that stand close together see nearly the same random values."""

import math

import torch
from torch import Tensor

_NUGGET = 1e-6  # keeps the covariance positive definite for UEs on the same spot


def squared_distances(position: Tensor) -> Tensor:
    """Return [drops, users, users] for positions [drops, users, 3], in the double precision that a field needs."""
    position = position.double()
    products = position @ position.mT
    squares = products.diagonal(dim1=1, dim2=2)
    return (squares[:, None] + squares[..., None]).sub_(products, alpha=2)


class RandomField:
    """Values at the UEs of each drop, correlated as exp(−d²/distance²). Drops are independent."""

    def __init__(self, squares_m2: Tensor, distance_m: float, generator: torch.Generator) -> None:
        """`squares_m2` is from `squared_distances`."""
        covariance = (squares_m2 / -(distance_m**2)).clamp_(min=-30).exp_()
        covariance.diagonal(dim1=1, dim2=2).add_(_NUGGET)
        self._factor = (covariance if covariance.shape[1] == 1 else torch.linalg.cholesky(covariance)).float()
        self._generator = generator

    def normal(self, *shape: int) -> Tensor:
        """Return independent standard normal fields [drops·users, *shape]."""
        white = self._factor.new_empty(*self._factor.shape[:2], math.prod(shape)).normal_(generator=self._generator)
        return (self._factor @ white).reshape(-1, *shape)

    def uniform(self, *shape: int) -> Tensor:
        return torch.special.ndtr(self.normal(*shape)).clamp(1e-12, 1 - 1e-7)

    def exponential(self, *shape: int) -> Tensor:
        return -self.uniform(*shape).log()
