"""The two-electron forces on the nuclei."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from rcgc.backends.protocols import JKRequest
from rcgc.dialects.eri.shells import with_forces
from rcgc.engine.builds.prepared import COULOMB_WEIGHT, PreparedMolecule
from rcgc.engine.options import checked_omega
from rcgc.engine.pairs.basis import (
    check_finite,
)
from rcgc.engine.pairs.screening import classes_of

# Forces meet 4 D D from J and 4 k D D from each density's K. Screening takes the larger of the
# two parts, so each counts twice.
_FORCE_WEIGHT = 8.0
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
    prepared: PreparedMolecule,
    mol: Any,
    dm: Any,
    with_j: bool,
    exchange_scale: float,
    omega: float | None,
    tolerance: float | None = None,
) -> np.ndarray:
    """Of (D.J[D] - scale * sum over s of Ds.K[Ds]) / 2, where D sums the real symmetric Ds."""
    attenuation = prepared.ranks.together(lambda: checked_omega(mol, omega))
    densities = prepared.parts(dm)
    spins = densities.parts[: densities.symmetric_count]
    for_j, for_k = energy_densities(spins, with_j, exchange_scale)
    gradient = np.zeros((mol.natm, 3))
    if prepared.pairs is None or not len(spins) or not (len(for_j) or len(for_k)):
        return gradient

    pairs = prepared.force_pairs

    def request() -> JKRequest:
        prepared.backend.prepare(with_forces(classes_of(prepared.groups), prepared.backend.name))
        return for_products(
            prepared.request(for_j, for_k, attenuation, pairs, tolerance), exchange_scale
        )

    by_ao = prepared.divided(request, lambda own: pairs.builder.forces(own, exchange_scale))
    prepared.ranks.sum(by_ao)
    check_finite(by_ao)
    np.add.at(gradient, prepared.ao_atoms, by_ao)
    return gradient


def energy_densities(
    spins: np.ndarray, with_j: bool, exchange_scale: float
) -> tuple[np.ndarray, np.ndarray]:
    """The total density for J, and each spin's for K. A term that is not wanted gets none."""
    total = spins.sum(axis=0, keepdims=True)
    return total[: None if with_j else 0], spins[: None if exchange_scale else 0]


def for_products(request: JKRequest, exchange_scale: float) -> JKRequest:
    """With the weights for an energy, where each quartet meets two densities."""
    for_exchange = (_FORCE_WEIGHT * abs(exchange_scale) * len(request.densities)) ** 0.5
    return replace(
        request,
        shell_weights=for_exchange * request.shell_weights,
        pair_weights=_FORCE_WEIGHT**0.5 / COULOMB_WEIGHT * request.pair_weights,
    )
