"""From a request to the structure that the driver's threads share."""

from __future__ import annotations

from collections.abc import Sequence
from ctypes import addressof, c_int64
from functools import cache, cached_property, partial
from typing import Any

import numpy as np

from rcgc.backends.cpu.loader import Loader
from rcgc.backends.cpu.structures import (
    BATCH,
    Group,
    Job,
    address_of,
    in_single_precision,
)
from rcgc.backends.layouts import PairGroup, group_offsets
from rcgc.backends.protocols import JKRequest


class Precision:
    """The pairs as one of the two drivers sees them."""

    def __init__(self, backend: Loader, groups: Sequence[PairGroup], is_single: bool) -> None:
        self.driver, self.is_single = backend.driver_for(is_single), is_single
        self.groups = [*map(in_single_precision, groups)] if is_single else groups
        places = zip(self.groups, group_offsets(groups), strict=True)
        self.views = (Group * len(groups))(*(Group.of(group, *at) for group, at in places))
        plans = np.empty(sum(map(len, groups)), BATCH)
        self.driver.rcgc_plan_batches.restype = c_int64
        planned = self.driver.rcgc_plan_batches(self.views, c_int64(len(groups)), address_of(plans))
        self.batches = plans[:planned].copy()


class Jobs:
    def __init__(self, backend: Loader, groups: Sequence[PairGroup]) -> None:
        self.backend, self.groups = backend, groups
        self.precision = cache(partial(Precision, backend, groups))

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

    def job(self, own: Precision, request: JKRequest, classes: Any, /, **arrays: np.ndarray) -> Job:
        is_wanted = request.share.owns(own.batches["group"], own.batches["first"])
        numbers = np.flatnonzero(is_wanted)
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
            "product_weights": request.product_weights,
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
