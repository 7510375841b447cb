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
bits_per_symbol = 4

# Sionna sends.
source = BinarySource()
mapper = Mapper("qam", bits_per_symbol)
fading = FlatFadingChannel(users, antennas, return_channel=True)
bits = source([2000, users, bits_per_symbol])
symbols = mapper(bits)[..., 0]
received, channel = fading(symbols, noise_variance)

# We receive. Our samples have a last axis for time, here of length one.
adc = ADC(4)
equalizer = FLMMSE(4)
samples = adc(received[..., None], strongest_variance(channel, noise_variance))
estimates = equalizer(channel, noise_variance) @ samples

# Sionna decides.
demapper = Demapper("maxlog", "qam", bits_per_symbol, hard_out=True)
decided = demapper(estimates, torch.tensor(1.0))
assert torch.equal(decided.long(), QAM(2**bits_per_symbol).decide(estimates[..., 0])), "both use the 3GPP labels"
ber = (decided != bits).float().mean()
print(f"BER {ber:.4f}")
