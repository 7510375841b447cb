"""Cores and Torch devices: how many, whether they will do, and with what precision."""

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from threading import Lock
from typing import Any

import torch

from dse.errors import InputError

# Torch's precision is set for the whole process, so the count of those who need it is too.
_precision_lock = Lock()
_precision_uses = 0
_earlier_precision = ExitStack()


def usable_cores() -> int:
    """Return the cores that this process may use. A batch system's CPU set counts."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def host_memory_bytes() -> int:
    """Return this machine's memory. Windows does not tell, and is taken to have 16 GiB."""
    if hasattr(os, "sysconf"):
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return 2**34


def parse_device(name: str) -> torch.device:
    try:
        return torch.device(name)
    except RuntimeError:
        raise InputError(f"'{name}' is not a device. Use cpu, cuda, cuda:1 or the like.") from None


def check_device(device: torch.device) -> None:
    """Try the operations that some devices lack, as Apple's does, so that none fails midway."""
    if device.type == "cpu":
        return
    problem = "is not available"
    try:
        square = torch.ones(2, 2, dtype=torch.complex64, device=device)
        square.cpu()
        problem = "lacks an operation that the simulation needs"
        for matrix in (square, square.to(torch.complex128)):
            product = torch.fft.fft(matrix) @ matrix
            inverse = torch.linalg.inv_ex(product).inverse
            inverse.abs().sort().values.cpu()
    except Exception as error:  # each backend has its own exception for being absent
        raise InputError(f"device '{device}' {problem}: {_first_sentence(error)}. Use --device cpu.") from None


def _first_sentence(error: Exception) -> str:
    first_line, _, _ = str(error).strip().partition("\n")
    sentence, _, _ = first_line.partition(". ")
    return sentence


def own_device(device: torch.device, rank: int) -> torch.device:
    """Spread the workers of one host over its GPUs, unless the user named one."""
    if device.type == "cuda" and device.index is None and torch.cuda.device_count() > 1:
        return torch.device("cuda", rank % torch.cuda.device_count())
    return device


def memory_bytes(device: torch.device) -> int | None:
    """Return a GPU's whole memory, and not its free part, so that shapes are the same in every run."""
    return torch.cuda.get_device_properties(device).total_memory if device.type == "cuda" else None


@contextmanager
def full_precision() -> Iterator[None]:
    """Keep Torch in IEEE float32, whatever the caller has set: TF32 and bfloat16 drop mantissa bits.

    The settings are the whole process's, so they come back only when the last of several uses ends.
    """
    global _precision_uses
    with _precision_lock:
        _switch_to_ieee()
        _precision_uses += 1
    try:
        yield
    finally:
        with _precision_lock:
            _precision_uses -= 1
            if not _precision_uses:
                _earlier_precision.close()


def _switch_to_ieee() -> None:
    backends: Any = torch.backends
    cudnn = backends.cudnn
    mkldnn = backends.mkldnn
    # A module's own `cudnn.flags()` reads this older switch, which raises where it disagrees with the newer ones.
    with suppress(RuntimeError):
        if cudnn.fp32_precision == "none" and cudnn.allow_tf32:
            _earlier_precision.callback(setattr, cudnn, "allow_tf32", True)
            _earlier_precision.callback(setattr, cudnn, "fp32_precision", "none")  # `flags()` pins what it inherited
            cudnn.allow_tf32 = False
    # The wider settings come first, so that those which inherit from them are not touched, and go on inheriting.
    for owner in (backends, cudnn, backends.cuda.matmul, cudnn.conv, cudnn.rnn, mkldnn.matmul, mkldnn.conv, mkldnn.rnn):
        if owner.fp32_precision != "ieee":
            _earlier_precision.callback(setattr, owner, "fp32_precision", owner.fp32_precision)
            owner.fp32_precision = "ieee"
