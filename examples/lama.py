"""A nonlinear detector beside FL-MMSE, with half as many UEs as antennas.

LAMA (Jeon, Ghods, Maleki and Studer, ISIT 2015) is expectation propagation with scalar variances, so it inverts no
matrix. Its loss is negative where it beats the ideal linear receiver.

Power, for the form that works on the Gram matrix: the matched filter is the paper's equalizer with FILTER_BITS, and
each iteration takes 4·U² real multiply-accumulates for each sample, at the scenario's `mac_energy_j`. That is our
estimate. The simulation rounds nothing behind the ADCs, and the posterior means are not counted, so it flatters LAMA.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn

import dse
from dse.nn import QAM, PowerModel

FILTER_BITS = 6
DAMPING = 0.5  # mmWave channels are far from the i.i.d. ones that LAMA was derived for


class Posterior(NamedTuple):
    """What is known of each symbol [..., U, T]."""

    mean: Tensor
    variance: Tensor


class LAMA(nn.Module):
    """Maps samples [..., B′, T] and a channel estimate [..., B′, U] to LLRs [..., U, T, bits]."""

    def __init__(self, iterations: int, scenario: dse.Scenario) -> None:
        super().__init__()
        self.iterations = iterations
        self.qam = QAM(scenario.qam_order)

    def posterior(self, observed: Tensor, noise_variance: Tensor) -> Posterior:
        """Return each symbol's mean and variance, given that it was observed in Gaussian noise."""
        index = torch.arange(self.qam.levels, device=observed.device)
        levels = (index - (self.qam.levels - 1) / 2) * self.qam.spacing
        parts = torch.view_as_real(observed)  # I and Q are independent
        # The levels get a new first axis.
        candidates = levels.view([-1] + [1] * parts.dim())
        probabilities = torch.softmax(-(parts - candidates).square() / noise_variance[..., None], 0)
        mean = torch.tensordot(levels, probabilities, 1)
        mean_square = torch.tensordot(levels.square(), probabilities, 1)
        variance = (mean_square - mean.square()).sum(-1)
        return Posterior(torch.view_as_complex(mean), variance)

    def forward(self, samples: Tensor, estimate: Tensor, noise_variance: float) -> Tensor:
        antennas = samples.shape[-2]
        gain = estimate.abs().square().sum(-2)[..., None].clamp(min=1e-6)  # of each UE
        symbols = torch.zeros_like(estimate.mH @ samples)
        residual = samples
        observed = estimate.mH @ residual / gain
        unexplained = residual_power(residual, noise_variance)
        for _ in range(self.iterations):
            posterior = self.posterior(observed, unexplained / gain)
            # The Onsager term keeps the error of `observed` Gaussian from one iteration to the next.
            onsager = (gain * posterior.variance).sum(-2, keepdim=True) / (antennas * unexplained)
            new_residual = samples - estimate @ posterior.mean + onsager * residual
            symbols = torch.lerp(posterior.mean, symbols, DAMPING)
            residual = torch.lerp(new_residual, residual, DAMPING)
            observed = symbols + estimate.mH @ residual / gain
            unexplained = residual_power(residual, noise_variance)
        return self.qam.llrs(observed, unexplained / gain)


def residual_power(residual: Tensor, noise_variance: float) -> Tensor:
    """Return the mean over the antennas. It holds the ADCs' and the estimate's errors too, which N0 leaves out."""
    return residual.abs().square().mean(-2, keepdim=True).clamp(min=noise_variance)


def detector_power(
    q: int, antennas: int, users: int, iterations: int, power_model: PowerModel, scenario: dse.Scenario
) -> float:
    filter_w = power_model.equalizer(q, FILTER_BITS, antennas, users)
    macs_per_second = 4 * users**2 * iterations * scenario.power.sampling_rate_hz
    return filter_w + macs_per_second * scenario.power.mac_energy_j


receiver = dse.Receiver("LAMA", knobs={"iterations": [6, 12]}, detector=LAMA, power={"equalizer": detector_power})
space = {"q": "3..6", "antennas": [32]}
scenario = dse.load_scenario("nlos_qpsk", antennas=32, users=16, space=space, precision_db=0.2)


def main(scenario: dse.Scenario = scenario) -> tuple[dse.Run, dse.Run]:
    lama = dse.run_grid(scenario.replace(space={"k": [FILTER_BITS]}), receiver=receiver)
    linear = dse.run_grid(scenario)
    figure = dse.front_figure(scenario.summary, {"FL-MMSE": linear.grid, "LAMA": lama.grid})
    figure.savefig("lama.png", dpi=150)
    return lama, linear


if __name__ == "__main__":
    main()
