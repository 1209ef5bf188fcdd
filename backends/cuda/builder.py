"""J/K builds and forces on a device that keeps the pairs, its memory and a plan of launches."""

from __future__ import annotations

import time
import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from rcgc.backends.cuda.device import STREAMS, TASK, THREADS, WARP, Arena, Device
from rcgc.backends.cuda.launcher import (
    Launch,
    Launcher,
    LoadedClass,
    blocks_for,
    evaluation,
    frozen,
    new_job,
)
from rcgc.backends.cuda.screener import DeviceGroup, Piece, list_capacity, pieces
from rcgc.backends.layouts import PairGroup, group_offsets
from rcgc.backends.protocols import ClassWork, JKRequest, JKSums, derivative_matrices_for
from rcgc.backends.shares import Share
from rcgc.dialects.eri.shells import KernelClass
from rcgc.dialects.errors import BackendError

_COUNTER_BYTES = 16
_KEPT_PLANS = 8
_BY_ROW, _BY_OWNER, _HESSIAN = 1, 2, 3


def _release(device: Device, arena: Arena) -> None:
    with suppress(BackendError), device.active():
        arena.release()


class _Step(NamedTuple):
    """One list of tasks: its screening, and all that consumes it."""

    groups: tuple[int, int]
    launches: list[Launch]
    batched: list[tuple[LoadedClass, int, np.ndarray]]
    """The class, block size and job of each consumer that must wait for the list's length."""


