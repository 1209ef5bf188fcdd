"""Excited states: PySCF's own `kernel` and its exact products, with our solver."""

from __future__ import annotations

from functools import partial
from importlib import import_module
from typing import Any

import numpy as np
from pyscf import scf

from rcgc.adapters.intercept.calls import Call
from rcgc.adapters.intercept.facades import with_globals
from rcgc.adapters.intercept.stock import first_change
from rcgc.adapters.intercept.table import MeanField, Step, each
from rcgc.adapters.intercept.wrappers import accelerated_base, beneath
from rcgc.adapters.steps.response import cheap_obstacle, products_obstacle
from rcgc.engine.planner import Obstacle

EXCITED_STATES = (
    *(f"{module}.{name}" for module in ("rhf", "uhf") for name in ("TDA", "TDHF")),
    *(f"{module}.CasidaTDDFT" for module in ("rks", "uks")),
)
_CHEAP_OPERATOR = "excited states' cheap operator"


def _products(states: int) -> int:
    """About as many as a solver needs."""
    return 40 + 20 * states


def _obstacle(td: Any, hooked: Any, x0: Any = None) -> Obstacle:
    mf = td._scf
    if change := first_change(EXCITATIONS, hooked, td=td, mf=mf):
        return change
    if x0 is not None:
        return "x0 is given, and the roots that it leads to depend on the solver"
    # Our wide start pays for a small job, or with a cheap operator. Else it would cost time.
    if isinstance(reason := products_obstacle(mf), str):
        return reason
    if mf.mo_coeff is None:
        return None
    is_open_shell = isinstance(mf, scf.uhf.UHF)
    if any(map(np.iscomplexobj, mf.mo_coeff if is_open_shell else [mf.mo_coeff])):
        return "the orbitals are complex"
    if not np.isin(np.hstack(mf.mo_occ), (0, 1 if is_open_shell else 2)).all():
        return "some orbitals are partly filled"
    return None


def reference_obstacle(mf: MeanField) -> str | None:
    if mf.istype("ROHF") or not isinstance(mf, scf.hf.RHF | scf.uhf.UHF):
        return "only RHF, UHF, RKS and UKS references are covered"
    return None


def obstacle(mf: MeanField) -> Obstacle:
    if reason := reference_obstacle(mf):
        return reason
    # Its constructor would run the SCF.
    module = import_module(f"pyscf.tdscf.{'uhf' if isinstance(mf, scf.uhf.UHF) else 'rhf'}")
    td = object.__new__(module.TDA)
    td._scf = mf
    return _obstacle(td, beneath(td, "kernel"))


def _remark(mf: MeanField) -> str:
    if reason := cheap_obstacle(_CHEAP_OPERATOR, mf, _products(3)):
        return f"with exact products alone, because {reason}"
    return "a cheap operator iterates, and exact products correct it"


def kernel(kind: str, call: Call, td: Any, x0: Any) -> Any:
    mf = getattr(td, "_scf", None)
    if mf is None or accelerated_base(mf) is not mf:
        return call()
    reason = mf._rcgc.settings.ranks.from_root(_obstacle(td, call.function, x0))
    if not mf._rcgc.planner.takes(EXCITATIONS.name, reason):
        return call()
    # A job without excited states should not pay for this import.
    from rcgc.adapters.excited_states import ExcitedStates

    def solve(pyscfs: Any, products: Any, *given: Any, **options: Any) -> Any:
        expected = _products(options["nroots"])
        reason = mf._rcgc.settings.ranks.from_root(cheap_obstacle(_CHEAP_OPERATOR, mf, expected))
        states = ExcitedStates(td, kind, products)
        found = states.solve(expected if mf._rcgc.planner.takes(_CHEAP_OPERATOR, reason) else 0)
        return found or pyscfs(products, *given, **options)

    names = call.function.__globals__
    solvers = {
        name: partial(solve, names[name]) for name in ("lr_eigh", "real_eig") if name in names
    }
    return call.by(with_globals(call.function, names | solvers))


EXCITATIONS = Step(
    "excited states",
    "the solver of TDA, TDHF and TDDFT",
    {f"tdscf.{own}.kernel": partial(kernel, own.partition(".")[2]) for own in EXCITED_STATES},
    obstacle,
    (
        *each("td", "get_init_guess get_precond gen_response get_frozen_mask"),
        "mf.gen_response",
        *(f"tdscf.{module}.lr_eigh" for module in ("rhf", "uhf", "rks", "uks")),
        *(f"tdscf.{module}.real_eig" for module in ("rhf", "uhf")),
        *each("tdscf._lr_eig", "_qr _sort_elast TDDFT_subspace_eigen_solver"),
    ),
    (
        "td.gen_vind",
        *each("tdscf.rhf", "_gen_tda_operation _gen_tdhf_operation _get_x_sym_table"),
        *each("tdscf.uhf", "_gen_tda_operation _gen_tdhf_operation _get_x_sym_table"),
    ),
    borrows_hooked=True,
    remark=_remark,
)
