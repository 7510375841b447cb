"""A nonlinear detector beside FL-MMSE, with half as many UEs as antennas.

LAMA (Jeon, Ghods, Maleki and Studer, ISIT 2015) is expectation propagation with scalar variances, so it inverts no
matrix. Its loss is negative where it beats the ideal linear receiver.

Power, for the form that works on the Gram matrix: the matched filter is the paper's equalizer with FILTER_BITS, and
each iteration takes 4·U² real multiply-accumulates for each sample, at the scenario's `mac_energy_j`. That is our
estimate. The simulation rounds nothing behind the ADCs, and the posterior means are not counted, so it flatters LAMA.
"""

import torch
from torch import Tensor, nn

import dse
from dse.nn import QAM, PowerModel

FILTER_BITS = 6
DAMPING = 0.5  # mmWave channels are far from the i.i.d. ones that LAMA was derived for


class LAMA(nn.Module):
    def __init__(self, iterations: int, scenario: dse.Scenario) -> None:
        super().__init__()
        self.iterations = iterations
        self.qam = QAM(scenario.qam_order)

    def posterior(self, observed: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        """Return each symbol's mean and variance, given that it was observed in Gaussian noise."""
        levels = (torch.arange(self.qam.levels, device=observed.device) - (self.qam.levels - 1) / 2) * self.qam.spacing
        distance = (torch.view_as_real(observed) - levels.view(-1, *[1] * (observed.dim() + 1))).square()
        weights = torch.softmax(-distance / variance[..., None], 0)
        mean, power = (torch.tensordot(moment, weights, 1) for moment in (levels, levels.square()))
        return torch.view_as_complex(mean), (power - mean.square()).sum(-1)

    def forward(self, samples: Tensor, estimate: Tensor, noise_variance: float) -> Tensor:
        gain = estimate.abs().square().sum(-2)[..., None].clamp(min=1e-6)
        residual = samples
        symbols = torch.zeros_like(estimate.mH @ samples)
        for iteration in range(self.iterations + 1):
            # The residual also holds the ADCs' and the estimate's errors, which N0 leaves out.
            unexplained = residual.abs().square().mean(-2, keepdim=True).clamp(min=noise_variance)
            observed = symbols + estimate.mH @ residual / gain
            if iteration < self.iterations:
                mean, variance = self.posterior(observed, unexplained / gain)
                onsager = (gain * variance).sum(-2, keepdim=True) / (samples.shape[-2] * unexplained)
                symbols = torch.lerp(mean, symbols, DAMPING)
                residual = torch.lerp(samples - estimate @ mean + onsager * residual, residual, DAMPING)
        return self.qam.llrs(observed, unexplained / gain)


def detector_power(
    q: int, antennas: int, users: int, iterations: int, power_model: PowerModel, scenario: dse.Scenario
) -> float:
    macs_per_second = 4 * users**2 * iterations * scenario.power.sampling_rate_hz
    return power_model.equalizer(q, FILTER_BITS, antennas, users) + macs_per_second * scenario.power.mac_energy_j


receiver = dse.Receiver("LAMA", knobs={"iterations": [6, 12]}, detector=LAMA, power={"equalizer": detector_power})
space = {"q": "3..6", "antennas": [32]}
scenario = dse.load_scenario("nlos_qpsk", antennas=32, users=16, space=space, precision_db=0.2)


def main(scenario: dse.Scenario = scenario) -> tuple[dse.Run, dse.Run]:
    lama = dse.run_grid(scenario.replace(space={"k": [FILTER_BITS]}), receiver=receiver)
    linear = dse.run_grid(scenario)
    dse.front_figure(scenario.summary, {"FL-MMSE": linear.grid, "LAMA": lama.grid}).savefig("lama.png", dpi=150)
    return lama, linear


if __name__ == "__main__":
    main()
