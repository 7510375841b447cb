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
        has_one_ue = covariance.shape[1] == 1  # then the covariance is 1, and its own root
        self._factor = (covariance if has_one_ue else torch.linalg.cholesky(covariance)).float()
        self._generator = generator

    def normal(self, *shape: int) -> Tensor:
        """Return independent standard normal fields [drops·users, *shape]."""
        drops, users, _ = self._factor.shape
        white = self._factor.new_empty(drops, users, math.prod(shape)).normal_(generator=self._generator)
        return (self._factor @ white).reshape(-1, *shape)

    def uniform(self, *shape: int) -> Tensor:
        """Return fields like `normal`, but uniform strictly between 0 and 1."""
        return torch.special.ndtr(self.normal(*shape)).clamp(1e-12, 1 - 1e-7)

    def exponential(self, *shape: int) -> Tensor:
        """Return fields like `normal`, but exponential with the mean 1."""
        return -self.uniform(*shape).log()
