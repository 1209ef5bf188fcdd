"""The primitives of many shells in flat arrays, and the sizes of their products."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from rcgc.engine.pairs.basis import Basis

# Each pair carries the root of the 2 pi^(5/2) in a primitive integral.
PREFACTOR = np.sqrt(2.0) * np.pi**1.25


class Family:
    """The shells with one angular momentum and number of contractions, the most diffuse last."""

    def __init__(self, basis: Basis, indices: list[int]) -> None:
        indices = sorted(indices, key=lambda index: basis.shells[index].exponents.min())
        members = [basis.shells[index] for index in indices]
        self.shell, self.indices = members[0].shell, np.array(indices)
        self.centres = np.array([each.centre for each in members])
        self.first_aos = np.array([each.first_ao for each in members])
        self.counts = np.array([len(each.exponents) for each in members])
        self.starts = np.cumsum(self.counts) - self.counts
        self.exponents = np.concatenate([each.exponents for each in members])
        self.coefficients = np.concatenate([each.coefficients for each in members])
        self.sizes = np.abs(self.coefficients).max(axis=1)
        seen: dict[bytes, int] = {}
        keys = (each.exponents.tobytes() + each.coefficients.tobytes() for each in members)
        alike = [seen.setdefault(key, position) for position, key in enumerate(keys)]
        # Shells that differ only in where they are have one sample.
        self.samples, self.sample_of = np.unique(alike, return_inverse=True)


class Products(NamedTuple):
    """Primitive pairs, in the order of their shell pairs. Each array has an entry for each."""

    first: Family
    second: Family
    pair: np.ndarray
    on_first: np.ndarray
    on_second: np.ndarray

    @staticmethod
    def of(first: Family, second: Family, rows: np.ndarray, columns: np.ndarray) -> Products:
        counts = first.counts[rows] * second.counts[columns]
        pair = np.repeat(np.arange(len(rows)), counts)
        within = np.arange(len(pair)) - (np.cumsum(counts) - counts)[pair]
        i, j = np.divmod(within, second.counts[columns][pair])
        return Products(
            first, second, pair, first.starts[rows][pair] + i, second.starts[columns][pair] + j
        )

    def only(self, chosen: np.ndarray) -> Products:
        return Products(*self[:2], self.pair[chosen], self.on_first[chosen], self.on_second[chosen])

    def swapped(self) -> Products:
        return Products(self.second, self.first, self.pair, self.on_second, self.on_first)

    @property
    def exponents(self) -> tuple[np.ndarray, np.ndarray]:
        return self.first.exponents[self.on_first], self.second.exponents[self.on_second]

    def overlaps(self, distance: np.ndarray) -> np.ndarray:
        alpha, beta = self.exponents
        p = alpha + beta
        return np.asarray(np.exp(-(distance**2) * (alpha * beta / p)) * (PREFACTOR / p**1.5))

    def _without_polynomials(self, distance: np.ndarray, p: np.ndarray) -> np.ndarray:
        weights = self.first.sizes[self.on_first] * self.second.sizes[self.on_second]
        return np.asarray(self.overlaps(distance) * (p**0.25 * weights))

    def estimates(self, distance: np.ndarray) -> np.ndarray:
        """A generous sqrt((ab|ab)): that of s shells, times the size of the polynomials."""
        (alpha, beta), la, lb = self.exponents, self.first.shell.l, self.second.shell.l
        p = alpha + beta
        width = np.sqrt((1 + la + lb) / p)
        polynomial = (distance * (beta / p) + width) ** la * (distance * (alpha / p) + width) ** lb
        return np.asarray(4 * polynomial * self._without_polynomials(distance, p))

    def cancelling(self, distance: np.ndarray) -> np.ndarray:
        """The size of the terms that the HRR from the first shell to the second adds up."""
        (alpha, beta), la, lb = self.exponents, self.first.shell.l, self.second.shell.l
        p = alpha + beta
        radius = distance * (beta / p) + np.sqrt(0.5 * (1 + la + lb) / p)
        return np.asarray(
            radius**la * (radius + distance) ** lb * self._without_polynomials(distance, p)
        )
