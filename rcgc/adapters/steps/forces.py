"""The two-electron and the grid's part of a gradient.

Forces cost less than the matrices that PySCF makes them from. So its `grad_elec` runs with zeros
for those matrices, and our forces are added. Only PySCF's own code ever sees the zeros.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from pyscf import lib

from rcgc.adapters.intercept.calls import Call
from rcgc.adapters.intercept.facades import Facade
from rcgc.adapters.intercept.stock import first_change, function_of
from rcgc.adapters.intercept.table import (
    MeanField,
    Molecule,
    Step,
    each,
)
from rcgc.adapters.intercept.wrappers import accelerated_base, beneath
from rcgc.adapters.steps import derivative_matrices, grid
from rcgc.dialects.eri.classes import KernelClass
from rcgc.engine.builds.energy import Energy, mean_field_energy
from rcgc.engine.builds.forces import force_tolerance
from rcgc.engine.pairs.basis import ao_atoms
from rcgc.engine.planner import Obstacle, Planner
from rcgc.engine.planning.plan import Offer
from rcgc.engine.planning.rates import Rates

Term = tuple[bool, float, float | None]
"""One build of an energy: whether it has J, the weight of a density's K, and its omega."""
_ASYMMETRY = 1e-12


def method_of(function: Any) -> tuple[int, bool]:
    """How many spins one of PySCF's functions takes, and whether it is for Kohn-Sham.

    Its module decides, not the object: `hessian.rhf.Hessian` of a B3LYP run has all of K.
    """
    module = function.__globals__["__name__"].rpartition(".")[2]
    return 2 if module.removeprefix("td").startswith("u") else 1, module.endswith("ks")


def two_electron_terms(mf: Any, mol: Any, spins: int, is_kohn_sham: bool) -> list[Term]:
    omega, long_range, short_range = 0.0, 1.0, 1.0
    if is_kohn_sham:
        omega, long_range, short_range = 0.0, 0.0, 0.0
        ni = mf._numint
        # Before 2.15, PySCF asked the library itself.
        if (ni if hasattr(ni, "is_hybrid_xc") else ni.libxc).is_hybrid_xc(mf.xc):
            omega, long_range, short_range = ni.rsh_and_hybrid_coeff(mf.xc, spin=mol.spin)
    terms: list[Term] = [(True, short_range * spins / 2, None)]
    if omega:
        terms.append((False, (long_range - short_range) * spins / 2, omega))
    return terms


def two_electron_gradient(
    mf: Any, mol: Any, dm: np.ndarray, is_kohn_sham: bool | None = None
) -> np.ndarray:
    """The Coulomb and exact-exchange terms, from the total density or both spin densities."""
    is_kohn_sham = hasattr(mf, "_numint") if is_kohn_sham is None else is_kohn_sham
    terms = two_electron_terms(mf, mol, dm.ndim - 1, is_kohn_sham)
    return np.sum([gradient_of(mean_field_energy(dm, *term), mf, mol) for term in terms], axis=0)


def gradient_of(energy: Energy, mf: MeanField, mol: Molecule) -> np.ndarray:
    """As accurately as this object's settings ask."""
    # PySCF's own conv_tol_grad is the root of conv_tol.
    of_energy = min(mf.conv_tol, (mf.conv_tol_grad or 1) ** 2)
    tolerance = force_tolerance(mol.natm, mf.direct_scf_tol, of_energy)
    return np.asarray(mf._rcgc.gradient(mf.direct_scf_tol, mol, energy, tolerance))


def _offer(mol: Molecule, rates: Rates) -> Offer:
    uses = (partial(KernelClass.for_forces_on, backend=rates.backend),)
    return derivative_matrices.offer(mol, rates.pyscf_first_derivatives, uses, rates)


def kernels_obstacle(step: Step, mf: MeanField, mol: Molecule) -> Obstacle:
    pairs = mf._rcgc
    aside: Obstacle = pairs.planner.aside(step.name, mol, partial(_offer, mol))
    return aside or pairs.obstacle(mol)


def _forces_obstacle(gradients: Any, hooked: Any) -> Obstacle:
    change = first_change(FORCES, hooked, gradients=gradients, mol=gradients.mol)
    return change or kernels_obstacle(FORCES, gradients.base, gradients.mol)


def _grid_obstacle(gradients: Any, hooked: Any) -> Obstacle:
    mf = gradients.base
    if getattr(gradients, "grid_response", False):
        return "grid_response needs the derivatives of the weights"
    where = gradients.mol, grids_of(gradients), mf.xc
    return grid.obstacle_on_grid(GRID_FORCES, hooked, mf._numint, *where, 1, gradients=gradients)


def grids_of(method: Any) -> Any:
    """A gradient or a Hessian may have a grid of its own."""
    own = getattr(method, "grids", None)
    return method.base.grids if own is None else own


def _explained(find: Callable[[Any, Any], Obstacle], mf: MeanField) -> Obstacle:
    try:
        gradients = mf.nuc_grad_method()
    except (NotImplementedError, AttributeError):
        return "PySCF has no gradient for this object"
    return find(gradients, beneath(gradients, "grad_elec"))


