"""An NVIDIA GPU, through pycuda."""

from __future__ import annotations

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from rcgc.backends.cuda.device import THREADS
from rcgc.dialects.errors import BackendError, InputError

_SHARED_WITHOUT_ASKING = 48 << 10


def _driver() -> Any:
    if find_spec("pycuda") is None:
        raise BackendError("pycuda is not installed; install rcgc[cuda13] or rcgc[cuda12]")
    try:
        from pycuda import driver
    except ImportError as error:
        raise BackendError(f"no NVIDIA driver: {error}") from None
    try:
        driver.init()
    except driver.Error as error:
        raise BackendError(f"the NVIDIA driver found no usable GPU: {error}") from None
    if not driver.Device.count():
        raise BackendError("the NVIDIA driver found no GPU")
    return driver


@cache
def _primary_context(index: int) -> Any:
    """Kept for good: pycuda lets go by cuCtxDetach, and other libraries may be using it."""
    return _driver().Device(index).retain_primary_context()


class GpuDevice:
    """Works in the primary context, as CuPy and PyTorch do, and only inside `active`."""

    def __init__(self, local_rank: int, index: int | None = None) -> None:
        """Without an `index`, the ranks of a node take its GPUs in turn."""
        self._driver = driver = _driver()
        count = driver.Device.count()
        self.index = local_rank % count if index is None else index
        if self.index >= count:
            raise InputError(f"there is no GPU {index}: {count} are visible, counted from 0")
        try:
            gpu = driver.Device(self.index)
            self.capability: tuple[int, int] = gpu.compute_capability()
            self.multiprocessors: int = gpu.get_attribute(
                driver.device_attribute.MULTIPROCESSOR_COUNT
            )
            self._resident_threads: int = self.multiprocessors * gpu.get_attribute(
                driver.device_attribute.MAX_THREADS_PER_MULTIPROCESSOR
            )
            self.driver_version: int = driver.get_driver_version()
            self._context = _primary_context(self.index)
        except driver.Error as error:
            raise BackendError(f"cannot open GPU {self.index}: {error}") from None
        self._streams: dict[int, Any] = {}
        self._largest_stack = self._reserved_stack = 0
        self._lock, self._process = threading.RLock(), os.getpid()
        self._allocations: dict[int, Any] = {}
        self._modules: list[Any] = []
        self._functions: dict[tuple[int, str], Any] = {}

    @property
    def arch(self) -> str:
        return "sm_{}{}".format(*self.capability)

    @contextmanager
    def active(self) -> Iterator[None]:
        if os.getpid() != self._process:
            raise BackendError("CUDA cannot be used after a fork; start processes with 'spawn'")
        if self._context is None:
            yield
            return
        with self._lock:
            try:
                self._context.push()
                try:
                    yield
                finally:
                    self._context.pop()
            except self._driver.MemoryError:
                raise BackendError(f"GPU {self.index} is out of memory") from None
            except self._driver.Error as error:
                raise BackendError(f"GPU {self.index} failed: {error}") from None

    def free_bytes(self) -> int:
        # At a kernel's first launch, the driver gives every resident thread its stack.
        unreserved = max(0, self._largest_stack - self._reserved_stack) * self._resident_threads
        return max(0, int(self._driver.mem_get_info()[0]) - unreserved)

    def allocate(self, size: int) -> int:
        allocation = self._driver.mem_alloc(int(size))
        self._allocations[int(allocation)] = allocation
        return int(allocation)

    def free(self, address: int) -> None:
        if allocation := self._allocations.pop(address, None):
            allocation.free()

    def upload(self, address: int, array: np.ndarray) -> None:
        self._driver.memcpy_htod(address, array.reshape(-1).view(np.uint8))

    def download(self, array: np.ndarray, address: int) -> None:
        self._driver.memcpy_dtoh(array, address)

    def clear(self, address: int, size: int) -> None:
        self._driver.memset_d8(address, 0, int(size))

    def load(self, path: Path) -> int:
        """A number and not the module, so that `close` holds the last reference to it."""
        self._modules.append(self._driver.module_from_buffer(path.read_bytes()))
        return len(self._modules) - 1

    def expect(self, module: int, kernel: str) -> None:
        stack = self._modules[module].get_function(kernel).local_size_bytes
        self._largest_stack = max(self._largest_stack, stack)

    def synchronize(self) -> None:
        self._driver.Context.synchronize()

    def launch(
        self,
        module: int,
        kernel: str,
        blocks: int,
        job: np.ndarray,
        threads: int = THREADS,
        shared: int = 0,
        stream: int = 0,
    ) -> None:
        if (function := self._functions.get((module, kernel))) is None:
            function = self._modules[module].get_function(kernel).prepare(f"{job.nbytes}s")
            if shared > _SHARED_WITHOUT_ASKING:
                limit = self._driver.function_attribute.MAX_DYNAMIC_SHARED_SIZE_BYTES
                function.set_attribute(limit, shared)
            self._functions[module, kernel] = function
            if kernel.startswith("evaluate"):
                self._reserved_stack = max(self._reserved_stack, function.local_size_bytes)
        # These streams wait for the default one, on which copies run, and it for them.
        if stream not in self._streams:
            self._streams[stream] = self._driver.Stream()
        shape = (int(blocks), 1), (threads, 1, 1)
        function.prepared_async_call(
            *shape, self._streams[stream], job.tobytes(), shared_size=shared
        )

    def close(self) -> None:
        if self._context is None or os.getpid() != self._process:
            return
        with self.active():
            for address in list(self._allocations):
                self.free(address)
            self._streams.clear()
            self._functions.clear()
            self._modules.clear()
        self._context = None
