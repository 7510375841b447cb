"""Our soft outputs through Sionna's 5G LDPC code, beside the rate metric. Needs the `sionna` extra."""

import math

import torch
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder
from torch import Tensor

import dse
from dse.channels import draw_channels
from dse.nn import QAM, SoftUplink, Uplink

CODED_BITS = 3072
ITERATIONS = 20
BLOCK_ERROR_RATE = 0.1


class CodedLink:
    """Codewords that are interleaved over all UEs and realizations. Every design and SNR meets the same noise."""

    def __init__(self, scenario: dse.Scenario, code_rate: float, codewords: int, realizations: int) -> None:
        (users,) = scenario.users
        generator = torch.Generator().manual_seed(scenario.seed)
        encoder = LDPC5GEncoder(round(code_rate * CODED_BITS), CODED_BITS)
        self.qam = QAM(scenario.qam_order)
        self.decoder = LDPC5GDecoder(encoder, num_iter=ITERATIONS)
        self.messages = torch.randint(2, (codewords, encoder.k), generator=generator).float()
        self.places = torch.randperm(codewords * CODED_BITS, generator=generator)
        bits = encoder(self.messages).flatten()[self.places].long()
        self.symbols = self.qam(bits.view(realizations, users, -1, self.qam.bits_per_symbol))
        self.channels = draw_channels(scenario, realizations, users, generator=generator)
        self.pilot_noise = torch.randn(self.channels.shape, dtype=torch.cfloat, generator=generator)

    @torch.no_grad()
    def block_errors(self, uplink: Uplink, snr_db: float) -> Tensor:
        """Return whether each codeword is lost."""
        receiver = SoftUplink(uplink, self.qam)
        generator = torch.Generator().manual_seed(1)
        parts = zip(self.channels.split(16), self.symbols.split(16), self.pilot_noise.split(16), strict=True)
        llrs = torch.cat([receiver(h, s, snr_db, generator=generator, pilot_noise=n) for h, s, n in parts])
        llrs = torch.empty(len(self.places)).index_copy(0, self.places, llrs.flatten()).view(-1, CODED_BITS)
        return (torch.cat([self.decoder(some) for some in llrs.split(16)]) != self.messages).any(-1)

    def threshold_db(self, uplink: Uplink, start_db: float, step_db: float = 0.15) -> float:
        """Return the SNR of 10% block errors, between two SNRs on the waterfall's probit scale."""

        def excess(snr_db: float) -> float:
            lost = self.block_errors(uplink, snr_db)
            rates = torch.tensor([(lost.sum() + 0.5) / (len(lost) + 1), BLOCK_ERROR_RATE])
            return -float(torch.special.ndtri(rates).diff())

        here = excess(start_db)
        step_db = math.copysign(step_db, here)
        for steps in range(1, 40):
            here, before = excess(start_db + steps * step_db), here
            if here * before <= 0:
                return start_db + (steps - here / (here - before)) * step_db
        return math.inf


if __name__ == "__main__":
    scenario = dse.load_scenario("los_16qam", antennas=64, users=4, target_rate=0.8, precision_db=0.1)
    link = CodedLink(scenario, code_rate=0.75, codewords=32, realizations=256)
    (row,) = dse.evaluate_designs(scenario, [(2, 2, 64)])
    loss_db = link.threshold_db(Uplink(*row.design), row.snr_db) - link.threshold_db(Uplink(), row.ideal_snr_db)
    print(f"{row.design} loses {row.loss_db:.2f} ± {row.loss_ci_db:.2f} dB at a rate of 0.8")
    print(f"With the LDPC code of rate 0.75 it loses {loss_db:.1f} dB")
