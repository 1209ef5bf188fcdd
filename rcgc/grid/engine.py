"""One molecule on one grid."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from rcgc.backends.cpu.grid import (
    COUPLINGS,
    CURVATURES,
    DENSITIES,
    FORCES,
    HESSIAN_MATRICES,
    MATRICES,
    MOVED_MATRICES,
    MOVED_RESPONSE,
    POINTS,
    RESPONSE,
    ROW,
    SURVEY,
    VALUES,
    GridDriver,
)
from rcgc.backends.cpu.threads import parallel_map, slices
from rcgc.engine.builds.precision import ROUNDING
from rcgc.engine.cache import PairCache
from rcgc.engine.pairs.basis import ao_atoms, check_finite, read_basis
from rcgc.grid.batches import compact_order, shell_table

THRESHOLD = 1e-11
"""In a batch, an AO is left out if its norm times the largest AO's is below this.

A norm counts the weights, and the gradient with the value. So no element of a matrix loses more
than this times the potential, in each batch. FP32 takes the AOs whose rounding stays below it.
"""
# Larger ones could overflow FP32 in a third derivative.
_LARGEST_SINGLE_COEFFICIENT = 1e9
_DERIVATIVES_BY_CENTRES = {DENSITIES: 0, MATRICES: 0, RESPONSE: 0, CURVATURES: 2}
"""Of an AO, beyond those that the functional needs. Any other task takes one."""
# For each thread's own matrices of a response. More would leave the cache, and gain nothing.
_MATRIX_BYTES = 1 << 23
_SURVEYED_AT_ONCE, _WEIGHED_AT_ONCE = 1 << 22, 1 << 14


class Kernel(NamedTuple):
    """The functional's second derivatives."""

    values: np.ndarray
    """[spin, component, spin, component, place]"""
    places: np.ndarray
    """Of each of the engine's own points."""


