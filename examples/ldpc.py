"""An OFDM link through Sionna's 5G LDPC code, with one codeword for each UE and drop. Needs the `sionna` extra."""

import math

import torch
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder
from torch import Tensor

import dse
from dse.channels import draw_channels
from dse.nn import QAM, SoftUplink, Uplink

DATA_SYMBOLS = 12  # of a slot's 14
ITERATIONS = 20
LONGEST_MESSAGE = 8448  # bits in one code block


class NRCode:
    """The LDPC code of TS 38.212 for one transport block: segmentation, rate matching and the bit interleaver.

    The CRC bits count as part of the message.
    """

    def __init__(self, bits_per_symbol: int, code_rate: float, symbols: int) -> None:
        message_bits = code_rate * symbols * bits_per_symbol
        self.blocks = math.ceil(message_bits / LONGEST_MESSAGE)
        self.block_symbols = symbols // self.blocks
        self.bits_per_symbol = bits_per_symbol
        sent_bits = self.block_symbols * bits_per_symbol
        k = int(code_rate * sent_bits)
        self.encoder = LDPC5GEncoder(k, min(sent_bits, 5 * k))
        # Sionna refuses rates below 1/5. NR then sends its whole circular buffer, and starts over.
        self.encoder._n = min(sent_bits, self.encoder.n_cb_comp)
        self.decoder = LDPC5GDecoder(self.encoder)
        from_buffer = torch.arange(sent_bits) % self.encoder.n
        self.places = from_buffer.view(bits_per_symbol, -1).T.flatten()  # in the buffer, of each bit that is sent

    def random_messages(self, count: int, generator: torch.Generator) -> Tensor:
        """Return bits [count, code block, k]."""
        return torch.randint(2, (count, self.blocks, self.encoder.k), generator=generator).float()

    def encode(self, messages: Tensor) -> Tensor:
        """Return bits [count, symbols, bits per symbol]."""
        sent: Tensor = self.encoder(messages)[..., self.places]
        return sent.reshape(len(messages), -1, self.bits_per_symbol).long()

    def is_lost(self, llrs: Tensor, messages: Tensor, iterations: int = ITERATIONS) -> Tensor:
        """Decode LLRs [count, symbols, bits per symbol], and return whether each message has a wrong bit."""
        by_block = llrs.reshape(-1, len(self.places))
        combined = torch.zeros(len(by_block), self.encoder.n).index_add(1, self.places, by_block)
        pairs = combined.split(2)  # which stay in the CPU's cache
        decoded = torch.cat([self.decoder(pair, num_iter=iterations) for pair in pairs])
        return (decoded.view_as(messages) != messages).flatten(1).any(1)


class CodedLink:
    """A design with the code of the scenario's `mcs`. Each UE's codeword fills the slice for one slot."""

    def __init__(self, scenario: dse.Scenario, design: dse.Design) -> None:
        assert scenario.ofdm and scenario.scheme
        uplink = dse.build_uplink(scenario, design)
        assert isinstance(uplink, Uplink)
        self.qam = QAM(scenario.qam_order)
        self.receiver = SoftUplink(uplink, self.qam)
        symbols = scenario.ofdm.subcarriers * DATA_SYMBOLS
        self.code = NRCode(scenario.bits_per_symbol, scenario.scheme.code_rate, symbols)

    def symbols(self, messages: Tensor) -> Tensor:
        """Return [subcarrier, UE, time] for each UE's message. As in NR, a codeword runs along the frequency first."""
        codewords = self.qam(self.code.encode(messages))
        return codewords.view(len(messages), DATA_SYMBOLS, -1).permute(2, 0, 1)

    def is_lost(self, llrs: Tensor, messages: Tensor, iterations: int = ITERATIONS) -> Tensor:
        """Return for each UE whether its message is lost, given LLRs [subcarrier, UE, time, bit]."""
        return self.code.is_lost(llrs.permute(1, 2, 0, 3).flatten(1, 2), messages, iterations)

    @torch.no_grad()
    def block_error_rate(self, channels: Tensor, snr_db: float, generator: torch.Generator) -> float:
        """Send one slot over each of the channels [drop, subcarrier, antenna, UE]."""
        lost = []
        for channel in channels:
            messages = self.code.random_messages(channel.shape[-1], generator)
            llrs = self.receiver(channel, self.symbols(messages), snr_db, generator=generator)
            lost.append(self.is_lost(llrs, messages))
        return float(torch.cat(lost).float().mean())


if __name__ == "__main__":
    USERS = 4
    # SoftUplink knows the gain only from the pilots, and its power control sees only the slice.
    as_simulated_here = {"tracking": "none", "ofdm": {"carrier_occupancy": None}}
    scenario = dse.load_scenario("fr2_nlos", mcs=16, users=USERS, precision_db=0.2, **as_simulated_here)
    design = dse.Design(5, 4, 64, fft_bits=5, group=4)
    (row,) = dse.evaluate_designs(scenario, [design])
    print(f"For 10% block errors with MCS 16, {design} needs {row.snr_db:.2f} ± {row.snr_ci_db:.2f} dB")

    link = CodedLink(scenario, design)
    generator = torch.Generator().manual_seed(0)
    channels = draw_channels(scenario, 32, USERS, generator=generator)
    error_rates = []
    for snr_db in (row.snr_db - 5, row.snr_db):
        error_rates.append(link.block_error_rate(channels, snr_db, generator))
        print(f"At {snr_db:.2f} dB the decoder loses {error_rates[-1]:.0%} of {len(channels) * USERS} codewords")
