"""Mixed-resolution ADCs: a few antennas get fine converters, and the others coarse ones with q bits."""

import torch
from torch import Tensor, nn

import dse
from dse.nn import ADC, PowerModel

FINE_BITS = 6


class MixedADC(nn.Module):
    """The first `fine` antennas have FINE_BITS. All share the paper's gain control."""

    def __init__(self, q: int, fine: int) -> None:
        super().__init__()
        self.fine = fine
        self.fine_adc = ADC(FINE_BITS)
        self.coarse_adc = ADC(q)

    def forward(self, samples: Tensor, variance: Tensor) -> Tensor:
        fine = samples[..., : self.fine, :]
        coarse = samples[..., self.fine :, :]
        return torch.cat([self.fine_adc(fine, variance), self.coarse_adc(coarse, variance)], -2)

    def step(self, variance: Tensor) -> Tensor:
        """Return each antenna's step [..., B′, 1], which `impairments.lost_bits` needs."""
        fine = variance[..., : self.fine, :]
        coarse = variance[..., self.fine :, :]
        return torch.cat([self.fine_adc.step(fine), self.coarse_adc.step(coarse)], -2)


def adc_power(q: int, antennas: int, fine: int, power_model: PowerModel) -> float:
    return power_model.adc(FINE_BITS, fine) + power_model.adc(q, antennas - fine)


def equalizer_power(q: int, k: int, antennas: int, fine: int, users: int, power_model: PowerModel) -> float:
    """The paper's equalizer takes its input one bit at a time, so each antenna costs in proportion to its bits."""
    return power_model.equalizer(FINE_BITS, k, fine, users) + power_model.equalizer(q, k, antennas - fine, users)


receiver = dse.Receiver(
    "mixed resolution",
    knobs={"fine": [1, 2, 4, 6, 8, 12, 16, 20, 24, 32]},
    adc=MixedADC,
    power={"adc": adc_power, "equalizer": equalizer_power},
)
# 5 values of q, 6 of k, 7 of B′ and 10 of the knob: 2,100 designs.
scenario = dse.load_scenario("los_qpsk", antennas=64, users=8, space={"q": "1..5", "antennas": "40..64:4"}, trials=210)


def main(scenario: dse.Scenario = scenario) -> tuple[dse.Run, dse.Run]:
    mixed = dse.run_study(scenario, receiver=receiver, validate=False)
    uniform = dse.run_grid(scenario.replace(space={"q": "1..6"}))
    figure = dse.front_figure(scenario.summary, uniform.grid, mixed.trials, names=("paper's", "mixed resolution"))
    figure.savefig("mixed_resolution.png", dpi=150)
    return mixed, uniform


if __name__ == "__main__":
    main()
