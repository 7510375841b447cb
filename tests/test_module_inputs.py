"""`dse.nn` with settings and inputs that are unusual: vectors, late changes, raw gains and wrong values."""

import torch


def normal(*shape, seed=0):
    return torch.randn(shape, dtype=torch.cfloat, generator=torch.Generator().manual_seed(seed))
