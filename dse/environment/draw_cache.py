"""Keeps draws of channels between passes over the blocks, in memory that does not grow with their number."""

import tempfile
import weakref
from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache
from threading import Lock
from typing import IO

import torch
from torch import Tensor

_MEMORY_BYTES = 2**25
_DEVICE_BYTES = 2**28
_DISK_BYTES = 2**31
Parts = tuple[Tensor, ...]


class DrawCache:
    """Recent draws stay in memory, and a CPU's older ones in an unnamed temporary file. The rest are made again."""

    def __init__(self, draw_bytes: int, device: torch.device) -> None:
        on_cpu = device.type == "cpu"
        memory_bytes = _MEMORY_BYTES if on_cpu else _DEVICE_BYTES
        self._disk_bytes = _DISK_BYTES if on_cpu else 0
        self._slots: Callable[[int], list[Parts]] = lru_cache(max(2, memory_bytes // draw_bytes))(lambda _: [])
        self._draw_locks = [Lock() for _ in range(64)]
        self._file_lock = Lock()
        self._file: IO[bytes] | None = None
        self._offsets: dict[int, int] = {}
        self._end = 0
        self._kinds: list[tuple[torch.Size, torch.dtype]] = []  # the same for all draws

    def get(self, number: int, make: Callable[[int], Parts]) -> Parts:
        with self._draw_locks[number % len(self._draw_locks)]:  # so that two threads do not make the same draw
            slot = self._slots(number)
            if not slot:
                slot.append(self._read(number) if number in self._offsets else self._write(number, make(number)))
            return slot[0]

    def _read(self, number: int) -> Parts:
        assert self._file
        draw = tuple(torch.empty(shape, dtype=dtype, device="cpu") for shape, dtype in self._kinds)
        with self._file_lock:
            self._file.seek(self._offsets[number])
            for part in draw:
                self._file.readinto(part.numpy())  # type: ignore[attr-defined]
        return draw

    def _write(self, number: int, draw: Parts) -> Parts:
        draw = tuple(part.contiguous() for part in draw)
        size = sum(part.nbytes for part in draw)
        with self._file_lock, suppress(OSError):  # a full disk only costs time
            if self._end + size <= self._disk_bytes:
                if self._file is None:
                    self._file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115  # closed with the cache
                    weakref.finalize(self, self._file.close)
                self._kinds = [(part.shape, part.dtype) for part in draw]
                self._file.seek(self._end)
                written = sum(self._file.write(part.numpy().data) for part in draw)
                if written == size:
                    self._offsets[number] = self._end
                    self._end += size
        return draw
