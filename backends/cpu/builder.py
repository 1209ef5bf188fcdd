"""J/K builds and forces on CPU threads."""

from __future__ import annotations

import ctypes
import sys
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from ctypes import addressof, byref, c_int64
from typing import Any

import numpy as np

from rcgc.backends.cpu.structures import BATCH, Group, Job, LoadedClass, address_of, check_memory
from rcgc.backends.interface import ClassWork, JKRequest, JKSums, PairGroup, group_offsets
from rcgc.dialects.eri.shells import KernelClass
from rcgc.dialects.errors import BackendError

_QUIET_SECONDS = 5.0


class CpuBuilder:
    def __init__(
        self,
        driver: ctypes.CDLL,
        loaded: Callable[[KernelClass, str], LoadedClass],
        groups: Sequence[PairGroup],
    ) -> None:
        self._driver, self._loaded, self._groups = driver, loaded, groups
        count = len(groups)
        views = (Group.of(g, *at) for g, at in zip(groups, group_offsets(groups), strict=True))
        self._views = (Group * count)(*views)
        self._pairs_of_groups = [(i, k) for i in range(count) for k in range(i + 1)]
        self._classes = (LoadedClass * count**2)()
        for i, k in self._pairs_of_groups:
            self._classes[i * count + k] = loaded(groups[i].kind.against(groups[k].kind), "digest")
        plans = np.empty(sum(map(len, groups)), BATCH)
        driver.rcgc_plan_batches.restype = c_int64
        planned = driver.rcgc_plan_batches(self._views, c_int64(count), address_of(plans))
        self._batches = plans[:planned].copy()

    def build(self, request: JKRequest) -> JKSums:
        sums = JKSums.for_request(request)
        count = len(self._groups)
        work = np.zeros((request.threads, count, count, len(ClassWork._fields)))
        self._run(
            self._driver.rcgc_jk,
            request,
            work,
            classes=addressof(self._classes),
            exchange=address_of(sums.exchange),
            packed_coulomb=address_of(sums.packed_coulomb),
        )
        totals = work.sum(axis=0)
        for i, k in self._pairs_of_groups:
            sums.work[self._groups[i].kind, self._groups[k].kind] = ClassWork(*totals[i, k])
        return sums

    def forces(self, request: JKRequest, exchange_scale: float) -> np.ndarray:
        count, kinds = len(self._groups), [group.kind for group in self._groups]
        classes = (LoadedClass * (2 * count**2))()
        for i, k in self._pairs_of_groups:
            classes[i * count + k] = self._loaded(kinds[i].against(kinds[k], 2), "forces")
            classes[(count + k) * count + i] = self._loaded(kinds[k].against(kinds[i], 1), "forces")
        forces = np.zeros((request.threads, request.densities.shape[1], 3))
        entry = self._driver.rcgc_forces
        self._run(entry, request, forces, classes=addressof(classes), exchange_scale=exchange_scale)
        return forces.sum(axis=0)

    def _run(self, entry: Any, request: JKRequest, by_thread: np.ndarray, **fields: Any) -> None:
        """One thread for each row of `by_thread`, which is that thread's own."""
        batches = self._batches[request.share.owns(self._batches["group"], self._batches["first"])]
        if not len(batches):
            return
        shells = len(request.shell_weights)
        locks = np.zeros(shells + 1, np.uint8)
        job = Job(
            groups=addressof(self._views),
            group_count=len(self._groups),
            batches=address_of(batches),
            batch_count=len(batches),
            densities=address_of(request.densities),
            packed_densities=address_of(request.packed_densities),
            shell_weights=address_of(request.shell_weights),
            pair_weights=address_of(request.pair_weights),
            locks=address_of(locks),
            aos=request.densities.shape[1],
            shells=shells,
            packed=request.packed_densities.shape[1],
            coulombs=len(request.packed_densities),
            exchanges=len(request.densities),
            largest_pair_weight=request.pair_weights.max(),
            tolerance=request.tolerance,
            omega=request.omega,
            **fields,
        )
        # The calling thread only waits, so it can show progress and take Ctrl-C.
        with ThreadPoolExecutor(len(by_thread)) as pool:
            try:
                running = [pool.submit(entry, byref(job), address_of(own)) for own in by_thread]
                if request.show_progress and wait(running, _QUIET_SECONDS).not_done:
                    _show_progress(job, running)
                for thread in running:
                    check_memory(thread.result())
            except RuntimeError as error:
                raise BackendError(f"cannot run {len(by_thread)} threads: {error}") from None
            finally:
                job.cancelled = 1


def _show_progress(job: Job, running: list[Any]) -> None:
    if sys.stderr is None or not sys.stderr.isatty():
        return
    from tqdm import tqdm

    with tqdm(total=job.task_count, desc="Integrals", unit="task", leave=False) as bar:
        while wait(running, 0.5).not_done:
            bar.update(min(job.next_task, job.task_count) - bar.n)
