"""A hybrid receiver as a whole chain: phase shifters combine the antennas into a few RF chains with ADCs.

Channel knowledge: the beams are set from BEACHES on all active antennas, as if each had its own ideal converter for
the pilots. A real hybrid receiver must sweep its beams to learn that much, so these results flatter it.
Power: the shifters, splitters and combiners are those in the code of Ma, Nguyen and Juntti on switch-based hybrid
beamforming, and the rest of the RF chain is `rf_80mw` in the power models. The shifters are taken as lossless.
"""

import math

import torch
from torch import Tensor, nn

import dse
from dse.nn import ADC, BEACHES, FLMMSE, AntennaSelection, least_squares, received_variance

LNA_W = 0.039
REST_OF_CHAIN_W = 0.041
SPLITTER_W = 0.0195
COMBINER_W = 0.0195
SHIFTER_W = {1: 0.010, 2: 0.021, 4: 0.042}


class Hybrid(nn.Module):
    def __init__(self, q: int, k: int, antennas: int, chains: int, phase_bits: int, scenario: dse.Scenario) -> None:
        super().__init__()
        if scenario.pilots != "ideal":
            raise ValueError("this receiver has no converters on its antennas that pilots could pass through")
        self.select = AntennaSelection(antennas)
        self.chains = chains
        self.turn = 2 * math.pi / 2**phase_bits
        self.estimator = BEACHES()
        self.adc = ADC(q, per_antenna=True)
        self.equalizer = FLMMSE(k)

    def beams(self, estimate: Tensor) -> Tensor:
        """Return [..., chains, B′]. Each beam has the phases of the strongest direction that the others miss."""
        beams: list[Tensor] = []
        while len(beams) < self.chains:
            directions = torch.linalg.svd(estimate, full_matrices=False).U[..., : self.chains - len(beams)]
            new = torch.exp(1j * self.turn * (directions.angle() / self.turn).round()) / estimate.shape[-2] ** 0.5
            estimate = estimate - new @ (new.mH @ estimate)
            beams += new.unbind(-1)
        return torch.stack(beams, -2).conj()

    def forward(
        self, channel: Tensor, symbols: Tensor, snr_db: float, *, noise: Tensor, pilot_noise: Tensor, **_: object
    ) -> Tensor:
        channel, variance = self.select(channel), channel.shape[-1] * 10 ** (-snr_db / 10)
        noisy = least_squares(channel, variance, self.select(pilot_noise))
        estimate = self.estimator(noisy, variance / pilot_noise.shape[-1])
        beams = self.beams(estimate)
        combined = (beams @ channel) @ symbols + variance**0.5 * beams @ self.select(noise)
        samples = self.adc(combined, received_variance(beams @ channel, variance))
        return self.equalizer(beams @ estimate, variance) @ samples


receiver = dse.Receiver(
    "hybrid",
    knobs={"chains": [2, 3, 4], "phase_bits": list(SHIFTER_W)},
    uplink=Hybrid,
    power={
        "adc": lambda q, chains, power_model: power_model.adc(q, chains),
        "equalizer": lambda q, k, chains, users, power_model: power_model.equalizer(q, k, chains, users),
        "shifters": lambda antennas, chains, phase_bits: antennas * (SPLITTER_W + chains * SHIFTER_W[phase_bits]),
        "chains": lambda chains: chains * (REST_OF_CHAIN_W + COMBINER_W),
    },
)
scenario = dse.load_scenario(
    "los_qpsk", antennas=64, users=2, space={"antennas": "32..64:8"}, precision_db=0.1, trials=40
)


def main(scenario: dse.Scenario = scenario) -> tuple[dse.Run, dse.Run]:
    # Of its RF chain, each antenna keeps only the amplifier.
    narrowed = scenario.replace(power={"rf_chain_w": LNA_W}, space={"q": [3, 5], "k": [3, 6]})
    hybrid = dse.run_study(narrowed, receiver=receiver, validate=False)
    digital = dse.run_grid(scenario.replace(power={"model": "rf_80mw"}))
    figure = dse.front_figure(scenario.summary, digital.grid, hybrid.trials, names=("paper's", "hybrid"))
    figure.savefig("hybrid.png", dpi=150)
    return hybrid, digital


if __name__ == "__main__":
    main()
