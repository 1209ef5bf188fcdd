"""The hot loops of PySCF's PCM, as its own functions expect to find them."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
from pyscf import gto
from pyscf.solvent import pcm
from xxhash import xxh3_128_hexdigest

from rcgc.adapters.intercept.facades import Facade, with_globals
from rcgc.adapters.intercept.table import Molecule
from rcgc.adapters.scf.context import current_run
from rcgc.backends.cpu.surface import summed_slopes, surface_matrices
from rcgc.engine.builds.surface import SurfaceIntegrals
from rcgc.engine.cache import PairCache, content_of
from rcgc.engine.options import checked_omega
from rcgc.engine.pairs.basis import ao_atoms

# Schwarz's bound takes a charge to sit inside the pair that it meets, and so is this much too high.
_OVERESTIMATE = 30


class _Slopes(NamedTuple):
    """Stands for a surface matrix's gradients, [axis, i, j], of which only sums are read."""

    over_columns: Callable[[np.ndarray], np.ndarray]
    over_rows: Callable[[np.ndarray], np.ndarray]
    """Each takes a weight for each charge, and gives [charge, axis]."""

    def transpose(self, *axes: Any) -> _Slopes:
        """PySCF first brings the axis to the front, where ours is already."""
        return _Slopes(self.over_rows, self.over_columns) if axes == (0, 2, 1) else self

    def __neg__(self) -> _Slopes:
        return _Slopes(lambda w: -self.over_columns(w), lambda w: -self.over_rows(w))

    def dot(self, weights: np.ndarray) -> np.ndarray:
        return self.over_columns(weights).T


def _einsum(indices: str, *operands: Any) -> Any:
    if not any(isinstance(each, _Slopes) for each in operands):
        return np.einsum(indices, *operands)
    left, slopes, right = operands
    if indices == "i,xij,j->ix":
        return left[:, None] * slopes.over_columns(right)
    assert indices == "i,xij,j->jx"
    return right[:, None] * slopes.over_rows(left)


def _charges_of(surface: dict[str, Any]) -> np.ndarray:
    return np.column_stack(
        [surface["grid_coords"], surface["charge_exp"] ** -2.0, surface["norm_vec"]]
    )


def _self_energies(surface: dict[str, Any]) -> np.ndarray:
    return np.asarray(surface["charge_exp"] * np.sqrt(2 / np.pi))


def _digest(array: np.ndarray) -> str:
    return xxh3_128_hexdigest(np.ascontiguousarray(array).data)


class SolventSurface:
    """What one solvent keeps. Molecules and surfaces change in place, so they are compared."""

    def __init__(self, pairs: PairCache) -> None:
        self._pairs, self._threads = pairs, pairs.settings.thread_count()
        self._integrals: tuple[tuple[Any, ...], SurfaceIntegrals] | None = None
        self._factors: tuple[str, Any] | None = None

    def borrowed(self, function: Any) -> Callable[..., Any]:
        """One of PySCF's functions, with our matrices, and one factorisation for its solves."""
        numpy = Facade(np, linalg=Facade(np.linalg, solve=self.solve), einsum=_einsum)
        names = function.__globals__
        ours = {"numpy": numpy, "np": numpy, "get_D_S": self._matrices, "get_dD_dS": self._slopes}
        ours["pcm"] = Facade(pcm, get_D_S=self._matrices)
        ours["pcm_grad"] = Facade(names.get("pcm_grad"), get_dD_dS=self._slopes)
        return with_globals(function, names | ours)

    def solve(self, matrix: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        is_transposed = not matrix.flags.c_contiguous
        original = matrix.T if is_transposed else matrix
        if (key := _digest(original)) != (self._factors or [None])[0]:
            self._factors = None
            # LAPACK reads the transpose without a further copy.
            self._factors = key, scipy.linalg.lu_factor(original.T, check_finite=False)
        assert self._factors is not None
        options = {"trans": int(not is_transposed), "check_finite": False}
        return np.asarray(scipy.linalg.lu_solve(self._factors[1], vectors, **options))

    def _matrices(self, surface: dict[str, Any], **_: bool) -> tuple[np.ndarray, np.ndarray]:
        self._factors = None
        energies, normals = surface_matrices(_charges_of(surface), self._threads)
        np.fill_diagonal(energies, _self_energies(surface) / surface["switch_fun"])
        np.fill_diagonal(normals, -_self_energies(surface) / (2 * surface["R_vdw"]))
        return normals, energies

    def _slopes(self, surface: dict[str, Any], switching: np.ndarray, **_: bool) -> tuple[Any, ...]:
        """A charge's own term is left in those of D, since it cancels between rows and columns."""
        sums = partial(summed_slopes, _charges_of(surface), threads=self._threads)
        of_energies = _Slopes(lambda w: sums(w)[0], lambda w: -sums(w)[0])
        of_normals = _Slopes(lambda w: sums(w)[1], lambda w: sums(w)[2])
        by_switching = -_self_energies(surface) / surface["switch_fun"] ** 2
        return of_normals, of_energies, by_switching[:, None, None] * switching

    def _integrals_of(self, solvent: Any, tolerance: float) -> tuple[Any, SurfaceIntegrals]:
        mol, places, exponents = (
            solvent.mol,
            *map(solvent.surface.get, ("grid_coords", "charge_exp")),
        )
        omega = checked_omega(mol, None)
        key = content_of(mol), tolerance, omega, _digest(places), _digest(exponents)
        if self._integrals is None or self._integrals[0] != key:
            charges = gto.fakemol_for_charges(places, expnt=exponents**2)
            charges.cart = mol.cart
            prepared = self._pairs.on_cpu(mol, tolerance)
            assert prepared is not None
            self._integrals = key, SurfaceIntegrals(prepared, charges, omega)
        return self._integrals

    def _linear(self, name: str, solvent: Any, sources: np.ndarray, tolerance: float) -> np.ndarray:
        """Within an SCF, from the change of the sources."""
        key, integrals = self._integrals_of(solvent, tolerance)

        def build(own: np.ndarray, tightened: float) -> tuple[np.ndarray, None]:
            return getattr(integrals, name)(own, _OVERESTIMATE * min(tolerance, tightened)), None

        run = current_run()
        result, _ = (
            run.increments.of_whole(build, sources, (name, key)) if run else build(sources, np.inf)
        )
        assert result is not None
        return result

    def at_charges(self, solvent: Any, densities: np.ndarray, tolerance: float) -> np.ndarray:
        return self._linear("at_charges", solvent, densities, tolerance)

    def matrices(self, solvent: Any, charges: np.ndarray, tolerance: float) -> np.ndarray:
        return -self._linear("matrices", solvent, charges, tolerance)

    def gradient(
        self, solvent: Any, dm: np.ndarray, charges: np.ndarray, tolerance: float
    ) -> np.ndarray:
        """Of the electrons' energy with these charges, which move with their atoms."""
        mol: Molecule = solvent.mol
        by_ao, by_charge = self._integrals_of(solvent, tolerance)[1].forces(
            dm, charges, _OVERESTIMATE * tolerance
        )
        gradient = np.array(
            [by_charge[slice(*own)].sum(axis=0) for own in solvent.surface["gslice_by_atom"]]
        )
        np.add.at(gradient, ao_atoms(mol), by_ao)
        return -gradient
