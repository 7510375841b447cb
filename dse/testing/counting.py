"""Counts what a GPU would do, on meta tensors: none of it depends on timing."""

import weakref
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple
from unittest.mock import patch

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from dse.environment.batch import Batch
from dse.environment.block_layout import DRAW_BLOCKS, Stream
from dse.environment.wideband import WidebandBatch
from dse.nn.uplink import noise_variance_at
from dse.receivers.design import Design
from dse.simulation.accelerators import BACKENDS
from dse.simulation.executor import Executor
from dse.simulation.expectation import IdealImportance
from dse.simulation.link import Case, Link
from dse.simulation.metrics import metric_of
from dse.simulation.simulator import Placement, Simulator
from dse.simulation.torch_backend import TorchBackend
from dse.simulation.torch_wideband import WidebandTorch
from dse.statistics.experiment import Experiment
from dse.user_code.calling import private_copy

_META = torch.device("meta")
_ON_THE_HOST = ("peaks", "seeds", "distorted", "has_own_pilot_channel")
_NO_KERNEL = ("empty", "_unsafe_view", "lift_fresh")
_GATHERS = ("index", "gather")  # they read only what they write
_LARGEST_LU_WITHOUT_WAIT = 16  # above it, PyTorch's batched LU goes to MAGMA, which synchronizes


def _bytes(tensor: torch.Tensor) -> int:
    """A broadcast value is read once."""
    return min(tensor.nbytes, tensor.untyped_storage().nbytes())


class Counts(TorchDispatchMode):
    """Kernel launches, bytes read and written, matrices solved, waits of the host, and the most bytes alive."""

    def __init__(self) -> None:
        super().__init__()
        self.launches = self.bytes = self.solves = self.waits = self.operations = self.peak_bytes = 0
        self._alive: dict[int, int] = {}

    def __torch_dispatch__(self, function: Any, types: Any, arguments: Any = (), options: Any = None) -> Any:
        result = function(*arguments, **(options or {}))
        name = function.overloadpacket.__name__
        read, written = (
            [leaf for leaf in tree_leaves(tree) if isinstance(leaf, torch.Tensor) and leaf.is_meta]
            for tree in (arguments, result)
        )
        for storage in (tensor.untyped_storage() for tensor in written):
            if storage._cdata not in self._alive:
                self._alive[storage._cdata] = storage.nbytes()
                weakref.finalize(storage, self._alive.pop, storage._cdata)
        self.peak_bytes = max(self.peak_bytes, sum(self._alive.values()))
        if written and not function.is_view and not name.startswith(_NO_KERNEL):
            self.launches += 1
            self.bytes += sum(map(_bytes, written + (written + read[1:] if name.startswith(_GATHERS) else read)))
        if name == "linalg_inv_ex":
            self.solves += read[0].shape[:-2].numel()
            self.waits += read[0].shape[-1] > _LARGEST_LU_WITHOUT_WAIT
        if name == "_linalg_eigh":  # it reads an error code
            self.waits += 1
        if name in ("bmm", "mm"):
            self.operations += 8 * written[0].numel() * read[0].shape[-1]
        return result


class Counted(NamedTuple):
    counts: Counts
    plan: TorchBackend | WidebandTorch | None  # none if no case has an accelerator


def count_on_meta(experiment: Experiment, users: int, points: Sequence[tuple[Design, int]], blocks: int) -> Counted:
    """Run the Torch backend on one batch. Reading any value would fail, since meta tensors have none."""
    scenario = experiment.scenario
    assembly = experiment.assembly
    cases = [
        Case(assembly.chain(design, users), float(noise_variance_at(snr_point * scenario.snr_step_db, users)))
        for design, snr_point in points
    ]
    metric = metric_of(scenario)
    metric.qam.to(_META)
    modules = {key: private_copy(module, {}, _META) for key, module in assembly.modules.items()}
    link = Link(scenario, users, metric, modules, _META)
    simulator = experiment.evaluator(users).counter.simulator
    batch = _wideband_on_meta(simulator, blocks) if scenario.ofdm else _flat_on_meta(simulator, blocks)
    with torch.no_grad(), Counts() as counts:
        executor = Executor(cases, link, BACKENDS["torch"])
        sums = executor.sums(batch)
    assert (sums.device, sums.shape, sums.dtype) == (_META, (len(cases), blocks), torch.int64)
    counts.waits += 1  # for the sums
    accelerated = executor.accelerated
    plan = accelerated and (accelerated.flat or accelerated.wideband)
    assert isinstance(plan, TorchBackend | WidebandTorch | None)
    return Counted(counts, plan)


def _flat_on_meta(simulator: Simulator, blocks: int) -> Batch:
    batch = simulator.batch(range(blocks))
    assert isinstance(batch, Batch)
    moved = {name: part.to(_META) for name, part in vars(batch).items() if name not in _ON_THE_HOST}
    return replace(batch, **moved)


def _wideband_on_meta(simulator: Simulator, blocks: int) -> WidebandBatch:
    """The host makes one block, which tells the shapes of all."""
    block = simulator.batch(range(1))
    assert isinstance(block, WidebandBatch)

    def for_all(part: torch.Tensor) -> torch.Tensor:
        return part.new_empty((blocks * len(part), *part.shape[1:]), device=_META)

    tensors = {name: for_all(part) for name, part in block.frame_for_combiners.tensors().items()}
    return replace(
        block,
        frame=block.frame.replace(**tensors),  # with the carrier's covariance, which is part of making the blocks
        levels=for_all(block.levels),
        seeds=range(blocks),
        carrier_covariance=None,
    )


def count_making(experiment: Experiment, users: int, blocks: int) -> Counts:
    """Make blocks on the device, from the host's random numbers."""
    simulator = Simulator(experiment.scenario, experiment.source, users, Stream.MAIN, Placement(_META, "torch"))
    draws = simulator.blocks.draws
    given = [draws.ingredients(number) for number in range(blocks // DRAW_BLOCKS)]
    # The importance's SNR is found once for a load, by reading values.
    with torch.no_grad(), patch.object(IdealImportance, "_calibrated_snr_db", lambda _: 0.0), Counts() as counts:
        assert all(part.is_meta for ingredients in given for part in draws.finish(ingredients))
    counts.launches += blocks  # for each one's noise
    counts.waits += len(given)  # for the peaks
    return counts


def first_stage(experiment: Experiment, users: int) -> list[tuple[Design, int]]:
    """Return each design at the two SNR points around its analytic threshold, as the grid's first stage has them."""
    evaluator = experiment.evaluator(users)
    designs = experiment.designs()
    limit_db = experiment.scenario.unreachable_db
    lower = [
        evaluator.snr_grid.point_below(evaluator.ideal.snr_db + min(g, limit_db)) for g in evaluator.guess(designs)
    ]
    return [(design, snr_point + side) for design, snr_point in zip(designs, lower, strict=True) for side in (0, 1)]
