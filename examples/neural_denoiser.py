"""Train a small channel denoiser through the quantized chain, and put it on a front beside BEACHES."""

import torch
from torch import Tensor, nn

import dse
from dse.channels import draw_channels
from dse.nn import QAM, Uplink


class Denoiser(nn.Module):
    """Learns how much of each beam to keep, from the strength of that beam and its neighbours."""

    def __init__(self) -> None:
        super().__init__()
        self.gate = nn.Sequential(
            nn.Conv1d(1, 8, 9, padding=4, padding_mode="circular"), nn.ReLU(), nn.Conv1d(8, 1, 1), nn.Sigmoid()
        )

    def forward(self, estimate: Tensor, error_variance: float) -> Tensor:
        beams = torch.fft.fft(estimate.mT, norm="ortho")
        strength = torch.log1p(beams.abs().square() / error_variance) - 1
        kept = self.gate(strength.reshape(-1, 1, beams.shape[-1])).view(beams.shape)
        return torch.fft.ifft(beams * kept, norm="ortho").mT


torch.manual_seed(0)
generator = torch.Generator().manual_seed(0)
scenario = dse.load_scenario("nlos_qpsk", antennas=64, users=4, precision_db=0.1)
denoiser, qam = Denoiser(), QAM(4)
uplink = Uplink(q=3, k=3, estimator=denoiser)
optimizer = torch.optim.Adam(uplink.parameters(), lr=0.02)
for channel in draw_channels(scenario, count=2400, users=4, generator=generator).split(16):
    symbols = qam.random((16, 4, 64), generator=generator)
    optimizer.zero_grad()
    qam.smooth_ber(uplink(channel, symbols, 3.0, generator=generator), symbols).mean().backward()
    optimizer.step()

designs = [(q, k, 64) for q, k in [(2, 2), (2, 3), (3, 3), (3, 4), (4, 4)]]
beaches = dse.evaluate_designs(scenario, designs)
learned = dse.evaluate_designs(scenario, designs, uplink=lambda design: Uplink(*design, estimator=denoiser))
unrefined = dse.evaluate_designs(scenario, designs[-1:], uplink=lambda design: Uplink(*design, estimator="ls"))
for name, (*_, row) in {"BEACHES": beaches, "learned": learned, "least squares": unrefined}.items():
    print(f"{name}: {row.design} loses {row.loss_db:.2f} ± {row.loss_ci_db:.2f} dB")
dse.front_figure("64 antennas, non-LoS, QPSK", beaches, learned, names=("BEACHES", "learned")).savefig("denoiser.png")
