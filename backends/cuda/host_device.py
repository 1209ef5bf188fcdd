"""A device in host memory, for the CUDA source built with native/host.h."""

from __future__ import annotations

import ctypes
import mmap
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from rcgc.backends.cuda.device import THREADS
from rcgc.backends.kernels.tools import open_library
from rcgc.dialects.errors import BackendError

_MEMORY = 256 << 20
_FAILURES = {1: "deadlocked at a barrier", 2: "has the wrong block size", 3: "ran out of memory"}

# A loaded kernel has one set of fibers and one shared memory, whoever launches it.
_running = threading.RLock()


class HostDevice:
    """Each allocation ends at a guard page and starts out as NaN, so that bad accesses show."""

    # Few, so that blocks have to take several turns.
    multiprocessors = 1

    def __init__(self) -> None:
        self._maps: dict[int, mmap.mmap] = {}

    @contextmanager
    def active(self) -> Iterator[None]:
        with _running:
            yield

    def free_bytes(self) -> int:
        return _MEMORY

    def allocate(self, size: int) -> int:
        page, size = mmap.PAGESIZE, -(-size // 8) * 8
        usable = -(-size // page) * page
        memory = mmap.mmap(-1, usable + 2 * page, mmap.MAP_PRIVATE)
        start = np.frombuffer(memory, np.uint8).ctypes.data + page
        for guard in (start - page, start + usable):
            ctypes.CDLL(None).mprotect(ctypes.c_void_p(guard), ctypes.c_size_t(page), 0)
        ctypes.memset(start, 0xFF, usable)
        self._maps[start + usable - size] = memory
        return start + usable - size

    def free(self, address: int) -> None:
        if memory := self._maps.pop(address, None):
            memory.close()

    def upload(self, address: int, array: np.ndarray) -> None:
        ctypes.memmove(address, array.ctypes.data, array.nbytes)

    def download(self, array: np.ndarray, address: int) -> None:
        ctypes.memmove(array.ctypes.data, address, array.nbytes)

    def clear(self, address: int, size: int) -> None:
        ctypes.memset(address, 0, size)

    def load(self, path: Path) -> ctypes.CDLL:
        return open_library(path)

    def expect(self, module: ctypes.CDLL, kernel: str) -> None:
        """The fibers' stacks are not this device's memory."""

    def synchronize(self) -> None:
        """A launch has finished when it returns."""

    def launch(
        self,
        module: ctypes.CDLL,
        kernel: str,
        blocks: int,
        job: np.ndarray,
        threads: int = THREADS,
        shared: int = 0,
        stream: int = 0,
    ) -> None:
        run = getattr(module, f"{kernel}_on_host")
        if status := run(blocks, threads, ctypes.c_void_p(job.ctypes.data), shared):
            raise BackendError(f"the kernel {kernel} {_FAILURES[status]}")

    def close(self) -> None:
        for address in list(self._maps):
            self.free(address)
