"""PCM and SMD: the models stay PySCF's, and their integrals and surface matrices are ours.

A solvent does not know its mean-field object. So the methods that use one say whose it is.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, partial
from importlib import import_module
from typing import TYPE_CHECKING, Any
from weakref import WeakKeyDictionary

import numpy as np

from rcgc.adapters.intercept.calls import Call
from rcgc.adapters.intercept.stock import first_change
from rcgc.adapters.intercept.table import MeanField, Molecule, Step, each
from rcgc.adapters.intercept.wrappers import accelerated_base, beneath
from rcgc.adapters.steps.grid import are_real_matrices
from rcgc.backends.cpu import families
from rcgc.backends.cpu.toolchain import has_compiler
from rcgc.dialects.eri.classes import KernelClass
from rcgc.engine.builds.densities import has_symmetry
from rcgc.engine.cache import PairCache
from rcgc.engine.planner import Obstacle
from rcgc.engine.planning.plan import Offer
from rcgc.engine.planning.rates import Rates
from rcgc.engine.planning.sizes import sizes_of

if TYPE_CHECKING:
    from rcgc.adapters.solvent_surface import SolventSurface

_CHARGES_FOR_AN_ATOM = 120


class _Claim:
    def __init__(self, pairs: PairCache) -> None:
        self.pairs, self.tolerance = pairs, 0.0

    @cached_property
    def surface(self) -> SolventSurface:
        from rcgc.adapters.solvent_surface import SolventSurface

        return SolventSurface(self.pairs)


_claims: WeakKeyDictionary[Any, _Claim] = WeakKeyDictionary()


def _is_pcm(solvent: Any) -> bool:
    return any(base.__module__ == "pyscf.solvent.pcm" for base in type(solvent).__mro__)


def _claim(method: Any) -> None:
    """A solvent that a plain object shares is PySCF's again while that one uses it."""
    mf, base = accelerated_base(method), vars(method).get("base", vars(method).get("_scf"))
    for solvent in filter(_is_pcm, (getattr(own, "with_solvent", None) for own in (method, base))):
        if mf is None:
            _claims.pop(solvent, None)
            continue
        if solvent not in _claims or _claims[solvent].pairs is not mf._rcgc:
            _claims[solvent] = _Claim(mf._rcgc)
        _claims[solvent].tolerance = mf.direct_scf_tol


def _claiming(call: Call, method: Any) -> Any:
    _claim(method)
    return call()


def make_ready(mf: MeanField) -> None:
    """Before an SCF shares out the memory, the surface's matrices take theirs."""
    solvent: Any = getattr(mf, "with_solvent", None)
    if _is_pcm(solvent) and not solvent.frozen and not obstacle(mf):
        _claim(mf)
        if not solvent._intermediates:
            solvent.build()
        _claims[solvent].surface.solve(matrix := solvent._intermediates["K"], matrix[0])


def _offer(mol: Molecule, for_forces: bool, rates: Rates) -> Offer:
    sizes = sizes_of(mol)
    now = rates.pyscf_three_centre_integral * sizes.aos**2 * _CHARGES_FOR_AN_ATOM * mol.natm
    saving = (6 if for_forces else 2 * rates.cycles) * now - 3 * sizes.our_set_up(rates)

    def classes() -> set[KernelClass]:
        # The pairs' bounds need the diagonal classes too.
        plain = {k for k in sizes.classes() if k.quartet[2:] in ((0, 0), k.quartet[:2])}
        return plain | {k.for_gradient() for k in plain if for_forces and not k.quartet.lc}

    def missing_kernels(is_cache_empty: bool) -> int:
        return len(families.SURFACE) if is_cache_empty else families.count_unbuilt(families.SURFACE)

    return Offer(saving, saving if for_forces else now, classes, missing_kernels)


def _obstacle(step: Step, pairs: PairCache, solvent: Any, hooked: Any) -> Obstacle:
    mol = solvent.mol
    return (
        first_change(step, hooked, pcm=solvent, mol=mol)
        or pairs.planner.aside(step.name, mol, partial(_offer, mol, step is SOLVENT_FORCES))
        or pairs.obstacle(mol)
        or (None if has_compiler() else "there is no compiler")
    )


def _explained(step: Step, mf: MeanField, hooked: Callable[[], Any]) -> Obstacle:
    if not _is_pcm(mf.with_solvent):
        return "only PCM's models and SMD are covered"
    return _obstacle(step, mf._rcgc, mf.with_solvent, hooked())


