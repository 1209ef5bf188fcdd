"""The two-electron forces on the nuclei."""

from __future__ import annotations

from typing import Any

import numpy as np

from rcgc.backends.protocols import JKRequest
from rcgc.dialects.eri.classes import with_forces
from rcgc.engine.builds.energy import Energy, energy_request, squares_of
from rcgc.engine.builds.prepared import PreparedMolecule
from rcgc.engine.options import checked_omega
from rcgc.engine.pairs.basis import check_finite
from rcgc.engine.pairs.screening import classes_of

_USUAL_OF_BUILDS, _USUAL_OF_ENERGY = 1e-13, 1e-9
# A force's error was measured at up to 1.5 times the threshold for each atom of the molecule.
_LOOSEST, _OVER_ALL_ATOMS = 1e-10, 2e-9


def force_tolerance(
    atoms: int, of_builds: float = _USUAL_OF_BUILDS, of_energy: float = _USUAL_OF_ENERGY
) -> float:
    """The threshold of forces, given those of an SCF's builds and of its energy.

    PySCF's defaults leave 1e-6 of noise in a force, and this then adds about 3e-9. A user who
    tightens either wants more digits, so it falls twice as fast, down to that of the builds.
    """
    tightening = min(1, of_builds / _USUAL_OF_BUILDS, of_energy / _USUAL_OF_ENERGY)
    return max(of_builds, min(_LOOSEST, _OVER_ALL_ATOMS / atoms) * max(tightening, 0) ** 2)


def build_forces(
    prepared: PreparedMolecule, mol: Any, energy: Energy, tolerance: float | None = None
) -> np.ndarray:
    """The energy's gradient with its densities held, in one pass over the quartets."""
    omega = prepared.ranks.together(lambda: checked_omega(mol, energy.omega))
    squares, gradient = squares_of(prepared, energy), np.zeros((mol.natm, 3))
    if prepared.pairs is None or not any(len(each.roots) for each in squares):
        return gradient

    pairs = prepared.force_pairs

    def request() -> JKRequest:
        prepared.backend.prepare(with_forces(classes_of(prepared.groups), prepared.backend.name))
        return energy_request(prepared, squares, omega, pairs, tolerance)

    by_ao = prepared.divided(request, pairs.builder.forces)
    prepared.ranks.sum(by_ao)
    check_finite(by_ao)
    np.add.at(gradient, prepared.ao_atoms, by_ao)
    return gradient
