"""Making task lists on the device. Only their lengths come back to the host."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from math import isqrt
from typing import Any, NamedTuple

import numpy as np

from rcgc.backends.cuda.device import TASK, THREADS, WARP, Arena, Device
from rcgc.backends.cuda.launcher import blocks_for
from rcgc.backends.interface import JKRequest

_MOST_TASKS = 1 << 24


class DeviceGroup(NamedTuple):
    pairs: int
    primitives: int
    size: int
    first_pair: int
    packed: int


class Screener:
    def __init__(
        self,
        device: Device,
        module: Any,
        groups: Sequence[DeviceGroup],
        request: JKRequest,
        arena: Arena,
        job: np.ndarray,
    ) -> None:
        self._device, self._module, self._groups, self._job = device, module, groups, job
        self._weights = arena.copy_of(request.pair_weights)
        owned = [request.share.owns(i, np.arange(group.size)) for i, group in enumerate(groups)]
        self._rows = [np.flatnonzero(mask).astype(np.int32) for mask in owned]
        self._device_rows = [arena.copy_of(rows) for rows in self._rows]
        most = max(group.size for group in groups) ** 2
        room = device.free_bytes() // (8 * TASK.itemsize)
        self._capacity = max(WARP, min(most, _MOST_TASKS, room))
        self.tasks = arena.empty(self._capacity * TASK.itemsize)
        job["counter"] = arena.empty(8)

    def task_lists(self, bra: int, ket: int) -> Iterator[int]:
        """Points the job at the two groups, then fills `tasks` again and again."""
        device, job, count = self._device, self._job, np.zeros(1, np.int64)
        for side, group in (("bras", self._groups[bra]), ("kets", self._groups[ket])):
            weights = self._weights + 8 * group.first_pair
            job[side] = group.pairs, group.primitives, weights, group.packed
        job["same_group"], job["rows"] = bra == ket, self._device_rows[bra]
        rows, columns = self._rows[bra], self._groups[ket].size
        # A warp screens one row, so a list is kept tall enough to occupy the device.
        width = min(columns, max(WARP, isqrt(self._capacity)))
        height = self._capacity // width
        for first_ket in range(0, columns, width):
            start = int(np.searchsorted(rows, first_ket)) if bra == ket else 0
            for first_row in range(start, len(rows), height):
                end_row = min(len(rows), first_row + height)
                job["first_row"], job["end_row"], job["tasks"] = first_row, end_row, self.tasks
                job["first_ket"], job["end_ket"] = first_ket, min(columns, first_ket + width)
                device.clear(int(job["counter"]), count.nbytes)
                blocks = blocks_for(end_row - first_row, THREADS // WARP)
                device.launch(self._module, "screen", blocks, job)
                device.download(count, int(job["counter"]))
                if count[0]:
                    yield int(count[0])
