"""The whole low-resolution uplink in ten lines."""

import torch

from dse.channels import draw_channels
from dse.nn import QAM, PowerModel, Uplink

generator = torch.Generator().manual_seed(0)
channel = draw_channels("nlos_qpsk", count=20, users=16, generator=generator)  # [20, 256, 16]
qam = QAM(4)
uplink = Uplink(q=3, k=3, antennas=250)
symbols = qam.random((20, 16, 200), generator=generator)
estimates = uplink(channel, symbols, snr_db=2.0, generator=generator)
ber = qam.bit_errors(estimates, symbols).float().mean() / qam.bits_per_symbol
print(f"BER {ber:.4f} at {PowerModel()(3, 3, 250, users=16):.2f} W")
