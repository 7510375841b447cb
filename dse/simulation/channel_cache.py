"""Keeps channels between passes over the blocks, in memory that does not grow with their number."""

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
_DISK_BYTES = 2**30


class ChannelCache:
    """Recent draws stay in memory and older ones in an unnamed temporary file. Whatever is lost is made again."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        """`shape` is that of one draw, in complex64."""
        self._shape, self._bytes = shape, 8 * torch.Size(shape).numel()
        self._slots: Callable[[int], list[Tensor]] = lru_cache(max(2, _MEMORY_BYTES // self._bytes))(lambda _: [])
        self._draw_locks, self._file_lock = [Lock() for _ in range(64)], Lock()
        self._file: IO[bytes] | None = None
        self._offsets: dict[int, int] = {}

    def get(self, draw: int, make: Callable[[int], Tensor]) -> Tensor:
        with self._draw_locks[draw % len(self._draw_locks)]:  # so that two threads do not make the same draw
            slot = self._slots(draw)
            if not slot:
                slot.append(self._read(draw) if draw in self._offsets else self._write(draw, make(draw)))
            return slot[0]

    def _read(self, draw: int) -> Tensor:
        assert self._file
        with self._file_lock:
            self._file.seek(self._offsets[draw])
            content = bytearray(self._file.read(self._bytes))
        return torch.frombuffer(content, dtype=torch.complex64).view(self._shape)

    def _write(self, draw: int, channels: Tensor) -> Tensor:
        with self._file_lock, suppress(OSError):  # a full disk only costs time
            offset = len(self._offsets) * self._bytes
            if offset + self._bytes <= _DISK_BYTES:
                if self._file is None:
                    self._file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115  # closed with the cache
                    weakref.finalize(self, self._file.close)
                self._file.seek(offset)
                if self._file.write(channels.numpy().tobytes()) == self._bytes:
                    self._offsets[draw] = offset
        return channels
