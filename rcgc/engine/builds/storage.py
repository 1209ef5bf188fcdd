"""Which integrals to keep: those that cost most to compute for each byte that they take."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from rcgc.backends.cpu.stored import BlockStore
from rcgc.backends.layouts import PairGroup
from rcgc.engine.builds.precision import ROUNDING
from rcgc.engine.pairs.workload import Workload, estimate_workload

_SMALLEST = 1 << 20
# Idle lanes, and quartets that come along with their batch.
_WASTE = 1.25
# An entry in the store's tables for each ket and batch, in both precisions.
_TABLE_BYTES = 3


def plan_store(
    groups: Sequence[PairGroup],
    workload: Workload,
    single: np.ndarray,
    tolerance: float,
    capacity: float,
) -> BlockStore | None:
    """A quartet that FP32 takes is kept in FP32. The larger ones are also needed in FP64."""
    if capacity < _SMALLEST:
        return None
    large = estimate_workload(groups, tolerance / ROUNDING).integrals
    counts = np.array([len(group) for group in groups], float)
    candidates = np.tril(np.outer(counts, counts)) - np.diag(counts**2 / 2)
    sizes = _WASTE * np.where(single, 4 * workload.integrals + 8 * large, 8 * workload.integrals)
    sizes = (sizes + _TABLE_BYTES * candidates).ravel()
    order = np.argsort(-workload.flops.ravel() / sizes.clip(1))
    left = np.empty(len(order))
    left[order] = capacity - (np.cumsum(sizes[order]) - sizes[order])
    # A class may outgrow its estimate, into the room of those after it.
    try:
        return BlockStore(int(capacity), left.clip(0))
    except OSError:
        return None
