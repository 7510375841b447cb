"""A hybrid receiver under OFDM: phase shifters combine the antennas into a few RF chains with ADCs.

The pilots pass the shifters and the ADCs as the data do, so the channel is estimated on the RF chains alone.
The shifters are set from the covariance on the antennas. A real hybrid receiver must sweep its beams to learn that,
and its shifters have a loss, so these results flatter it.

Power: the shifters, splitters and combiners are those in the code of Ma, Nguyen and Juntti on switch-based hybrid
beamforming. The rest is the power model `rf_80mw`, whose RF chain includes one low-noise amplifier.
"""

import math

import torch
from torch import Tensor

import dse
from dse.nn import Combiner, Eigenbeams

LNA_W = 0.039
SPLITTER_W = 0.0195
COMBINER_W = 0.0195
SHIFTER_W = {1: 0.010, 2: 0.021, 4: 0.042}  # by its bits


class PhaseShifters(Combiner):
    """Each port has the rounded phases of the strongest direction that the earlier ports miss."""

    def __init__(self, chains: int, phase_bits: int) -> None:
        super().__init__(ports=chains)
        self.phase_step = 2 * math.pi / 2**phase_bits

    def matrix(self, covariance: Tensor, noise_variance: float | Tensor) -> Tensor:
        antennas = covariance.shape[-1]
        identity = torch.eye(antennas, device=covariance.device)
        beams = []
        for _ in range(self.ports):
            strongest = torch.linalg.eigh(covariance).eigenvectors[..., -1:]
            phases = (strongest / strongest[..., :1, :].sgn()).angle()  # against the first antenna's
            rounded = self.phase_step * (phases / self.phase_step).round()
            beam = torch.exp(1j * rounded) / math.sqrt(antennas)
            beams.append(beam)
            rest = identity - beam @ beam.mH
            covariance = rest @ covariance @ rest
        return torch.cat(beams, -1).mH

    def macs(self, antennas: int) -> int:
        """Count one eigenvector for each port, where a scenario prices preprocessing."""
        return self.ports * Eigenbeams(1).macs(antennas)


def analog_network_w(antennas: int, chains: int, phase_bits: int) -> float:
    """Each antenna has an amplifier and a splitter, and a shifter for each chain."""
    amplifiers = (antennas - chains) * LNA_W  # beside those that the RF chains count
    shifters = antennas * chains * SHIFTER_W[phase_bits]
    return amplifiers + antennas * SPLITTER_W + shifters + chains * COMBINER_W


receiver = dse.Receiver(
    "hybrid",
    knobs={"chains": [2, 3, 4], "phase_bits": list(SHIFTER_W)},
    analog=PhaseShifters,
    power={"combiner": analog_network_w},
)
scenario = dse.load_scenario(
    "fr2_los",
    users=2,
    power={"model": "rf_80mw"},
    space={"q": [3, 5], "k": [3, 5], "antennas": [48, 64], "fft_bits": [4, 6], "group": [12], "fft_word": [8]},
    unreachable_db=5,
    precision_db=0.15,
    trials=24,
)


def main(scenario: dse.Scenario = scenario) -> tuple[dse.Run, dse.Run]:
    hybrid = dse.run_study(scenario, receiver=receiver, validate=False)
    digital = dse.run_grid(scenario)
    title = "Where to beamform, with RF power"
    figure = dse.front_figure(title, digital.grid, hybrid.trials, names=("all-digital", "hybrid"))
    figure.savefig("hybrid.png", dpi=150)
    return hybrid, digital


if __name__ == "__main__":
    main()
