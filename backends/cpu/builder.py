"""J/K builds and forces on CPU threads."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import nullcontext
from ctypes import addressof, c_int64
from functools import cache, cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np

from rcgc.backends.cpu import derivatives
from rcgc.backends.cpu.stored import BlockStore
from rcgc.backends.cpu.structures import (
    BATCH,
    Group,
    Job,
    LoadedClass,
    address_of,
    in_single_precision,
)
from rcgc.backends.cpu.threads import run_jobs
from rcgc.backends.interface import ClassWork, JKRequest, JKSums, PairGroup, group_offsets

if TYPE_CHECKING:
    from rcgc.backends.cpu.runtime import CpuBackend


class _Precision:
    """The pairs as one of the two drivers sees them."""

    def __init__(self, backend: CpuBackend, groups: Sequence[PairGroup], is_single: bool) -> None:
        self.driver, self.is_single = backend.driver_for(is_single), is_single
        self.groups = [*map(in_single_precision, groups)] if is_single else groups
        places = zip(self.groups, group_offsets(groups), strict=True)
        self.views = (Group * len(groups))(*(Group.of(group, *at) for group, at in places))
        plans = np.empty(sum(map(len, groups)), BATCH)
        self.driver.rcgc_plan_batches.restype = c_int64
        planned = self.driver.rcgc_plan_batches(self.views, c_int64(len(groups)), address_of(plans))
        self.batches = plans[:planned].copy()


class CpuBuilder:
    derivative_matrices, hessian_sums = derivatives.derivative_matrices, derivatives.hessian_sums

    def __init__(self, backend: CpuBackend, groups: Sequence[PairGroup]) -> None:
        self.backend, self.groups = backend, groups
        self._pairs_of_groups = [(i, k) for i in range(len(groups)) for k in range(i + 1)]
        self.precision = cache(partial(_Precision, backend, groups))
        self._tables: dict[tuple[bool, bool, bytes], tuple[Any, np.ndarray]] = {}
        self._classes(False, False, np.zeros(0))

    @cached_property
    def _sizes(self) -> np.ndarray:
        """Each pair's, and the largest from there to the end of its run."""
        columns = []
        for group in self.groups:
            assert group.sizes is not None
            runs = np.split(group.sizes, np.unique(group.pairs["run_end"])[:-1])
            largest = np.concatenate([np.maximum.accumulate(run[::-1])[::-1] for run in runs])
            columns.append(np.column_stack([group.sizes, largest]))
        return np.concatenate(columns).astype(np.float32)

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

    def _precisions(self, request: JKRequest) -> list[_Precision]:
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
                tables = store.tables(request.omega, own.is_single, len(own.batches) * count)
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

    def job(self, own: _Precision, request: JKRequest, classes: Any, **arrays: np.ndarray) -> Job:
        numbers = np.flatnonzero(request.share.owns(own.batches["group"], own.batches["first"]))
        arrays |= {
            "batches": own.batches[numbers],
            "batch_numbers": numbers,
            "densities": request.densities,
            "packed_densities": request.packed_densities,
            "ket_densities": request.packed_densities.astype(
                np.float32 if own.is_single else float, copy=False
            ),
            "shell_weights": request.shell_weights,
            "pair_weights": request.pair_weights,
            "locks": np.zeros(len(request.shell_weights) + 1, np.uint8),
        }
        if request.single_below.any():
            arrays |= {"single_below": request.single_below, "sizes": self._sizes}
        if request.nearness is not None:
            arrays |= request.nearness._asdict()
        job = Job(
            groups=addressof(own.views),
            classes=addressof(classes),
            group_count=len(self.groups),
            batch_count=len(numbers),
            aos=request.densities.shape[1],
            shells=len(request.shell_weights),
            packed=request.packed_densities.shape[1],
            coulombs=len(request.packed_densities),
            exchanges=len(request.densities),
            largest_pair_weight=request.pair_weights.max(),
            tolerance=request.tolerance,
            omega=request.omega,
            **{name: address_of(array) for name, array in arrays.items()},
        )
        job.arrays = arrays
        return job
