"""The driver of VV10's sums over pairs of points."""

from __future__ import annotations

from ctypes import Structure, c_int64, c_void_p

import numpy as np

from rcgc.backends.cpu import families
from rcgc.backends.cpu.structures import address_of
from rcgc.backends.cpu.threads import run_shared

TILE = 512
"""Points that lie close together."""


class _Job(Structure):
    _fields_ = (
        *((name, c_void_p) for name in ("points", "is_ours")),
        *((name, c_int64) for name in ("tiles", "next_tile", "cancelled")),
    )


def sums_over_tiles(points: np.ndarray, by_precision: np.ndarray, threads: int) -> np.ndarray:
    """From [tile, input, point] to [tile, sum, point].

    `by_precision` says which pairs of tiles meet in FP64, and which in FP32.
    """
    totals = np.zeros((threads, len(points), 3, TILE))
    for library, is_ours in zip(families.libraries(*families.VV10), by_precision, strict=True):
        job = _Job(address_of(points), address_of(is_ours), len(points))
        run_shared(library.rcgc_vv10, job, list(totals))
    return np.asarray(totals.sum(axis=0))
