"""Fewer primitives for the pairs of shells that lie on one centre.

Such a pair is a polynomial times a sum of concentric Gaussians. Two long contractions give far more
exponents than are linearly independent, so a few of them, with new weights, can stand for all.
"""

from __future__ import annotations

from functools import lru_cache
from math import pi

import numpy as np
from scipy.linalg import qr, solve_triangular

from rcgc.backends.layouts import BOUND, INVERSE, SCALE, WEIGHTS, PairGroup
from rcgc.dialects.eri.shells import angular_peak
from rcgc.engine.pairs.primitives import PREFACTOR
from rcgc.engine.pairs.screening import ordered
from rcgc.engine.pairs.shell_pairs import link

_FEWEST_PRIMITIVES = 25
_SHARE_OF_TOLERANCE = 0.1
# In the logarithm of the radius. The trapezoidal rule is then exact for these Gaussians.
_STEP = 0.06


@lru_cache(maxsize=512)
def _refitted(l: int, widths: bytes, weights: bytes, error: float) -> tuple[np.ndarray, np.ndarray]:
    """Which Gaussians to keep, and their new weights: an interpolative decomposition.

    By Hardy's inequality, the Coulomb norm of r^l f(r) is at most 8 pi times the plain norm of
    r^(l + 2) f(r). That of the difference stays below `error`, for every contraction.
    """
    inverses = np.frombuffer(widths)
    old = np.frombuffer(weights).reshape(len(inverses), -1)
    start, stop = np.log([1e-3 * inverses.min() ** 0.5, (8 + l) * inverses.max() ** 0.5])
    radii = np.exp(np.arange(start, stop, _STEP))[:, None]
    sizes = np.abs(old).max(axis=1)
    samples = 8 * pi * _STEP**0.5 * radii ** (l + 2.5) * np.exp(-(radii**2) / inverses) * sizes
    triangle, order = qr(samples, mode="r", pivoting=True, check_finite=False)
    coordinates = triangle[: len(order)] @ (old / sizes[:, None])[order]
    left_out = np.cumsum(coordinates[::-1] ** 2, axis=0).max(axis=1) ** 0.5
    kept = order[: max(1, np.count_nonzero(left_out > error))]
    if len(kept) == len(order):
        return kept, old[kept]
    rank = len(kept)
    return kept, sizes[kept, None] * solve_triangular(triangle[:rank, :rank], coordinates[:rank])


def _shortened(group: PairGroup, rows: np.ndarray, tolerance: float) -> np.ndarray:
    """The rows of one pair, again with the strongest first."""
    first, second, is_general = group.kind.first, group.kind.second, group.kind.contractions > 1
    units = PREFACTOR * rows[:, INVERSE, None] ** 1.5
    old = rows[:, SCALE, None] / units * (rows[:, WEIGHTS] if is_general else 1)
    # A shell's pair with itself has half its weight here.
    error = _SHARE_OF_TOLERANCE * tolerance / (2 * angular_peak(first) * angular_peak(second))
    kept, new = _refitted(first.l + second.l, rows[:, INVERSE].tobytes(), old.tobytes(), error)
    rows = rows[kept]
    rows[:, BOUND] *= np.abs(new).max(axis=1) / np.abs(old[kept]).max(axis=1)
    if is_general:
        rows[:, WEIGHTS] = new * units[kept] / rows[:, SCALE, None]
    else:
        rows[:, SCALE] = (new * units[kept])[:, 0]
    return rows[np.argsort(-rows[:, BOUND], kind="stable")]


def compressed(group: PairGroup, tolerance: float) -> PairGroup:
    """For the integrals themselves. Derivatives need each shell's own exponents."""
    counts = group.pairs["primitive_count"]
    chosen = np.flatnonzero((counts >= _FEWEST_PRIMITIVES) & ~group.pairs["separation"].any(axis=1))
    if not len(chosen) or not tolerance:
        return group
    ends = np.cumsum(counts)[chosen]
    pieces = np.split(group.primitives, np.column_stack([ends - counts[chosen], ends]).ravel())
    pieces[1::2] = [_shortened(group, rows, tolerance) for rows in pieces[1::2]]
    pairs = group.pairs.copy()
    pairs["primitive_count"][chosen] = [*map(len, pieces[1::2])]
    return ordered(link(group.kind, pairs, np.concatenate(pieces)))