def grad_elec(call: Call, gradients: Any, atmlst: Sequence[int] | None) -> Any:
    mf: Any = getattr(gradients, "base", None)
    our_grids = getattr(getattr(mf, "_numint", None), "_rcgc_grids", None)
    planners = {}
    if mf is not None and accelerated_base(mf) is mf:
        planners[FORCES] = mf._rcgc.planner, _forces_obstacle(gradients, call.function)
    if our_grids is not None:
        planners[GRID_FORCES] = our_grids.pairs.planner, _grid_obstacle(gradients, call.function)
    taken = {step: own for step, (own, why) in planners.items() if own.takes(step.name, why)}
    if not taken:
        return call()
    potential = _Potential(gradients, taken)
    gradient = call.on(Facade(gradients, get_veff=potential))
    return gradient + (potential.forces if atmlst is None else potential.forces[list(atmlst)])


class _Potential:
    """Stands for `get_veff`: it gives what is left for PySCF, and keeps the forces of the rest."""

    def __init__(self, gradients: Any, taken: dict[Step, Planner]) -> None:
        self._gradients, self._taken = gradients, taken
        self.forces = np.zeros((gradients.mol.natm, 3))

    def __call__(self, mol: Molecule, dm: np.ndarray) -> np.ndarray:
        gradients, plain = self._gradients, function_of(self._gradients, "get_veff")
        spins, is_kohn_sham = method_of(plain)
        matrices, left_out = np.asarray(dm), dict[str, Any]()
        if not _is_ground_state(matrices, spins, mol):
            return plain(gradients, mol, dm)
        if planner := self._taken.get(FORCES):
            add = partial(self._add_integrals, mol, matrices, is_kohn_sham)
            left_out |= planner.run(FORCES.name, None, add, dict)
        if is_kohn_sham and (planner := self._taken.get(GRID_FORCES)):
            add = partial(self._add_grid, mol, matrices)
            left_out |= planner.run(GRID_FORCES.name, None, add, dict)
        return plain(Facade(gradients, **left_out), mol, dm)

    # Each of these two returns what PySCF must see in place of that part.

    def _add_integrals(self, mol: Molecule, dm: np.ndarray, is_kohn_sham: bool) -> dict[str, Any]:
        self.forces += two_electron_gradient(self._gradients.base, mol, dm, is_kohn_sham)
        return NO_INTEGRALS

    def _add_grid(self, mol: Molecule, dm: np.ndarray) -> dict[str, Any]:
        from rcgc.adapters.integrator import integrator_for

        mf, grids = self._gradients.base, grids_of(self._gradients)
        integrator = integrator_for(mf._numint, mol, grids, mf.xc)
        np.add.at(self.forces, ao_atoms(mol), integrator.forces(dm.reshape(-1, *dm.shape[-2:])))
        return {"grids": _without_points(grids)}


def _is_ground_state(dm: np.ndarray, spins: int, mol: Any) -> bool:
    shape = (mol.nao, mol.nao) if spins == 1 else (2, mol.nao, mol.nao)
    if dm.dtype != float or dm.shape != shape:
        return False
    return bool(np.abs(dm - dm.swapaxes(-1, -2)).max() <= _ASYMMETRY)


def _zeros(mol: Any, dm: Any, hermi: int = 0, omega: float | None = None) -> np.ndarray:
    shape = np.shape(dm)
    return np.zeros((*shape[:-2], 3, *shape[-2:]))


def _two_zeros(
    mol: Any, dm: Any, hermi: int = 0, omega: float | None = None
) -> tuple[np.ndarray, np.ndarray]:
    return _zeros(mol, dm), _zeros(mol, dm)


NO_INTEGRALS: dict[str, Any] = {"get_j": _zeros, "get_k": _zeros, "get_jk": _two_zeros}


def _without_points(grids: Any) -> Any:
    empty = lib.view(grids, type(grids))
    vars(empty).update(coords=grids.coords[:0], weights=grids.weights[:0])
    return empty


_HOOKS = {f"grad.{name}.Gradients.grad_elec": grad_elec for name in ("rhf", "uhf", "rohf", "roks")}
_BORROWED = ("gradients.get_veff", "gradients.extra_force")
FORCES = Step(
    "forces",
    "the two-electron part of a gradient",
    _HOOKS,
    partial(_explained, _forces_obstacle),
    (*each("gradients", "get_jk get_j get_k"), *derivative_matrices.BYPASSED),
    (*_BORROWED, "grad.rhf.get_veff", "grad.uhf.get_veff"),
    borrows_hooked=True,
)
GRID_FORCES = Step(
    "grid forces",
    "the grid's part of a gradient",
    _HOOKS,
    partial(_explained, _grid_obstacle),
    (
        *each("grad.rks", "get_vxc _d1_dot_ _gga_grad_sum_ _tau_grad_dot_ _make_dR_dao_w"),
        "grad.uks.get_vxc",
        *grid.BYPASSED,
    ),
    (*_BORROWED, "grad.rks._initialize_grids"),
    borrows_hooked=True,
    applies=grid.is_kohn_sham,
)
