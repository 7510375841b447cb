"""Spatial consistency: UEs that stand close together see nearly the same random values."""

import torch
from torch import Tensor

_NUGGET = 1e-6  # keeps the covariance positive definite for UEs on the same spot


class RandomField:
    """Values at the UEs of each drop, correlated as exp(−d²/distance²). Drops are independent."""

    def __init__(self, position: Tensor, distance_m: float, generator: torch.Generator) -> None:
        """`position` is [drops, users, 3]."""
        exponent = (torch.cdist(position.double(), position.double()) / distance_m).square_().clamp_(max=30)
        self._factor = torch.linalg.cholesky(exponent.neg_().exp_() + _NUGGET * torch.eye(position.shape[1])).float()
        self._generator = generator

    def normal(self, *shape: int) -> Tensor:
        """Return independent standard normal fields [drops·users, *shape]."""
        white = torch.randn(*self._factor.shape[:2], torch.Size(shape).numel(), generator=self._generator)
        return (self._factor @ white).reshape(-1, *shape)

    def uniform(self, *shape: int) -> Tensor:
        return torch.special.ndtr(self.normal(*shape)).clamp(1e-12, 1 - 1e-7)

    def exponential(self, *shape: int) -> Tensor:
        return -self.uniform(*shape).log()
