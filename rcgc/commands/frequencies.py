"""Harmonic frequencies, through PySCF's Hessian and its analysis."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from pyscf import scf

from rcgc.dialects.errors import InputError

_STEPS = {
    "partial_hess_elec": "Hessian 2/3: first derivatives of the Fock matrix",
    "make_h1": "Hessian 3/3: the orbitals' response",
}
"""What follows each. An override of `solve_mo1` would send the response to PySCF."""


def check_hessian(mf: Any) -> None:
    """Refuses before the SCF what PySCF would refuse after it."""
    if mf.mol._pseudo:
        raise InputError("--frequencies: PySCF has no Hessian with GTH pseudopotentials")
    if isinstance(mf, scf.hf.KohnShamDFT) and mf.do_nlc() and mf.mol.spin:
        raise InputError(
            "--frequencies: PySCF has no open-shell Hessian with non-local correlation"
        )
    if not min(mf.mol.nelec):
        raise InputError("--frequencies: PySCF's Hessian needs electrons of both spins")
    if not mf.mol.atom_charges().all():
        raise InputError("--frequencies: a ghost atom has no mass; remove the ghost atoms")


def harmonic_frequencies(mf: Any, announce: Callable[[str], None]) -> np.ndarray:
    """In cm^-1, without translations and rotations. Imaginary ones are negative."""
    from pyscf.hessian import thermo

    if mf.mol.natm == 1:
        return np.zeros(0)
    hessian = mf.Hessian()

    def announced(step: Callable[..., Any], text: str) -> Callable[..., Any]:
        def run(*given: Any, **named: Any) -> Any:
            result = step(*given, **named)
            announce(text)
            return result

        return run

    for name, text in _STEPS.items():
        setattr(hessian, name, announced(getattr(hessian, name), text))
    announce("Hessian 1/3: second derivatives")
    analysis = thermo.harmonic_analysis(mf.mol, hessian.kernel(), imaginary_freq=False)
    return np.asarray(analysis["freq_wavenumber"], float)
