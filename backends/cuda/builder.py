"""J/K builds and forces on a device that keeps the pairs."""

from __future__ import annotations

import time
import weakref
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from rcgc.backends.cuda.device import WARP, Arena, Device
from rcgc.backends.cuda.launcher import Launcher, LoadedClass, new_job
from rcgc.backends.cuda.screener import DeviceGroup, Screener
from rcgc.backends.interface import ClassWork, JKRequest, JKSums, PairGroup, group_offsets
from rcgc.dialects.eri.shells import KernelClass
from rcgc.dialects.errors import BackendError


def _release(device: Device, arena: Arena) -> None:
    with suppress(BackendError), device.active():
        arena.release()


class CudaBuilder:
    def __init__(
        self,
        device: Device,
        common: Any,
        loaded: Callable[[KernelClass, str], LoadedClass],
        groups: Sequence[PairGroup],
    ) -> None:
        self._device, self._common, self._loaded = device, common, loaded
        self._kinds = [group.kind for group in groups]
        self._classes = [(i, k) for i in range(len(groups)) for k in range(i + 1)]
        arena = Arena(device)
        release = weakref.finalize(self, _release, device, arena)
        try:
            with device.active():
                self._groups = [
                    DeviceGroup(
                        arena.copy_of(g.pairs), arena.copy_of(g.primitives), len(g), *starts
                    )
                    for g, starts in zip(groups, group_offsets(groups), strict=True)
                ]
        except BaseException:
            release()
            raise

    def _class(self, bra: int, ket: int, consumer: str, centres: int = 0) -> LoadedClass:
        return self._loaded(self._kinds[bra].against(self._kinds[ket], centres), consumer)

    def _job(self, request: JKRequest, arena: Arena) -> np.ndarray:
        job = new_job(request.omega)
        for name in ("densities", "packed_densities", "shell_weights"):
            job[name] = arena.copy_of(getattr(request, name))
        job["exchanges"], job["aos"] = request.densities.shape[:2]
        job["coulombs"], job["packed"] = request.packed_densities.shape
        job["shells"], job["tolerance"] = len(request.shell_weights), request.tolerance
        return job

    def _block_size(self, bra: int, ket: int) -> int:
        return self._kinds[bra].packed_size * self._kinds[ket].packed_size

    def _launcher(self, arena: Arena, slots: dict[tuple[int, int], int]) -> Launcher:
        """With room for the largest class's quartets all at once, if memory allows."""
        needs = (
            8
            * (count + self._block_size(i, k))
            * (self._groups[i].size * self._groups[k].size + WARP)
            for (i, k), count in slots.items()
            if count
        )
        return Launcher(self._device, arena, max(needs, default=0))

    def build(self, request: JKRequest) -> JKSums:
        sums = JKSums.for_request(request)
        results = {"packed_coulomb": sums.packed_coulomb, "exchange": sums.exchange}
        classes = {pair: self._class(*pair, "digest") for pair in self._classes}
        with self._device.active(), Arena(self._device) as arena:
            job = self._job(request, arena)
            for name, array in results.items():
                job[name] = arena.zeros(array.nbytes)
            screener = Screener(self._device, self._common, self._groups, request, arena, job)
            launcher = self._launcher(arena, {pair: each.slots for pair, each in classes.items()})
            for (i, k), loaded in classes.items():
                start, quartets = time.perf_counter(), 0
                for count in screener.task_lists(i, k):
                    launcher.consume(loaded, self._block_size(i, k), job, screener.tasks, count)
                    quartets += count
                work = ClassWork(time.perf_counter() - start, quartets, 0)
                sums.work[self._kinds[i], self._kinds[k]] = work
            for name, array in results.items():
                if array.size:
                    self._device.download(array, int(job[name]))
        return sums

    def forces(self, request: JKRequest, exchange_scale: float) -> np.ndarray:
        forces = np.zeros((request.densities.shape[1], 3))
        classes = {
            (i, k): (self._class(i, k, "forces", 2), self._class(k, i, "forces", 1))
            for i, k in self._classes
        }
        with self._device.active(), Arena(self._device) as arena:
            job = self._job(request, arena)
            job["forces"], job["exchange_scale"] = arena.zeros(forces.nbytes), exchange_scale
            screener = Screener(self._device, self._common, self._groups, request, arena, job)
            slots = {pair: max(each.slots for each in both) for pair, both in classes.items()}
            launcher = self._launcher(arena, slots)
            for pair, (by_bra, by_ket) in classes.items():
                for count in screener.task_lists(*pair):
                    swapped = job.copy()
                    swapped["bras"], swapped["kets"] = job["kets"], job["bras"]
                    launcher.consume(by_bra, 0, job, screener.tasks, count)
                    launcher.consume(by_ket, 0, swapped, screener.tasks, count)
            self._device.download(forces, int(job["forces"]))
        return forces
