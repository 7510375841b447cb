"""The SNR at which a smooth BER meets its target, as a differentiable quantity."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from dse.nn._transforms import derivatives_wanted, inside_torch_func, read_on_host, without_autocast
from dse.nn.quantizers import straight_through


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
        # ln(−ln BER) is close to linear in dB, which makes the secant steps below land well.
        return math.log(math.log(target) / math.log(min(max(rate, 1e-300), 0.999)))

    ends = [low_db, high_db]
    values = [excess(low_db), excess(high_db)]
    if values[1] > 0:
        return _host_scalar(math.inf)
    if values[0] <= 0:
        raise ValueError(f"the BER is already below {target} at low_db = {low_db}")
    root = math.inf
    last_side = None
    for _ in range(100):  # regula falsi, Illinois variant
        previous = root
        root = ends[0] + (ends[1] - ends[0]) * values[0] / (values[0] - values[1])
        if abs(root - previous) < tolerance_db:
            break
        value = excess(root)
        side = int(value <= 0)
        if side == last_side:
            values[1 - side] /= 2
        ends[side] = root
        values[side] = value
        last_side = side

    solution = _host_scalar(root)
    if not derivatives_wanted():
        return solution
    if inside_torch_func():  # which forbids `requires_grad_`; outside it, `ber` need not be fit for `torch.func`
        slope, rate = torch.func.grad_and_value(lambda snr_db: ber(snr_db).sum())(solution)
    else:
        with torch.enable_grad():
            probe = solution.clone().requires_grad_()
            rate = ber(probe)
        with without_autocast(rate):
            (slope,) = torch.autograd.grad(rate, probe, retain_graph=True)
    return straight_through(solution, -rate.cpu() / slope.detach())
