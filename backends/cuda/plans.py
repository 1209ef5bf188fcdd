"""The launches of a build. They depend on the geometry, and not on the density or the threshold."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from enum import Enum
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from rcgc.backends.cuda.device import LAUNCH, STREAMS, TASK, THREADS, WARP, Device
from rcgc.backends.cuda.groups import DeviceGroup
from rcgc.backends.cuda.launcher import Launch, LoadedClass, blocks_for, evaluation, new_job
from rcgc.backends.cuda.pieces import Piece, pieces
from rcgc.dialects.eri.classes import KernelClass

COUNTERS = np.dtype([(name, "i8") for name in ("tasks", "tested", "in_whole_warps", "left_over")])
"""What the screening leaves for each list."""
HESSIAN_TABLES = 3
HESSIAN_DERIVATIVES = (21, 21, 9)
"""Of each kernel of `KernelClass.for_hessian`: pairs of six coordinates, and three by three."""
# Where memory is short, long lists are worth more than many streams: each fills the device alone.
_MOST_TASKS, _FEWEST_STREAMS = 1 << 25, 2
_DOUBLE = np.dtype(float).itemsize
# The members of `launch` that are the same throughout a build, and change from one to the next.
_OF_A_BUILD = (
    *("omega", "attenuation", "tolerance", "use", "product_weights", "atoms", "atom_count"),
    *("densities", "packed_densities", "shell_weights", "largest_weights", "rows"),
    *("exchange", "packed_coulomb", "forces", "aos", "packed", "shells", "coulombs", "exchanges"),
)


class Result(Enum):
    JK = "J and K"
    FORCES = "forces"
    MATRICES = "derivative matrices"
    HESSIAN = "the Hessian"

    def classes(self, plain: KernelClass) -> Sequence[KernelClass]:
        return {
            Result.JK: [plain],
            Result.FORCES: plain.for_forces_on("cuda"),
            Result.MATRICES: plain.for_matrices(),
            Result.HESSIAN: plain.for_hessian(),
        }[self]


class Resident(NamedTuple):
    """What one geometry has on a device."""

    device: Device
    screening: Any
    """That kernel's module."""
    loaded: Callable[[KernelClass, str], LoadedClass]
    groups: Sequence[DeviceGroup]
    room: int
    """The tasks that the lists of all streams together should hold."""


class Batched(NamedTuple):
    """A consumer that must wait for its list's length."""

    loaded: LoadedClass
    block_size: int
    job: np.ndarray


class Step(NamedTuple):
    """One list of tasks: the job that screens it, and all that consumes it."""

    groups: tuple[int, int]
    stream: int
    job: np.ndarray
    launches: list[Launch]
    batched: list[Batched]


class _Pass(NamedTuple):
    """One kernel's run over a list."""

    loaded: LoadedClass
    place: int
    """Among the classes of the result."""
    job: np.ndarray


class _List(NamedTuple):
    groups: tuple[int, int]
    piece: Piece
    lowest: float
    highest: float
    """The contributions that it takes, in units of the threshold."""
    passes: list[_Pass]


def hessian_elements(atoms: int) -> int:
    """The room that each kernel of the Hessian has for its sums."""
    return HESSIAN_TABLES * atoms**2 * max(HESSIAN_DERIVATIVES)


