"""How the kernels are compiled and cached, and where they get their memory."""

import hashlib
import pickle
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from numba import njit
from numba.core import caching, serialize
from numpy.typing import NDArray

Array = NDArray[Any]
Record = Any  # one entry of a structured array, whose fields a kernel reads as attributes
Index = int | np.int64  # a constant is cast to the latter, or Numba would compile the callee again for its value
_Function = TypeVar("_Function", bound=Callable[..., Any])

_SOURCES = sorted(Path(__file__).parent.glob("*.py"))
SOURCE_DIGEST = hashlib.sha256(b"".join(map(Path.read_bytes, _SOURCES))).hexdigest()[:8]


class _CheckedCode(caching.CompileResultCacheImpl):  # type: ignore[misc]
    """Stores machine code with zlib's checksum, since damage inside it would crash the process."""

    def reduce(self, result: Any) -> bytes:
        return zlib.compress(serialize.dumps(super().reduce(result)), level=0)

    def rebuild(self, context: Any, stored: bytes) -> Any:
        return super().rebuild(context, pickle.loads(zlib.decompress(stored)))


class _Cache(caching.FunctionCache):  # type: ignore[misc]
    """Starts afresh where a kernel's files cannot be read or written."""

    _impl_class = _CheckedCode

    @contextmanager
    def _guard_against_spurious_io_errors(self) -> Iterator[None]:  # Numba loads and saves within this
        try:
            yield
        except Exception:  # damaged pickles raise any type
            with suppress(OSError):
                self.flush()


def kernel(function: _Function) -> _Function:
    """Compile on first use, keep the result on disk where possible, and run without the interpreter lock."""
    # Numba checks only the function's own file for changes, but names its cache after this.
    function.__qualname__ += f"_{SOURCE_DIGEST}"
    compiled = njit(nogil=True, error_model="numpy", no_cfunc_wrapper=True)(function)
    with suppress(RuntimeError):  # neither the package's folder nor a home can be written
        compiled._cache = _Cache(function)
    return compiled


def helper(function: _Function) -> _Function:
    """Compile a function that only kernels call. Leaving out the Python wrapper saves compile time."""
    return njit(error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True)(function)


def inlined(function: _Function) -> _Function:
    """Compile a small helper into each kernel that calls it."""
    return njit(forceinline=True, error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True)(function)


@helper
def unset(size: int) -> Array:
    """Return room for 32-bit floats that starts on a cache line: a vector that straddles two loads at half speed."""
    room = np.empty(size + 16, np.float32)
    bytes_to_next_line = -np.int64(room.ctypes.data) & 63
    skip = bytes_to_next_line >> 2
    return room[skip : skip + size]


@kernel
def aligned(size: int, dtype: Any) -> Array:
    """Return `size` zeros of any 32-bit type that start on a cache line."""
    room = unset(size)
    room[:] = 0
    return room.view(dtype)
