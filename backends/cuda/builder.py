"""J/K builds and derivatives, on a device that keeps the pairs and a plan of launches."""

from __future__ import annotations

import time
import weakref
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from enum import IntEnum
from typing import Any

import numpy as np

from rcgc.backends.cuda.device import TASK, WARP, Arena, Device
from rcgc.backends.cuda.groups import DeviceGroup
from rcgc.backends.cuda.launcher import Launcher, LoadedClass, new_job
from rcgc.backends.cuda.panels import Panels
from rcgc.backends.cuda.plans import (
    COUNTERS,
    HESSIAN_DERIVATIVES,
    HESSIAN_TABLES,
    Plan,
    Resident,
    Result,
    Step,
    hessian_elements,
    screening_blocks,
)
from rcgc.backends.layouts import PairGroup, PairKind, group_offsets
from rcgc.backends.protocols import ClassWork, JKRequest, JKSums, derivative_matrices_for
from rcgc.backends.shares import Share
from rcgc.dialects.eri.classes import KernelClass
from rcgc.dialects.errors import BackendError

Work = dict[tuple[PairKind, PairKind], ClassWork]

# The lists of all streams together aim at no more than this share of the free memory.
_SHARE_FOR_LISTS = 1 / 4
# An SCF's threshold over its largest density stays above this, so one plan serves all its builds.
_USUAL_FLOOR = 1e-15
# A build that needs a lower floor gets room for its successors to need a lower one still.
_ROOM_BELOW = 1e-2
_KEPT_PLANS = 8
# The threshold of forces suits the CPU, whose vectors keep whatever any lane needs. Here a thread
# drops all that it may, which left errors up to 1e-8 in eight cases, and with this up to 3e-9.
_TIGHTER_FOR_FORCES = 4
# As in forces.cuh.
_COPIES_OF_FORCES = 64


class Use(IntEnum):
    """What derivatives are for, as launch.cuh numbers it."""

    NONE = 0
    BY_ROW = 1
    BY_OWNER = 2
    HESSIAN = 3


def _release(device: Device, arena: Arena) -> None:
    with suppress(BackendError), device.active():
        arena.release()


def _largest_weights(request: JKRequest, is_energy: bool) -> np.ndarray:
    """For each shell, of any quartet that has it. An energy meets products of two densities."""
    by_shell, by_pair = request.shell_weights.max(axis=1), request.pair_weights.max()
    if is_energy:
        by_shell, by_pair = by_shell * by_shell.max(), by_pair**2
    return np.maximum(by_shell, by_pair)


