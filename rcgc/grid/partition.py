"""Each atom's share of space at its own points."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from rcgc.backends.cpu.partition import BATCH, PartitionDriver
from rcgc.backends.cpu.threads import parallel_map
from rcgc.grid.batches import compact_order

# Laqua, Kussmann and Ochsenfeld let distances level off at this, by a series of this length.
_LKO_DISTANCE, _LKO_TERMS = 5.0, 12


def _levelled(distances: np.ndarray) -> np.ndarray:
    series = sum((distances / _LKO_DISTANCE) ** m / m for m in range(1, _LKO_TERMS + 1))
    return np.asarray(_LKO_DISTANCE * (1 - np.exp(-series)))


def atomic_shares(
    centres: np.ndarray,
    offsets: Sequence[np.ndarray],
    adjustments: np.ndarray,
    scheme: str,
    threads: int,
) -> list[np.ndarray]:
    """`offsets` has each atom's points, from its centre. Atoms of an element share one array."""
    centres, driver = np.ascontiguousarray(centres, float), PartitionDriver(scheme)
    distances = np.linalg.norm(centres[:, None] - centres, axis=2) + np.eye(len(centres))
    pairs = np.dstack([1 / (_levelled(distances) if scheme == "lko" else distances), adjustments])
    pairs = np.ascontiguousarray(pairs)
    orders = {}
    for own in offsets:
        if id(own) not in orders:
            orders[id(own)] = np.pad(compact_order(own, BATCH), (0, -len(own) % BATCH), "edge")

    def shares_of(atom: int) -> np.ndarray:
        own, order = offsets[atom], orders[id(offsets[atom])]
        points = np.ascontiguousarray((own[order] + centres[atom]).T)
        shares = np.empty(len(own))
        shares[order] = driver.shares(centres, pairs, atom, points)
        return shares

    return parallel_map(shares_of, range(len(centres)), threads)
