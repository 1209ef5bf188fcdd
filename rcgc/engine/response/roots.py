"""The two eigenproblems of excited states, solved within subspaces."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np
import scipy.linalg

from rcgc.engine.response.subspace import Span

Sides = list[np.ndarray]
"""Rows of vectors, for each operator of a problem."""
# A smaller denominator would steer every step to the nearest root, and past a lower one.
_LEAST_DENOMINATOR = 0.02
# In hartree squared. It keeps the roots of an unstable state, and those near zero, well defined.
_SHIFT = 1.0


class Roots(NamedTuple):
    values: np.ndarray
    vectors: Sides
    images: Sides
    residuals: Sides

    @property
    def errors(self) -> np.ndarray:
        """The residuals' norms, as PySCF measures them."""
        return np.sqrt(np.mean([(own**2).sum(axis=1) for own in self.residuals], axis=0))

    def chosen(self, which: np.ndarray) -> Roots:
        return Roots(self.values[which], *([own[which] for own in each] for each in self[1:]))

    @staticmethod
    def joined(parts: Sequence[Roots]) -> Roots:
        """In ascending order."""
        values, *arrays = zip(*parts, strict=True)
        stacked = ([np.vstack(side) for side in zip(*each, strict=True)] for each in arrays)
        whole = Roots(np.concatenate(values), *stacked)
        return whole.chosen(np.argsort(whole.values, kind="stable"))


class Problem(Protocol):
    diagonal: np.ndarray
    sides: int

    def solve(self, spans: Sequence[Span]) -> tuple[np.ndarray, Sides]:
        """The Ritz values in ascending order, and each root's row of weights for each span."""
        ...

    def residuals(self, values: np.ndarray, vectors: Sides, images: Sides) -> Sides: ...

    def steps(self, roots: Roots) -> Sides:
        """The preconditioned residuals."""
        ...


def roots_in(problem: Problem, spans: Sequence[Span], values: np.ndarray, weights: Sides) -> Roots:
    vectors = [own @ span.basis for own, span in zip(weights, spans, strict=True)]
    images = [own @ span.images for own, span in zip(weights, spans, strict=True)]
    return Roots(values, vectors, images, problem.residuals(values, vectors, images))


class Symmetric:
    """H x = value x, as for TDA or Casida's equation."""

    sides = 1

    def __init__(self, diagonal: np.ndarray) -> None:
        self.diagonal = diagonal

    def solve(self, spans: Sequence[Span]) -> tuple[np.ndarray, Sides]:
        values, weights = np.linalg.eigh(spans[0].matrix)
        return values, [weights.T]

    def residuals(self, values: np.ndarray, vectors: Sides, images: Sides) -> Sides:
        return [images[0] - values[:, None] * vectors[0]]

    def steps(self, roots: Roots) -> Sides:
        distances = np.abs(self.diagonal - roots.values[:, None])
        return [roots.residuals[0] / distances.clip(_LEAST_DENOMINATOR)]


class Paired:
    """(A + B) u = w v and (A - B) v = w u, where u = X + Y and v = X - Y, with u.v = 1.

    A value is w squared. If it is negative, the first equation has -|w| and the second |w|.
    Each side has its own subspace, so one product of PySCF's serves both.
    """

    sides = 2

    def __init__(self, diagonal: np.ndarray) -> None:
        self.diagonal = diagonal

    def solve(self, spans: Sequence[Span]) -> tuple[np.ndarray, Sides]:
        """Raises `LinAlgError` unless A - B is positive."""
        plus, minus = spans
        overlap = minus.basis @ plus.basis.T
        partners = scipy.linalg.cho_solve(scipy.linalg.cho_factor(minus.matrix), overlap)
        metric = overlap.T @ partners
        inverses, weights = scipy.linalg.eigh(metric, plus.matrix + _SHIFT * metric)
        order = np.flatnonzero(inverses > 1e-12)[::-1]
        values, weights = 1 / inverses[order] - _SHIFT, weights.T[order]
        energies = _energies(values)
        weights /= np.sqrt(energies * inverses[order, None])
        return values, [weights, energies * weights @ partners.T]

    def residuals(self, values: np.ndarray, vectors: Sides, images: Sides) -> Sides:
        energies, (u, v) = _energies(values), vectors
        return [images[0] - values[:, None] / energies * v, images[1] - energies * u]

    def steps(self, roots: Roots) -> Sides:
        gaps, values, (plus, minus) = self.diagonal, roots.values[:, None], roots.residuals
        energies = _energies(roots.values)
        least = _LEAST_DENOMINATOR * (np.abs(gaps) + energies)
        determinants = np.maximum(np.abs(gaps**2 - values), least)
        return [
            (gaps * plus + values / energies * minus) / determinants,
            (energies * plus + gaps * minus) / determinants,
        ]


def _energies(values: np.ndarray) -> np.ndarray:
    return np.sqrt(np.abs(values).clip(1e-24))[:, None]
