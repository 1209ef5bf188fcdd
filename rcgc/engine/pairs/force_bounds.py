"""Bounds on derivative integrals, for screening forces.

By Schwarz's inequality |(d(ab)|cd)| <= ||d(ab)|| ||cd||, in the Coulomb norm. That norm can only
grow when a distribution is replaced by one that covers its magnitude, and a spherical cover has
its norm in closed form.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache
from math import gamma, pi, sqrt

import numpy as np
from scipy.special import betainc

from rcgc.backends.layouts import BOUND, EXPONENTS, INVERSE, OFFSET, SCALE, WEIGHTS, PairGroup
from rcgc.dialects.eri.shells import angular_peak
from rcgc.engine.pairs.primitives import PREFACTOR
from rcgc.engine.pairs.screening import ordered, owners_of
from rcgc.engine.pairs.shell_pairs import link


@cache
def _coulomb_norm(power: int) -> float:
    """Of r^power exp(-r^2)."""
    inner, outer = (power + 3) / 2, (power + 2) / 2
    return sqrt(8 * pi**2 * gamma(inner) * gamma(outer) * betainc(inner, outer, 0.5))


def _times(polynomial: list[np.ndarray], distance: np.ndarray, count: int) -> list[np.ndarray]:
    """Multiplied by (distance + s)^count. Coefficients run from s^0 up."""
    for _ in range(count):
        shifted = [0 * distance, *polynomial]
        polynomial = [a * distance + b for a, b in zip([*polynomial, 0], shifted, strict=True)]
    return polynomial


def derivative_bounds(group: PairGroup) -> np.ndarray:
    """For each primitive pair, on its derivative by any one coordinate of either centre."""
    table, shells = group.primitives, (group.kind.first, group.kind.second)
    offsets = table[:, OFFSET], table[:, OFFSET] + group.pairs["separation"][owners_of(group)]
    distances, width = np.linalg.norm(offsets, axis=2), np.sqrt(table[:, INVERSE])

    def norm(powers: list[int]) -> np.ndarray:
        """Of rA^i rB^j exp(-p s^2), where s is the distance from P and rA <= |PA| + s."""
        polynomial = [np.ones(len(table))]
        for distance, power in zip(distances, powers, strict=True):
            polynomial = _times(polynomial, distance, power)
        terms = (c * _coulomb_norm(k) * width ** (k + 2.5) for k, c in enumerate(polynomial))
        return np.sum(list(terms), axis=0)

    def by_centre(centre: int) -> np.ndarray:
        raised, lowered = (
            [shell.l + step * (i == centre) for i, shell in enumerate(shells)] for step in (1, -1)
        )
        return table[:, EXPONENTS][:, centre] * norm(raised) + shells[centre].l * norm(lowered)

    amplitude = np.abs(table[:, SCALE]) / (PREFACTOR * width**3)
    if group.kind.contractions > 1:
        amplitude *= np.abs(table[:, WEIGHTS]).max(axis=1)
    amplitude *= angular_peak(shells[0]) * angular_peak(shells[1])
    return amplitude * np.maximum(by_centre(0), by_centre(1))


def pairs_for_forces(groups: Sequence[PairGroup]) -> list[PairGroup]:
    """The same pairs, with bounds whose product covers a derivative of either side.

    For any g, max(Q sqrt(g), Q' / sqrt(g)) does that. The usual ratio Q' / Q wastes least.
    """
    derivatives = [derivative_bounds(group) for group in groups]
    ratios = [
        d / g.primitives[:, BOUND].clip(1e-300) for d, g in zip(derivatives, groups, strict=True)
    ]
    root = sqrt(max(1.0, float(np.median(np.concatenate(ratios)))))
    result = []
    for group, own in zip(groups, derivatives, strict=True):
        pairs, table, owners = group.pairs.copy(), group.primitives.copy(), owners_of(group)
        table[:, BOUND] = np.maximum(table[:, BOUND] * root, own / root)
        pairs["bound"] = np.maximum(pairs["bound"] * root, np.bincount(owners, own) / root)
        order = np.lexsort((-table[:, BOUND], owners))
        result.append(ordered(link(group.kind, pairs, table[order])))
    return result
