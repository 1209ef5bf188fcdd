"""First derivatives of J and K, and the two-electron part of the Hessian."""

from __future__ import annotations

from typing import Any

import numpy as np

from rcgc.engine.basis import check_finite
from rcgc.engine.force_bounds import pairs_for_forces
from rcgc.engine.options import checked_omega
from rcgc.engine.packing import BoundPairs
from rcgc.engine.prepared import PreparedMolecule, for_products
from rcgc.engine.screening import classes_of, screened_pairs

HIGHEST_L = 3
"""Beyond f, these kernels take longer to compile than they would save."""
# The bounds are those of first derivatives, and a second one brings another 2 sqrt(exponent).
_SECOND_DERIVATIVE_MARGIN = 0.1


class Derivatives:
    """Densities are real, as [density, AO, AO]. With MPI, every method is collective."""

    def __init__(self, prepared: PreparedMolecule, mol: Any) -> None:
        backend, self._prepared, self._mol = prepared.backend, prepared, mol
        groups = screened_pairs(prepared.basis, backend, prepared.key[1], fold=False)
        groups = prepared.ranks.from_root(pairs_for_forces(groups))
        self._pairs = BoundPairs(prepared.basis, groups, backend, prepared.key[1], False)
        self._builder, self._atoms = self._pairs.builder, prepared.ao_atoms.astype(np.int32)

    def has_kernels(self, *for_hessian: bool) -> bool:
        """Compiles them if it can: those for matrices with False, and the Hessian's with True."""
        backend, ranks = self._prepared.backend, self._prepared.ranks
        needs = {
            each
            for plain in classes_of(self._pairs.groups)
            for kind in for_hessian
            for each in (plain.for_hessian() if kind else plain.for_matrices())
        }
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
            lambda: prepared.request(for_j, for_k, checked_omega(self._mol, omega), self._pairs),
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

    def hessian(
        self, spins: np.ndarray, with_j: bool, exchange_scale: float, omega: float | None
    ) -> np.ndarray:
        """Of the energy that `PreparedMolecule.gradient` differentiates once."""
        prepared = self._prepared
        spins = prepared.ranks.from_root(spins)
        for_j = spins.sum(axis=0, keepdims=True)[: None if with_j else 0]
        for_k = spins[: None if exchange_scale else 0]
        options = self._pairs, _SECOND_DERIVATIVE_MARGIN * prepared.key[1]
        hessian = prepared.divided(
            lambda: for_products(
                prepared.request(for_j, for_k, checked_omega(self._mol, omega), *options),
                exchange_scale,
            ),
            lambda own: _assembled(*self._builder.hessian_sums(own, self._atoms, exchange_scale)),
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
