"""The three-centre integrals of one operator in FP32, and the products that fitting takes of them.

With the metric M = (P|Q) = L L', a fitted integral is (ab|cd) = sum over P of B[ab, P] B[cd, P],
where B = (ab|Q) L^-T. Only AO products that matter have a row in B.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy.linalg import cholesky, lapack

from rcgc.backends.cpu.blas import apply_lower_triangle
from rcgc.backends.cpu.blas_threads import blas_threads
from rcgc.backends.cpu.loader import Loader
from rcgc.backends.cpu.threads import parallel_map, parallel_sum, shrinking_slices, slices
from rcgc.backends.cpu.three_centre import Columns, Rows, classes_for, fill_rows
from rcgc.backends.layouts import WIDEST_VECTOR, PairGroup
from rcgc.engine.builds.packed import products_of
from rcgc.engine.builds.prepared import PreparedMolecule, block_maxima
from rcgc.engine.builds.three_centre import metric, metric_classes
from rcgc.engine.pairs.fitting import fitting_columns
from rcgc.engine.surrogates.anchored import Misled

# A fitting function goes if the others give all but this share of it. FP32 could not resolve it.
_DEPENDENT = 1e-5
# Primitives are dropped this far below the pairs, since their bounds are only estimates.
_OF_PAIR_THRESHOLD = 0.1
_ROWS_AT_ONCE, _ROWS_IN_CACHE = 2048, 384
# A smaller metric takes less time than the BLAS's threads would go on spinning.
_FUNCTIONS_FOR_A_THREADED_BLAS = 2000
# For the J of a whole density: pairs that it acts on, and pairs times densities that make it.
_WHOLE_THRESHOLD, _SOURCE_THRESHOLD = 1e-9, 1e-7


def pairs_above(
    groups: Sequence[PairGroup], threshold: float, weights: np.ndarray | None = None
) -> list[PairGroup]:
    """By their bounds, or by those times a matrix over shells."""
    kept = []
    for group in groups:
        sizes = group.pairs["bound"]
        if weights is not None:
            sizes = sizes * weights[group.pairs["first_shell"], group.pairs["second_shell"]]
        if (chosen := sizes >= threshold).any():
            kept.append(replace(group, pairs=group.pairs[chosen], sizes=None))
    return kept


def _pieces(groups: Sequence[PairGroup]) -> Iterator[PairGroup]:
    for group in groups:
        step = WIDEST_VECTOR * max(1, _ROWS_IN_CACHE // (WIDEST_VECTOR * group.kind.packed_size))
        yield from (group.part(start, start + step) for start in range(0, len(group), step))


def _packed(density: np.ndarray, higher: np.ndarray, lower: np.ndarray) -> np.ndarray:
    return np.asarray(density[higher, lower] * np.where(higher == lower, 1, 2))


def _symmetric(aos: int, higher: np.ndarray, lower: np.ndarray, values: np.ndarray) -> np.ndarray:
    triangle = np.bincount(higher * aos + lower, values, aos**2).reshape(aos, aos)
    return np.asarray(triangle + np.tril(triangle, -1).T)


class FittedIntegrals:
    def __init__(
        self,
        prepared: PreparedMolecule,
        backend: Loader,
        auxmol: Any,
        omega: float,
        threshold: float,
    ) -> None:
        self._threads, self._aos = prepared.settings.thread_count(), prepared.basis.ao_count
        columns = fitting_columns(auxmol, prepared.basis.origin)
        parts = self._lay_out_rows(prepared, threshold)
        wanted = [each for rows in parts for each in classes_for(rows.group.kind, columns)]
        backend.prepare([*wanted, *metric_classes(columns)])
        columns = self._factorise(metric(backend, columns, self._threads, omega), columns)
        self._fill = partial(fill_rows, backend, threads=1, omega=omega)
        self._prepared, self._backend, self._columns = prepared, backend, columns
        self._rows = np.zeros((len(self._higher), len(self._inverse)), np.float32)
        tolerance = _OF_PAIR_THRESHOLD * threshold
        for rows in parts:
            fill_rows(backend, rows, columns, self._rows, self._threads, omega, tolerance)
        self._has_metric = False
        self.spare: np.ndarray | None = None
        """A half transform that is done with. The next overwrites it, since new pages are slow."""

    def _lay_out_rows(self, prepared: PreparedMolecule, threshold: float) -> list[Rows]:
        groups = pairs_above(prepared.groups, threshold)
        if not groups:
            raise Misled("no pair of shells is large enough to fit")
        parts, highers, lowers, count = [], [], [], 0
        for group in groups:
            higher, lower, factors, is_repeated = products_of(prepared.basis, group)
            places = np.where(is_repeated, -1, count + np.cumsum(~is_repeated) - 1)
            parts.append(Rows(group, factors, places))
            highers.append(higher[~is_repeated])
            lowers.append(lower[~is_repeated])
            count += len(lowers[-1])
        self._higher, self._lower = np.concatenate(highers), np.concatenate(lowers)
        # For each AO: the rows that it is in, and its partner in each.
        off_diagonal = np.flatnonzero(self._higher != self._lower)
        owners = np.append(self._higher, self._lower[off_diagonal])
        order = np.argsort(owners, kind="stable")
        cuts = np.searchsorted(owners[order], np.arange(1, self._aos))
        self._rows_of = np.split(np.append(np.arange(count), off_diagonal)[order], cuts)
        self._partners_of = np.split(
            np.append(self._lower, self._higher[off_diagonal])[order], cuts
        )
        return parts

    def _factorise(self, matrix: np.ndarray, columns: Columns) -> Columns:
        """Keeps L^-1, and returns the columns of the independent functions, normalised."""
        scales = np.diag(matrix).clip(1e-300) ** -0.5
        matrix *= np.outer(scales, scales)
        with blas_threads(self._threads if len(matrix) > _FUNCTIONS_FOR_A_THREADED_BLAS else 1):
            _, pivots, rank, _ = lapack.dpstrf(matrix, tol=_DEPENDENT, lower=True)
            kept = np.sort(pivots[:rank] - 1)
            try:
                lower = cholesky(matrix[np.ix_(kept, kept)], lower=True, overwrite_a=True)
            except (np.linalg.LinAlgError, ValueError):
                raise Misled("its metric is not positive") from None
            self._inverse = np.ascontiguousarray(lapack.dtrtri(lower, lower=True)[0])
        places = np.full(len(scales), -1)
        places[kept] = np.arange(rank)
        return Columns(columns.groups, columns.factors * scales, places)

    def _slabs(self) -> list[slice]:
        return slices(len(self._rows), _ROWS_AT_ONCE)

    def apply_metric(self) -> None:
        """K needs it in the integrals. J alone is cheaper with the metric on a vector."""
        if not self._has_metric:
            inverse, rows = self._inverse.astype(np.float32), self._rows
            self._map(lambda slab: apply_lower_triangle(inverse, rows[slab]), self._slabs())
            self._has_metric = True

    def _map(self, function: Any, items: Any) -> list[Any]:
        # Our threads take a piece each, so the BLAS must start none.
        with blas_threads(1):
            return parallel_map(function, items, self._threads)

    def coulomb(self, density: np.ndarray) -> np.ndarray:
        higher, lower, rows, aos = self._higher, self._lower, self._rows, self._aos
        packed = _packed(density, higher, lower).astype(np.float32)
        fitted = np.sum(self._map(lambda s: packed[s] @ rows[s], self._slabs()), 0, float)
        if not self._has_metric:
            fitted = (self._inverse @ fitted) @ self._inverse
        fitted = fitted.astype(np.float32)
        values = np.concatenate(self._map(lambda slab: rows[slab] @ fitted, self._slabs()))
        return _symmetric(aos, higher, lower, values)

    def whole_coulomb(self, density: np.ndarray) -> np.ndarray:
        """In FP64, from integrals that are made twice and not kept.

        The J of a whole density all but cancels the nuclei's attraction, so FP32's rounding and the
        pairs that have no row would spoil the rough cycles. Later steps are neutral, and small.
        """
        weights = block_maxima(self._prepared.basis, density[None])

        def integrals(part: PairGroup) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            higher, lower, factors, is_repeated = products_of(self._prepared.basis, part)
            out = np.zeros((len(factors), len(self._inverse)))
            rows = Rows(part, factors, np.where(is_repeated, -1, np.arange(len(factors))))
            self._fill(rows, self._columns, out, tolerance=_WHOLE_THRESHOLD)
            return higher, lower, out

        def fitted_by(part: PairGroup) -> np.ndarray:
            higher, lower, out = integrals(part)
            return np.asarray(_packed(density, higher, lower) @ out)

        def potential_on(part: PairGroup) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            higher, lower, out = integrals(part)
            return higher, lower, out @ fitted

        groups = pairs_above(self._prepared.groups, _WHOLE_THRESHOLD)
        sources = pairs_above(groups, _SOURCE_THRESHOLD, weights)
        self._backend.prepare(each for g in groups for each in classes_for(g.kind, self._columns))
        sums = sum(self._map(fitted_by, _pieces(sources)), np.zeros(len(self._inverse)))
        fitted = (self._inverse @ sums) @ self._inverse
        pieces = zip(*self._map(potential_on, _pieces(groups)), strict=True)
        return _symmetric(self._aos, *map(np.concatenate, pieces))

    def half_transformed(self, orbitals: np.ndarray) -> np.ndarray:
        """X[a, (i, P)] = sum over b of B[ab, P] C[b, i]. Then K[C C'] = X X'."""
        self.apply_metric()
        orbitals, width = orbitals.astype(np.float32), self._rows.shape[1]
        shape, spare, self.spare = (self._aos, orbitals.shape[1], width), self.spare, None
        if spare is None or spare.size != np.prod(shape):
            del spare
            spare = np.empty(shape, np.float32)
        result = spare.reshape(shape)

        def fill(part: slice) -> None:
            aos = range(part.start, part.stop)
            space = np.empty((max(len(self._rows_of[ao]) for ao in aos), width), np.float32)
            for ao in aos:
                own = space[: len(self._rows_of[ao])]
                np.take(self._rows, self._rows_of[ao], axis=0, out=own, mode="clip")
                np.matmul(orbitals[self._partners_of[ao]].T, own, out=result[ao])

        self._map(fill, shrinking_slices(self._aos, self._threads))
        return result.reshape(self._aos, -1)

    def transformed(self, orbitals: np.ndarray, half: np.ndarray) -> np.ndarray:
        """The other AO of a half transform goes to these orbitals."""
        rows = np.ascontiguousarray(orbitals.T, np.float32)
        result = np.empty((len(rows), half.shape[1]), np.float32)
        parts = shrinking_slices(half.shape[1], self._threads)
        self._map(lambda part: np.matmul(rows, half[:, part], out=result[:, part]), parts)
        return result

    def product(self, one: np.ndarray, other: np.ndarray) -> np.ndarray:
        """X Y', in FP64. The threads share the columns."""
        parts = shrinking_slices(one.shape[1], self._threads)
        with blas_threads(1):
            return parallel_sum(lambda s: one[:, s] @ other[:, s].T, parts, self._threads)

    def add_to(self, target: np.ndarray, source: np.ndarray) -> None:
        parts = shrinking_slices(len(target), self._threads)
        self._map(lambda rows: np.add(target[rows], source[rows], out=target[rows]), parts)
