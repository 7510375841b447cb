"""The whole low-resolution uplink as Torch modules: its BER and its power."""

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

power_model = PowerModel()
watts = power_model(q=3, k=3, antennas=250, users=16)
print(f"BER {ber:.4f} at {watts:.2f} W")
