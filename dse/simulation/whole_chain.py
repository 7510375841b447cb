"""Counts for receivers that are one module: its `forward` is called, and nothing is assumed about it."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from dse.environment.batch import Batch
from dse.simulation.backend import NOT_FINITE, Case, Link


def whole_chain_sums(cases: Sequence[Case], link: Link, batch: Batch) -> Tensor:
    """Return the metric's weighted counts [case, block]."""
    metric = link.metric
    symbols, levels = metric.qam.from_levels(batch.levels), batch.watched_levels
    noise = batch.noise_by_realization()
    generator = torch.Generator("cpu" if link.device.type == "meta" else link.device)
    counts = []
    for chain, variance in cases:
        estimates = link.modules[chain.uplink](
            batch.channel,
            symbols,
            round(10 * math.log10(link.users / variance), 9),
            generator=generator.manual_seed(batch.seed),
            noise=noise,
            pilot_noise=batch.pilot_noise,
        )
        estimates = batch.watched_rows(estimates)
        counts.append(metric.count(estimates, levels).long().where(estimates.sum(-1).isfinite(), NOT_FINITE))
    return batch.weighted_sums(torch.stack(counts))
