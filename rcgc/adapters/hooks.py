"""Where PySCF's later steps call its own integrals without asking the mean-field object.

Each of these functions is wrapped when its module is imported. Unless the step began from an
accelerated object, the wrapper only calls it.
"""

from __future__ import annotations

from functools import cache, partial, wraps
from importlib import import_module
from types import ModuleType
from typing import Any

from wrapt import register_post_import_hook

_HESSIAN = {
    "Hessian.partial_hess_elec": "hessians.partial_hess_elec",
    "Hessian.make_h1": "hessians.make_h1",
    "_get_jk": "hessians.contractions",
    "_make_vhfopt": "hessians.screening",
}
_FORCES = {"Gradients.grad_elec": "grid_forces.grad_elec"}
_HOOKS = {
    "pyscf.grad.rhf": _FORCES
    | {f"GradientsBase.get_{name}": "derivative_matrices.get_jk" for name in ("jk", "j", "k")},
    **{f"pyscf.grad.{name}": _FORCES for name in ("uhf", "rohf", "roks")},
    **{f"pyscf.grad.{name}": {"get_vxc": "grid_forces.get_vxc"} for name in ("rks", "uks")},
    **{f"pyscf.hessian.{name}": _HESSIAN for name in ("rhf", "uhf", "rks", "uks")},
    "pyscf.mp.mp2": {
        "_make_eris": "correlated.mp2_route",
        "_ao2mo_ovov": "correlated.mp2_integrals",
    },
    "pyscf.mcscf.casci": {"CASCI.get_h2eff": "correlated.active_integrals"},
    "pyscf.mcscf.mc_ao2mo": {
        "_ERIS.__init__": "correlated.casscf_integrals",
        "trans_e1_outcore": "correlated.casscf_blocks",
    },
}


@cache
def install() -> None:
    for name, hooks in _HOOKS.items():
        register_post_import_hook(partial(_wrap_all, hooks), name)


def _wrap_all(hooks: dict[str, str], module: ModuleType) -> None:
    for path, ours in hooks.items():
        inner, _, name = path.rpartition(".")
        owner = getattr(module, inner, None) if inner else module
        plain = getattr(owner, name, None)
        if plain is not None and not hasattr(plain, "_rcgc_hook"):
            setattr(owner, name, _wrapped(plain, *ours.split(".")))


def _wrapped(plain: Any, module: str, name: str) -> Any:
    @wraps(plain)
    def wrapper(*given: Any, **named: Any) -> Any:
        return getattr(import_module(f"rcgc.adapters.{module}"), name)(plain, *given, **named)

    wrapper._rcgc_hook = True  # type: ignore[attr-defined]
    return wrapper
