"""How much SNR does estimating across subcarriers save, and how far is it from perfect knowledge?"""

import torch
from torch import Tensor, nn

from benchmarks.common import Options, show
from benchmarks.ofdm_settings import plain_slice
from dse import Receiver, Scenario, evaluate_designs, load_scenario
from dse.channels.sources import draw_channels
from dse.nn import DelayDenoiser
from dse.receivers.builtin import SUBBAND

_ESTIMATORS = ("ls", "profile", "narrow", "delay", "perfect")
_HEADINGS = ("least squares", "L-MMSE, known profile", "16 groups", "`delay`", "perfect")
_CHANNELS = {
    "non-LoS": ("fr2_nlos", {}),
    "LoS": ("fr2_los", {}),
    "Rayleigh, 8 taps": ("fr2_nlos", {"model": "rayleigh", "taps": 8}),
}
_PROFILE_DROPS = 256


class KnownProfile(nn.Module):
    """L-MMSE over the groups of each antenna, with the covariance that the model's mean delay profile gives them."""

    across_subcarriers = True
    powers: Tensor
    vectors: Tensor

    def __init__(self, scenario: Scenario, group: int) -> None:
        super().__init__()
        channels = draw_channels(scenario, _PROFILE_DROPS, 1, generator=torch.Generator().manual_seed(1))
        channels = channels[..., 0].to(torch.complex128)
        channels = channels / channels.abs().square().mean((1, 2), keepdim=True).sqrt()
        groups = channels.unflatten(1, (-1, group)).mean(2)
        covariance = (groups @ groups.mH).mean(0) / scenario.antennas
        powers, vectors = torch.linalg.eigh(covariance)
        self.register_buffer("powers", powers.relu().float())
        self.register_buffer("vectors", vectors.to(torch.complex64))

    def forward(self, estimate: Tensor, error_variance: float) -> Tensor:
        gains = self.powers / (self.powers + error_variance)
        smoothing = (self.vectors * gains.unsqueeze(-2)) @ self.vectors.mH
        return (smoothing @ estimate.flatten(-2)).view_as(estimate)


def savings(scenario: Scenario) -> list[str]:
    """Return the SNR in dB that each estimator saves against BEACHES, without quantization."""
    assert scenario.ofdm
    group = scenario.ofdm.group
    estimators = {
        "profile": KnownProfile(scenario, group),
        "narrow": DelayDenoiser(),
        "delay": DelayDenoiser(SUBBAND // group),
    }
    receiver = Receiver("estimators", knobs={"kind": _ESTIMATORS}, estimator=lambda kind: estimators.get(kind, kind))
    designs = [f"inf,inf,{scenario.antennas},fft_bits=inf,group={group},kind={kind}" for kind in _ESTIMATORS]
    rows = evaluate_designs(scenario, designs, receiver=receiver)
    return [f"{-row.loss_db:.2f} ± {row.loss_ci_db:.2f}" for row in rows]


def run(options: Options) -> None:
    table = []
    for label, (name, channel) in _CHANNELS.items():
        for users in (1, 8):
            settings = plain_slice(users=users, channel=channel, tracking="none", precision_db=0.05)
            scenario = load_scenario(name, **settings)
            table.append([label, users, *savings(scenario)])
    show(["dB saved against BEACHES", "U", *_HEADINGS], table)
