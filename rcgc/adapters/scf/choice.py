"""Describing an SCF to the plan, and setting up the surrogate that it chooses."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache, partial
from typing import Any

import numpy as np
from pyscf.scf import hf

from rcgc.adapters.grids import coarse_size, usual_size
from rcgc.adapters.intercept.table import MeanField
from rcgc.adapters.memory import expected_room, room_for
from rcgc.adapters.scf.context import Run
from rcgc.adapters.scf.criteria import Criteria
from rcgc.adapters.scf.cycles import Options
from rcgc.adapters.scf.fitting_basis import fitting_molecule
from rcgc.adapters.scf.loop import AnchoredScf, Result
from rcgc.backends.layouts import PairGroup
from rcgc.dialects.errors import BackendError
from rcgc.engine.estimate import estimated_pairs
from rcgc.engine.pairs.basis import read_basis
from rcgc.engine.planning.plan import Choice, Plan
from rcgc.engine.planning.scf_costs import Scf
from rcgc.engine.surrogates.accuracy import Accuracy, Request, least_overlap
from rcgc.engine.surrogates.anchored import AnchoredPotential, Misled, Surrogate
from rcgc.engine.surrogates.fitted import Fitted
from rcgc.engine.surrogates.screened import Screened

# The mean square by which occupations may miss 0 or 1, in a start that an earlier run has left.
# Atoms that have since moved by 0.1 bohr give 3e-4, and a guess from atoms 5e-3 to 0.5.
_NEARLY_IDEMPOTENT = 3e-3


def solve_on_surrogate(
    run: Run, overlap: np.ndarray, start: Any, options: Options
) -> tuple[str, Result]:
    """The surrogate's name, and the result. `Misled` says why the run must do without one."""
    mf, pairs, ranks = run.mf, run.mf._rcgc, run.mf._rcgc.settings.ranks
    if np.iscomplexobj(overlap) or np.iscomplexobj(start):
        raise Misled("the orbitals are complex")
    if np.shape(overlap) != (mf.mol.nao,) * 2:
        raise Misled("the overlap is not that of the molecule's AOs")
    figures = Accuracy(*Criteria.of(mf), least_overlap(overlap)), _is_good(start, overlap)
    accuracy, has_good_start = ranks.from_root(figures)
    # Ranks meet a backend's error in different forms, so they could not go on together.
    failures = (MemoryError, np.linalg.LinAlgError, *[BackendError] * (ranks.size == 1))
    try:
        name, surrogate = _chosen(mf, accuracy, has_good_start)
    except failures as error:
        raise Misled(f"no surrogate could be set up: {error}") from None
    jk = AnchoredPotential(pairs, mf.mol, mf.direct_scf_tol, surrogate, overlap, accuracy)
    try:
        return name, AnchoredScf(run, jk, accuracy, overlap, options).solve(start, has_good_start)
    except (Misled, *failures) as error:
        raise Misled(f"the {name} surrogate was given up: {error}") from None
    finally:
        run.exact_builds += jk.exact_builds
        run.exact_checks += jk.exact_checks
        # What it has stored is too coarse for anything else.
        if name == "screened":
            pairs.release_store()


def _is_good(start: Any, overlap: np.ndarray) -> bool:
    """The density of an earlier run is made of orbitals. A guess from atoms is not."""
    if np.shape(start)[-2:] != overlap.shape:
        return False
    occupation = 2 if np.ndim(start) == 2 else 1
    weighted = np.asarray(start) @ overlap / occupation
    electrons = np.trace(weighted, axis1=-2, axis2=-1).sum()
    excess = weighted @ weighted - weighted
    return bool(np.vdot(excess, excess.swapaxes(-1, -2)) < _NEARLY_IDEMPOTENT * electrons)


def _chosen(mf: MeanField, accuracy: Accuracy, has_good_start: bool) -> tuple[str, Surrogate]:
    pairs, find_auxmol = mf._rcgc, cache(partial(usable_fitting_molecule, mf))
    prepared = pairs.use(mf.mol, mf.direct_scf_tol, lambda ready: ready)
    if prepared.pairs is None:
        raise Misled("there are no integrals")
    room = room_for(mf)() + sum(store.capacity for store in pairs.stores)
    scf = described(mf, prepared.groups, accuracy, has_good_start, prepared.is_solved, room)
    prepared.is_solved = True
    name, reason = prepared.ranks.from_root(prepared.plan.surrogate(scf, find_auxmol))
    if reason:
        raise Misled(reason)
    pairs.release_store()
    if name == "fitted":
        return name, Fitted(pairs, mf.mol, mf.direct_scf_tol, accuracy, find_auxmol())
    return name, Screened(pairs, mf.mol, mf.direct_scf_tol, accuracy, room_for(mf))


def described(
    mf: MeanField,
    groups: Sequence[PairGroup],
    accuracy: Accuracy,
    has_good_start: bool,
    is_repeated: bool,
    room: float,
) -> Scf:
    mol, requests, points = mf.mol, [Request(True, True, None)], 0
    if isinstance(mf, hf.KohnShamDFT):
        omega, long_range, short_range = mf._numint.rsh_and_hybrid_coeff(mf.xc, spin=mol.spin)
        has_full_range = short_range != 0 and (long_range != 0 or not omega)
        requests = [Request(True, has_full_range, None)]
        if omega:
            requests.append(Request(False, True, omega))
        points = usual_size(mf.grids)
    is_closed = isinstance(mf, hf.RHF) and not mf.istype("ROHF")
    return Scf(
        groups=groups,
        aos=int(mol.nao),
        tolerance=mf.direct_scf_tol,
        accuracy=accuracy,
        requests=requests,
        occupied=mol.nelec[:1] if is_closed else mol.nelec,
        points=points,
        coarse_points=coarse_size(mol, points),
        has_good_start=has_good_start,
        is_repeated=is_repeated,
        room=room,
    )


def usable_fitting_molecule(mf: MeanField) -> Any:
    """None if there can be none."""
    try:
        auxmol = fitting_molecule(mf.mol)
    except (LookupError, RuntimeError, ValueError):
        return None
    return None if mf._rcgc.obstacle(auxmol) else auxmol


def expected_scf(mf: MeanField) -> Scf:
    """A first run, before any kernel has given bounds, in a basis that is far from dependent."""
    groups = estimated_pairs(read_basis(mf.mol), mf.direct_scf_tol)
    accuracy = Accuracy(*Criteria.of(mf), least_overlap=1)
    return described(mf, groups, accuracy, False, False, expected_room(mf))


def expected_choice(mf: MeanField, scf: Scf | None) -> Choice:
    try:
        plan = Plan(mf._rcgc.settings, mf.mol)
        return plan.surrogate(scf or expected_scf(mf), partial(usable_fitting_molecule, mf))
    except BackendError as error:
        return Choice("none", str(error))


def fitted_over_exact(mf: MeanField) -> float:
    """The time of PySCF's density-fitted SCF over that of our quickest exact one, or 0."""
    try:
        costs = Plan(mf._rcgc.settings, mf.mol).costs(scf := expected_scf(mf))
    except BackendError:
        return 0
    if (auxmol := usable_fitting_molecule(mf)) is None:
        return 0
    exact = [costs.none(), costs.screened()]
    if costs.fitted_bytes(auxmol.nao) < scf.room:
        exact.append(costs.fitted(auxmol.nao))
    return costs.by_density_fitting(auxmol.nao) / min(exact)
