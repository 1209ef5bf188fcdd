"""PySCF's Hessians: they run with zeros for the integrals and the grid, and ours are added."""

from __future__ import annotations

import sys
from collections.abc import Callable, Sequence
from functools import partial
from types import ModuleType, SimpleNamespace
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from rcgc.adapters.intercept.calls import Call
from rcgc.adapters.intercept.facades import with_globals
from rcgc.adapters.intercept.stock import first_change
from rcgc.adapters.intercept.table import (
    RANGE,
    SCREENING,
    MeanField,
    Molecule,
    Step,
    each,
)
from rcgc.adapters.intercept.wrappers import accelerated_base, beneath
from rcgc.adapters.steps import grid
from rcgc.adapters.steps.derivative_matrices import derivatives_for, kernels_obstacle, offer
from rcgc.adapters.steps.forces import grids_of, method_of, two_electron_terms
from rcgc.engine.builds.derivatives import FOR_HESSIAN, FOR_MATRICES, Derivatives, Use
from rcgc.engine.builds.forces import energy_densities
from rcgc.engine.planner import Obstacle
from rcgc.engine.planning.plan import Offer
from rcgc.engine.planning.rates import Rates

if TYPE_CHECKING:
    from rcgc.adapters.integrator import Integrator

T = TypeVar("T")
_TERMS = "partial_hess_elec", "make_h1"
_MODULES = [f"pyscf.hessian.{name}" for name in ("rhf", "uhf", "rks", "uks")]


def _zeros(
    mol: Any,
    intor: str,
    comp: int,
    aosym: str,
    script_dms: list[Any],
    shls_slice: Any = None,
    vhfopt: Any = None,
) -> list[np.ndarray]:
    ends = mol.ao_loc_nr()[list(shls_slice or (0, mol.nbas) * 4)]
    sizes = dict(zip("ijkl", ends[1::2] - ends[::2], strict=True))
    return [np.zeros((comp, *(sizes[index] for index in text[-2:]))) for text in script_dms[::2]]


class _ZerosByAtom:
    """Each is made when it is asked for, since PySCF may write to it."""

    def __init__(self, aos: int) -> None:
        self._shape = 3, 3, aos, aos

    def __getitem__(self, atom: int) -> np.ndarray:
        return np.zeros(self._shape)


_NO_INTEGRALS = {"_get_jk": _zeros, "_make_vhfopt": lambda *_: None}


def _with_changes(function: Any, changes: dict[str, Any]) -> Callable[..., Any]:
    """The function in private copies of PySCF's modules, so that no other code meets the zeros."""
    originals = [sys.modules[name] for name in _MODULES if name in sys.modules]
    copies = {module: SimpleNamespace(**vars(module)) for module in originals}
    for copy in copies.values():
        names = vars(copy)
        names.update(
            {n: copies[v] for n, v in names.items() if type(v) is ModuleType and v in copies}
        )
        names.update(changes)
        if "_partial_hess_ejk" in names:
            names["_partial_hess_ejk"] = with_globals(names["_partial_hess_ejk"], names)
    return with_globals(function, vars(copies[sys.modules[function.__globals__["__name__"]]]))


def _offer(mol: Molecule, rates: Rates) -> Offer:
    return offer(mol, rates.pyscf_second_derivatives, (FOR_HESSIAN, FOR_MATRICES), rates)


def _obstacle(hessian: Any, hooked: Any) -> Obstacle:
    mf, mol = hessian.base, hessian.mol
    return (
        first_change(HESSIAN, hooked, mol=mol)
        or mf._rcgc.planner.aside(HESSIAN.name, mol, partial(_offer, mol))
        or kernels_obstacle(mf, mol)
    )


def _grid_obstacle(hessian: Any, hooked: Any) -> Obstacle:
    where = hessian.mol, grids_of(hessian), hessian.base.xc
    if getattr(hessian, "grid_response", False):
        return "grid_response needs the derivatives of the weights"
    return grid.obstacle_on_grid(GRID_HESSIAN, hooked, hessian.base._numint, *where, 2)


def explained(
    find: Callable[[Any, Any], Obstacle], hooks: Sequence[str], mf: MeanField
) -> Obstacle:
    try:
        hessian = mf.Hessian()
    except (NotImplementedError, AttributeError):
        return "PySCF has no Hessian for this object"
    return next(filter(None, (find(hessian, beneath(hessian, name)) for name in hooks)), None)


def _on_grid(hessian: Any, hooked: Any, term: Callable[[Integrator], T]) -> T | None:
    ni: Any = getattr(getattr(hessian, "base", None), "_numint", None)
    if not method_of(hooked)[1] or not hasattr(ni, "_rcgc_grids"):
        return None
    from pyscf.hessian import rks

    from rcgc.adapters.integrator import integrator_for

    def ours() -> T:
        if ni._xc_type(xc := hessian.base.xc) == "MGGA":
            rks._check_mgga_grids(grids_of(hessian))
        return term(integrator_for(ni, hessian.mol, grids_of(hessian), xc))

    reason = _grid_obstacle(hessian, hooked)
    return ni._rcgc_grids.pairs.planner.run(GRID_HESSIAN.name, reason, ours, lambda: None)


def _derivatives(hessian: Any, hooked: Any, *uses: Use) -> Derivatives | None:
    mf = getattr(hessian, "base", None)
    if mf is None or accelerated_base(mf) is not mf:
        return None
    prepare = partial(derivatives_for, mf, hessian.mol, *uses)
    return mf._rcgc.planner.run(HESSIAN.name, _obstacle(hessian, hooked), prepare, lambda: None)