class CudaBuilder:
    timed = False
    """Whether to wait for each class, so that its time is known. Otherwise times are NaN."""

    def __init__(
        self,
        device: Device,
        common: Any,
        loaded: Callable[[KernelClass, str], LoadedClass],
        groups: Sequence[PairGroup],
        common_abi: int = 1,
    ) -> None:
        self._device, self._common, self._loaded, self._abi = device, common, loaded, common_abi
        self._arena = arena = Arena(device)
        self._plans: dict[Any, list[_Step]] = {}
        self._launchers: dict[int, Launcher] = {}
        self._share: Share | None = None
        self.candidates = 0
        """The quartets that the last screening tested."""
        release = weakref.finalize(self, _release, device, arena)
        try:
            with device.active():
                places = zip(groups, group_offsets(groups), strict=True)
                self._groups = [DeviceGroup(group, arena, *starts) for group, starts in places]
                self._capacity = list_capacity(device, self._groups)
                self._lists = [arena.empty(self._capacity * TASK.itemsize) for _ in range(STREAMS)]
        except BaseException:
            release()
            raise

    def build(self, request: JKRequest) -> JKSums:
        sums = JKSums.for_request(request)
        results = {"packed_coulomb": sums.packed_coulomb, "exchange": sums.exchange}
        sums.work = self._run(request, results, 0)
        return sums

    def forces(self, request: JKRequest, exchange_scale: float) -> np.ndarray:
        forces = np.zeros((request.densities.shape[1], 3))
        self._run(request, {"forces": forces}, exchange_scale)
        return forces

    def derivative_matrices(
        self, request: JKRequest, atoms: np.ndarray, by_atom: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        coulomb, exchange = derivative_matrices_for(request, atoms, by_atom)
        results = {"packed_coulomb": coulomb, "exchange": exchange}
        self._run(request, results, 0, _BY_OWNER if by_atom else _BY_ROW, atoms)
        return coulomb, exchange

    def hessian_sums(
        self, request: JKRequest, atoms: np.ndarray, exchange_scale: float
    ) -> list[np.ndarray]:
        count = int(atoms.max()) + 1
        sums = np.zeros((3, 3 * count**2 * 21))
        self._run(request, {"forces": sums}, exchange_scale, _HESSIAN, atoms)
        return [
            own[: 3 * count**2 * width].reshape(3, count, count, width)
            for own, width in zip(sums, (21, 21, 9), strict=True)
        ]

    def _send(self, name: str, array: np.ndarray) -> int:
        if address := self._arena.kept(name, array.nbytes) * bool(array.size):
            self._device.upload(address, np.ascontiguousarray(array))
        return address

    def _job(self, request: JKRequest, results: dict[str, np.ndarray]) -> np.ndarray:
        job = new_job(request.omega)
        for name in ("densities", "packed_densities", "shell_weights"):
            job[name] = self._send(name, getattr(request, name))
        job["bras"]["weights"] = self._send("pair_weights", request.pair_weights)
        by_shell, by_pair = request.shell_weights.max(axis=1), request.pair_weights.max()
        if "forces" in results:
            by_shell, by_pair = by_shell * by_shell.max(), by_pair**2
        job["largest_weights"] = self._send("largest_weights", np.maximum(by_shell, by_pair))
        for name, array in results.items():
            if array.size:
                job[name] = address = self._arena.kept(name, array.nbytes)
                self._device.clear(address, array.nbytes)
        job["exchanges"], job["aos"] = request.densities.shape[:2]
        job["coulombs"], job["packed"] = request.packed_densities.shape
        job["shells"], job["tolerance"] = len(request.shell_weights), request.tolerance
        return job

    def _run(
        self,
        request: JKRequest,
        results: dict[str, np.ndarray],
        exchange_scale: float,
        use: int = 0,
        atoms: np.ndarray | None = None,
    ) -> Any:
        device = self._device
        with device.active():
            job = self._job(request, results)
            job["exchange_scale"], job["use"] = exchange_scale, use
            if atoms is not None:
                job["atoms"], job["atom_count"] = self._send("atoms", atoms), atoms.max() + 1
            steps, counters = self._plan(request, job)
            counts = np.zeros((len(steps), 2), np.int64)
            if not steps:
                return {}
            device.clear(counters, counts.nbytes)
            seconds = [
                self._run_step(s, counters + n * _COUNTER_BYTES) for n, s in enumerate(steps)
            ]
            for name, array in results.items():
                if array.size:
                    device.download(array, int(job[name]))
            device.download(counts, counters)
        self.candidates, work = int(counts[:, 1].sum()), dict[Any, ClassWork]()
        for step, own, quartets in zip(steps, seconds, counts[:, 0].tolist(), strict=True):
            key = self._groups[step.groups[0]].kind, self._groups[step.groups[1]].kind
            before = work.get(key, ClassWork(0, 0, 0))
            work[key] = ClassWork(before.seconds + own, before.quartets + quartets, 0)
        return work

    def _run_step(self, step: _Step, counter: int) -> float:
        start = time.perf_counter()
        for launch in step.launches:
            self._device.launch(*launch)
        if step.batched:
            self._device.download(count := np.zeros(1, np.int64), counter)
            for loaded, block_size, job in step.batched:
                launcher = self._launchers[bool(job["forces"])]
                launcher.consume(loaded, block_size, job, self._lists[0], int(count[0]))
        if not self.timed:
            return np.nan
        self._device.synchronize()
        return time.perf_counter() - start

    def _take(self, share: Share) -> None:
        owned = (share.owns(i, np.arange(group.size)) for i, group in enumerate(self._groups))
        self._rows = [np.flatnonzero(mask).astype(np.int32) for mask in owned]
        self._arena.kept("rows", 4 * sum(group.size for group in self._groups))
        address = self._send("rows", np.concatenate(self._rows))
        self._first_rows = address + 4 * np.cumsum([0, *map(len, self._rows)])
        self._share = share
        self._plans.clear()

    def _plan(self, request: JKRequest, job: np.ndarray) -> tuple[list[_Step], int]:
        """An SCF asks for the same launches again and again, so they are worked out once."""
        groups = self._groups
        if request.share != self._share:
            self._take(request.share)
        key = job.tobytes(), request.single_below.tobytes()
        if key not in self._plans:
            lists = [
                (i, k, piece, is_single)
                for i in reversed(range(len(groups)))
                for k in reversed(range(i + 1))
                for is_single in range(1 + bool(request.limit_for(i, k)))
                for piece in pieces(groups[i], groups[k], self._rows[i], self._capacity)
            ]
            before = self._arena.kept("counters", 0)
            counters = self._arena.kept("counters", len(lists) * _COUNTER_BYTES)
            if counters != before or len(self._plans) >= _KEPT_PLANS:
                self._plans.clear()
            steps = []
            for number, (i, k, piece, is_single) in enumerate(lists):
                own, limit = job.copy(), request.limit_for(i, k)
                own["counter"] = counters + number * _COUNTER_BYTES
                own["lowest"] = request.tolerance if is_single else max(limit, request.tolerance)
                own["highest"] = limit if is_single else np.inf
                steps.append(self._step(own, i, k, piece, bool(is_single), number % STREAMS))
            self._reserve_scratch(steps, bool(job["forces"]))
            self._plans[key] = steps
        return self._plans[key], self._arena.kept("counters", 0)

    def _step(
        self, job: np.ndarray, i: int, k: int, piece: Piece, is_single: bool, stream: int
    ) -> _Step:
        bras, kets, weights = self._groups[i], self._groups[k], int(job["bras"]["weights"])
        plain = bras.kind.against(kets.kind)._replace(is_single=is_single)
        wanted: Sequence[KernelClass] = plain.for_forces() if job["forces"] else (plain,)
        if job["use"]:
            wanted = plain.for_hessian() if job["forces"] else plain.for_matrices()
        classes = [self._loaded(each, "forces" if each.centres else "digest") for each in wanted]
        stream *= all(each.counts_on_device for each in classes)
        for side, group in (("bras", bras), ("kets", kets)):
            job[side] = *group.whole[:2], weights + 8 * group.first_pair, group.whole[2]
        for name, value in piece._asdict().items():
            job[name] = value
        job["same_group"], job["rows"] = i == k, self._first_rows[i]
        job["tasks"], job["task_count"] = self._lists[stream], -1
        blocks = blocks_for(piece.end_row - piece.first_row, THREADS // WARP)
        step = _Step(
            (i, k),
            [Launch(self._common, "screen", blocks, frozen(job, self._abi), stream=stream)],
            [],
        )
        block_size = 0 if wanted[0].centres else bras.kind.packed_size * kets.kind.packed_size
        block_size //= bras.kind.contractions * kets.kind.contractions
        for number, loaded in enumerate(classes):
            for own in _passes(job, loaded, *((kets, bras) if number == 1 else (bras, kets))):
                own["is_swapped"] = number == 1
                if job["use"] == _HESSIAN:
                    own["forces"] += np.uint64(number * 8 * 3 * 21 * job["atom_count"] ** 2)
                if loaded.counts_on_device:
                    step.launches.append(
                        evaluation(self._device, loaded, own, piece.size)._replace(stream=stream)
                    )
                else:
                    step.batched.append((loaded, block_size, own))
        return step

    def _reserve_scratch(self, steps: list[_Step], for_forces: bool) -> None:
        """Room for a whole list of the largest class, if memory allows."""
        batched = [each for step in steps for each in step.batched]
        if batched and for_forces not in self._launchers:
            most = max(
                each.buffer_slots + size * bool(each.buffer_slots) for each, size, _ in batched
            )
            wanted = 8 * most * (self._capacity + WARP)
            self._launchers[for_forces] = Launcher(self._device, self._arena, wanted)


def _passes(
    job: np.ndarray, loaded: LoadedClass, bras: DeviceGroup, kets: DeviceGroup
) -> Iterator[np.ndarray]:
    """A job for each pass over the primitives that the combinations of contractions take."""
    job, count = job.copy(), bras.kind.contractions * kets.kind.contractions
    job["packed_strides"] = bras.kind.packed_size, kets.kind.packed_size
    if count > 1 and loaded.combinations > 1:
        job["primitive_strides"] = bras.stride, kets.stride
        job["contractions"] = *bras.kind.block_shape[:2], *kets.kind.block_shape[:2]
        for first in range(0, count, loaded.combinations):
            job["first_combination"] = first
            yield job.copy()
        return
    for both in product(bras.singles, kets.singles):
        for side, (pairs, primitives, packed) in zip(("bras", "kets"), both, strict=True):
            job[side] = pairs, primitives, 0, packed
        yield job.copy()
