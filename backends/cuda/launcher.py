"""Launching one class on a list of tasks, in batches that fit in memory."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from rcgc.backends.cuda.device import LAUNCH, TASK, THREADS, WARP, Arena, Device
from rcgc.dialects.errors import BackendError

# Enough tasks to fill any GPU, and half of what is free stays for its other users.
_MOST_SCRATCH = 2 << 30


class LoadedClass(NamedTuple):
    module: Any
    tier: int
    slots: int
    boys_rows: int
    boys_limit: float
    consumers: dict[str, int]


def new_job(omega: float) -> np.ndarray:
    job = np.zeros((), LAUNCH)
    job["omega"], job["attenuation"] = omega, omega**-2 if omega else 0
    return job


def blocks_for(items: int, per_block: int) -> int:
    return -(-items // per_block)


class Launcher:
    """Owns the scratch memory that holds Tier 2 buffers and blocks of integrals."""

    def __init__(self, device: Device, arena: Arena, wanted_bytes: int) -> None:
        self._device = device
        self._size = min(wanted_bytes, _MOST_SCRATCH, device.free_bytes() // 2)
        self._scratch = arena.empty(self._size)

    def _evaluate(
        self, loaded: LoadedClass, block_size: int, job: np.ndarray, tasks: int, count: int
    ) -> Iterator[int]:
        """Yields each batch's size, once its blocks are ready. Size 0 asks for no blocks."""
        per_warp = WARP * 8 * (loaded.slots + block_size)
        if per_warp > self._size:
            raise BackendError(
                f"the GPU is out of memory: one warp needs {per_warp} bytes, "
                f"and half of what is free is {self._size}"
            )
        batch = self._size // per_warp * WARP if per_warp else max(count, 1)
        job["boys_rows"], job["over_boys_limit"] = loaded.boys_rows, 1 / loaded.boys_limit
        job["buffer"] = self._scratch
        job["blocks"] = self._scratch + 8 * batch * loaded.slots if block_size else 0
        for first in range(0, count, batch):
            size = min(batch, count - first)
            job["tasks"], job["task_count"] = tasks + first * TASK.itemsize, size
            self._device.launch(loaded.module, "evaluate", blocks_for(size, THREADS), job)
            if loaded.tier == 2 and block_size:
                self._device.launch(loaded.module, "convert", blocks_for(size, WARP), job)
            yield size

    def store(
        self, loaded: LoadedClass, block_size: int, job: np.ndarray, tasks: int, count: int
    ) -> Iterator[tuple[int, int]]:
        """Each batch's size, and the address of its blocks."""
        for size in self._evaluate(loaded, block_size, job, tasks, count):
            yield size, int(job["blocks"])

    def consume(
        self, loaded: LoadedClass, block_size: int, job: np.ndarray, tasks: int, count: int
    ) -> None:
        """Into J and K, or with no block size into forces."""
        buffered = loaded.tier == 2 and block_size > 0
        for size in self._evaluate(loaded, block_size * buffered, job, tasks, count):
            if buffered:
                self._device.launch(loaded.module, "digest", size, job)
