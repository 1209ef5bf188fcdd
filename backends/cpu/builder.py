"""J/K builds and forces on CPU threads."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from contextlib import nullcontext
from ctypes import addressof
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from rcgc.backends.cpu import derivatives
from rcgc.backends.cpu.jobs import Jobs
from rcgc.backends.cpu.loader import Loader
from rcgc.backends.cpu.stored import BlockStore
from rcgc.backends.cpu.structures import Job, LoadedClass, address_of
from rcgc.backends.cpu.threads import run_jobs
from rcgc.backends.layouts import PairGroup
from rcgc.backends.protocols import ClassWork, JKRequest, JKSums
from rcgc.dialects.eri.shells import KernelClass

# Products of primitives. Below this, a build takes a few tenths of a millisecond.
_BRIEF = 1000


class _Selection(NamedTuple):
    """The classes that one call of a driver computes."""

    single: bytes | None = None
    """For the FP32 driver: whether it has a part in each [bra group, ket group]."""
    bras: frozenset[int] | None = None
    """The groups of bras, if not all."""


def _selections(request: JKRequest, bras: frozenset[int] | None = None) -> list[_Selection]:
    is_single = request.single_below > 0
    return [_Selection(None, bras), *[_Selection(is_single.tobytes(), bras)] * int(is_single.any())]


class CpuBuilder(Jobs):
    derivative_matrices, hessian_sums = derivatives.derivative_matrices, derivatives.hessian_sums

    def __init__(self, backend: Loader, groups: Sequence[PairGroup]) -> None:
        super().__init__(backend, groups)
        self._pairs_of_groups = [(i, k) for i in range(len(groups)) for k in range(i + 1)]
        self._tables: dict[tuple[bool, _Selection], Any] = {}
        self._digests: dict[_Selection, np.ndarray] = {}
        if not backend.is_compiling:
            self._classes(False, _Selection())
        primitives = sum(len(group.primitives) * group.kind.packed_size for group in groups)
        self._is_brief = primitives < _BRIEF

    def _in_use(self, selection: _Selection) -> dict[tuple[int, int], KernelClass]:
        kinds, (single, bras) = [group.kind for group in self.groups], selection
        return {
            (i, k): kinds[i].against(kinds[k])._replace(is_single=single is not None)
            for i, k in self._pairs_of_groups
            if (single is None or single[i * len(kinds) + k]) and (bras is None or i in bras)
        }

    def _classes(self, for_forces: bool, selection: _Selection) -> Any:
        """The driver's table of kernels."""
        key = for_forces, selection
        if key not in self._tables:
            count, in_use = len(self.groups), self._in_use(selection)
            table, loaded = (LoadedClass * (2 * count**2))(), cache(self.backend.loaded)
            # An interrupted job may have left some out, and one by one they would be slow.
            self.backend.prepare([] if for_forces else in_use.values())
            for (i, k), plain in in_use.items():
                if for_forces:
                    by_bra, by_ket = plain.for_forces()
                    table[i * count + k] = loaded(by_bra, "forces")
                    table[(count + k) * count + i] = loaded(by_ket, "forces")
                else:
                    table[i * count + k] = loaded(plain, "digest")
            self._tables[key] = table
        return self._tables[key]

    def _stored_digests(self, selection: _Selection) -> np.ndarray:
        """The kernels' entry points for stored blocks, as [bra group, ket group]."""
        if selection not in self._digests:
            in_use = self._in_use(selection)
            addresses = self.backend.stored_digests(set(in_use.values()))
            table = self._digests[selection] = np.zeros((len(self.groups),) * 2, np.uint64)
            for place, each in in_use.items():
                table[place] = addresses.get(each, 0)
        return self._digests[selection]

    def _waves(self, request: JKRequest) -> Iterable[frozenset[int] | None]:
        """The groups of bras, as their kernels get ready. Usually that is all at once."""
        if not self.backend.is_compiling:
            return [None]
        needs: dict[int, set[KernelClass]] = {i: set() for i in range(len(self.groups))}
        for selection in _selections(request):
            for (i, _), kernel in self._in_use(selection).items():
                needs[i].add(kernel)
        return self.backend.as_ready(needs)

    def _jk_call(self, request: JKRequest, selection: _Selection, sums: JKSums) -> tuple[Any, Job]:
        own, store = self.precision(selection.single is not None), request.store
        job = self.job(
            *(own, request, self._classes(False, selection), selection.bras),
            exchange=sums.exchange,
            packed_coulomb=sums.packed_coulomb,
        )
        if isinstance(store, BlockStore):
            job.store = addressof(store.head)
            job.digests = address_of(self._stored_digests(selection))
            job.tables = address_of(store.tables(own.is_single, len(own.batches) * job.group_count))
        return own.driver.rcgc_jk, job

    def build(self, request: JKRequest) -> JKSums:
        sums, count, store = JKSums.for_request(request), len(self.groups), request.store
        assert store is None or isinstance(store, BlockStore)
        work = np.zeros((request.threads, count, count, len(ClassWork._fields)))
        for bras in self._waves(request):
            calls = [self._jk_call(request, each, sums) for each in _selections(request, bras)]
            with nullcontext() if store is None else store.lock:
                run_jobs(calls, work, request.show_progress, self._is_brief)
        totals = work.sum(axis=0).tolist()
        for i, k in self._pairs_of_groups:
            sums.work[self.groups[i].kind, self.groups[k].kind] = ClassWork(*totals[i][k])
        return sums

    def forces(self, request: JKRequest, exchange_scale: float) -> np.ndarray:
        forces, calls = np.zeros((request.threads, request.densities.shape[1], 3)), []
        for selection in _selections(request):
            own = self.precision(selection.single is not None)
            job = self.job(own, request, self._classes(True, selection))
            job.exchange_scale = exchange_scale
            calls.append((own.driver.rcgc_forces, job))
        run_jobs(calls, forces, request.show_progress, self._is_brief)
        return forces.sum(axis=0)
