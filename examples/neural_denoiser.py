"""Train a small channel denoiser through the quantized chain, and put it on a front beside BEACHES."""

import torch
from torch import Tensor, nn

import dse


class Denoiser(nn.Module):
    """Learns how much of each beam to keep, from the strength of that beam and its neighbours."""

    def __init__(self) -> None:
        super().__init__()
        self.gate = nn.Sequential(
            nn.Conv1d(1, 8, kernel_size=9, padding=4, padding_mode="circular"),
            nn.ReLU(),
            nn.Conv1d(8, 1, kernel_size=1),
            nn.Sigmoid(),
        )

    def forward(self, estimate: Tensor, error_variance: float) -> Tensor:
        beams = torch.fft.fft(estimate.mT, norm="ortho")  # [..., U, B′]
        strength = torch.log1p(beams.abs().square() / error_variance) - 1
        one_row_per_ue = strength.reshape(-1, 1, beams.shape[-1])
        kept = self.gate(one_row_per_ue).view(beams.shape)
        return torch.fft.ifft(beams * kept, norm="ortho").mT


torch.manual_seed(0)
scenario = dse.load_scenario("nlos_qpsk", antennas=64, users=4, precision_db=0.1)
denoiser = Denoiser()
receiver = dse.Receiver("denoiser", estimator=lambda: denoiser)
dse.train_receiver(scenario, receiver, steps=150, designs=[(3, 3, 64)], learning_rate=0.03)

designs = [(2, 2, 64), (2, 3, 64), (3, 3, 64), (3, 4, 64), (4, 4, 64)]
beaches = dse.evaluate_designs(scenario, designs)
learned = dse.evaluate_designs(scenario, designs, receiver=receiver)
least_squares = dse.Receiver("plain", estimator=lambda: "ls")
unrefined = dse.evaluate_designs(scenario, designs[-1:], receiver=least_squares)
for name, rows in (("BEACHES", beaches), ("learned", learned), ("least squares", unrefined)):
    finest = rows[-1]
    print(f"{name}: {finest.design} loses {finest.loss_db:.2f} ± {finest.loss_ci_db:.2f} dB")

figure = dse.front_figure("64 antennas, non-LoS, QPSK", beaches, learned, names=("BEACHES", "learned"))
figure.savefig("denoiser.png")
