"""J/K builds and forces on CPU threads."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import nullcontext
from ctypes import addressof
from typing import Any

import numpy as np

from rcgc.backends.cpu import derivatives
from rcgc.backends.cpu.jobs import Jobs, Precision
from rcgc.backends.cpu.loader import Loader
from rcgc.backends.cpu.stored import BlockStore
from rcgc.backends.cpu.structures import (
    LoadedClass,
    address_of,
)
from rcgc.backends.cpu.threads import run_jobs
from rcgc.backends.layouts import PairGroup
from rcgc.backends.protocols import ClassWork, JKRequest, JKSums


class CpuBuilder(Jobs):
    derivative_matrices, hessian_sums = derivatives.derivative_matrices, derivatives.hessian_sums

    def __init__(self, backend: Loader, groups: Sequence[PairGroup]) -> None:
        super().__init__(backend, groups)
        self._pairs_of_groups = [(i, k) for i in range(len(groups)) for k in range(i + 1)]
        self._tables: dict[tuple[bool, bool, bytes], tuple[Any, np.ndarray]] = {}
        self._classes(False, False, np.zeros(0))

    def _classes(
        self, for_forces: bool, is_single: bool, limits: np.ndarray
    ) -> tuple[Any, np.ndarray]:
        """The driver's table of kernels, and their entry points for stored blocks."""
        key = for_forces, is_single, (limits > 0).tobytes() * is_single
        if key not in self._tables:
            count, kinds = len(self.groups), [group.kind for group in self.groups]
            classes, digests = (LoadedClass * (2 * count**2))(), np.zeros((count, count), np.uint64)
            for i, k in self._pairs_of_groups:
                plain = kinds[i].against(kinds[k])._replace(is_single=is_single)
                if is_single and not limits[i, k]:
                    continue
                if for_forces:
                    for place, each in zip(
                        (i * count + k, (count + k) * count + i), plain.for_forces(), strict=True
                    ):
                        classes[place] = self.backend.loaded(each, "forces")
                else:
                    classes[i * count + k] = self.backend.loaded(plain, "digest")
                    digests[i, k] = self.backend.stored_digest(plain)
            self._tables[key] = classes, digests
        return self._tables[key]

    def _precisions(self, request: JKRequest) -> list[Precision]:
        return [self.precision(each) for each in (False, True)[: 1 + request.single_below.any()]]

    def build(self, request: JKRequest) -> JKSums:
        sums, count, store = JKSums.for_request(request), len(self.groups), request.store
        assert store is None or isinstance(store, BlockStore)
        work = np.zeros((request.threads, count, count, len(ClassWork._fields)))
        calls = []
        for own in self._precisions(request):
            classes, digests = self._classes(False, own.is_single, request.single_below)
            job = self.job(
                own, request, classes, exchange=sums.exchange, packed_coulomb=sums.packed_coulomb
            )
            if store is not None:
                tables = store.tables(own.is_single, len(own.batches) * count)
                job.store, job.digests, job.tables = (
                    addressof(store.head),
                    address_of(digests),
                    address_of(tables),
                )
            calls.append((own.driver.rcgc_jk, job))
        with nullcontext() if store is None else store.lock:
            run_jobs(calls, work, request.show_progress)
        totals = work.sum(axis=0).tolist()
        for i, k in self._pairs_of_groups:
            sums.work[self.groups[i].kind, self.groups[k].kind] = ClassWork(*totals[i][k])
        return sums

    def forces(self, request: JKRequest, exchange_scale: float) -> np.ndarray:
        forces, calls = np.zeros((request.threads, request.densities.shape[1], 3)), []
        for own in self._precisions(request):
            job = self.job(
                own, request, self._classes(True, own.is_single, request.single_below)[0]
            )
            job.exchange_scale = exchange_scale
            calls.append((own.driver.rcgc_forces, job))
        run_jobs(calls, forces, request.show_progress)
        return forces.sum(axis=0)
