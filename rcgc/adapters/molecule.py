"""From a command's arguments to a checked PySCF molecule."""

from __future__ import annotations

import os
import re
import warnings
from typing import Any

import numpy as np
from pyscf import gto, lib
from pyscf.gto.basis import parse_nwchem
from scipy.spatial import KDTree

from rcgc.dialects.errors import InputError
from rcgc.engine.basis import read_basis
from rcgc.formats.basis_file import BasisSets, read_basis_file
from rcgc.formats.xyz import Atom, read_xyz

_CLOSEST_BOHR = 1e-2
_FARTHEST = 1e9
_BASIS_NAME = re.compile(r"[a-z0-9][a-z0-9+*(),_ -]*(\.\d\w*)?", re.IGNORECASE | re.ASCII)


def load_molecule(
    path: str, basis: str, charge: int, spin: int | None, unit: str, cart: bool
) -> Any:
    """`spin` is the number of unpaired electrons. `None` takes the fewest possible."""
    atoms = read_xyz(path)
    _check_distances(path, atoms, 1.0 if unit == "bohr" else 1 / lib.param.BOHR)
    elements = sorted({atom.symbol for atom in atoms})
    sets = read_basis_file(basis) if os.path.isfile(basis) else _named_basis(basis, elements)
    for atom in atoms:
        if atom.symbol not in sets.orbitals:
            raise InputError(f"{path}, line {atom.line}: basis {basis} has no {atom.symbol}")
    potentials = {e: sets.potentials[e] for e in elements if e in sets.potentials}
    electrons = sum(gto.charge(a.symbol) - potentials.get(a.symbol, [0])[0] for a in atoms) - charge
    spin = electrons % 2 if spin is None else spin
    if electrons < 1:
        raise InputError(f"charge {charge} leaves {electrons} electrons")
    if abs(spin) > electrons or (electrons - spin) % 2:
        raise InputError(
            f"charge {charge} leaves {electrons} electrons, which cannot have spin {spin} "
            "(the number of unpaired electrons)"
        )
    mol = gto.M(
        atom=[(atom.symbol, atom.position) for atom in atoms],
        basis={element: sets.orbitals[element] for element in elements},
        ecp=potentials,
        charge=charge,
        spin=spin,
        unit=unit,
        cart=cart,
        verbose=0,
        parse_arg=False,
    )
    if max(mol.nelec) > mol.nao:
        raise InputError(
            f"charge {charge} and spin {spin} need {max(mol.nelec)} orbitals; there are {mol.nao}"
        )
    read_basis(mol, share_primitives=True)
    return mol


def _check_distances(path: str, atoms: list[Atom], to_bohr: float) -> None:
    for atom in atoms:
        if max(map(abs, atom.position)) > _FARTHEST:
            raise InputError(f"{path}, line {atom.line}: a coordinate is beyond {_FARTHEST:g}")
    positions = np.array([atom.position for atom in atoms]) * to_bohr
    distances, neighbours = KDTree(positions).query(positions, k=2)
    for index in np.flatnonzero(distances[:, 1] < _CLOSEST_BOHR):
        one, other = (atoms[i] for i in sorted(neighbours[index]))
        raise InputError(
            f"{path}, lines {one.line} and {other.line}: {one.symbol} and {other.symbol} coincide"
        )


def _named_basis(name: str, elements: list[str]) -> BasisSets:
    def load(element: str) -> list[Any] | None:
        try:
            return gto.format_basis({element: name.lower()})[element]
        except (RuntimeError, KeyError, ValueError, IndexError, OSError):
            return None

    unknown = InputError(f"basis {name!r} is neither a file nor a name that PySCF knows")
    if not _BASIS_NAME.fullmatch(name):
        raise unknown
    # PySCF would take a file of the same name for the basis.
    with warnings.catch_warnings(), lib.temporary_env(parse_nwchem, DISABLE_EVAL=True):
        warnings.simplefilter("ignore")
        orbitals = {element: shells for element in elements if (shells := load(element))}
        if not orbitals and not any(map(load, ("H", "C", "Fe", "I", "Au"))):
            raise unknown
        potentials = {e: ecp for e in orbitals if (ecp := _named_potential(name.lower(), e))}
    return BasisSets(orbitals, potentials)


def _named_potential(basis: str, element: str) -> list[Any] | None:
    """The ECP that a basis was made for. Augmented sets keep theirs with the parent set."""
    plain = re.sub(r"^unc-?", "", basis)
    family, needing = gto.mole.bse_predefined_ecp(plain, element)
    parent = re.sub(r"^(aug|ma)-?", "", plain).replace("pwcv", "pv")
    for name in (plain, parent, *re.findall(r"^(ccecp|bfd)", plain)):
        try:
            if potential := gto.basis.load_ecp(name, element):
                return potential
        except (RuntimeError, KeyError, TypeError, OSError):
            continue
    if family and needing:
        raise InputError(f"basis {basis} needs an ECP for {element}, which PySCF does not have")
    return None
