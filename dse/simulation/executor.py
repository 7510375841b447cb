"""Runs the chain's stages for many cases, each distinct one once, and hands to an accelerator what that offers."""

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from functools import partial
from itertools import groupby
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dse.environment.batch import Batch
from dse.nn.uplink import Stage, receive
from dse.receivers.assembly import Chain
from dse.receivers.whole_chain import call_whole_chain
from dse.simulation.accelerators import Accelerator, offer_for
from dse.simulation.link import NOT_FINITE, Case, Link

_Results = dict[tuple[Stage, Hashable], Any]


class Executor:
    """A plan that threads can share. Without an accelerator, every stage runs as it does in `Uplink`."""

    def __init__(self, cases: Sequence[Case], link: Link, accelerator: type[Accelerator] | None) -> None:
        def place(index: int) -> tuple[bool, int, float, str]:
            chain, variance = cases[index]
            return bool(chain.uplink), chain.antennas, variance, chain.adc

        counted = [bool(accelerator) and offer_for(chain, link.modules) == "counts" for chain, _ in cases]
        fast = [index for index, offered in enumerate(counted) if offered]
        slow = sorted((index for index, offered in enumerate(counted) if not offered), key=place)
        self._link = link
        self._order = np.argsort(fast + slow)
        self.accelerated = accelerator([cases[index] for index in fast], link) if accelerator and fast else None
        self._groups: list[Callable[[Batch], Iterator[Tensor]]] = []
        for (whole, _, variance), indices in groupby(slow, lambda index: place(index)[:3]):
            chains = [cases[index].chain for index in indices]
            self._groups.append(
                partial(_whole_chains, chains, variance, link)
                if whole
                else _SharedStages(chains, variance, link, accelerator)
            )

    def sums(self, batch: Batch) -> Tensor:
        """Return the metric's weighted counts [case, block]."""
        sums = [self.accelerated.sums(batch)] if self.accelerated else []
        if not self._groups:
            return sums[0]
        sums.append(batch.weighted_sums(torch.stack([counts for group in self._groups for counts in group(batch)])))
        return torch.cat(sums)[self._link.numbers(self._order, torch.int64)]


class _SharedStages:
    """Chains of parts with one B′ and one SNR, in the order of their ADCs."""

    def __init__(self, chains: list[Chain], variance: float, link: Link, accelerator: type[Accelerator] | None) -> None:
        self._link = link
        self._variance = variance
        self._window = link.window(chains[0].antennas)
        self._uplinks = {chain: link.uplink(chain) for chain in chains}
        self._chains, self._inputs = chains, {chain: self._stage_inputs(chain) for chain in chains}
        offered = [chain for chain in chains if accelerator and offer_for(chain, link.modules) == "matrices"]
        self._offered = {self._inputs[chain]["matrix"]: Case(chain, variance) for chain in offered}
        self._matrices = accelerator(list(self._offered.values()), link) if accelerator and offered else None

    def _stage_inputs(self, chain: Chain) -> dict[Stage, Hashable]:
        """Return all that each stage's result depends on."""
        estimate = self._link.estimate_key(chain)
        samples: dict[Stage, Hashable] = {"convert": chain.adc, "demodulate": (chain.adc, chain.fft, chain.group)}
        return {"select": (), "estimate": estimate, "matrix": (estimate, chain.equalizer), **samples}

    def __call__(self, batch: Batch) -> Iterator[Tensor]:
        results: _Results = {}
        if self._matrices:
            matrices = self._matrices.matrices(batch)[..., self._window]
            for (key, case), rows in zip(self._offered.items(), matrices, strict=True):
                results["matrix", key] = rows
                results["estimate", self._inputs[case.chain]["estimate"]] = None
        for _, chains in groupby(self._chains, lambda chain: chain.adc):
            for chain in chains:
                inputs = self._inputs[chain]
                once = partial(_once, results, inputs)
                output = receive(self._uplinks[chain], batch.frame, self._variance, once).output
                watched = output if inputs["matrix"] in self._offered else batch.watched_outputs(output)
                yield _counts(self._link, watched, batch.sent_levels(chain.group))
            results = {key: value for key, value in results.items() if key[0] not in ("convert", "demodulate")}  # large


def _once(results: _Results, inputs: Mapping[Stage, Hashable], stage: Stage, compute: Callable[[], Any]) -> Any:
    if (key := (stage, inputs[stage])) not in results:
        results[key] = compute()
    return results[key]


def _whole_chains(chains: Sequence[Chain], variance: float, link: Link, batch: Batch) -> Iterator[Tensor]:
    """A receiver that is one module is called as `Uplink` is, and nothing is assumed about its stages."""
    for chain in chains:
        module = link.modules[chain.uplink]
        output = batch.watched_outputs(call_whole_chain(module, batch.frame, variance))
        yield _counts(link, output, batch.watched_levels, linear=bool(module.ends_in_a_matrix))


def _counts(link: Link, output: Tensor, levels: Tensor, *, linear: bool = True) -> Tensor:
    count = link.metric.count if linear and output.is_complex() else link.metric.count_any
    return count(output, levels).long().where(output.flatten(1).sum(-1, keepdim=True).isfinite(), NOT_FINITE)
