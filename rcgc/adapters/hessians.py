"""PySCF's Hessians: they run with zeros for derivative integrals, and ours are added."""

from __future__ import annotations

from collections.abc import Callable
from contextvars import ContextVar
from typing import Any

import numpy as np

from rcgc.adapters.derivative_matrices import derivatives_for
from rcgc.adapters.gradients import two_electron_terms
from rcgc.adapters.mixins import arguments_of, holding
from rcgc.engine.builds.derivatives import FOR_HESSIAN, FOR_MATRICES
from rcgc.engine.builds.forces import energy_densities

_is_ours = ContextVar("is_ours", default=False)


def contractions(plain: Callable[..., Any], *given: Any, **named: Any) -> Any:
    if not _is_ours.get():
        return plain(*given, **named)
    call = arguments_of(plain, *given, **named)
    ends = call.mol.ao_loc_nr()[list(call.shls_slice or (0, call.mol.nbas) * 4)]
    sizes = dict(zip("ijkl", ends[1::2] - ends[::2], strict=True))
    return [np.zeros((call.comp, *(sizes[i] for i in text[-2:]))) for text in call.script_dms[::2]]


def screening(plain: Callable[..., Any], *given: Any, **named: Any) -> Any:
    return None if _is_ours.get() else plain(*given, **named)


def _densities(mf: Any, call: Any) -> np.ndarray:
    """As PySCF's Hessians make them: the total density, or one for each spin."""
    orbitals = np.asarray(mf.mo_coeff if call.mo_coeff is None else call.mo_coeff)
    occupied = np.asarray(mf.mo_occ if call.mo_occ is None else call.mo_occ) > 0
    weighted = orbitals * occupied[..., None, :] * (2 if orbitals.ndim == 2 else 1)
    return (weighted @ orbitals.swapaxes(-1, -2)).reshape(-1, *[orbitals.shape[-2]] * 2)


def partial_hess_elec(plain: Callable[..., Any], hessian: Any, *given: Any, **named: Any) -> Any:
    # `make_h1` follows, so its kernels are compiled along with these.
    if not (derivatives := derivatives_for(hessian, hessian.mol, FOR_HESSIAN, FOR_MATRICES)):
        return plain(hessian, *given, **named)
    with holding(_is_ours, True):
        result = plain(hessian, *given, **named)
    call = arguments_of(plain, hessian, *given, **named)
    spins = _densities(hessian.base, call)
    atoms = list(range(hessian.mol.natm) if call.atmlst is None else call.atmlst)
    for term in two_electron_terms(hessian.base, hessian.mol, len(spins)):
        result += derivatives.hessian(spins, *term)[np.ix_(atoms, atoms)]
    return result


def make_h1(plain: Callable[..., Any], hessian: Any, *given: Any, **named: Any) -> Any:
    call = arguments_of(plain, hessian, *given, **named)
    # Given a checkpoint, older releases of PySCF write the matrices there.
    if call.chkfile or not (derivatives := derivatives_for(hessian, hessian.mol, FOR_MATRICES)):
        return plain(hessian, *given, **named)
    with holding(_is_ours, True):
        result = plain(hessian, *given, **named)
    spins = _densities(hessian.base, call)
    for with_j, scale, omega in two_electron_terms(hessian.base, hessian.mol, len(spins)):
        coulomb, exchange = derivatives.by_atom(*energy_densities(spins, with_j, scale), omega)
        for spin, matrices in enumerate(result if len(spins) == 2 else [result]):
            for atom in set(range(hessian.mol.natm) if call.atmlst is None else call.atmlst):
                matrices[atom] += coulomb[atom].sum(axis=1)
                matrices[atom] -= scale * exchange[atom, :, spin] if scale else 0
    return result
