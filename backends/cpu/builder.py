"""J/K builds and forces on CPU threads."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import nullcontext
from ctypes import addressof
from functools import cache
from typing import Any

import numpy as np

from rcgc.backends.cpu import derivatives
from rcgc.backends.cpu.jobs import Jobs
from rcgc.backends.cpu.loader import Loader
from rcgc.backends.cpu.stored import BlockStore
from rcgc.backends.cpu.structures import Job, LoadedClass, address_of
from rcgc.backends.cpu.threads import run_jobs
from rcgc.backends.layouts import PairGroup
from rcgc.backends.protocols import ClassWork, JKRequest, JKSums
from rcgc.dialects.eri.classes import KernelClass

# Products of primitives. Below this, a build takes a few tenths of a millisecond.
_BRIEF = 1000


Selection = bytes | None
"""None for the FP64 driver. For the FP32 one, its part in each [bra group, ket group]."""


def _selections(request: JKRequest) -> list[Selection]:
    is_single = request.single_below > 0
    return [None, is_single.tobytes()] if is_single.any() else [None]


class CpuBuilder(Jobs):
    derivative_matrices, hessian_sums = derivatives.derivative_matrices, derivatives.hessian_sums

    def __init__(
        self, backend: Loader, groups: Sequence[PairGroup], meetings: Sequence[tuple[int, int]] = ()
    ) -> None:
        """`meetings` lists the bra and ket groups that meet, unless all do."""
        super().__init__(backend, groups)
        self._pairs_of_groups = meetings or [
            (i, k) for i in range(len(groups)) for k in range(i + 1)
        ]
        self._tables: dict[tuple[bool, Selection], Any] = {}
        self._digests: dict[Selection, np.ndarray] = {}
        self._classes(False, None)
        primitives = sum(len(group.primitives) * group.kind.packed_size for group in groups)
        self.runs_on_caller = primitives < _BRIEF

    def _in_use(self, selection: Selection) -> dict[tuple[int, int], KernelClass]:
        kinds = [group.kind for group in self.groups]
        return {
            (i, k): kinds[i].against(kinds[k])._replace(is_single=selection is not None)
            for i, k in self._pairs_of_groups
            if selection is None or selection[i * len(kinds) + k]
        }

    def _classes(self, for_forces: bool, selection: Selection) -> Any:
        """The driver's table of kernels."""
        key = for_forces, selection
        if key not in self._tables:
            count, in_use = len(self.groups), self._in_use(selection)
            table, loaded = (LoadedClass * count**2)(), cache(self.backend.loaded)
            for (i, k), plain in in_use.items():
                if for_forces:
                    table[i * count + k] = loaded(plain.for_gradient(), "seed")
                else:
                    table[i * count + k] = loaded(plain, "digest")
            self._tables[key] = table
        return self._tables[key]

    def _stored_digests(self, selection: Selection) -> np.ndarray:
        """The kernels' entry points for stored blocks, as [bra group, ket group]."""
        if selection not in self._digests:
            in_use = self._in_use(selection)
            addresses = self.backend.stored_digests(set(in_use.values()))
            table = self._digests[selection] = np.zeros((len(self.groups),) * 2, np.uint64)
            for place, each in in_use.items():
                table[place] = addresses.get(each, 0)
        return self._digests[selection]

    def _jk_call(self, request: JKRequest, selection: Selection, sums: JKSums) -> tuple[Any, Job]:
        own, store = self.precision(selection is not None), request.store
        job = self.job(
            own,
            request,
            self._classes(False, selection),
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
        calls = [self._jk_call(request, each, sums) for each in _selections(request)]
        with nullcontext() if store is None else store.lock:
            run_jobs(calls, work, request.show_progress, self.runs_on_caller)
        totals = work.sum(axis=0).tolist()
        for i, k in self._pairs_of_groups:
            sums.work[self.groups[i].kind, self.groups[k].kind] = ClassWork(*totals[i][k])
        return sums

    def forces(self, request: JKRequest) -> np.ndarray:
        forces, calls = np.zeros((request.threads, request.densities.shape[1], 3)), []
        for selection in _selections(request):
            own = self.precision(selection is not None)
            job = self.job(own, request, self._classes(True, selection))
            calls.append((own.driver.rcgc_forces, job))
        run_jobs(calls, forces, request.show_progress, self.runs_on_caller)
        return forces.sum(axis=0)
