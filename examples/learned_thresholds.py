"""An ADC whose thresholds are trained through the chain. Its codes stay evenly spaced, so the datapath is the same."""

import torch
from torch import Tensor, nn

import dse
from dse.nn import optimal_step


class LearnedThresholds(nn.Module):
    """It starts as the paper's ADC. The thresholds are symmetric, and counted in that ADC's steps."""

    def __init__(self, bits: int) -> None:
        super().__init__()
        self.unit_step = optimal_step(bits)
        self.log_gaps = nn.Parameter(torch.zeros(2 ** (bits - 1) - 1))

    def thresholds(self) -> Tensor:
        """Return the positive thresholds. As sums of positive gaps, they stay in order."""
        return self.log_gaps.exp().cumsum(0)

    def forward(self, samples: Tensor, variance: Tensor) -> Tensor:
        step = self.unit_step * (variance / 2).sqrt()[..., None, None, None]
        scaled = torch.view_as_real(samples) / step  # [..., B′, T, I/Q]
        beyond = scaled.abs()[..., None] - self.thresholds()  # with a last axis for the thresholds
        passed = (beyond >= 0).to(scaled.dtype)
        if torch.is_grad_enabled():  # the forward pass stays hard, and each threshold gets the slope of a soft one
            soft = torch.sigmoid(8 * beyond)
            passed = passed + (soft - soft.detach())
        sign = torch.where(scaled < 0, -1, 1)
        level = 0.5 + passed.sum(-1)
        return torch.view_as_complex(step * sign * level)


scenario = dse.load_scenario("nlos_qpsk", users=4, precision_db=0.01)


def main(scenario: dse.Scenario, q: int = 3, steps: int = 300) -> list[dse.Result]:
    adc = LearnedThresholds(q)
    design = (q, 5, scenario.antennas)
    receiver = dse.Receiver("learned thresholds", adc=lambda q: adc)
    dse.train_receiver(scenario, receiver, steps=steps, designs=[design], learning_rate=0.02)
    print("thresholds, in the paper's steps:", [round(value, 2) for value in adc.thresholds().tolist()])

    (even,) = dse.evaluate_designs(scenario, [design])
    (learned,) = dse.evaluate_designs(scenario, [design], receiver=receiver)
    for name, row in (("even", even), ("learned", learned)):
        print(f"{name} thresholds: {row.design} loses {row.loss_db:.3f} ± {row.loss_ci_db:.3f} dB")
    return [even, learned]


if __name__ == "__main__":
    main(scenario)
