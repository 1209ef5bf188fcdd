"""J/K builds and forces on CPU threads."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import nullcontext
from ctypes import addressof
from functools import cache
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
from rcgc.dialects.eri.shells import KernelClass

# Products of primitives. Below this, a build takes a few tenths of a millisecond.
_BRIEF = 1000


class CpuBuilder(Jobs):
    derivative_matrices, hessian_sums = derivatives.derivative_matrices, derivatives.hessian_sums

    def __init__(self, backend: Loader, groups: Sequence[PairGroup]) -> None:
        super().__init__(backend, groups)
        self._pairs_of_groups = [(i, k) for i in range(len(groups)) for k in range(i + 1)]
        self._tables: dict[tuple[bool, bool, bytes], Any] = {}
        self._digests: dict[tuple[bool, bytes], np.ndarray] = {}
        self._classes(False, False, np.zeros(0))
        primitives = sum(len(group.primitives) * group.kind.packed_size for group in groups)
        self._is_brief = primitives < _BRIEF

    def _in_use(self, is_single: bool, limits: np.ndarray) -> dict[tuple[int, int], KernelClass]:
        kinds = [group.kind for group in self.groups]
        return {
            (i, k): kinds[i].against(kinds[k])._replace(is_single=is_single)
            for i, k in self._pairs_of_groups
            if not is_single or limits[i, k]
        }

    def _classes(self, for_forces: bool, is_single: bool, limits: np.ndarray) -> Any:
        """The driver's table of kernels."""
        key = for_forces, is_single, (limits > 0).tobytes() if is_single else b""
        if key not in self._tables:
            count = len(self.groups)
            table, loaded = (LoadedClass * (2 * count**2))(), cache(self.backend.loaded)
            for (i, k), plain in self._in_use(is_single, limits).items():
                if for_forces:
                    by_bra, by_ket = plain.for_forces()
                    table[i * count + k] = loaded(by_bra, "forces")
                    table[(count + k) * count + i] = loaded(by_ket, "forces")
                else:
                    table[i * count + k] = loaded(plain, "digest")
            self._tables[key] = table
        return self._tables[key]

    def _stored_digests(self, is_single: bool, limits: np.ndarray) -> np.ndarray:
        """The kernels' entry points for stored blocks, as [bra group, ket group]."""
        key = is_single, (limits > 0).tobytes() if is_single else b""
        if key not in self._digests:
            in_use = self._in_use(is_single, limits)
            addresses = self.backend.stored_digests(set(in_use.values()))
            table = self._digests[key] = np.zeros((len(self.groups),) * 2, np.uint64)
            for place, each in in_use.items():
                table[place] = addresses.get(each, 0)
        return self._digests[key]

    def _precisions(self, request: JKRequest) -> list[Precision]:
        return [self.precision(each) for each in (False, True)[: 1 + request.single_below.any()]]

    def build(self, request: JKRequest) -> JKSums:
        sums, count, store = JKSums.for_request(request), len(self.groups), request.store
        assert store is None or isinstance(store, BlockStore)
        work = np.zeros((request.threads, count, count, len(ClassWork._fields)))
        calls = []
        for own in self._precisions(request):
            classes = self._classes(False, own.is_single, request.single_below)
            job = self.job(
                own, request, classes, exchange=sums.exchange, packed_coulomb=sums.packed_coulomb
            )
            if store is not None:
                digests = self._stored_digests(own.is_single, request.single_below)
                tables = store.tables(own.is_single, len(own.batches) * count)
                job.store, job.digests, job.tables = (
                    addressof(store.head),
                    address_of(digests),
                    address_of(tables),
                )
            calls.append((own.driver.rcgc_jk, job))
        with nullcontext() if store is None else store.lock:
            run_jobs(calls, work, request.show_progress, self._is_brief)
        totals = work.sum(axis=0).tolist()
        for i, k in self._pairs_of_groups:
            sums.work[self.groups[i].kind, self.groups[k].kind] = ClassWork(*totals[i][k])
        return sums

    def forces(self, request: JKRequest, exchange_scale: float) -> np.ndarray:
        forces, calls = np.zeros((request.threads, request.densities.shape[1], 3)), []
        for own in self._precisions(request):
            job = self.job(own, request, self._classes(True, own.is_single, request.single_below))
            job.exchange_scale = exchange_scale
            calls.append((own.driver.rcgc_forces, job))
        run_jobs(calls, forces, request.show_progress, self._is_brief)
        return forces.sum(axis=0)
