"""The fitted surrogate: density fitting in FP32.

FP32 on a whole density stalls an SCF at a gradient of 1e-4, so it is applied to differences. With
D = C C', and C rotated to lie as close as it can to the earlier C0,

    D - D0 = (C - C0) M' + M (C - C0)',  where M = (C + C0) / 2,

and rounding scales with C - C0.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import lapack, orthogonal_procrustes

from rcgc.engine.builds.coulomb_exchange import Matrices
from rcgc.engine.cache import PairCache
from rcgc.engine.options import checked_omega
from rcgc.engine.surrogates.accuracy import Accuracy, Request
from rcgc.engine.surrogates.fitted_integrals import FittedIntegrals

# Relative to the density's largest element.
_NEGLIGIBLE, _INDEFINITE = 1e-11, 1e-6
# Between densities this close, M of the one serves for the other within the error of fitting.
_NEAR = 1e-3


class _Earlier(NamedTuple):
    """What the latest K of one spin and operator has left for the next."""

    density: np.ndarray
    orbitals: np.ndarray
    half: np.ndarray | None
    exchange: np.ndarray | None = None


class Fitted:
    def __init__(
        self, pairs: PairCache, mol: Any, tolerance: float, accuracy: Accuracy, auxmol: Any
    ) -> None:
        self._pairs, self._mol, self._tolerance = pairs, mol, tolerance
        self._auxmol, self._threshold = auxmol, accuracy.fitted_threshold
        self._integrals: dict[float, FittedIntegrals] = {}
        self._earlier: dict[tuple[FittedIntegrals, int], _Earlier] = {}

    def new_integrals(self, omega: float | None) -> FittedIntegrals:
        prepared = self._pairs.use(self._mol, self._tolerance, lambda ready: ready)
        backend, omega = (
            self._pairs.settings.cpu_backend(self._mol),
            checked_omega(self._mol, omega),
        )
        return FittedIntegrals(prepared, backend, self._auxmol, omega, self._threshold)

    def _integrals_for(self, omega: float | None) -> FittedIntegrals:
        if (omega := checked_omega(self._mol, omega)) not in self._integrals:
            self._integrals[omega] = self.new_integrals(omega)
        return self._integrals[omega]

    def change(
        self, old: np.ndarray | None, new: np.ndarray, request: Request, is_rough: bool
    ) -> Matrices:
        integrals, coulomb, exchange = self._integrals_for(request.omega), None, None
        if request.with_k:
            change = self._whole_exchange if is_rough or old is None else self._exchange_of_step
            olds = np.zeros(new.shape) if old is None else old
            spins = enumerate(zip(olds, new, strict=True))
            exchange = np.array([change(integrals, spin, *pair) for spin, pair in spins])
        if request.with_j and old is None:
            # Only the sum over spins is ever used.
            coulomb = np.array([integrals.whole_coulomb(new.mean(axis=0))] * len(new))
        elif request.with_j:
            coulomb = np.array([integrals.coulomb((new - old).mean(axis=0))] * len(new))
        return coulomb, exchange

    def _recalled(self, integrals: FittedIntegrals, spin: int, density: np.ndarray) -> _Earlier:
        earlier = self._earlier.pop((integrals, spin), None)
        if earlier and np.array_equal(earlier.density, density):
            return earlier
        orbitals = _orbitals_of(density)
        is_near = earlier and np.abs(earlier.density - density).max() < _NEAR
        if earlier and is_near and earlier.orbitals.shape == orbitals.shape:
            return _Earlier(density, _rotated_onto(earlier.orbitals, orbitals), earlier.half)
        return _Earlier(density, orbitals, None)

    def _whole_exchange(
        self, integrals: FittedIntegrals, spin: int, old: np.ndarray, new: np.ndarray
    ) -> np.ndarray:
        """X X' is symmetric, and so takes half the work of a step's product."""
        earlier = self._recalled(integrals, spin, old)
        integrals.spare, earlier = earlier.half, earlier._replace(half=None)
        before = earlier.exchange
        if before is None:
            before = self._built(integrals, old, earlier.orbitals).exchange
        now = self._earlier[integrals, spin] = self._built(integrals, new, _orbitals_of(new))
        assert now.exchange is not None and before is not None
        return now.exchange - before

    def _built(
        self, integrals: FittedIntegrals, density: np.ndarray, orbitals: np.ndarray
    ) -> _Earlier:
        """A guess may have many more orbitals than electrons. They then go a block at a time."""
        width, exchange, half = max(1, *self._mol.nelec), np.zeros(density.shape), None
        for start in range(0, orbitals.shape[1], width):
            if half is not None:
                integrals.spare, half = half, None
            half = integrals.half_transformed(orbitals[:, start : start + width])
            exchange += integrals.product(half, half)
        return _Earlier(density, orbitals, half if orbitals.shape[1] <= width else None, exchange)

    def _exchange_of_step(
        self, integrals: FittedIntegrals, spin: int, old: np.ndarray, new: np.ndarray
    ) -> np.ndarray:
        _, before, half, _ = self._recalled(integrals, spin, old)
        orbitals = _orbitals_of(new)
        if not (width := max(before.shape[1], orbitals.shape[1])):
            return np.zeros(new.shape)
        if half is None or width > before.shape[1]:
            half = None
            half = integrals.half_transformed(before := _widened(before, width))
        orbitals = _rotated_onto(before, _widened(orbitals, width))
        half_step = integrals.half_transformed((orbitals - before) / 2)
        integrals.add_to(half, half_step)
        product = integrals.product(half_step, half)
        integrals.add_to(half, half_step)
        integrals.spare = half_step
        self._earlier[integrals, spin] = _Earlier(new, orbitals, half)
        return 2 * (product + product.T)


def _rotated_onto(target: np.ndarray, orbitals: np.ndarray) -> np.ndarray:
    return np.asarray(orbitals @ orthogonal_procrustes(orbitals, target)[0])


def _widened(orbitals: np.ndarray, width: int) -> np.ndarray:
    return np.pad(orbitals, ((0, 0), (0, width - orbitals.shape[1])))


def _orbitals_of(density: np.ndarray) -> np.ndarray:
    """C with C C' = D, by pivoted Cholesky. Of an indefinite D, the positive part."""
    if (largest := np.diag(density).max()) <= 0:
        return np.zeros((len(density), 0))
    factor, pivots, rank, _ = lapack.dpstrf(density, tol=_NEGLIGIBLE * largest, lower=True)
    orbitals = np.empty((len(density), rank))
    orbitals[pivots - 1] = np.tril(factor[:, :rank])
    if np.abs(orbitals @ orbitals.T - density).max() <= _INDEFINITE * largest:
        return orbitals
    values, vectors = np.linalg.eigh(density)
    kept = values > _NEGLIGIBLE * largest
    return np.asarray(vectors[:, kept] * np.sqrt(values[kept]))
