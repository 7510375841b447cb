"""What a descent sees of a receiver: losses and gradients on training blocks, which no result is measured on."""

import logging
import math
from collections.abc import Sequence
from functools import cache, cached_property

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from dse.environment.block_layout import CPU_BLOCKS, Stream
from dse.errors import InputError, is_out_of_memory
from dse.receivers.design import Design
from dse.simulation.simulator import Simulator
from dse.statistics.experiment import Experiment
from dse.statistics.jackknife import Jackknife, half_width, leave_one_out
from dse.training.local import local_experiment, simulator_at
from dse.training.smooth import SmoothChain

_log = logging.getLogger(__name__)
_SNR_STEP_DB = 0.05
_SLOPE_POINTS = 10  # on each side, between which the ideal receiver's curve gives the slope
_GRADIENT_SHARE = 0.25  # of the blocks, since a backward pass costs about ten counts
_MOST_GRADIENT_BLOCKS = 128
_LEAST_SLOPE = 0.1


class TrainingLoss:
    """A design's metric at one SNR, told in dB. That is its loss if the loss is near `focus_db`, and else its rank.

    Attributes:
        power_w: Returns a design's whole power. The descent knows power from nothing else.
        blocks: So many are used. It is a multiple of the replications.
        focus_db: How far that SNR lies above the ideal receiver's.
    """

    def __init__(self, experiment: Experiment, users: int, ideal_snr_db: float) -> None:
        self.experiment = experiment
        self.users = users
        evaluator = experiment.changed(snr_step_db=_SNR_STEP_DB).evaluator(users, stream=Stream.TRAIN)
        self._counter = evaluator.counter
        self._ideal_chain = evaluator.ideal.chain
        self._ideal_point = round(ideal_snr_db / _SNR_STEP_DB)
        self._metric = evaluator.counter.simulator.metric
        self.layout = evaluator.counter.layout
        self.power_w = cache(lambda design: experiment.assembly.power(design, users).total_w)
        self.blocks = self.layout.first_stage
        self.focus_db = 0.0
        self._slope = self._ideal_slope()

    def _ideal_slope(self) -> float:
        """Return how many dB of the AWGN channel's SNR the ideal receiver gains for one dB of the link's."""
        points = [(self._ideal_chain, self._ideal_point + offset) for offset in (-_SLOPE_POINTS, _SLOPE_POINTS)]
        low_db, high_db = self._metric.awgn_snr_db(self._counter.shares(points, self.blocks).mean(1))
        return max(_LEAST_SLOPE, float(high_db - low_db) / (2 * _SLOPE_POINTS * _SNR_STEP_DB))

    def losses_db(self, designs: Sequence[Design]) -> list[float]:
        return list(self._jackknives(designs)[:, 0].tolist())

    def half_width_db(self, design: Design) -> float:
        return float(half_width(self._jackknives([design]))[0])

    @property
    def _snr_point(self) -> int:
        return self._ideal_point + round(self.focus_db / _SNR_STEP_DB)

    def _jackknives(self, designs: Sequence[Design]) -> Jackknife:
        """A design loses the SNR that it is given beyond the ideal receiver's, and what its metric still lacks."""
        points = [(self._ideal_chain, self._ideal_point)]
        points += [(self.experiment.assembly.chain(design, self.users), self._snr_point) for design in designs]
        shares = self._counter.shares(points, self.blocks)
        awgn_db = self._metric.awgn_snr_db(leave_one_out(shares))
        given_db = (self._snr_point - self._ideal_point) * _SNR_STEP_DB
        return given_db + (awgn_db[0] - awgn_db[1:]) / self._slope

    @cached_property
    def _local_experiment(self) -> Experiment:
        return local_experiment(self.experiment)

    @cached_property
    def _local_simulator(self) -> Simulator:
        return simulator_at(self._local_experiment.placement, self._counter.simulator)

    @torch.enable_grad()
    def gradient(self, design: Design, name: str) -> NDArray[np.float64] | None:
        """Return the straight-through slope of the loss for each element of a knob, or None if there is none."""
        knob = torch.tensor(design.value_of(name), dtype=torch.float32, device="cpu", requires_grad=True)
        batches = self._gradient_batches()
        total = torch.zeros_like(knob)
        for numbers in batches:
            slope = self._slope_of_share(design, name, knob, numbers)
            if slope is None:
                return None
            total += slope
        mean_slopes = total.double().numpy().reshape(-1) / len(batches)
        # The share is a multiple of the target. Near 1, the metric's own curve tells it in dB.
        low_db, high_db = self._metric.awgn_snr_db(self._metric.target * np.array([1.01, 0.99]))
        slopes = mean_slopes * (high_db - low_db) / 0.02 / self._slope
        return slopes if slopes.any() and np.isfinite(slopes).all() else None

    def _gradient_batches(self) -> list[range]:
        """They are the same on every device, so that a seed gives the same slopes."""
        size = 1 if self.experiment.scenario.ofdm else CPU_BLOCKS
        blocks = min(math.ceil(_GRADIENT_SHARE * self.blocks), _MOST_GRADIENT_BLOCKS)
        return [range(start, start + size) for start in range(0, blocks, size)]

    def _slope_of_share(self, design: Design, name: str, knob: Tensor, numbers: range) -> Tensor | None:
        batch = self._local_simulator.batch(numbers)
        try:
            chain = SmoothChain(self._local_experiment, design, self.users, {name: knob})
            share = chain.lost_share(batch, self._snr_point * _SNR_STEP_DB)
            if not share.requires_grad:
                return None
            return torch.autograd.grad(share, knob, allow_unused=True)[0]
        except (InputError, RuntimeError) as error:
            if is_out_of_memory(error):
                raise
            # The design has run with plain numbers, so the tensor is the cause.
            _log.info("The knob '%s' cannot be a tensor with a gradient: %s", name, error)
            return None
