"""The cheap operator for a mean-field object's response, from the parts of the SCF's surrogates."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any, NamedTuple, ParamSpec, TypeVar

import numpy as np
from pyscf.scf import hf

from rcgc.adapters.intercept.table import MeanField
from rcgc.adapters.memory import room_for
from rcgc.adapters.scf.choice import described, usable_fitting_molecule
from rcgc.adapters.scf.criteria import Criteria
from rcgc.adapters.steps import solvent
from rcgc.adapters.steps.forces import two_electron_terms
from rcgc.dialects.errors import BackendError
from rcgc.engine.planning.response_costs import Response
from rcgc.engine.ranks import Ranks
from rcgc.engine.response.cheap import CheapResponse, Coupling, ScreenedCoupling, Term
from rcgc.engine.response.fitted_coupling import FittedCoupling
from rcgc.engine.response.interaction import Interaction
from rcgc.engine.response.rotations import Rotations
from rcgc.engine.surrogates.accuracy import Accuracy, least_overlap
from rcgc.engine.surrogates.anchored import Misled
from rcgc.engine.surrogates.fitted import Fitted
from rcgc.engine.surrogates.screened import Screened

P = ParamSpec("P")
T = TypeVar("T")
# A meta-GGA's second derivatives vary too quickly for the coarsest grid.
_LEVELS = {"LDA": 0, "GGA": 0, "MGGA": 1}
_GRID_THRESHOLD = 1e-6
# A product through AO matrices holds about this many of them for each density. It may also take
# some of those that are set aside for an SCF.
_MATRICES_FOR_A_DENSITY, _MATRICES_OF_THE_SCF = 16, 64


class Need(NamedTuple):
    rotations: Rotations
    ground_state: np.ndarray
    """The total density, or each spin's, as [spin, AO, AO]."""
    is_triplet: bool
    signs: Sequence[int]
    products: float
    max_memory: float
    solvent: Any
    """The one that responds, or None."""

    @property
    def coulomb(self) -> int:
        """The weight of the density's change in its electrostatic potential."""
        return 1 if len(self.rotations.spins) == 2 else 0 if self.is_triplet else 2


def responding_solvent(mf: MeanField) -> Any:
    solvent = getattr(mf, "with_solvent", None)
    return solvent if getattr(solvent, "equilibrium_solvation", False) else None


def sets_within(room: float, rotations: Rotations) -> int:
    """How many vectors one product through AO matrices may take."""
    matrices = max(0, room) / (8 * rotations.aos**2) + _MATRICES_OF_THE_SCF
    return int(matrices / (_MATRICES_FOR_A_DENSITY * len(rotations.spins)))


def _failures(ranks: Ranks) -> tuple[type[Exception], ...]:
    """Ranks meet these in different forms, or alone, so they could not go on together."""
    return (BackendError, MemoryError) if ranks.size == 1 else ()


def dispensable(mf: MeanField, product: Callable[P, T]) -> Callable[P, T]:
    """A cheap product that fails only ends the use of the cheap operator."""

    def guarded(*given: P.args, **named: P.kwargs) -> T:
        try:
            return product(*given, **named)
        except _failures(mf._rcgc.settings.ranks) as error:
            raise Misled(f"a cheap product failed: {error}") from None

    return guarded


def cheap_response(
    mf: MeanField, need: Need, report: Callable[[str], None]
) -> CheapResponse | None:
    """None if there can be none."""
    ranks, room = mf._rcgc.settings.ranks, room_for(mf, need.max_memory)
    failures: tuple[type[Exception], ...] = (Misled, np.linalg.LinAlgError, *_failures(ranks))
    mf._rcgc.release_store()
    try:
        terms = [own for own in (_on_grid(mf, need), _of_solvent(mf, need)) if own]
        name, coupling = _coupling(mf, need, room())
    except failures as error:
        report(f"no cheap operator could be set up: {error}")
        return None
    report(f"the cheap operator takes {name} integrals")
    sets = ranks.from_root(sets_within(room() / 2, need.rotations))
    return CheapResponse(need.rotations, coupling, terms, sets)


def _coupling(mf: MeanField, need: Need, room: float) -> tuple[str, Coupling]:
    pairs, mol, rotations = mf._rcgc, mf.mol, need.rotations
    terms = two_electron_terms(mf, mol, 2, isinstance(mf, hf.KohnShamDFT))
    interaction = Interaction(need.coulomb, {omega: weight for _, weight, omega in terms if weight})
    prepared = pairs.use(mol, mf.direct_scf_tol, lambda ready: ready)
    if prepared.pairs is None:
        raise Misled("there are no integrals")
    least = least_overlap(mf.get_ovlp(mol))
    accuracy = prepared.ranks.from_root(Accuracy(*Criteria.of(mf), least))
    scf = described(mf, prepared.groups, accuracy, True, False, room)
    shapes = [spin.gaps.shape for spin in rotations.spins]
    response = Response(shapes, interaction, need.signs, need.products)
    find_auxmol = cache(partial(usable_fitting_molecule, mf))
    keeps_matrix = prepared.ranks.from_root(prepared.plan.fitting(scf, response, find_auxmol))
    if keeps_matrix is None:
        builds = Screened(pairs, mol, mf.direct_scf_tol, accuracy, room=lambda: 0)
        return "screened", ScreenedCoupling(rotations, interaction, builds)
    fitted = Fitted(pairs, mol, mf.direct_scf_tol, accuracy, find_auxmol())
    options = need.signs if keeps_matrix else (), pairs.settings.thread_count()
    return "fitted", FittedCoupling(rotations, interaction, fitted.new_integrals, *options)


def _of_solvent(mf: MeanField, need: Need) -> Term | None:
    """It is exact. Where it is PySCF's it is also slow, and the anchors must do without it."""
    if need.solvent is None or not need.coulomb or solvent.obstacle(mf):
        return None

    def potentials(densities: np.ndarray) -> np.ndarray:
        of_total = need.coulomb * need.solvent._B_dot_x(densities.sum(axis=0))
        return np.broadcast_to(of_total, densities.shape)

    return potentials


def _on_grid(mf: MeanField, need: Need) -> Term | None:
    if not isinstance(mf, hf.KohnShamDFT) or (kind := mf._numint._xc_type(mf.xc)) not in _LEVELS:
        return None
    from rcgc.adapters.integrator import Integrator
    from rcgc.adapters.scf.coarse_grid import coarse_grids, engine_on

    grids = coarse_grids(mf, _LEVELS[kind])
    if mf.grids.weights is not None and mf.grids.weights.size < 2 * grids.weights.size:
        grids = mf.grids
    integrator = Integrator(mf._numint, engine_on(mf, grids, _GRID_THRESHOLD, False), mf.xc, kind)
    is_open_shell = len(need.ground_state) == 2
    kernel = integrator.kernel(need.ground_state, int(is_open_shell or need.is_triplet))[2]
    if not is_open_shell:
        kernel = kernel[0, :, 0] - kernel[0, :, 1] if need.is_triplet else 2 * kernel
    return partial(integrator.response, fxc=kernel)
