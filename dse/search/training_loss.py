"""What a descent sees of a receiver: losses and gradients on training blocks, which no result is measured on."""

import logging
import math
from collections.abc import Sequence
from functools import cache

import numpy as np
import torch
from numpy.typing import NDArray

from dse.environment.block_layout import Stream
from dse.errors import InputError
from dse.receivers.design import Design
from dse.statistics.experiment import Experiment
from dse.statistics.jackknife import Jackknife, half_width, leave_one_out
from dse.training.smooth import SmoothChain

_log = logging.getLogger(__name__)
_SNR_STEP_DB = 0.05
_SLOPE_POINTS = 10  # on each side, between which the ideal receiver's curve gives the slope
_GRADIENT_SHARE, _MOST_GRADIENT_BLOCKS = 0.25, 128  # a backward pass costs about ten counts
_LEAST_SLOPE = 0.1


class TrainingLoss:
    """A design's metric at one SNR, told in dB. That is its loss if the loss is near `focus_db`, and else its rank.

    Attributes:
        blocks: So many are used. It is a multiple of the replications.
        focus_db: How far that SNR lies above the ideal receiver's.
    """

    def __init__(self, experiment: Experiment, users: int, ideal_snr_db: float) -> None:
        self.experiment = experiment
        self.users = users
        evaluator = experiment.changed(snr_step_db=_SNR_STEP_DB).evaluator(users, stream=Stream.TRAIN)
        self._counter = evaluator.counter
        self._ideal = (evaluator.ideal.chain, round(ideal_snr_db / _SNR_STEP_DB))
        self.layout = evaluator.counter.layout
        self._metric = evaluator.counter.simulator.metric
        self.power_w = cache(lambda design: experiment.assembly.power(design, users).total_w)
        self.blocks = self.layout.first_stage
        self.focus_db = 0.0
        points = [(self._ideal[0], self._ideal[1] + side * _SLOPE_POINTS) for side in (-1, 1)]
        low, high = self._metric.awgn_snr_db(self._counter.shares(points, self.blocks).mean(1))
        self._slope = max(_LEAST_SLOPE, (high - low) / (2 * _SLOPE_POINTS * _SNR_STEP_DB))

    def losses_db(self, designs: Sequence[Design]) -> list[float]:
        return list(self._jackknives(designs)[:, 0].tolist())

    def half_width_db(self, design: Design) -> float:
        return float(half_width(self._jackknives([design]))[0])

    @property
    def _snr_point(self) -> int:
        return self._ideal[1] + round(self.focus_db / _SNR_STEP_DB)

    def _jackknives(self, designs: Sequence[Design]) -> Jackknife:
        points = [(self.experiment.assembly.chain(design, self.users), self._snr_point) for design in designs]
        awgn_db = self._metric.awgn_snr_db(leave_one_out(self._counter.shares([self._ideal, *points], self.blocks)))
        return (self._snr_point - self._ideal[1]) * _SNR_STEP_DB + (awgn_db[0] - awgn_db[1:]) / self._slope

    @torch.enable_grad()
    def gradient(self, design: Design, name: str) -> NDArray[np.float64] | None:
        """Return the straight-through slope of the loss for each element of a knob, or None if there is none."""
        knob = torch.tensor(design._asdict()[name], dtype=torch.float32, device="cpu", requires_grad=True)
        simulator = self._counter.simulator
        total = torch.zeros_like(knob)
        size = 1 if self.experiment.scenario.ofdm else simulator.placement.blocks_in_a_task
        starts = range(0, min(math.ceil(_GRADIENT_SHARE * self.blocks), _MOST_GRADIENT_BLOCKS), size)
        for start in starts:
            batch = simulator.batch(range(start, start + size))
            try:
                chain = SmoothChain(self.experiment, design, self.users, {name: knob})
                share = chain.lost_share(batch, self._snr_point * _SNR_STEP_DB)
                (slope,) = torch.autograd.grad(share, knob, allow_unused=True) if share.requires_grad else (None,)
            except (InputError, RuntimeError) as error:  # it has run with plain numbers, so the tensor is the cause
                _log.info("The knob '%s' cannot be a tensor with a gradient: %s", name, error)
                return None
            if slope is None:
                return None
            total += slope
        low, high = self._metric.awgn_snr_db(self._metric.target * np.array([1.01, 0.99]))
        slopes = total.double().numpy().reshape(-1) / len(starts) * (high - low) / 0.02 / self._slope
        return slopes if slopes.any() and np.isfinite(slopes).all() else None
