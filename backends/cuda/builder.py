"""J/K builds and derivatives, on a device that keeps the pairs and a plan of launches."""

from __future__ import annotations

import time
import weakref
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from rcgc.backends.cuda.device import WARP, Arena, Device
from rcgc.backends.cuda.launcher import Launcher, LoadedClass, new_job
from rcgc.backends.cuda.plans import (
    COUNTERS,
    HESSIAN_DERIVATIVES,
    HESSIAN_TABLES,
    Planner,
    Step,
    Use,
    hessian_elements,
)
from rcgc.backends.cuda.screener import DeviceGroup
from rcgc.backends.layouts import PairGroup, PairKind, group_offsets
from rcgc.backends.protocols import ClassWork, JKRequest, JKSums, derivative_matrices_for
from rcgc.dialects.eri.shells import KernelClass
from rcgc.dialects.errors import BackendError

Work = dict[tuple[PairKind, PairKind], ClassWork]


def _release(device: Device, arena: Arena) -> None:
    with suppress(BackendError), device.active():
        arena.release()


class CudaBuilder:
    timed = False
    """Whether to wait for each class, so that its time is known. Otherwise times are NaN."""

    def __init__(
        self,
        device: Device,
        screening: Any,
        screening_abi: int,
        loaded: Callable[[KernelClass, str], LoadedClass],
        groups: Sequence[PairGroup],
    ) -> None:
        self._device, self._arena = device, Arena(device)
        self._launcher: Launcher | None = None
        self._scratch_wanted = 0
        self.candidates = 0
        """The quartets that the last screening tested."""
        release = weakref.finalize(self, _release, device, self._arena)
        try:
            with device.active():
                places = zip(groups, group_offsets(groups), strict=True)
                self._groups = [DeviceGroup(group, self._arena, *at) for group, at in places]
                common = screening, screening_abi
                self._planner = Planner(device, self._arena, common, loaded, self._groups)
        except BaseException:
            release()
            raise

    def build(self, request: JKRequest) -> JKSums:
        sums = JKSums.for_request(request)
        results = {"packed_coulomb": sums.packed_coulomb, "exchange": sums.exchange}
        sums.work = self._run(request, results)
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
        self._run(request, results, 0, Use.BY_OWNER if by_atom else Use.BY_ROW, atoms)
        return coulomb, exchange

    def hessian_sums(
        self, request: JKRequest, atoms: np.ndarray, exchange_scale: float
    ) -> list[np.ndarray]:
        count = int(atoms.max()) + 1
        sums = np.zeros((len(HESSIAN_DERIVATIVES), hessian_elements(count)))
        # The kernels add to the Hessian where they would add to forces.
        self._run(request, {"forces": sums}, exchange_scale, Use.HESSIAN, atoms)
        shapes = [(HESSIAN_TABLES, count, count, width) for width in HESSIAN_DERIVATIVES]
        return [
            own[: np.prod(shape)].reshape(shape) for own, shape in zip(sums, shapes, strict=True)
        ]

    def _job(self, request: JKRequest, results: dict[str, np.ndarray]) -> np.ndarray:
        job, send = new_job(request.omega), self._arena.send
        for name in ("densities", "packed_densities", "shell_weights"):
            job[name] = send(name, getattr(request, name))
        job["bras"]["weights"] = send("pair_weights", request.pair_weights)
        by_shell, by_pair = request.shell_weights.max(axis=1), request.pair_weights.max()
        if "forces" in results:
            # These meet products of two densities.
            by_shell, by_pair = by_shell * by_shell.max(), by_pair**2
        job["largest_weights"] = send("largest_weights", np.maximum(by_shell, by_pair))
        for name, array in results.items():
            if array.size:
                job[name] = self._arena.kept(name, array.nbytes)
                self._device.clear(int(job[name]), array.nbytes)
        job["exchanges"], job["aos"] = request.densities.shape[:2]
        job["coulombs"], job["packed"] = request.packed_densities.shape
        job["shells"], job["tolerance"] = len(request.shell_weights), request.tolerance
        return job

    def _run(
        self,
        request: JKRequest,
        results: dict[str, np.ndarray],
        exchange_scale: float = 0,
        use: Use = Use.NONE,
        atoms: np.ndarray | None = None,
    ) -> Work:
        """Fills `results`, which are named as the members of `launch` that point to them."""
        device = self._device
        with device.active():
            job = self._job(request, results)
            job["exchange_scale"], job["use"] = exchange_scale, use
            if atoms is not None:
                job["atoms"] = self._arena.send("atoms", atoms)
                job["atom_count"] = atoms.max() + 1
            if not (steps := self._planner.steps(request, job)):
                return {}
            self._reserve_scratch(steps)
            counts, first = np.zeros(len(steps), COUNTERS), self._planner.counters
            device.clear(first, counts.nbytes)
            seconds = [
                self._run_step(step, first + number * COUNTERS.itemsize)
                for number, step in enumerate(steps)
            ]
            for name, array in results.items():
                if array.size:
                    device.download(array, int(job[name]))
            device.download(counts.view(np.int64), first)
        self.candidates = int(counts["tested"].sum())
        return self._work(steps, seconds, counts["tasks"].tolist())

    def _work(self, steps: list[Step], seconds: list[float], quartets: list[int]) -> Work:
        work: Work = {}
        for step, own_seconds, own_quartets in zip(steps, seconds, quartets, strict=True):
            bra, ket = (self._groups[number].kind for number in step.groups)
            before = work.get((bra, ket), ClassWork(0, 0, 0))
            work[bra, ket] = ClassWork(
                before.seconds + own_seconds, before.quartets + own_quartets, 0
            )
        return work

    def _run_step(self, step: Step, counter: int) -> float:
        start = time.perf_counter()
        for launch in step.launches:
            self._device.launch(*launch)
        if step.batched:
            assert self._launcher is not None
            self._device.download(count := np.zeros(1, np.int64), counter)
            for each in step.batched:
                self._launcher.consume(*each, step.tasks, int(count[0]))
        if not self.timed:
            return np.nan
        self._device.synchronize()
        return time.perf_counter() - start

    def _reserve_scratch(self, steps: list[Step]) -> None:
        """Room for a whole list of the largest class, if memory allows."""
        if not (batched := [each for step in steps for each in step.batched]):
            return
        buffered = [each for each in batched if each.loaded.buffer_slots]
        doubles = max((each.loaded.buffer_slots + each.block_size for each in buffered), default=0)
        wanted = 8 * doubles * (self._planner.capacity + WARP)
        if self._launcher is None or wanted > self._scratch_wanted:
            self._arena.drop("scratch")
            self._launcher = Launcher(self._device, self._arena, wanted)
            self._scratch_wanted = wanted
