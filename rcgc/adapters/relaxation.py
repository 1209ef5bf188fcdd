"""PySCF's `hess_elec`, with our solver for the orbitals' response."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from pyscf import lib

from rcgc.adapters.cheap_response import (
    Need,
    cheap_response,
    dispensable,
    responding_solvent,
    sets_within,
)
from rcgc.adapters.intercept.calls import Call
from rcgc.adapters.intercept.table import MeanField, Molecule
from rcgc.adapters.loosening import loosened_by
from rcgc.adapters.memory import reserving, room_for
from rcgc.adapters.steps.forces import method_of
from rcgc.adapters.steps.hessian import distinct_atoms
from rcgc.backends.cpu.blas_threads import blas_threads
from rcgc.engine.response.coupled import (
    Cheap,
    CoupledEquations,
    Limits,
    NotConverged,
    Perturbations,
)
from rcgc.engine.response.leader import Leader
from rcgc.engine.response.rotations import Rotations, Spin
from rcgc.engine.surrogates.accuracy import least_overlap

# PySCF's `conv_tol_cpscf` and `direct_scf_tol`.
_USUAL_OF_RESPONSE, _USUAL_OF_BUILDS = 1e-8, 1e-13
# This adds about 5e-8 to the Hessian of 20 atoms. The error grows with the atoms, and as the
# overlap's lowest eigenvalue falls below this one.
_LOOSENING, _ATOMS, _WELL_CONDITIONED = 1000, 20, 1e-4


def electronic_hessian(call: Call, hessian: Any, products_for_an_atom: int) -> np.ndarray | None:
    """None if PySCF must do it."""
    mf, mol = hessian.base, hessian.mol
    conditioning = min(1, least_overlap(mf.get_ovlp(mol)) / _WELL_CONDITIONED)
    factor = _LOOSENING * _tightening(mf) * min(1, _ATOMS / mol.natm) * conditioning
    with loosened_by(mf._rcgc.settings.ranks.from_root(factor)):
        return _electronic_hessian(call, hessian, products_for_an_atom)


def _tightening(mf: MeanField) -> float:
    return float(
        min(1, mf.conv_tol_cpscf / _USUAL_OF_RESPONSE, mf.direct_scf_tol / _USUAL_OF_BUILDS)
    )


def _electronic_hessian(call: Call, hessian: Any, products_for_an_atom: int) -> np.ndarray | None:
    mf, given, (spins, _) = hessian.base, call.arguments, method_of(call.function)
    names = "mo_energy", "mo_coeff", "mo_occ"
    orbitals = [getattr(mf, name) if given[name] is None else given[name] for name in names]
    energies, coefficients, occupations = orbitals if spins == 2 else ([own] for own in orbitals)
    atoms = range(hessian.mol.natm) if given["atmlst"] is None else given["atmlst"]
    rotations = Rotations([*map(Spin.of, coefficients, energies, occupations)])
    is_whole = np.isin(np.hstack(occupations), (0, 2 / spins)).all()
    if any(map(np.iscomplexobj, coefficients)) or not (
        is_whole and len(rotations.gaps) and len(atoms)
    ):
        return None
    distinct, places = distinct_atoms(hessian.mol, atoms)
    log = lib.logger.new_logger(hessian, given["verbose"])
    fixed = hessian.partial_hess_elec(*orbitals, atoms, given["max_memory"], log)
    if (moved := given["h1ao"]) is None:
        moved = hessian.make_h1(*orbitals[1:], None, distinct, log)
    filled = [own[np.asarray(n) > 0] for own, n in zip(energies, occupations, strict=True)]
    perturbations = _perturbations(hessian.mol, rotations, filled, moved, distinct)
    del moved
    products = products_for_an_atom * len(distinct)
    try:
        with blas_threads(1):
            relaxed = _relaxation(hessian, orbitals[1:], rotations, perturbations, products, log)
    except NotConverged as error:
        log.info("rcgc: PySCF's solver takes over, because %s", error)
        return None
    by_atom = relaxed.reshape(len(distinct), 3, len(distinct), 3).swapaxes(1, 2)
    return np.asarray(fixed + 4 / spins * by_atom[np.ix_(places, places)])


def _perturbations(
    mol: Molecule,
    rotations: Rotations,
    filled: Sequence[np.ndarray],
    moved: Any,
    atoms: list[int],
) -> Perturbations:
    """`moved` has the Fock matrix's derivatives, and `filled` the occupied orbitals' energies."""
    by_row, limits = -mol.intor("int1e_ipovlp", comp=3), mol.aoslice_by_atom()[:, 2:]
    virtual, occupied, within = [], [], []
    by_spin = moved if len(filled) == 2 else [moved]
    for spin, energies, matrices in zip(rotations.spins, filled, by_spin, strict=True):
        overlaps = np.zeros((len(atoms), 3, *spin.occupied.shape))
        for own, (start, end) in zip(overlaps, limits[atoms], strict=True):
            own[:, start:end] = by_row[:, start:end] @ spin.occupied
            own += by_row[:, start:end].swapaxes(1, 2) @ spin.occupied[start:end]
        overlaps = np.concatenate(overlaps)
        columns = np.concatenate([matrices[atom] @ spin.occupied for atom in atoms])
        columns -= overlaps * energies
        virtual.append(columns.swapaxes(1, 2) @ spin.virtual)
        occupied.append(spin.occupied.T @ columns)
        within.append(-spin.occupied.T @ overlaps / 2)
    return Perturbations(rotations.joined(virtual), occupied, within)


def _relaxation(
    hessian: Any,
    orbitals: Sequence[Any],
    rotations: Rotations,
    perturbations: Perturbations,
    products: int,
    log: Any,
) -> np.ndarray:
    mf, is_open_shell = hessian.base, len(rotations.spins) == 2
    exact = mf.gen_response(*orbitals, hermi=1)

    def response(densities: np.ndarray) -> np.ndarray:
        return np.asarray(exact(densities) if is_open_shell else [exact(2 * densities[0])])

    def report(text: str) -> None:
        log.info("rcgc: %s", text)

    ground_state = np.reshape(mf.make_rdm1(*orbitals), (-1, rotations.aos, rotations.aos))
    need = Need(
        rotations, ground_state, False, (1,), products, hessian.max_memory, responding_solvent(mf)
    )
    cheap = cheap_response(mf, need, report)
    room = mf._rcgc.settings.ranks.from_root(room_for(mf, hessian.max_memory)())
    limits = Limits(hessian.max_cycle, _tightening(mf), room / 2, sets_within(room / 2, rotations))
    leader, cheaply = Leader(mf._rcgc.settings.ranks), None
    if cheap:
        cheaply = Cheap(
            leader.collective(dispensable(mf, cheap.apply)),
            leader.collective(dispensable(mf, cheap.of_occupied)),
        )
    solver = CoupledEquations(rotations, leader.collective(response), limits, report)
    # So few exact builds would not repay storing their integrals.
    with reserving(np.inf):
        return leader.run(partial(solver.hessian, perturbations, cheaply))