class GridEngine:
    """Fields are [set, component, point], over this rank's own points, which `order` lists.

    The components are the density; with 4, its gradient too; and with 5, tau. With MPI, sums over
    points are collective.
    """

    def __init__(
        self,
        mol: Any,
        points: np.ndarray,
        weights: np.ndarray,
        pairs: PairCache,
        keeps_values: bool = True,
        threshold: float = THRESHOLD,
    ) -> None:
        self._keeps_values, self._threshold = keeps_values, threshold
        self.settings = settings = pairs.settings
        self._pairs, self._ranks, self._borrower = pairs, settings.ranks, object()
        self._basis = basis = read_basis(mol, False)
        self.ao_atoms, self.atoms = ao_atoms(mol).astype(np.int64), int(mol.natm)
        self._scales = np.outer(basis.norms, basis.norms)
        shells, terms = shell_table(basis)
        columns = np.subtract(points.T, np.reshape(basis.origin, (3, 1)), order="C")
        columns, weights = self._ranks.from_root((columns, weights))
        order = compact_order(columns.T)
        is_own = np.arange(len(order)) // POINTS % self._ranks.size == self._ranks.rank
        self.order, self.size = order[is_own], len(order)
        padded = np.pad(
            self.order, (0, -len(self.order) % POINTS), "edge" if is_own.any() else "empty"
        )
        self.weights, self._points = weights[self.order], columns.take(padded, axis=1)
        with_single = (
            settings.precision == "mixed" and np.abs(terms).max() < _LARGEST_SINGLE_COEFFICIENT
        )
        self._driver = GridDriver((each.shell for each in basis.shells), with_single)
        self._common: dict[str, Any] = {
            "shells": shells,
            "terms": terms,
            "shell_count": len(shells),
            "aos": basis.ao_count,
            "point_count": len(padded),
        }
        self._ranks.together(lambda: self._survey(shells, with_single))

    @property
    def threads(self) -> int:
        return self.settings.thread_count()

    @property
    def points(self) -> np.ndarray:
        """As [axis, point], from the basis's origin."""
        return self._points[:, : len(self.order)]

    def _survey(self, shells: np.ndarray, with_single: bool) -> None:
        """Lists each batch's large shells, and then its small ones."""
        weights = np.pad(np.abs(self.weights), (0, -len(self.order) % POINTS))
        batches = len(weights) // POINTS
        scales = np.maximum.reduceat(self._basis.norms, self._basis.first_aos).astype(np.float32)
        lists, counts, aos = [np.zeros(0, np.int32)], [np.zeros(1, np.int64)], [np.zeros(0, int)]
        sizes, kept = shells["size"], [np.zeros(1, np.int64)]
        step = max(1, _SURVEYED_AT_ONCE // len(sizes))
        for first in range(0, batches, step):
            norms = np.zeros((min(step, batches - first), len(sizes)), np.float32)
            self._driver.run(
                *(1, self.settings.thread_count(), (1,)),
                **self._common,
                task=SURVEY,
                points=self._points.ravel()[first * POINTS :],
                fields=weights[first * POINTS :],
                norms=norms,
                batch_count=len(norms),
                most_aos=int(sizes.max()),
            )
            norms *= scales
            check_finite(norms)
            products = norms * norms.max(axis=1, keepdims=True)
            matters = products >= self._threshold
            is_large = products >= self._threshold / ROUNDING if with_single else matters
            tiers = np.stack([is_large, matters & ~is_large], axis=1)
            lists.append(np.nonzero(tiers)[2].astype(np.int32))
            counts.append(tiers.sum(axis=2).ravel())
            aos.append(matters @ sizes)
            kept.append(tiers @ (sizes * shells["is_kept"]) @ [8 * ROW, 4 * ROW])
        self.aos_by_batch, self._kept_bytes = np.concatenate(aos), np.cumsum(np.concatenate(kept))
        self._common |= {
            "points": self._points,
            "lists": np.concatenate(lists),
            "starts": np.cumsum(np.concatenate(counts)),
            "batch_count": batches,
            "most_aos": int(self.aos_by_batch.max(initial=1)),
        }

    def _kept(self, order: int) -> dict[str, Any]:
        """Room for the values of long contractions, from what the stored integrals leave."""
        if not self._keeps_values or not (stores := self._pairs.stores):
            return {}
        starts = len(self.aos_by_batch) + VALUES[order] * self._kept_bytes
        memory = stores[0].lend((self._borrower, order), int(starts[-1]))
        fitting = int(np.count_nonzero(starts[1:] <= len(memory)))
        return {"kept": memory, "kept_starts": starts, "kept_batches": fitting}

    def _run(
        self, task: int, fields: np.ndarray, shape: tuple[int, ...], **more: Any
    ) -> np.ndarray:
        more = {
            "task": task,
            "fields": fields,
            "sets": len(fields),
            "components": fields.shape[1],
        } | more
        by_centres = _DERIVATIVES_BY_CENTRES.get(task, 1)
        order = (more["components"] > 1) + by_centres
        more |= {} if by_centres else self._kept(order)
        return self._ranks.together(
            lambda: self._driver.run(order, self.threads, shape, **self._common, **more)
        )

    def _scaled(self, matrices: np.ndarray) -> np.ndarray:
        """Only the symmetric part of a real matrix gives a density. Rank 0's counts."""
        symmetric = (matrices + matrices.swapaxes(-1, -2)) * (self._scales / 2)
        return np.ascontiguousarray(self._ranks.from_root(symmetric))

    def densities(self, matrices: np.ndarray, components: int) -> np.ndarray:
        fields = np.zeros((len(matrices), components, self._points.shape[1]))
        self._run(DENSITIES, fields, (1,), densities=self._scaled(matrices))
        fields[:, 1:4] *= 2
        fields[:, 4:] /= 2
        return fields[..., : len(self.order)]

    def _weighted(self, potentials: np.ndarray, for_tau: float) -> np.ndarray:
        fields = np.zeros((*potentials.shape[:-1], self._points.shape[1]))

        def weigh(points: slice) -> None:
            own = fields[..., points]
            np.multiply(potentials[..., points], self.weights[points], out=own)
            own[:, 0] /= 2
            own[:, 4:] *= for_tau

        parallel_map(weigh, slices(len(self.order), _WEIGHED_AT_ONCE), self.threads)
        return fields

    def _halves(
        self, task: int, fields: np.ndarray, shape: tuple[int, ...], **more: Any
    ) -> np.ndarray:
        halves = self.summed(self._run(task, fields, (*shape, *self._scales.shape), **more))
        halves *= self._scales
        return halves

    def matrices(self, potentials: np.ndarray) -> np.ndarray:
        """The derivatives by the density matrices of the integral of potentials times fields."""
        half = self._halves(MATRICES, self._weighted(potentials, 0.25), (len(potentials),))
        return np.asarray(half + half.swapaxes(1, 2))

    def _with_kernel(self, kernel: Kernel, densities: np.ndarray) -> dict[str, Any]:
        spins, components, *_, count = kernel.values.shape
        padding = 0, -len(self.order) % POINTS
        return {
            "fields": np.pad(self.weights, padding)[None, None],
            "densities": self._scaled(densities),
            "kernel": np.ascontiguousarray(kernel.values, float),
            "places": np.pad(kernel.places, padding).astype(np.int64),
            "atoms": self.ao_atoms,
            "spins": spins,
            "components": components,
            "place_count": count,
        }

    def _sets_at_once(self, kernel: Kernel) -> int:
        return max(1, _MATRIX_BYTES // (len(kernel.values) * self._scales.nbytes))

    def response(self, kernel: Kernel, changes: np.ndarray) -> np.ndarray:
        """The matrices of the potentials that they cause. Both are [set, spin, AO, AO]."""
        matrices = np.empty(changes.shape)
        for sets in slices(len(changes), self._sets_at_once(kernel) + 3):
            own = changes[sets]
            half = self._halves(
                RESPONSE, shape=own.shape[:2], sets=len(own), **self._with_kernel(kernel, own)
            )
            np.add(half, half.swapaxes(2, 3), out=matrices[sets])
        return matrices

    def moved_response(self, kernel: Kernel, spins: np.ndarray) -> np.ndarray:
        """The same for the changes that moving the nuclei makes, as [atom, axis, spin, AO, AO]."""
        matrices, given = np.empty((self.atoms, 3, *spins.shape)), self._with_kernel(kernel, spins)
        for atoms in slices(self.atoms, self._sets_at_once(kernel) // 2 + 2):
            shape = matrices[atoms].shape[:3]
            half = self._halves(
                MOVED_RESPONSE, shape=shape, sets=3 * shape[0], first_atom=atoms.start, **given
            )
            np.add(half, half.swapaxes(3, 4), out=matrices[atoms])
        return matrices

    def couplings(self, kernel: Kernel, spins: np.ndarray) -> np.ndarray:
        """The kernel between those changes, as [atom, axis, atom, axis]."""
        given = self._with_kernel(kernel, spins)
        return self.summed(
            self._run(COUPLINGS, shape=(self.atoms, 3) * 2, sets=3 * self.atoms, **given)
        )

    def moved_matrix(self, potential: np.ndarray) -> np.ndarray:
        """With each row's AO differentiated by its centre, as [axis, AO, AO]."""
        by_row, by_column = self._halves(
            MOVED_MATRICES, self._weighted(potential[None], 0.25), (2, 3)
        )
        return np.asarray(-by_row - by_column.swapaxes(1, 2))

    def forces(self, matrices: np.ndarray, potentials: np.ndarray) -> np.ndarray:
        """That integral's derivatives by each AO's centre, at fixed points and weights."""
        fields, shape = self._weighted(potentials, 0.5), (self._basis.ao_count, 3)
        return -2 * self.summed(self._run(FORCES, fields, shape, densities=self._scaled(matrices)))

    def hessian(self, matrix: np.ndarray, potential: np.ndarray) -> np.ndarray:
        """Its second derivatives for one set, as [atom, axis, atom, axis]."""
        owners = np.eye(self.atoms)[self.ao_atoms]
        by_pair = (
            self._halves(HESSIAN_MATRICES, self._weighted(potential[None], 0.25), (3, 3)) * matrix
        )
        half = (owners.T @ by_pair @ owners).transpose(2, 0, 3, 1)
        fields, shape = self._weighted(potential[None], 0.5), (2, len(matrix), 3)
        by_ao = self._run(CURVATURES, fields, shape, densities=self._scaled(matrix[None]))
        triangles = owners.T @ np.hstack([*self.summed(by_ao)])
        atoms = np.arange(self.atoms)
        half[atoms, :, atoms] += triangles[:, [[0, 1, 2], [1, 3, 4], [2, 4, 5]]] / 2
        return np.asarray(2 * (half + half.transpose(2, 3, 0, 1)))

    def summed(self, array: np.ndarray) -> np.ndarray:
        self._ranks.sum(array := np.ascontiguousarray(array))
        return array

    def on_whole_grid(self, fields: np.ndarray) -> np.ndarray:
        """In the order of the points as they were given."""
        whole = np.zeros((*fields.shape[:-1], self.size))
        whole[..., self.order] = fields
        return self.summed(whole)
