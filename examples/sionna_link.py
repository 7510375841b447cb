"""Our ADC and equalizer inside a Sionna link. Needs the `sionna` extra."""

import torch
from sionna.phy import config
from sionna.phy.channel import FlatFadingChannel
from sionna.phy.mapping import BinarySource, Demapper, Mapper

from dse.nn import ADC, FLMMSE, QAM, strongest_variance

config.seed = 0
users = 8
antennas = 64
noise_variance = 1.5
bits = BinarySource()([2000, users, 4])
symbols = Mapper("qam", 4)(bits)[..., 0]
received, channel = FlatFadingChannel(users, antennas, return_channel=True)(symbols, noise_variance)

samples = ADC(4)(received[..., None], strongest_variance(channel, noise_variance))
estimates = FLMMSE(4)(channel, noise_variance) @ samples

decided = Demapper("maxlog", "qam", 4, hard_out=True)(estimates, torch.tensor(1.0))
assert torch.equal(decided.long(), QAM(16).decide(estimates[..., 0])), "both use the 3GPP labels"
ber = (decided != bits).float().mean()
print(f"BER {ber:.4f}")
