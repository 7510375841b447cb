"""Whether the kernels can run, and whether they must be compiled first."""

from dataclasses import replace
from pathlib import Path
from typing import Any, cast

from numba.core import config

from dse.channels.mmmagic import MmMagicChannels
from dse.channels.sources import ChannelSource
from dse.simulation.kernels.carrier import fast_sum_of_paths
from dse.simulation.kernels.compiling import SOURCE_DIGEST
from dse.simulation.kernels.datapath import run_jobs
from dse.simulation.kernels.waves import fast_sum_of_waves

# They are written in vector intrinsics, which have no meaning to the interpreter.
KERNELS_ENABLED = not config.DISABLE_JIT


def with_kernel(source: ChannelSource) -> ChannelSource:
    """Return a source that makes the same channels faster, on the CPU."""
    if KERNELS_ENABLED and isinstance(source, MmMagicChannels):
        return replace(source, waves=fast_sum_of_waves, bins=fast_sum_of_paths)
    return source


def compilation_notice() -> str | None:
    """Return why the first simulation will be slow, or None if it will not."""
    kernel = cast(Any, run_jobs)  # Numba's dispatcher, which the decorator's type hides
    if not KERNELS_ENABLED:
        return "NUMBA_DISABLE_JIT is set, so the Torch backend runs in place of the kernels, several times slower."
    if kernel.signatures:  # this process has it already
        return None
    if kernel.stats.cache_path is None:
        return (
            "There is no writable folder for the compiled kernels, so each run compiles them for half a minute. "
            "Set NUMBA_CACHE_DIR to keep them."
        )
    cache_indices = Path(kernel.stats.cache_path).glob(f"datapath.run_jobs_{SOURCE_DIGEST}*.nbi")
    if any(cache_indices):
        return None
    return "The first simulation compiles the kernels, which takes about half a minute, once."
