"""The orbitals' response in a Hessian. `solve_mo1` itself stays PySCF's, with its accuracy."""

from __future__ import annotations

from typing import Any

from rcgc.adapters.intercept.calls import Call
from rcgc.adapters.intercept.stock import first_change
from rcgc.adapters.intercept.table import MeanField, Step, each
from rcgc.adapters.intercept.wrappers import accelerated_base
from rcgc.adapters.steps.hessian import explained
from rcgc.adapters.steps.response import cheap_obstacle
from rcgc.engine.planner import Obstacle

_PRODUCTS_FOR_AN_ATOM = 30


def _obstacle(hessian: Any, hooked: Any) -> Obstacle:
    mf = hessian.base
    return first_change(CPHF, hooked, hess=hessian, mf=mf) or cheap_obstacle(
        CPHF.name, mf, _PRODUCTS_FOR_AN_ATOM * mf.mol.natm
    )


def hess_elec(call: Call, hessian: Any, mo1: Any, mo_e1: Any) -> Any:
    mf = getattr(hessian, "base", None)
    if mf is None or accelerated_base(mf) is not mf or (mo1 is not None and mo_e1 is not None):
        return call()
    reason = mf._rcgc.settings.ranks.from_root(_obstacle(hessian, call.function))
    if not mf._rcgc.planner.takes(CPHF.name, reason):
        return call()
    # A job without a Hessian should not pay for this import.
    from rcgc.adapters.relaxation import electronic_hessian

    result = electronic_hessian(call, hessian, _PRODUCTS_FOR_AN_ATOM)
    return call() if result is None else result


def obstacle(mf: MeanField) -> Obstacle:
    return explained(_obstacle, ("hess_elec",), mf)


CPHF = Step(
    "cphf",
    "the orbitals' response in a Hessian",
    {f"hessian.{own}.Hessian.hess_elec": hess_elec for own in ("rhf", "uhf", "rks", "uks")},
    obstacle,
    (
        "hess.solve_mo1",
        "mf.gen_response",
        *each("hessian.rhf", "solve_mo1 gen_vind"),
        *each("hessian.uhf", "solve_mo1 gen_vind"),
        *each("scf.cphf", "solve solve_withs1"),
        *each("scf.ucphf", "solve solve_withs1"),
    ),
    borrows_hooked=True,
    remark=lambda _: "a cheap operator iterates, and exact products correct it",
)
