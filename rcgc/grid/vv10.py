"""VV10's sums over all pairs of a grid's points."""

from __future__ import annotations

import numpy as np

from rcgc.backends.cpu.vv10 import TILE, sums_over_tiles
from rcgc.engine.builds.precision import ROUNDING
from rcgc.engine.options import Settings
from rcgc.grid.batches import compact_order
from rcgc.grid.engine import THRESHOLD

# The squared distances at which each tile's bound is tabulated.
_SQUARES = np.append(0, 2.0 ** np.arange(-1, 10))
# Such a point has next to no weight, so its own sums do not matter either.
_NEGLIGIBLE_CHARGE = 1e-15
# The kernel is a product of three such numbers, and FP32 ends at 3e38.
_LARGEST_SINGLE_G = 1e12


def pair_sums(points: np.ndarray, settings: Settings) -> np.ndarray:
    """From [input, point] to [sum, point], as `dialects/vv10.py` has them. It is collective."""
    ranks, sums = settings.ranks, np.zeros((3, points.shape[1]))
    if not len(kept := np.flatnonzero(np.abs(points[5]) > _NEGLIGIBLE_CHARGE)):
        return sums
    order = kept[compact_order(points[:3, kept].T, TILE)]
    padded = points[:, np.pad(order, (0, -len(order) % TILE), "edge")]
    padded[5, len(order) :] = 0
    tiles = np.ascontiguousarray(padded.reshape(len(points), -1, TILE).swapaxes(0, 1))
    is_single = _may_be_single(tiles) & (settings.precision == "mixed")
    is_own = np.arange(len(tiles))[:, None] % ranks.size == ranks.rank
    by_precision = np.array([~is_single & is_own, is_single & is_own])
    totals = ranks.together(lambda: sums_over_tiles(tiles, by_precision, settings.thread_count()))
    ranks.sum(totals)
    sums[:, order] = np.hstack([*totals])[:, : len(order)]
    return sums


def _may_be_single(tiles: np.ndarray) -> np.ndarray:
    """Two tiles meet in FP32 if its rounding of their energy stays below the grid's threshold.

    The kernel is at most (g g')^-1.5 / 2, and g is least at the tiles' nearest distance.
    """
    low, high = tiles.min(axis=2), tiles.max(axis=2)
    gaps = low[:, None, :3] - high[:, :3]
    nearest = (np.maximum(gaps, gaps.swapaxes(0, 1)).clip(0) ** 2).sum(axis=2)
    omegas, kappas, charges = tiles[:, 3], tiles[:, 4], np.abs(tiles[:, 5])
    by_distance = np.array(
        [(charges * (omegas * r2 + kappas) ** -1.5).sum(axis=1) for r2 in _SQUARES]
    )
    halves = by_distance[np.searchsorted(_SQUARES, nearest, "right") - 1, np.arange(len(tiles))]
    extent = high[:, :3].max(axis=0) - low[:, :3].min(axis=0)
    is_in_range = high[:, 3] * (extent @ extent) + high[:, 4] < _LARGEST_SINGLE_G
    is_small = ROUNDING * halves * halves.T / 2 < THRESHOLD
    return np.asarray(is_small & is_in_range & is_in_range[:, None])