class CudaBuilder:
    timed = False
    """Whether to wait for each class, so that its kernels' time is known. Otherwise it is NaN."""

    def __init__(
        self,
        device: Device,
        screening: Any,
        loaded: Callable[[KernelClass, str], LoadedClass],
        groups: Sequence[PairGroup],
    ) -> None:
        self._device, self._arena = device, Arena(device)
        weakref.finalize(self, _release, device, self._arena)
        places = zip(groups, group_offsets(groups), strict=True)
        self._groups = [DeviceGroup(group, self._arena, *at) for group, at in places]
        self._panels = Panels(groups)
        with device.active():
            room = int(_SHARE_FOR_LISTS * device.free_bytes()) // TASK.itemsize
        self._resident = Resident(device, screening, loaded, self._groups, room)
        self._plans: dict[tuple[Result, bytes], Plan] = {}
        self._owned: tuple[Share, np.ndarray, int] | None = None
        self._launcher: Launcher | None = None
        self._scratch_wanted = 0
        self.candidates = 0
        """The quartets that the last screening tested."""
        self.screening_seconds = 0.0
        """Of the last build, if it was timed."""

    def build(self, request: JKRequest) -> JKSums:
        sums = JKSums.for_request(request)
        results = {"packed_coulomb": sums.packed_coulomb, "exchange": sums.exchange}
        sums.work = self._run(request, Result.JK, results)
        return sums

    def forces(self, request: JKRequest) -> np.ndarray:
        forces = np.zeros((_COPIES_OF_FORCES, request.densities.shape[1], 3))
        request = replace(request, tolerance=request.tolerance / _TIGHTER_FOR_FORCES)
        self._run(request, Result.FORCES, {"forces": forces})
        return forces.sum(axis=0)

    def derivative_matrices(
        self, request: JKRequest, atoms: np.ndarray, by_atom: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        coulomb, exchange = derivative_matrices_for(request, atoms, by_atom)
        results = {"packed_coulomb": coulomb, "exchange": exchange}
        use = Use.BY_OWNER if by_atom else Use.BY_ROW
        self._run(request, Result.MATRICES, results, use, atoms)
        return coulomb, exchange

    def hessian_sums(self, request: JKRequest, atoms: np.ndarray) -> list[np.ndarray]:
        count = int(atoms.max()) + 1
        sums = np.zeros((len(HESSIAN_DERIVATIVES), hessian_elements(count)))
        # The kernels add to the Hessian where they would add to forces.
        self._run(request, Result.HESSIAN, {"forces": sums}, Use.HESSIAN, atoms)
        shapes = [(HESSIAN_TABLES, count, count, width) for width in HESSIAN_DERIVATIVES]
        return [
            own[: np.prod(shape)].reshape(shape) for own, shape in zip(sums, shapes, strict=True)
        ]

    def _job(
        self, request: JKRequest, results: dict[str, np.ndarray], largest: np.ndarray
    ) -> np.ndarray:
        job, send = new_job(request.omega), self._arena.send
        job["densities"] = send("densities", self._panels.packed(request.densities))
        for name in ("packed_densities", "shell_weights", "product_weights"):
            job[name] = send(name, getattr(request, name))
        job["bras"]["weights"] = send("pair_weights", request.pair_weights)
        job["largest_weights"] = send("largest_weights", largest)
        for name, array in results.items():
            if array.size:
                job[name] = self._arena.kept(name, array.nbytes)
                self._device.clear(int(job[name]), array.nbytes)
        job["exchanges"], job["aos"] = request.densities.shape[:2]
        job["coulombs"], job["packed"] = request.packed_densities.shape
        job["shells"], job["tolerance"] = len(request.shell_weights), request.tolerance
        return job

    def _plan(self, request: JKRequest, result: Result, largest_weight: float) -> Plan:
        count = len(self._groups)
        single_below = np.zeros((count, count))
        if request.single_below.any():
            single_below = request.single_below / request.tolerance
        needed = request.tolerance / largest_weight if largest_weight else np.inf
        key = result, single_below.tobytes()
        if key not in self._plans or needed < self._plans[key].floor:
            if len(self._plans) >= _KEPT_PLANS:
                self._plans.clear()
            floor = _USUAL_FLOOR if needed >= _USUAL_FLOOR else _ROOM_BELOW * needed
            self._plans[key] = Plan(self._resident, result, single_below, floor)
        return self._plans[key]

    def _bras_of(self, share: Share) -> tuple[np.ndarray, int]:
        """Their numbers among all pairs, and the address of their numbers within their groups."""
        if self._owned is None or self._owned[0] != share:
            groups = self._groups
            rows = [np.flatnonzero(share.owns(i, np.arange(g.size))) for i, g in enumerate(groups)]
            address = self._arena.send("rows", np.concatenate(rows).astype(np.int32))
            among_all = [own + group.first_pair for own, group in zip(rows, groups, strict=True)]
            self._owned = share, np.concatenate(among_all), address
        return self._owned[1:]

    def _run(
        self,
        request: JKRequest,
        result: Result,
        results: dict[str, np.ndarray],
        use: Use = Use.NONE,
        atoms: np.ndarray | None = None,
    ) -> Work:
        """Fills `results`, which are named as the members of `launch` that point to them."""
        device, largest = self._device, _largest_weights(request, "forces" in results)
        with device.active():
            plan = self._plan(request, result, float(largest.max()))
            if not (steps := plan.steps):
                return {}
            job = self._job(request, results, largest)
            job["use"] = use
            if atoms is not None:
                job["atoms"] = self._arena.send("atoms", atoms)
                job["atom_count"] = atoms.max() + 1
            owned, job["rows"] = self._bras_of(request.share)
            counts = np.zeros(len(steps), COUNTERS)
            device.clear(first := self._arena.kept("counters", counts.nbytes), counts.nbytes)
            plan.fill(job, self._arena.kept("lists", plan.bytes_for_lists), first, owned)
            self._reserve_scratch(plan)
            self.screening_seconds = 0
            seconds = [self._run_step(step) for step in steps]
            for name, array in results.items():
                if array.size:
                    device.download(array, int(job[name]))
            device.download(counts.view(np.int64), first)
        if "exchange" in results:
            self._panels.unpack(results["exchange"])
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

    def _run_step(self, step: Step) -> float:
        if not (blocks := screening_blocks(step.job)):
            return 0
        device, start = self._device, self._clock()
        for kernel in ("screen", "append"):
            device.launch(self._resident.screening, kernel, blocks, step.job, stream=step.stream)
        screened = self._clock()
        for launch in step.launches:
            device.launch(*launch)
        if step.batched:
            assert self._launcher is not None
            device.download(count := np.zeros(1, np.int64), int(step.job["counter"]))
            for each in step.batched:
                self._launcher.consume(*each, int(step.job["tasks"]), int(count[0]))
        self.screening_seconds += screened - start
        return self._clock() - screened

    def _clock(self) -> float:
        if not self.timed:
            return np.nan
        self._device.synchronize()
        return time.perf_counter()

    def _reserve_scratch(self, plan: Plan) -> None:
        """Room for a whole list of the largest class, if memory allows."""
        if not (batched := [each for step in plan.steps for each in step.batched]):
            return
        doubles = max(each.loaded.buffer_slots + each.block_size for each in batched)
        wanted = 8 * doubles * (plan.longest + WARP)
        if self._launcher is None or wanted > self._scratch_wanted:
            self._arena.drop("scratch")
            self._launcher = Launcher(self._device, self._arena, wanted)
            self._scratch_wanted = wanted
