"""The receiver of the run in `own_run`."""

from torch import nn

import dse
from dse.nn import ADC


class Driven(nn.Module):
    def __init__(self, q, drive):
        super().__init__()
        self.adc, self.factor = ADC(q), {"soft": 1.0, "hard": 0.5}[drive]

    def forward(self, samples, variance):
        return self.adc(samples, variance * self.factor)


receiver = dse.Receiver(
    "driven", knobs={"drive": ["soft", "hard"]}, adc=Driven, power={"driver": lambda antennas: 1e-3 * antennas}
)