class Plan:
    """All its jobs lie in two arrays, so `fill` readies them for a build in a few assignments."""

    def __init__(
        self, resident: Resident, result: Result, single_below: np.ndarray, floor: float
    ) -> None:
        """`single_below` is in units of the threshold. `pieces` explains the floor."""
        self._resident, self._result, self.floor = resident, result, floor
        lists = list(self._lists(single_below))
        self._lay_out_screening(lists)
        self._lay_out_consumers(lists)
        self.longest = max((own.piece.most_tasks for own in lists), default=1)
        streams = min(STREAMS, max(1, resident.room // self.longest))
        self.steps = list(self._steps(lists, streams))
        self._streams = np.array([step.stream for step in self.steps], int)
        # Behind each list is the room for what its bras have beyond their whole warps of tasks.
        tallest = max((own.piece.end_bra - own.piece.first_bra for own in lists), default=0)
        self._list_bytes = TASK.itemsize * (self.longest + min(self.longest, WARP * tallest))
        self.bytes_for_lists = streams * self._list_bytes

    def _lists(self, single_below: np.ndarray) -> Iterator[_List]:
        """The longest kernels go first."""
        groups = self._resident.groups
        capacity = max(WARP, min(_MOST_TASKS, self._resident.room // _FEWEST_STREAMS))
        for i, k in np.argwhere(np.tri(len(groups)))[::-1].tolist():
            limit = max(1.0, single_below[i, k])
            for is_single in (False, True) if limit > 1 else (False,):
                lowest, highest = (1.0, limit) if is_single else (limit, np.inf)
                passes = list(self._passes(groups[i], groups[k], is_single))
                sides = groups[i].census, groups[k].census
                for piece in pieces(*sides, self.floor * lowest, capacity):
                    yield _List((i, k), piece, lowest, highest, passes)

    def _passes(self, bras: DeviceGroup, kets: DeviceGroup, is_single: bool) -> Iterator[_Pass]:
        consumer = "digest" if self._result is Result.JK else "forces"
        plain = bras.kind.against(kets.kind)._replace(is_single=is_single)
        for place, wanted in enumerate(self._result.classes(plain)):
            loaded = self._resident.loaded(wanted, consumer)
            # The second kernel of a derivative is always that of (cd|ab).
            is_swapped = place == 1
            for job in _jobs(loaded, *((kets, bras) if is_swapped else (bras, kets))):
                job["is_swapped"] = is_swapped
                yield _Pass(loaded, place, job)

    def _lay_out_screening(self, lists: list[_List]) -> None:
        groups, jobs = self._resident.groups, np.zeros(len(lists), LAUNCH)
        numbers = np.array([own.groups for own in lists], int).reshape(-1, 2).T
        ranges = np.array([own.piece[:4] for own in lists], int).reshape(-1, 4).T
        addresses = np.array([group.whole.pairs for group in groups], np.uint64)
        jobs["bras"]["pairs"], jobs["kets"]["pairs"] = addresses[numbers]
        jobs["first_ket"], jobs["end_ket"] = ranges[2:]
        jobs["same_group"] = numbers[0] == numbers[1]
        self._screening_jobs = jobs
        self._first_pairs = np.array([group.first_pair for group in groups])[numbers]
        self._bra_ranges = self._first_pairs[0] + ranges[:2]
        self._lowest = np.array([own.lowest for own in lists])
        self._highest = np.array([own.highest for own in lists])

    def _lay_out_consumers(self, lists: list[_List]) -> None:
        passes = [each for own in lists for each in own.passes]
        joined = bytearray().join(each.job.tobytes() for each in passes)
        self._consumer_jobs = np.frombuffer(joined, LAUNCH)
        self._owners = np.repeat(np.arange(len(lists)), [len(own.passes) for own in lists])
        self._places = np.array([each.place for each in passes], int)

    def _steps(self, lists: list[_List], streams: int) -> Iterator[Step]:
        device, groups = self._resident.device, self._resident.groups
        jobs = (self._consumer_jobs[n, ...] for n in range(len(self._consumer_jobs)))
        for number, own in enumerate(lists):
            # Batches share their scratch memory, so they all take one stream.
            is_batched = any(each.loaded.buffer_slots for each in own.passes)
            stream = 0 if is_batched else number % streams
            step = Step(own.groups, stream, self._screening_jobs[number, ...], [], [])
            bras, kets = (groups[side] for side in own.groups)
            block_size = bras.components * kets.components if self._result is Result.JK else 0
            for (loaded, _, _), job in zip(own.passes, jobs, strict=False):
                if loaded.buffer_slots:
                    step.batched.append(Batched(loaded, block_size, job))
                else:
                    launch = evaluation(device, loaded, job, own.piece.most_tasks)
                    step.launches.append(launch._replace(stream=stream))
            yield step

    def fill(self, job: np.ndarray, lists: int, counters: int, owned: np.ndarray) -> None:
        """`job` has a build's own members. `owned` numbers this process's bras, among all pairs."""
        screening, consumers = self._screening_jobs, self._consumer_jobs
        screening["tasks"] = lists + self._streams * self._list_bytes
        screening["left_over"] = screening["tasks"] + self.longest * TASK.itemsize
        screening["counter"] = counters + np.arange(len(screening)) * COUNTERS.itemsize
        screening["first_row"], screening["end_row"] = np.searchsorted(owned, self._bra_ranges)
        weights = int(job["bras"]["weights"]) + _DOUBLE * self._first_pairs
        screening["bras"]["weights"], screening["kets"]["weights"] = weights
        tolerance = float(job["tolerance"])
        screening["lowest"] = tolerance * self._lowest
        screening["highest"] = tolerance * self._highest if tolerance else np.inf
        for name in _OF_A_BUILD:
            screening[name] = consumers[name] = job[name]
        for name in ("tasks", "counter"):
            consumers[name] = screening[name][self._owners]
        consumers["task_count"] = -1
        if self._result is Result.HESSIAN:
            room = _DOUBLE * hessian_elements(int(job["atom_count"]))
            consumers["forces"] = int(job["forces"]) + room * self._places


def screening_blocks(job: np.ndarray) -> int:
    """A warp for each bra. There are none if another process owns all of the piece's."""
    return blocks_for(int(job["end_row"] - job["first_row"]), THREADS // WARP)


def _jobs(loaded: LoadedClass, bras: DeviceGroup, kets: DeviceGroup) -> Iterator[np.ndarray]:
    """One for each pass over the primitives that the combinations of contractions take."""
    job, count = new_job(0), bras.kind.contractions * kets.kind.contractions
    job["packed_strides"] = bras.kind.packed_size, kets.kind.packed_size
    if count > 1 and loaded.combinations > 1:
        job["bras"], job["kets"] = bras.whole, kets.whole
        job["primitive_strides"] = bras.stride, kets.stride
        job["contractions"] = *bras.kind.block_shape[:2], *kets.kind.block_shape[:2]
        for first in range(0, count, loaded.combinations):
            job["first_combination"] = first
            yield job.copy()
        return
    for job["bras"], job["kets"] in product(bras.singles, kets.singles):
        yield job.copy()
