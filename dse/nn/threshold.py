"""The SNR at which a smooth BER meets its target, as a differentiable quantity."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from dse.nn._transforms import derivatives_wanted, inside_torch_func, read_on_host, without_autocast
from dse.nn.quantizers import straight_through

_MOST_STEPS = 100


class _End(NamedTuple):
    """One end of the range that holds the solution."""

    snr_db: float
    excess: float  # positive where the BER is above the target


def _host_scalar(value: float) -> Tensor:
    """Return a float64 scalar on the CPU, which combines with tensors of any device and precision."""
    return torch.tensor(value, dtype=torch.float64, device="cpu")


def snr_at_ber(
    ber: Callable[[Tensor], Tensor],
    target: float = 0.01,
    *,
    low_db: float = -20.0,
    high_db: float = 40.0,
    tolerance_db: float = 1e-3,
) -> Tensor:
    """Solve ber(snr_db) = target, with gradients by implicit differentiation.

    For any parameter θ that `ber` uses, d snr/dθ = −(∂ber/∂θ)/(∂ber/∂snr) at the solution, so the search
    itself is not differentiated. An SNR loss is the difference of two such results.

    Only first derivatives are right. The search reads the BER on the host: `vmap` cannot map over it, and it breaks
    a compiled graph.

    Args:
        ber: Maps an SNR in dB (a float64 scalar tensor) to a scalar BER. It must fall with the SNR and
            use the same random samples in every call.
        low_db, high_db: The range to search. The result is inf if the target is not met at `high_db`.

    Example:
        >>> qpsk = lambda snr_db: torch.erfc((10 ** (snr_db / 10) / 2).sqrt()) / 2
        >>> round(snr_at_ber(qpsk).item(), 2)
        7.33
    """
    if not 0 < target < 1:
        raise ValueError(f"target must be between 0 and 1, got {target}")

    @torch.no_grad()
    def excess(snr_db: float) -> float:
        rate = read_on_host(ber(_host_scalar(snr_db)), "snr_at_ber searches on the value of the BER")
        rate = min(max(rate, 1e-300), 0.999)  # keeps both logarithms finite
        # ln(−ln BER) is close to linear in dB, which makes the secant steps land well.
        return math.log(math.log(target) / math.log(rate))

    low = _End(low_db, excess(low_db))
    high = _End(high_db, excess(high_db))
    if high.excess > 0:
        return _host_scalar(math.inf)
    if low.excess <= 0:
        raise ValueError(f"the BER is already below {target} at low_db = {low_db}")
    solution = _host_scalar(_root(excess, low, high, tolerance_db))
    if not derivatives_wanted():
        return solution
    return _with_implicit_gradient(solution, ber)


def _root(excess: Callable[[float], float], low: _End, high: _End, tolerance_db: float) -> float:
    """Return the SNR between the ends at which `excess` is zero, by regula falsi.

    In this, the Illinois variant, an end that stays twice in a row counts half, so that both ends close in.
    """
    root = math.inf
    last_moved = None
    for _ in range(_MOST_STEPS):
        previous = root
        root = low.snr_db + (high.snr_db - low.snr_db) * low.excess / (low.excess - high.excess)
        if abs(root - previous) < tolerance_db:
            break
        new = _End(root, excess(root))
        if new.excess <= 0:
            high = new
            if last_moved == "high":
                low = _End(low.snr_db, low.excess / 2)
            last_moved = "high"
        else:
            low = new
            if last_moved == "low":
                high = _End(high.snr_db, high.excess / 2)
            last_moved = "low"
    return root


def _with_implicit_gradient(solution: Tensor, ber: Callable[[Tensor], Tensor]) -> Tensor:
    """Return the solution with the gradient −(∂ber/∂θ)/(∂ber/∂snr)."""
    if inside_torch_func():  # which forbids `requires_grad_`; outside it, `ber` need not be fit for `torch.func`
        slope, rate = torch.func.grad_and_value(lambda snr_db: ber(snr_db).sum())(solution)
    else:
        with torch.enable_grad():
            probe = solution.clone().requires_grad_()
            rate = ber(probe)
        with without_autocast(rate):
            (slope,) = torch.autograd.grad(rate, probe, retain_graph=True)
    return straight_through(solution, -rate.cpu() / slope.detach())
