"""PySCF's functionals on our grid engine."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from pyscf import lib

from rcgc import pickles
from rcgc.adapters.grids import COMPONENTS
from rcgc.adapters.loosening import loosening
from rcgc.backends.cpu.threads import parallel_map, slices
from rcgc.engine.cache import PairCache, content_of
from rcgc.grid.engine import THRESHOLD, GridEngine, Kernel

_POINTS_FOR_A_FUNCTIONAL = 1 << 13


class GridCache:
    """The latest grid's engine, for each use. Its inputs change in place, so they are compared."""

    def __init__(self, pairs: PairCache) -> None:
        self._pairs = pairs
        self._latest: dict[str, tuple[tuple[Any, ...], GridEngine]] = {}

    @property
    def pairs(self) -> PairCache:
        return self._pairs

    def engine(self, mol: Any, grids: Any, use: str = "") -> GridEngine:
        if grids.coords is None:
            grids.build(with_non0tab=True)
        threshold = THRESHOLD * loosening()
        settings, key = (
            self._pairs.settings,
            (content_of(mol), grids.coords, grids.weights, threshold),
        )
        is_same = use in self._latest and all(map(np.array_equal, key, self._latest[use][0]))
        if not all(settings.ranks.gather(is_same)):
            key = key[0], np.array(key[1]), np.array(key[2]), threshold
            self._latest[use] = (
                key,
                GridEngine(mol, key[1], key[2], self._pairs, threshold=threshold),
            )
        return self._latest[use][1]

    def __reduce__(self) -> tuple[Any, ...]:
        return pickles.reduction("grids", pairs=self._pairs)

    def __setstate__(self, state: dict[str, Any]) -> None:
        pickles.fill_former_grids(self, state)


def integrator_for(
    ni: Any, mol: Any, grids: Any, xc: str, engine: GridEngine | None = None
) -> Integrator:
    return Integrator(ni, engine or ni._rcgc_grids.engine(mol, grids), xc, ni._xc_type(xc))


def unscreened_integrator(ni: Any, mol: Any, grids: Any, xc: str) -> Integrator:
    """For values that go to the caller, where a small weight is no reason to leave an AO out."""
    if grids.coords is None:
        grids.build(with_non0tab=True)
    weights = np.maximum(np.abs(grids.weights), 1)
    engine = GridEngine(mol, grids.coords, weights, ni._rcgc_grids.pairs, keeps_values=False)
    return Integrator(ni, engine, xc, ni._xc_type(xc))


class Integrator:
    """Densities are [spin, set, AO, AO], with one spin for a total density."""

    def __init__(self, ni: Any, engine: GridEngine, xc: str, kind: str) -> None:
        self._ni, self._engine, self._xc, self._kind = ni, engine, xc, kind
        self._components = COMPONENTS[kind]

    def _as_pyscf(self, rho: np.ndarray) -> np.ndarray:
        rho = rho[:, 0] if self._components == 1 else rho
        return rho if len(rho) == 2 else rho[0]

    def _functional(self, rho: np.ndarray, order: int) -> Any:
        return self._ni.eval_xc_eff(self._xc, self._as_pyscf(rho), deriv=order, xctype=self._kind)

    def _in_slices(self, evaluate: Callable[[slice], None], rho: np.ndarray, order: int) -> None:
        """`evaluate` asks the functional about some of these points."""

        def alone(points: slice) -> None:
            with lib.with_omp_threads(1):
                evaluate(points)

        # One call on this thread fills PySCF's caches. The others run on ours, since OpenMP's would
        # go on spinning on the cores that the matrices need next.
        if rho.size:
            with lib.with_omp_threads(1):
                self._functional(rho[..., :1], order)
        parallel_map(alone, slices(rho.shape[-1], _POINTS_FOR_A_FUNCTIONAL), self._engine.threads)

    def _potentials(self, spins: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each spin's electrons and then the energy, in one array; and the potentials."""
        field, weights = self._engine.densities(spins, self._components), self._engine.weights
        electrons = field[:, 0] * weights
        energy = electrons.sum(axis=0)

        def evaluate(points: slice) -> None:
            per_electron, potential = self._functional(field[..., points], 1)[:2]
            energy[points] *= per_electron
            field[..., points] = np.reshape(potential, (*field.shape[:2], -1))

        self._in_slices(evaluate, field, 1)
        return self._engine.summed(np.append(electrons.sum(axis=1), energy.sum())), field

    def _expansion(self, rho: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The functional's first and second derivatives, each index a spin and a component."""
        first, second = np.empty(rho.shape), np.empty((*rho.shape[:2], *rho.shape))

        def evaluate(points: slice) -> None:
            for whole, own in zip(
                (first, second), self._functional(rho[..., points], 2)[1:3], strict=True
            ):
                whole[..., points] = np.reshape(own, (*whole.shape[:-1], -1))

        self._in_slices(evaluate, rho, 2)
        return first, second

    def energies(self, dms: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        totals, matrices = np.empty((len(dms) + 1, dms.shape[1])), np.empty(dms.shape)
        for n in range(dms.shape[1]):
            totals[:, n], potentials = self._potentials(dms[:, n])
            matrices[:, n] = self._engine.matrices(potentials)
        return totals[:-1], totals[-1], matrices

    def forces(self, spins: np.ndarray) -> np.ndarray:
        return self._engine.forces(spins, self._potentials(spins)[1])

    def kernel(self, spins: np.ndarray, spin: int) -> tuple[Any, np.ndarray, np.ndarray]:
        """The density, and the functional's first and second derivatives, on the whole grid."""
        rho = self._engine.on_whole_grid(self._engine.densities(spins, self._components))
        rho = np.repeat(rho / 2, 2, axis=0) if spin and len(rho) == 1 else rho
        first, second = self._expansion(rho)
        if len(rho) == 1:
            first, second = first[0], second[0, :, 0]
        return self._as_pyscf(rho), first, second

    def response(self, dms: np.ndarray, fxc: np.ndarray) -> np.ndarray:
        engine, indices = self._engine, (len(dms), self._components)
        kernel = Kernel(np.reshape(fxc, (*indices, *indices, engine.size)), engine.order)
        return np.ascontiguousarray(engine.response(kernel, dms.swapaxes(0, 1)).swapaxes(0, 1))

    def _at(self, spins: np.ndarray) -> tuple[np.ndarray, Kernel]:
        first, second = self._expansion(self._engine.densities(spins, self._components))
        return first, Kernel(second, np.arange(first.shape[-1]))

    def hessian(self, spins: np.ndarray) -> np.ndarray:
        """Of the energy at fixed densities, points and weights, as [atom, atom, axis, axis]."""
        engine, (potentials, kernel) = self._engine, self._at(spins)
        total = sum(map(engine.hessian, spins, potentials), engine.couplings(kernel, spins))
        return total.swapaxes(1, 2)

    def moved_matrices(self, spins: np.ndarray) -> np.ndarray:
        """The potential's derivatives by the nuclei, as [spin, atom, axis, AO, AO]."""
        engine, (potentials, kernel) = self._engine, self._at(spins)
        total = np.moveaxis(engine.moved_response(kernel, spins), 2, 0)
        for own, potential in zip(total, potentials, strict=True):
            by_row = engine.moved_matrix(potential)
            for atom, matrices in enumerate(own):
                rows = by_row[:, is_own := engine.ao_atoms == atom]
                matrices[:, is_own] += rows
                matrices[:, :, is_own] += rows.swapaxes(1, 2)
        return total
