"""The driver that divides a grid's points among the atoms."""

from __future__ import annotations

from ctypes import Structure, byref, c_int64, c_void_p

import numpy as np

from rcgc.backends.cpu import families
from rcgc.backends.cpu.structures import address_of, check_memory

BATCH = 16
"""Points that lie close together, and so meet the same atoms."""


class _Job(Structure):
    _fields_ = (
        *((name, c_void_p) for name in ("centres", "pairs", "points", "shares")),
        *((name, c_int64) for name in ("atoms", "owner", "count")),
    )


class PartitionDriver:
    def __init__(self, scheme: str) -> None:
        (library,) = families.libraries(f"partition-{scheme}")
        self._entry = library.rcgc_partition

    def shares(
        self, centres: np.ndarray, pairs: np.ndarray, owner: int, points: np.ndarray
    ) -> np.ndarray:
        """`pairs` is [atom, atom, constant], and `points` [axis, point], in whole batches."""
        shares = np.empty(points.shape[1])
        addresses = map(address_of, (centres, pairs, points, shares))
        check_memory(self._entry(byref(_Job(*addresses, len(centres), owner, len(shares)))))
        return shares
