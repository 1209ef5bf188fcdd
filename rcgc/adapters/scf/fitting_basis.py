"""The fitting basis of the fitted surrogate."""

from __future__ import annotations

import warnings
from functools import cache
from typing import Any

from pyscf import df, gto

from rcgc.dialects.eri.quartets import MAX_L

# One made for J alone misleads the exchange, and costs further anchors.
_NAME = "def2-universal-jkfit"
# Beyond krypton it is made for a potential in place of the core.
_HEAVIEST_WITH_A_CORE = 36


@cache
def _tabulated(element: str) -> list[Any] | None:
    with warnings.catch_warnings(action="ignore"):
        try:
            return list(gto.basis.load(_NAME, element))
        except (RuntimeError, LookupError):
            return None


def fitting_molecule(mol: Any) -> Any:
    """An element that the table lacks gets an even-tempered basis."""
    basis, generated = {}, None
    for atom in sorted(set(mol._bas[:, gto.ATOM_OF])):
        if (label := mol.atom_symbol(atom)) in basis:
            continue
        element = gto.mole._std_symbol_without_ghost(mol.atom_pure_symbol(atom))
        has_its_core = not mol.atom_nelec_core(atom) and mol.atom_charge(atom)
        is_covered = not has_its_core or gto.charge(element) <= _HEAVIEST_WITH_A_CORE
        if not (shells := _tabulated(element) if is_covered else None):
            generated = generated or df.addons.aug_etb_for_dfbasis(mol, start_at=0)
            shells = generated[label]
        highest = mol._bas[mol._bas[:, gto.ATOM_OF] == atom, gto.ANG_OF].max()
        basis[label] = [shell for shell in shells if shell[0] <= min(highest + 2, MAX_L)]
    auxmol = gto.Mole(cart=mol.cart)
    auxmol._atm, auxmol._bas, auxmol._env = mol.make_env(
        [atom for atom in _atoms_of(mol) if atom[0] in basis],
        gto.format_basis(basis),
        mol._env[: gto.PTR_ENV_START],
    )
    auxmol._atom = [atom for atom in _atoms_of(mol) if atom[0] in basis]
    auxmol._built = True
    return auxmol


def _atoms_of(mol: Any) -> list[tuple[str, Any]]:
    return [(mol.atom_symbol(atom), mol.atom_coord(atom)) for atom in range(mol.natm)]