def _densities(
    mf: MeanField, mo_coeff: Any, mo_occ: Any, spins: int, as_filled: bool = True
) -> np.ndarray:
    """The total density, or one for each spin. PySCF's integrals take any occupation as whole."""
    orbitals = mf.mo_coeff if mo_coeff is None else mo_coeff
    occupations = mf.mo_occ if mo_occ is None else mo_occ
    if spins == 1:
        orbitals, occupations = [orbitals], [occupations]
    weights = (2 / spins * (np.asarray(own) > 0) if as_filled else own for own in occupations)
    return np.array([own * n @ own.T for own, n in zip(orbitals, weights, strict=True)])


def partial_hess_elec(
    call: Call, hessian: Any, mo_coeff: Any, mo_occ: Any, atmlst: Sequence[int] | None
) -> Any:
    spins, is_kohn_sham = method_of(call.function)
    densities = partial(_densities, getattr(hessian, "base", None), mo_coeff, mo_occ, spins)
    # `make_h1` follows, so its kernels are compiled along with these.
    derivatives = _derivatives(hessian, call.function, FOR_HESSIAN, FOR_MATRICES)
    on_grid = _on_grid(hessian, call.function, lambda own: own.hessian(densities(False)))
    changes: dict[str, Any] = _NO_INTEGRALS if derivatives else {}
    parts = []
    if on_grid is not None:
        zeros = _ZerosByAtom(hessian.mol.nao)
        changes = changes | {
            "_get_vxc_diag": lambda *_: zeros[0] if spins == 1 else (zeros[0], zeros[1]),
            "_get_vxc_deriv2": lambda *_: zeros if spins == 1 else (zeros, zeros),
        }
        parts.append(on_grid)
    if not changes:
        return call()
    result = call.by(_with_changes(call.function, changes))
    if derivatives:
        terms = two_electron_terms(hessian.base, hessian.mol, spins, is_kohn_sham)
        parts += [derivatives.hessian(densities(), *term) for term in terms]
    atoms = list(range(hessian.mol.natm) if atmlst is None else atmlst)
    return result + np.sum(parts, axis=0)[np.ix_(atoms, atoms)]


def make_h1(
    call: Call, hessian: Any, mo_coeff: Any, mo_occ: Any, atmlst: Sequence[int] | None
) -> Any:
    spins, is_kohn_sham = method_of(call.function)
    densities = partial(_densities, getattr(hessian, "base", None), mo_coeff, mo_occ, spins)
    derivatives = _derivatives(hessian, call.function, FOR_MATRICES)
    on_grid = _on_grid(hessian, call.function, lambda own: own.moved_matrices(densities(False)))
    changes: dict[str, Any] = _NO_INTEGRALS if derivatives else {}
    if on_grid is not None:
        changes = changes | {"_get_vxc_deriv1": lambda *_: on_grid[0] if spins == 1 else on_grid}
    result = call.by(_with_changes(call.function, changes)) if changes else call()
    if not derivatives:
        return result
    for with_j, scale, omega in two_electron_terms(hessian.base, hessian.mol, spins, is_kohn_sham):
        coulomb, exchange = derivatives.by_atom(
            *energy_densities(densities(), with_j, scale), omega
        )
        for spin, matrices in enumerate(result if spins == 2 else [result]):
            for atom in set(range(hessian.mol.natm) if atmlst is None else atmlst):
                matrices[atom] += coulomb[atom].sum(axis=1)
                if scale:
                    matrices[atom] -= scale * exchange[atom, :, spin]
    return result


def _hooks(*modules: str) -> dict[str, Callable[..., Any]]:
    return {
        f"hessian.{module}.Hessian.{ours.__name__}": ours
        for module in modules
        for ours in (partial_hess_elec, make_h1)
    }


HESSIAN = Step(
    "hessian",
    "the two-electron terms of a Hessian",
    _hooks("rhf", "uhf", "rks", "uks"),
    partial(explained, _obstacle, _TERMS),
    (
        *each("hessian.rhf", "_get_jk _make_vhfopt"),
        *each("hessian.uhf", "_get_jk _make_vhfopt"),
        "hessian.uks._get_jk",
        "scf._vhf.direct_bindm",
        "mol._add_suffix",
        *RANGE,
        *SCREENING,
    ),
    ("hessian.rhf._partial_hess_ejk", "hessian.uhf._partial_hess_ejk"),
    borrows_hooked=True,
)
GRID_HESSIAN = Step(
    "grid hessian",
    "the grid's terms of a Hessian",
    _hooks("rks", "uks"),
    partial(explained, _grid_obstacle, _TERMS),
    (
        *each("hessian.rks", "_make_dR_rho1 _d1d2_dot_"),
        *each("grad.rks", "_d1_dot_ _gga_grad_sum_ _tau_grad_dot_ _make_dR_dao_w"),
        *grid.BYPASSED,
    ),
    (
        *each("hessian.rks", "_get_vxc_diag _get_vxc_deriv1 _get_vxc_deriv2"),
        *each("hessian.uks", "_get_vxc_diag _get_vxc_deriv1 _get_vxc_deriv2"),
    ),
    borrows_hooked=True,
    applies=grid.is_kohn_sham,
)
