"""An environment: the channel has moved on between the pilots and the data.

Run it as a script, or give any command `--environment examples/channel_aging.py:aging`.
"""

import math

from torch import nn

import dse


class Aging(nn.Module):
    """Gauss–Markov aging. What each UE's channel loses is replaced by Rayleigh fading of that UE's own gain."""

    def __init__(self, correlation: float) -> None:
        super().__init__()
        self.correlation = correlation

    def forward(self, frame: dse.Frame) -> dse.Frame:
        gain = frame.channel.abs().square().mean((-3, -2), keepdim=True)
        fresh = gain.sqrt() * frame.random("aging", frame.channel.shape)
        return frame.replace(channel=self.correlation * frame.channel + math.sqrt(1 - self.correlation**2) * fresh)


aging = Aging(0.95)

if __name__ == "__main__":
    scenario = dse.load_scenario("nlos_16qam", antennas=128, users=8, precision_db=0.1)
    (still,) = dse.evaluate_designs(scenario, [(4, 4, 128)])
    (aged,) = dse.evaluate_designs(scenario, [(4, 4, 128)], environment=aging)
    for name, row in (("still", still), ("aged", aged)):
        print(f"{name}: the ideal receiver needs {row.ideal_snr_db:.1f} dB, and (4, 4, 128) {row.loss_db:.2f} dB more")
