"""The launches of a build. An SCF asks for the same again and again, so they are kept."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from enum import IntEnum
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from rcgc.backends.cuda.device import STREAMS, TASK, THREADS, WARP, Arena, Device
from rcgc.backends.cuda.launcher import Launch, LoadedClass, blocks_for, evaluation, frozen
from rcgc.backends.cuda.screener import DeviceGroup, Piece, list_capacity, pieces
from rcgc.backends.protocols import JKRequest
from rcgc.backends.shares import Share
from rcgc.dialects.eri.shells import KernelClass

COUNTERS = np.dtype([(name, "i8") for name in ("tasks", "tested", "in_whole_warps", "left_over")])
"""What the screening leaves for each list."""
HESSIAN_TABLES = 3
HESSIAN_DERIVATIVES = (21, 21, 9)
"""Of each kernel of `KernelClass.for_hessian`: pairs of six coordinates, and three by three."""
_KEPT_PLANS = 8
_DOUBLE = np.dtype(float).itemsize


class Use(IntEnum):
    """What derivatives are for, as launch.cuh numbers it."""

    NONE = 0
    BY_ROW = 1
    BY_OWNER = 2
    HESSIAN = 3


class Batched(NamedTuple):
    """A consumer that must wait for its list's length."""

    loaded: LoadedClass
    block_size: int
    job: np.ndarray


class Step(NamedTuple):
    """One list of tasks: its screening, and all that consumes it."""

    groups: tuple[int, int]
    tasks: int
    launches: list[Launch]
    batched: list[Batched]


class _List(NamedTuple):
    bra_group: int
    ket_group: int
    piece: Piece
    is_single: bool


def hessian_elements(atoms: int) -> int:
    """The room that each kernel of the Hessian has for its sums."""
    return HESSIAN_TABLES * atoms**2 * max(HESSIAN_DERIVATIVES)


