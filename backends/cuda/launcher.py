"""Launching one class on a list of tasks."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from rcgc.backends.cuda.device import LAUNCH, TASK, THREADS, WARP, Arena, Device
from rcgc.dialects.boys_table import BoysTable
from rcgc.dialects.errors import BackendError

# Enough tasks to fill any GPU, and half of what is free stays for its other users.
_MOST_SCRATCH = 2 << 30
# Threads for each multiprocessor in a launch whose blocks take turns: twice what one can hold.
_THREADS_TO_FILL = 4096


class Facts(NamedTuple):
    """What a class's kernel `describe` writes."""

    tier: int
    slots: int
    has_digest: int
    has_store: int
    has_forces: int
    quartets: int
    parts: int
    combinations: int
    table: BoysTable

    @staticmethod
    def of(integers: np.ndarray) -> Facts:
        values, own = integers.tolist(), len(Facts._fields) - 1
        return Facts._make([*values[:own], BoysTable(*values[own:])])


FACT_COUNT = len(Facts._fields) - 1 + len(BoysTable._fields)


class LoadedClass(NamedTuple):
    module: Any
    tier: int
    slots: int
    boys_rows: int
    consumers: dict[str, int]
    quartets: int = 0
    """In a team's block. 0 if each thread has its own."""
    parts: int = 1
    combinations: int = 1
    """Of general contractions, that `evaluate_general` takes at once."""
    element_bytes: int = 8

    @property
    def buffer_slots(self) -> int:
        """With any, the host must know how many tasks there are, to cut them into batches."""
        return 0 if self.quartets else self.slots


class Launch(NamedTuple):
    """The arguments of `Device.launch`."""

    module: Any
    kernel: str
    blocks: int
    job: np.ndarray
    threads: int = THREADS
    shared: int = 0
    stream: int = 0


def new_job(omega: float) -> np.ndarray:
    job = np.zeros((), LAUNCH)
    job["omega"], job["attenuation"], job["contractions"] = omega, omega**-2 if omega else 0, 1
    return job


def blocks_for(items: int, per_block: int) -> int:
    return -(-items // per_block)


def evaluation(device: Device, loaded: LoadedClass, job: np.ndarray, most_tasks: int) -> Launch:
    """For a list of up to `most_tasks`."""
    job["boys_rows"] = loaded.boys_rows
    threads = loaded.quartets * loaded.parts or THREADS
    blocks = blocks_for(most_tasks, loaded.quartets or THREADS)
    if not loaded.buffer_slots:
        blocks = min(blocks, device.multiprocessors * _THREADS_TO_FILL // threads)
    kernel = "evaluate_general" if job["contractions"].prod() > 1 else "evaluate"
    shared = loaded.quartets * loaded.slots * loaded.element_bytes
    return Launch(loaded.module, kernel, blocks, job, threads, shared)


class Launcher:
    """Runs lists of known length, in batches whose buffers and blocks fit in its scratch memory."""

    def __init__(self, device: Device, arena: Arena, wanted_bytes: int) -> None:
        self._device = device
        self._size = min(wanted_bytes, _MOST_SCRATCH, device.free_bytes() // 2)
        self._scratch = arena.kept("scratch", self._size)

    def _evaluate(
        self, loaded: LoadedClass, block_size: int, job: np.ndarray, tasks: int, count: int
    ) -> Iterator[int]:
        """Yields each batch's size, once its blocks are ready. Size 0 asks for no blocks."""
        slots = loaded.buffer_slots
        per_warp = WARP * 8 * (slots + block_size)
        if per_warp > self._size:
            raise BackendError(
                f"the GPU is out of memory: one warp needs {per_warp} bytes, "
                f"and half of what is free is {self._size}"
            )
        batch = self._size // per_warp * WARP if per_warp else max(count, 1)
        job["buffer"] = self._scratch
        job["blocks"] = self._scratch + 8 * batch * slots if block_size else 0
        for first in range(0, count, batch):
            size = min(batch, count - first)
            job["tasks"], job["task_count"] = tasks + first * TASK.itemsize, size
            self._device.launch(*evaluation(self._device, loaded, job, size))
            if slots and block_size:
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
        buffered = loaded.buffer_slots > 0 and block_size > 0
        for size in self._evaluate(loaded, block_size if buffered else 0, job, tasks, count):
            if buffered:
                self._device.launch(loaded.module, "digest", size, job)
