"""The two-electron part of an excited state's gradient.

It is the gradient of one energy with several pairs of densities. PySCF's `grad_elec` finds those
densities and asks for their derivative matrices. It gets zeros, and our forces are added.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from importlib import import_module
from types import SimpleNamespace
from typing import Any

import numpy as np
from pyscf import scf

from rcgc.adapters.intercept.calls import Call
from rcgc.adapters.intercept.facades import Facade
from rcgc.adapters.intercept.stock import first_change
from rcgc.adapters.intercept.table import MeanField, Step, each
from rcgc.adapters.intercept.wrappers import accelerated_base, beneath
from rcgc.adapters.steps import derivative_matrices, forces
from rcgc.adapters.steps.excitations import reference_obstacle
from rcgc.adapters.steps.grid import is_kohn_sham
from rcgc.engine.builds.energy import Energy, Product
from rcgc.engine.planner import Obstacle

METHODS = ("tdrhf", "tduhf", "tdrks", "tduks")


def _products(densities: np.ndarray, weight: float) -> list[Product]:
    """PySCF lists the ground state's density, twice the state's relaxed change to it, and then the
    transition densities of X + Y and, where there is exchange, of X - Y."""
    ground, change, *transitions = densities
    squares = [Product(weight / 2, transition, transition) for transition in transitions]
    return [Product(weight, ground, ground + change / 2), *squares]


def _energy(by_spin: np.ndarray, is_triplet: bool, term: forces.Term) -> Energy:
    with_j, exchange_scale, omega = term
    # A restricted state lists one spin for both. In a triplet, their transition densities cancel.
    copies = 2 / len(by_spin)
    total = copies * by_spin.sum(axis=0)
    coulomb = _products(total[: 2 if is_triplet else None], with_j)
    exchange = [own for spin in by_spin for own in _products(spin, copies * exchange_scale)]
    return Energy(coulomb, exchange, omega)


class _Matrices:
    """Stands for `get_jk`, `get_j` and `get_k`. The first call adds the forces of all of them."""

    def __init__(self, gradients: Any, function: Any, singlet: Any) -> None:
        self._gradients, self._mf = gradients, gradients.base._scf
        self._spins, self._is_kohn_sham = forces.method_of(function)
        self._is_triplet = self._spins == 1 and not singlet
        self._is_ours: bool | None = None
        self.forces = np.zeros((gradients.mol.natm, 3))

    def __call__(self, name: str, mol: Any, dm: Any, **options: Any) -> Any:
        if self._is_ours is None:
            add = partial(self._add_forces, mol, np.asarray(dm))
            planner = self._mf._rcgc.planner
            self._is_ours = planner.run(EXCITED_FORCES.name, None, add, lambda: False)
        source = forces.NO_INTEGRALS[name] if self._is_ours else getattr(self._gradients, name)
        return source(mol, dm, **options)

    def _add_forces(self, mol: Any, dm: np.ndarray) -> bool:
        if dm.dtype != float:
            return False
        by_spin = dm.reshape(self._spins, -1, *dm.shape[-2:])
        terms = forces.two_electron_terms(self._mf, mol, 2, self._is_kohn_sham)
        energies = (_energy(by_spin, self._is_triplet, term) for term in terms)
        self.forces += sum(forces.gradient_of(energy, self._mf, mol) for energy in energies)
        return True


def _obstacle(gradients: Any, hooked: Any) -> Obstacle:
    change = first_change(EXCITED_FORCES, hooked, state=gradients, mol=gradients.mol)
    return change or forces.kernels_obstacle(EXCITED_FORCES, gradients.base._scf, gradients.mol)


def _explained(mf: MeanField) -> Obstacle:
    if reason := reference_obstacle(mf):
        return reason
    if getattr(mf, "with_df", None):
        return "the integrals are fitted"
    if getattr(mf, "with_solvent", None):
        return "a state in a solvent has a gradient of its own, if any"
    spin, theory = "u" if isinstance(mf, scf.uhf.UHF) else "r", "ks" if is_kohn_sham(mf) else "hf"
    # To make the real object of the states would run the SCF.
    gradients = object.__new__(import_module(f"pyscf.grad.td{spin}{theory}").Gradients)
    gradients.mol, gradients.base = mf.mol, SimpleNamespace(_scf=mf)
    return _obstacle(gradients, beneath(gradients, "grad_elec"))


def grad_elec(call: Call, gradients: Any, singlet: Any, atmlst: Sequence[int] | None) -> Any:
    mf = accelerated_base(gradients)
    if mf is None or not hasattr(gradients.base, "_scf") or gradients.base._scf is not mf:
        return call()
    if not mf._rcgc.planner.takes(EXCITED_FORCES.name, _obstacle(gradients, call.function)):
        return call()
    matrices = _Matrices(gradients, call.function, singlet)
    stand_ins = {name: partial(matrices, name) for name in forces.NO_INTEGRALS}
    gradient = call.on(Facade(gradients, **stand_ins))
    return gradient + (matrices.forces if atmlst is None else matrices.forces[list(atmlst)])


EXCITED_FORCES = Step(
    "excited forces",
    "the two-electron part of an excited state's gradient",
    {f"grad.{method}.Gradients.grad_elec": grad_elec for method in METHODS},
    _explained,
    (*each("state", "get_jk get_j get_k"), *derivative_matrices.BYPASSED),
    ("state.extra_force", *(f"grad.{method}.grad_elec" for method in METHODS)),
    borrows_hooked=True,
)
