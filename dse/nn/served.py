"""Power control on a link with interferers."""

import torch
from torch import Tensor, nn

from dse.nn.array import PowerControl


class ServedPowerControl(nn.Module):
    """Control the served UEs, and put each of the last `interferers` columns `interferer_db` above their mean."""

    def __init__(self, ratio: float, interferers: int, interferer_db: float) -> None:
        super().__init__()
        self.served = PowerControl(ratio)
        self.equalized = PowerControl(1)
        self.interferers = interferers
        self.interferer_db = interferer_db

    def forward(self, channel: Tensor) -> Tensor:
        users = channel.shape[-1] - self.interferers
        if users < 1:
            raise ValueError(f"the channel needs a column for each served UE, and {self.interferers} for interferers")
        served = self.served(channel[..., :users])
        if not self.interferers:
            return served
        interfering = self.equalized(channel[..., users:]) * 10 ** (self.interferer_db / 20)
        return torch.cat([served, interfering], -1)