def obstacle(mf: MeanField) -> Obstacle:
    return _explained(SOLVENT, mf, lambda: beneath(mf.with_solvent, "_get_v"))


def _forces_obstacle(mf: MeanField) -> Obstacle:
    return _explained(SOLVENT_FORCES, mf, lambda: import_module("pyscf.solvent.grad.pcm").grad_qv)


def _taken(step: Step, call: Call, solvent: Any, ours: Callable[[_Claim], Any]) -> Any:
    if (claim := _claims.get(solvent)) is None:
        return call()
    reason = _obstacle(step, claim.pairs, solvent, call.function)
    return claim.pairs.planner.run(step.name, reason, partial(ours, claim), call)


def _borrowing(is_for_forces: bool, call: Call, solvent: Any) -> Any:
    step = SOLVENT_FORCES if is_for_forces else SOLVENT
    return _taken(step, call, solvent, lambda claim: call.by(claim.surface.borrowed(call.function)))


def _get_v(call: Call, solvent: Any, dms: Any) -> Any:
    if not are_real_matrices(dms, solvent.mol) or np.ndim(dms) != 3:
        return call()
    return _taken(
        SOLVENT,
        call,
        solvent,
        lambda own: own.surface.at_charges(solvent, np.asarray(dms), own.tolerance),
    )


def _get_vmat(call: Call, solvent: Any, q: np.ndarray) -> Any:
    if np.asarray(q).dtype != float or not np.size(q):
        return call()
    charges = np.reshape(q, (-1, len(solvent.surface["charge_exp"])))
    return _taken(
        SOLVENT, call, solvent, lambda own: own.surface.matrices(solvent, charges, own.tolerance)
    )


def _grad_qv(call: Call, solvent: Any, dm: Any, q_sym: np.ndarray | None) -> Any:
    def ours(claim: _Claim) -> Any:
        if not are_real_matrices(dm, solvent.mol) or np.ndim(dm) != 2 or not has_symmetry(dm, 1):
            return call()
        # PySCF's other terms of the gradient read what this leaves.
        latest = (solvent._intermediates or {}).get("dm")
        if latest is None or not np.linalg.norm(latest - dm) < 1e-10:
            solvent._get_vind(dm)
        charges = solvent._intermediates["q_sym"] if q_sym is None else q_sym
        return claim.surface.gradient(solvent, np.asarray(dm), charges, claim.tolerance)

    return _taken(SOLVENT_FORCES, call, solvent, ours)


def _has_solvent(mf: MeanField) -> bool:
    return getattr(mf, "with_solvent", None) is not None


_BORROWERS = (*each("solvent.pcm.PCM", "build _get_vind _B_dot_x"), "solvent.smd.SMD.build")
_USERS = (*each("SCFWithSolvent", "get_veff gen_response"), "TDSCFWithSolvent.gen_response")
_INTEGRALS = ("df.incore.aux_e2", "gto.moleintor.getints3c", "mol._add_suffix")
SOLVENT = Step(
    "solvent",
    "the integrals and the surface's matrices of PCM and SMD",
    {
        "solvent.pcm.PCM._get_v": _get_v,
        "solvent.pcm.PCM._get_vmat": _get_vmat,
        **{entry: partial(_borrowing, False) for entry in _BORROWERS},
        **{f"solvent._attach_solvent.{entry}": partial(_claiming) for entry in _USERS},
    },
    obstacle,
    (*each("pcm", "build _get_vind _B_dot_x _get_v _get_vmat"), *_INTEGRALS),
    ("solvent.pcm.get_D_S",),
    borrows_hooked=True,
    applies=_has_solvent,
    leaves=lambda _: [("solvent hessian", "its derivative integrals are PySCF's")],
)
SOLVENT_FORCES = Step(
    "solvent forces",
    "the part of a gradient that PCM or SMD adds",
    {
        "solvent.grad.pcm.grad_qv": _grad_qv,
        "solvent.grad.pcm.grad_solver": partial(_borrowing, True),
        "solvent.grad.smd.grad_solver": partial(_borrowing, True),
        "solvent.grad.pcm.WithSolventGrad.kernel": _claiming,
    },
    _forces_obstacle,
    _INTEGRALS,
    ("solvent.grad.pcm.get_dD_dS",),
    borrows_hooked=True,
    applies=_has_solvent,
)
