"""PySCF's Hessians: they run with zeros for the integrals and the grid, and ours are added."""

from __future__ import annotations

import sys
from collections.abc import Callable, Sequence
from functools import partial
from types import ModuleType, SimpleNamespace
from typing import Any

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
from rcgc.adapters.steps.derivative_matrices import basis_obstacle, derivatives_for, offer
from rcgc.adapters.steps.forces import grids_of, method_of, two_electron_terms
from rcgc.engine.builds.derivatives import FOR_HESSIAN, FOR_MATRICES, Derivatives, Use
from rcgc.engine.builds.energy import mean_field_energy
from rcgc.engine.planner import Obstacle
from rcgc.engine.planning.plan import Offer
from rcgc.engine.planning.rates import Rates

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
        or basis_obstacle(mf, mol)
    )


def _grid_obstacle(hessian: Any, hooked: Any) -> Obstacle:
    where = hessian.mol, grids_of(hessian), hessian.base.xc
    if getattr(hessian, "grid_response", False):
        return "grid_response needs the derivatives of the weights"
    return grid.obstacle_on_grid(
        GRID_HESSIAN, hooked, hessian.base._numint, *where, 2, mf=hessian.base
    )


def explained(
    find: Callable[[Any, Any], Obstacle], hooks: Sequence[str], mf: MeanField
) -> Obstacle:
    try:
        hessian = mf.Hessian()
    except (NotImplementedError, AttributeError):
        return "PySCF has no Hessian for this object"
    return next(filter(None, (find(hessian, beneath(hessian, name)) for name in hooks)), None)


def _on_grid(call: Call, hessian: Any, term: str) -> np.ndarray | None:
    """`term` names a method of the integrator."""
    ni: Any = getattr(getattr(hessian, "base", None), "_numint", None)
    if not method_of(call.function)[1] or not hasattr(ni, "_rcgc_grids"):
        return None
    from pyscf.hessian import rks

    from rcgc.adapters.integrator import integrator_for

    def ours() -> np.ndarray:
        mf, mol, grids, given = hessian.base, hessian.mol, grids_of(hessian), call.arguments
        if ni._xc_type(mf.xc) == "MGGA":
            rks._check_mgga_grids(grids)
        spins = np.reshape(mf.make_rdm1(given["mo_coeff"], given["mo_occ"]), (-1, mol.nao, mol.nao))
        return getattr(integrator_for(ni, mol, grids, mf.xc), term)(spins)

    reason = _grid_obstacle(hessian, call.function)
    return ni._rcgc_grids.pairs.planner.run(GRID_HESSIAN.name, reason, ours, lambda: None)


def _derivatives(hessian: Any, hooked: Any, *uses: Use) -> Derivatives | None:
    mf = getattr(hessian, "base", None)
    if mf is None or accelerated_base(mf) is not mf:
        return None
    prepare = partial(derivatives_for, mf, hessian.mol, *uses)
    return mf._rcgc.planner.run(HESSIAN.name, _obstacle(hessian, hooked), prepare, lambda: None)


def _densities(mf: MeanField, mo_coeff: Any, mo_occ: Any, spins: int) -> np.ndarray:
    """As PySCF's Hessians make them for the integrals: the total density, or one for each spin."""
    orbitals = mf.mo_coeff if mo_coeff is None else mo_coeff
    occupations = mf.mo_occ if mo_occ is None else mo_occ
    if spins == 1:
        orbitals, occupations = [orbitals], [occupations]
    occupied = (own[:, np.asarray(n) > 0] for own, n in zip(orbitals, occupations, strict=True))
    return np.array([2 / spins * own @ own.T for own in occupied])


def partial_hess_elec(
    call: Call, hessian: Any, mo_coeff: Any, mo_occ: Any, atmlst: Sequence[int] | None
) -> Any:
    spins, is_kohn_sham = method_of(call.function)
    # `make_h1` follows, so its kernels are compiled along with these.
    derivatives = _derivatives(hessian, call.function, FOR_HESSIAN, FOR_MATRICES)
    on_grid = _on_grid(call, hessian, "hessian")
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
    if derivatives:
        densities = _densities(hessian.base, mo_coeff, mo_occ, spins)
        terms = two_electron_terms(hessian.base, hessian.mol, spins, is_kohn_sham)
        parts += [derivatives.hessian(mean_field_energy(densities, *term)) for term in terms]
    atoms, places = distinct_atoms(hessian.mol, atmlst)
    result = call.by(_with_changes(call.function, changes), atmlst=atoms)
    result += np.sum(parts, axis=0)[np.ix_(atoms, atoms)]
    return result[np.ix_(places, places)]


def distinct_atoms(mol: Molecule, atmlst: Sequence[int] | None) -> tuple[list[int], np.ndarray]:
    """And each listed atom's place among them. PySCF's terms go wrong for a repeated one."""
    listed = np.arange(mol.natm)[slice(None) if atmlst is None else list(atmlst)]
    atoms, places = np.unique(listed, return_inverse=True)
    return atoms.tolist(), places


def make_h1(
    call: Call, hessian: Any, mo_coeff: Any, mo_occ: Any, atmlst: Sequence[int] | None
) -> Any:
    spins, is_kohn_sham = method_of(call.function)
    derivatives = _derivatives(hessian, call.function, FOR_MATRICES)
    on_grid = _on_grid(call, hessian, "moved_matrices")
    changes: dict[str, Any] = _NO_INTEGRALS if derivatives else {}
    if on_grid is not None:
        changes = changes | {"_get_vxc_deriv1": lambda *_: on_grid[0] if spins == 1 else on_grid}
    result = call.by(_with_changes(call.function, changes)) if changes else call()
    if not derivatives:
        return result
    densities = _densities(hessian.base, mo_coeff, mo_occ, spins)
    for with_j, scale, omega in two_electron_terms(hessian.base, hessian.mol, spins, is_kohn_sham):
        for_j = densities.sum(axis=0, keepdims=True) if with_j else densities[:0]
        coulomb, exchange = derivatives.by_atom(for_j, densities if scale else densities[:0], omega)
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
        "mf.make_rdm1",
        *grid.BYPASSED,
    ),
    (
        *each("hessian.rks", "_get_vxc_diag _get_vxc_deriv1 _get_vxc_deriv2"),
        *each("hessian.uks", "_get_vxc_diag _get_vxc_deriv1 _get_vxc_deriv2"),
    ),
    borrows_hooked=True,
    applies=grid.is_kohn_sham,
)
