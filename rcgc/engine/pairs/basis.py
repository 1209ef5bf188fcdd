"""A PySCF molecule's shells, as the kernels need them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from rcgc.dialects.eri.quartets import MAX_L
from rcgc.dialects.eri.shells import SHELL_LETTERS, Shell, component_norms
from rcgc.dialects.errors import InputError

_LARGEST_COORDINATE = 1e12
EXPONENT_RANGE = (1e-12, 1e16)


class BasisShell(NamedTuple):
    shell: Shell
    centre: np.ndarray
    exponents: np.ndarray
    coefficients: np.ndarray
    """[primitive, contraction]"""
    first_ao: int

    @property
    def ao_count(self) -> int:
        return len(self.shell.components) * self.coefficients.shape[1]


@dataclass(frozen=True)
class Basis:
    shells: list[BasisShell]
    """In the order of their AOs."""
    norms: np.ndarray
    """PySCF's AOs are the kernels' times these."""
    origin: np.ndarray
    """The point of the molecule's frame from which the centres are measured."""

    @property
    def ao_count(self) -> int:
        return len(self.norms)

    @cached_property
    def first_aos(self) -> np.ndarray:
        return np.array([shell.first_ao for shell in self.shells], dtype=np.int64)

    def fingerprint(self) -> tuple[bytes, np.ndarray]:
        """What the shells are, and where. PySCF's own tables differ from process to process."""
        parts = [
            part
            for each in self.shells
            for part in (np.array([*each.shell, each.first_ao]), each.exponents, each.coefficients)
        ]
        centres = np.array([each.centre for each in self.shells])
        return b"".join(part.tobytes() for part in parts), centres - centres[0]

    def shells_within(self, first_ao: int, end_ao: int) -> np.ndarray:
        starts = self.first_aos
        return np.flatnonzero((first_ao <= starts) & (starts < end_ao))


def check_molecule(mol: Any) -> None:
    # Asked for a public name that it lacks, a Mole would import all of PySCF.
    if not all(hasattr(mol, name) for name in ("_bas", "_env", "_atm", "cart")):
        raise InputError(f"expected a pyscf.gto.Mole, not {type(mol).__name__}")
    if hasattr(type(mol), "lattice_vectors"):
        raise InputError("periodic cells are not supported")
    if not len(mol._bas):
        raise InputError("the molecule has no basis functions; has mol.build() been called?")


def check_finite(results: np.ndarray) -> None:
    """Powers of an extreme exponent can overflow at high angular momentum."""
    if not np.isfinite(results).all():
        raise InputError("the integrals overflow: the basis has exponents too extreme for their l")


def read_basis(mol: Any, share_primitives: bool = True, origin: np.ndarray | None = None) -> Basis:
    """With `share_primitives` off, every contraction becomes a shell of its own."""
    check_molecule(mol)
    centres = mol.atom_coords()
    if not (np.abs(centres) < _LARGEST_COORDINATE).all():
        atom = int(np.flatnonzero(~(np.abs(centres) < _LARGEST_COORDINATE).all(axis=1))[0])
        raise InputError(f"{_named(mol, atom)} has coordinates {centres[atom]}")
    # Differences of nearby points lose fewer digits close to the origin.
    origin = centres.mean(axis=0).round() if origin is None else origin
    centres = centres - origin
    shells: list[BasisShell] = []
    first_ao = 0
    check_shells(mol)
    for row in mol._bas.tolist():
        atom, l, exponents, coefficients = _unpacked(mol, row)
        shell = Shell(l, not mol.cart)
        for columns in _split(coefficients != 0, share_primitives):
            rows = np.asarray(coefficients[:, columns].any(axis=1))
            rows[0] |= not rows.any()
            kept = coefficients[rows][:, columns]
            shells.append(BasisShell(shell, centres[atom], exponents[rows], kept, first_ao))
            first_ao += shells[-1].ao_count
    norms = [component_norms(each.shell) * each.coefficients.shape[1] for each in shells]
    return Basis(shells, np.concatenate(norms), origin)


def ao_atoms(mol: Any) -> np.ndarray:
    return np.repeat(mol._bas[:, 0], np.diff(mol.ao_loc_nr()))


def _unpacked(mol: Any, row: list[int]) -> tuple[int, int, np.ndarray, np.ndarray]:
    atom, l, primitives, contractions, _, exponents_at, coefficients_at, _ = row
    coefficients = mol._env[coefficients_at:][: primitives * contractions]
    exponents = mol._env[exponents_at:][:primitives]
    return atom, l, exponents, coefficients.reshape(contractions, primitives).T


def check_shells(mol: Any) -> None:
    """Atoms of one element share their numbers, so each distinct shell is checked once."""
    for index in np.sort(np.unique(mol._bas[:, 1:], axis=0, return_index=True)[1]):
        atom, l, exponents, coefficients = _unpacked(mol, mol._bas[index].tolist())
        _check_shell(_named(mol, atom), l, exponents, coefficients)


def _named(mol: Any, atom: int) -> str:
    """PySCF's stand-ins for point charges have no symbols."""
    return f"atom {atom} ({mol.atom_symbol(atom)})" if mol._atom else f"centre {atom}"


def _check_shell(where: str, l: int, exponents: np.ndarray, coefficients: np.ndarray) -> None:
    if l > MAX_L:
        letter = f" ({SHELL_LETTERS[l]})" if l < len(SHELL_LETTERS) else ""
        raise InputError(f"{where} has a shell with l = {l}{letter}; the limit is {MAX_L} (i)")
    low, high = EXPONENT_RANGE
    if not ((low <= exponents) & (exponents <= high)).all():
        raise InputError(f"{where} has an exponent outside the range {low:g} to {high:g}")
    if not np.isfinite(coefficients).all():
        raise InputError(f"{where} has a contraction coefficient that is not finite")


def _split(used: np.ndarray, share_primitives: bool) -> list[slice]:
    """Runs of contractions to keep together: those that have most of their primitives in common."""
    runs = [slice(0, 1)]
    for column in range(1, used.shape[1]):
        together, own = used[:, runs[-1]].any(axis=1), used[:, column]
        if share_primitives and 2 * (together & own).sum() > (together | own).sum():
            runs[-1] = slice(runs[-1].start, column + 1)
        else:
            runs.append(slice(column, column + 1))
    return runs
