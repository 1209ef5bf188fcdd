"""First derivatives of J and K, and the two-electron part of the Hessian."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from rcgc.dialects.eri.classes import KernelClass
from rcgc.engine.builds.energy import Energy, energy_request, squares_of
from rcgc.engine.builds.prepared import PreparedMolecule
from rcgc.engine.options import checked_omega
from rcgc.engine.pairs.basis import check_finite
from rcgc.engine.pairs.screening import classes_of

Use = Callable[[KernelClass], tuple[KernelClass, ...]]
FOR_MATRICES, FOR_HESSIAN = KernelClass.for_matrices, KernelClass.for_hessian
HIGHEST_L = 3
"""Beyond f, these kernels take longer to compile than they would save."""
# The bounds are those of first derivatives, and a second one brings another 2 sqrt(exponent).
_SECOND_DERIVATIVE_MARGIN = 0.1


class Derivatives:
    """Densities are real, as [density, AO, AO]. With MPI, every method is collective."""

    def __init__(self, prepared: PreparedMolecule, mol: Any, threshold: float) -> None:
        self._threshold = threshold
        self._prepared, self._mol, self._pairs = prepared, mol, prepared.unfolded_pairs
        self._builder, self._atoms = self._pairs.builder, prepared.ao_atoms.astype(np.int32)

    def has_kernels(self, *uses: Use) -> bool:
        """Compiles them if it can."""
        backend, ranks = self._prepared.backend, self._prepared.ranks
        classes = classes_of(self._pairs.groups)
        needs = {each for plain in classes for use in uses for each in use(plain)}
        if not all(ranks.gather(backend.obtainable(needs) == needs)):
            return False
        ranks.together(lambda: backend.prepare(needs))
        return True

    def _matrices(
        self, for_j: np.ndarray, for_k: np.ndarray, omega: float | None, by_atom: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        prepared = self._prepared
        for_j, for_k = prepared.ranks.from_root((for_j + for_j.swapaxes(1, 2), for_k))
        packed, exchange = prepared.divided(
            lambda: prepared.request(
                for_j, for_k, checked_omega(self._mol, omega), self._pairs, self._threshold
            ),
            lambda own: self._builder.derivative_matrices(own, self._atoms, by_atom),
        )
        for each in (packed, exchange):
            prepared.ranks.sum(each)
            check_finite(each)
        exchange *= np.outer(prepared.basis.norms, prepared.basis.norms)
        coulomb = self._pairs.unpack(packed.reshape(-1, packed.shape[-1]))
        return coulomb.reshape(*packed.shape[:-1], *exchange.shape[-2:]), exchange

    def by_row(
        self, for_j: np.ndarray, for_k: np.ndarray, omega: float | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """J and K with each row's AO differentiated by its centre, as [density, axis, AO, AO]."""
        (by_first, by_second), (exchange,) = self._matrices(for_j, for_k, omega, False)
        return (by_first + by_second.swapaxes(2, 3)).swapaxes(0, 1), exchange.swapaxes(0, 1)

    def by_atom(
        self, for_j: np.ndarray, for_k: np.ndarray, omega: float | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Whole derivatives of J and K of symmetric densities, as [atom, axis, density, AO, AO]."""
        coulomb, exchange = (
            self._for_all_atoms(each + each.swapaxes(3, 4), 1)
            for each in self._matrices(for_j, for_k, omega, True)
        )
        return coulomb, exchange

    def hessian(self, energy: Energy) -> np.ndarray:
        """With its densities held."""
        prepared = self._prepared
        squares = squares_of(prepared, energy)
        options = self._pairs, _SECOND_DERIVATIVE_MARGIN * self._threshold
        hessian = prepared.divided(
            lambda: energy_request(
                prepared, squares, checked_omega(self._mol, energy.omega), *options
            ),
            lambda own: _assembled(*self._builder.hessian_sums(own, self._atoms)),
        )
        prepared.ranks.sum(hessian)
        check_finite(hessian)
        return self._for_all_atoms(hessian, 2)

    def _for_all_atoms(self, array: np.ndarray, axes: int) -> np.ndarray:
        """The last atoms may have no AOs."""
        missing = self._mol.natm - len(array)
        widths = [(0, missing)] * axes + [(0, 0)] * (array.ndim - axes)
        return np.pad(array, widths) if missing else array


def _assembled(canonical: np.ndarray, swapped: np.ndarray, mixed: np.ndarray) -> np.ndarray:
    """As [atom, atom, axis, axis]. Translational invariance gives what no kernel does."""
    atoms, triangle = mixed.shape[1], np.triu_indices(6)
    # The Hessian is this plus its transpose.
    half = (mixed[0] - mixed[1]).reshape(atoms, atoms, 3, 3)
    for sums in (canonical, swapped):
        square = np.empty((3, atoms, atoms, 6, 6))
        square[..., *triangle] = square[..., *triangle[::-1]] = sums
        first, second, within = square
        half += within[..., :3, 3:]
        own = within[..., :3, :3].sum(axis=1) + within[..., 3:, 3:].sum(axis=0)
        half[np.diag_indices(atoms)] += own / 2
        # Moving the ket is moving the bra the other way.
        half -= first[..., :3, :3] + first[..., :3, 3:]
        if sums is canonical:
            half -= second[..., 3:, :3] + second[..., 3:, 3:]
        else:
            half += second[..., :3, :3] + second[..., :3, 3:]
    return np.ascontiguousarray(half + half.transpose(1, 0, 3, 2))
