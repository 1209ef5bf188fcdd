"""One molecule on one grid."""

from __future__ import annotations

from typing import Any

import numpy as np

from rcgc.backends.cpu.grid import (
    DENSITIES,
    FORCES,
    MATRICES,
    POINTS,
    ROW,
    SURVEY,
    VALUES,
    GridDriver,
)
from rcgc.backends.cpu.threads import parallel_map
from rcgc.engine.builds.precision import ROUNDING
from rcgc.engine.cache import PairCache
from rcgc.engine.pairs.basis import check_finite, read_basis
from rcgc.grid.batches import compact_order, shell_table

THRESHOLD = 1e-11
"""In a batch, an AO is left out if its norm times the largest AO's is below this.

A norm counts the weights, and the gradient with the value. So no element of a matrix loses more
than this times the potential, in each batch. FP32 takes the AOs whose rounding stays below it.
"""
# Larger ones could overflow FP32 in a second derivative.
_LARGEST_SINGLE_COEFFICIENT = 1e12
_SURVEYED_AT_ONCE, _WEIGHED_AT_ONCE = 1 << 22, 1 << 14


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
        self._settings = settings = pairs.settings
        self._pairs, self._ranks, self._borrower = pairs, settings.ranks, object()
        self._basis = basis = read_basis(mol, False)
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
        return self._settings.thread_count()

    def slices(self, length: int) -> list[slice]:
        """Of this rank's points."""
        count = len(self.order)
        return [slice(start, min(start + length, count)) for start in range(0, count, length)]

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
                *(1, self._settings.thread_count(), (1,)),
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
        sets, components, _ = fields.shape
        order, threads = (components > 1) + (task == FORCES), self._settings.thread_count()
        more |= {"task": task, "fields": fields, "sets": sets, "components": components}
        more |= {} if task == FORCES else self._kept(order)
        return self._ranks.together(
            lambda: self._driver.run(order, threads, shape, **self._common, **more)
        )

    def _scaled(self, matrices: np.ndarray) -> np.ndarray:
        """Only the symmetric part of a real matrix gives a density. Rank 0's counts."""
        symmetric = (matrices + matrices.swapaxes(1, 2)) * (self._scales / 2)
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

        parallel_map(weigh, self.slices(_WEIGHED_AT_ONCE), self.threads)
        return fields

    def matrices(self, potentials: np.ndarray) -> np.ndarray:
        """The derivatives by the density matrices of the integral of potentials times fields."""
        shape = len(potentials), *self._scales.shape
        half = self.summed(self._run(MATRICES, self._weighted(potentials, 0.25), shape))
        half *= self._scales
        return np.asarray(half + half.swapaxes(1, 2))

    def forces(self, matrices: np.ndarray, potentials: np.ndarray) -> np.ndarray:
        """Its derivatives by each AO's centre, at fixed points and weights, as [AO, axis]."""
        fields, shape = self._weighted(potentials, 0.5), (self._basis.ao_count, 3)
        return -2 * self.summed(self._run(FORCES, fields, shape, densities=self._scaled(matrices)))

    def summed(self, array: np.ndarray) -> np.ndarray:
        self._ranks.sum(array := np.ascontiguousarray(array))
        return array

    def on_whole_grid(self, fields: np.ndarray) -> np.ndarray:
        """In the order of the points as they were given."""
        whole = np.zeros((*fields.shape[:-1], self.size))
        whole[..., self.order] = fields
        return self.summed(whole)
