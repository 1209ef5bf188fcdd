"""The grid's part of a gradient: PySCF runs with a zero potential, and our forces are added."""

from __future__ import annotations

from collections.abc import Callable
from contextvars import ContextVar
from typing import Any

import numpy as np

from rcgc.adapters.mixins import arguments_of, holding
from rcgc.engine.pairs.basis import ao_atoms

_forces: ContextVar[list[np.ndarray] | None] = ContextVar("forces", default=None)


def grad_elec(plain: Callable[..., Any], gradients: Any, *given: Any, **named: Any) -> Any:
    """A user's own `get_veff` may do anything with the potential, so it gets the real one."""
    potentials = gradients.get_veff, type(gradients).get_veff
    is_stock = all(
        str(getattr(f, "__module__", "")).startswith(("pyscf.", "rcgc.")) for f in potentials
    )
    forces: list[np.ndarray] = []
    with holding(_forces, forces if is_stock else None):
        gradient = plain(gradients, *given, **named)
    atoms = arguments_of(plain, gradients, *given, **named).atmlst if forces else None
    return gradient + sum(each if atoms is None else each[list(atoms)] for each in forces)


def get_vxc(plain: Callable[..., Any], *given: Any, **named: Any) -> Any:
    from rcgc.adapters.numint import integrator_for

    call, forces = arguments_of(plain, *given, **named), _forces.get()
    mol, dms = call.mol, np.asarray(call.dms)
    if forces is None or not (ours := integrator_for(call.ni, mol, call.grids, call.xc_code, dms)):
        return plain(*given, **named)
    forces.append(np.zeros((mol.natm, 3)))
    by_ao = ours.forces(dms.reshape(-1, mol.nao, mol.nao))
    np.add.at(forces[-1], ao_atoms(mol), by_ao)
    return None, np.zeros((*dms.shape[:-2], 3, mol.nao, mol.nao))
