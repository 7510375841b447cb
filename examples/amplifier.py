"""An amplifier that compresses, as a stage before the ADCs. More back-off costs power, and distorts less.

The curve is Rapp's model of a solid-state amplifier. Its power is made up: a class A stage draws in proportion to
the level at which it saturates.
"""

from torch import Tensor, nn

import dse

SMOOTHNESS = 2  # Rapp's p
WATTS_WITHOUT_BACK_OFF = 0.5e-3  # of one amplifier


class Amplifier(nn.Module):
    """It saturates `back_off_db` above the mean power on the strongest antenna."""

    def __init__(self, back_off_db: float) -> None:
        super().__init__()
        self.back_off_db = back_off_db

    def forward(self, samples: Tensor, variance: Tensor) -> Tensor:  # [..., antennas, time] and [...]
        saturation = variance[..., None, None] * 10 ** (self.back_off_db / 10)
        drive = (samples.real**2 + samples.imag**2) / saturation
        return samples / (1 + drive**SMOOTHNESS) ** (1 / (2 * SMOOTHNESS))


def amplifiers_w(antennas: int, back_off_db: float) -> float:
    return antennas * WATTS_WITHOUT_BACK_OFF * 10 ** (back_off_db / 10)


receiver = dse.Receiver(
    "compressing amplifiers",
    knobs={"back_off_db": [3, 6, 9, 12]},
    analog=Amplifier,
    power={"amplifiers": amplifiers_w},
)
scenario = dse.load_scenario("nlos_16qam", antennas=64, users=8, pilots="quantized", precision_db=0.1)


def main(scenario: dse.Scenario = scenario) -> list[dse.Result]:
    designs = [dse.Design(5, 5, scenario.antennas, back_off_db=value) for value in receiver.knobs["back_off_db"]]
    rows = dse.evaluate_designs(scenario, designs, receiver=receiver)
    for row in rows:
        print(f"{row.knobs['back_off_db']:2} dB: {row.power_w:.2f} W, loss {row.loss_db:.2f} ± {row.loss_ci_db:.2f} dB")
    return rows


if __name__ == "__main__":
    main()