class Planner:
    def __init__(
        self,
        device: Device,
        arena: Arena,
        screening: tuple[Any, int],
        loaded: Callable[[KernelClass, str], LoadedClass],
        groups: Sequence[DeviceGroup],
    ) -> None:
        """`screening` is that kernel's module, and its ABI."""
        self._device, self._arena, self._loaded, self._groups = device, arena, loaded, groups
        self._screening, self._screening_abi = screening
        self.capacity = list_capacity(device, groups)
        # A list, and behind it the room for what the bras have left over.
        left_over = min(self.capacity, WARP * max(group.size for group in groups))
        size = (self.capacity + left_over) * TASK.itemsize
        self._lists = [arena.empty(size) for _ in range(STREAMS)]
        self._plans: dict[tuple[bytes, bytes], list[Step]] = {}
        self._share: Share | None = None
        self.counters = 0
        """The address of the first step's."""

    def steps(self, request: JKRequest, job: np.ndarray) -> list[Step]:
        if request.share != self._share:
            self._take(request.share)
        key = job.tobytes(), request.single_below.tobytes()
        if key not in self._plans:
            lists = list(self._lists_for(request))
            counters = self._arena.kept("counters", len(lists) * COUNTERS.itemsize)
            if counters != self.counters or len(self._plans) >= _KEPT_PLANS:
                self._plans.clear()
            self.counters = counters
            self._plans[key] = [self._step(request, job.copy(), *each) for each in enumerate(lists)]
        return self._plans[key]

    def _take(self, share: Share) -> None:
        owned = (share.owns(i, np.arange(group.size)) for i, group in enumerate(self._groups))
        self._rows = [np.flatnonzero(mask).astype(np.int32) for mask in owned]
        # Room for all rows, so that no other share moves it.
        address = self._arena.kept("rows", 4 * sum(group.size for group in self._groups))
        self._arena.send("rows", np.concatenate(self._rows))
        self._first_rows = address + np.cumsum([0, *(rows.nbytes for rows in self._rows)])
        self._share = share
        self._plans.clear()

    def _lists_for(self, request: JKRequest) -> Iterator[_List]:
        """The longest kernels go first."""
        for i, bras in reversed(list(enumerate(self._groups))):
            for k in reversed(range(i + 1)):
                for is_single in (False, True) if request.limit_for(i, k) else (False,):
                    for piece in pieces(bras, self._groups[k], self._rows[i], self.capacity):
                        yield _List(i, k, piece, is_single)

    def _consumers(self, job: np.ndarray, own: _List) -> list[LoadedClass]:
        bras, kets = self._groups[own.bra_group], self._groups[own.ket_group]
        plain = bras.kind.against(kets.kind)._replace(is_single=own.is_single)
        if job["use"] == Use.HESSIAN:
            wanted = plain.for_hessian()
        elif job["use"] != Use.NONE:
            wanted = plain.for_matrices()
        elif job["forces"]:
            wanted = plain.for_forces()
        else:
            return [self._loaded(plain, "digest")]
        return [self._loaded(each, "forces") for each in wanted]

    def _step(self, request: JKRequest, job: np.ndarray, number: int, own: _List) -> Step:
        consumers = self._consumers(job, own)
        # Batches share their scratch memory, so they all take one stream.
        stream = number % STREAMS if all(each.counts_on_device for each in consumers) else 0
        job["counter"] = self.counters + number * COUNTERS.itemsize
        job["tasks"], job["task_count"] = self._lists[stream], -1
        job["left_over"] = self._lists[stream] + self.capacity * TASK.itemsize
        step = Step(own[:2], self._lists[stream], self._screen(request, job, own, stream), [])
        bras, kets = self._groups[own.bra_group], self._groups[own.ket_group]
        is_plain = not job["forces"] and job["use"] == Use.NONE
        block_size = bras.components * kets.components if is_plain else 0
        for place, loaded in enumerate(consumers):
            # The second kernel of a derivative is always that of (cd|ab).
            is_swapped = job["is_swapped"] = place == 1
            for each in _passes(job, loaded, *((kets, bras) if is_swapped else (bras, kets))):
                if job["use"] == Use.HESSIAN:
                    room = _DOUBLE * hessian_elements(int(job["atom_count"]))
                    each["forces"] += np.uint64(place * room)
                if loaded.counts_on_device:
                    launch = evaluation(self._device, loaded, each, own.piece.size)
                    step.launches.append(launch._replace(stream=stream))
                else:
                    step.batched.append(Batched(loaded, block_size, each))
        return step

    def _screen(self, request: JKRequest, job: np.ndarray, own: _List, stream: int) -> list[Launch]:
        """Fills in the job's part for the screening."""
        i, k, piece, is_single = own
        limit, weights = request.limit_for(i, k), int(job["bras"]["weights"])
        job["lowest"] = request.tolerance if is_single else max(limit, request.tolerance)
        job["highest"] = limit if is_single else np.inf
        for side, group in (("bras", self._groups[i]), ("kets", self._groups[k])):
            pairs = group.whole(self._screening_abi).pairs
            job[side] = pairs, 0, weights + _DOUBLE * group.first_pair, 0
        for name, value in piece._asdict().items():
            job[name] = value
        job["same_group"], job["rows"] = i == k, self._first_rows[i]
        blocks = blocks_for(piece.end_row - piece.first_row, THREADS // WARP)
        argument = frozen(job, self._screening_abi)
        kernels = ("screen", "append") if self._screening_abi >= 3 else ("screen",)
        return [Launch(self._screening, name, blocks, argument, stream=stream) for name in kernels]


def _passes(
    job: np.ndarray, loaded: LoadedClass, bras: DeviceGroup, kets: DeviceGroup
) -> Iterator[np.ndarray]:
    """A job for each pass over the primitives that the combinations of contractions take."""
    job, count = job.copy(), bras.kind.contractions * kets.kind.contractions
    job["packed_strides"] = bras.kind.packed_size, kets.kind.packed_size
    if count > 1 and loaded.combinations > 1:
        job["bras"], job["kets"] = bras.whole(loaded.abi), kets.whole(loaded.abi)
        job["primitive_strides"] = bras.stride, kets.stride
        job["contractions"] = *bras.kind.block_shape[:2], *kets.kind.block_shape[:2]
        for first in range(0, count, loaded.combinations):
            job["first_combination"] = first
            yield job.copy()
        return
    for job["bras"], job["kets"] in product(bras.singles(loaded.abi), kets.singles(loaded.abi)):
        yield job.copy()
