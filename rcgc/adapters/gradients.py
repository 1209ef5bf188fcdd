"""Making a PySCF gradient object take its two-electron part from our kernels."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
from pyscf import lib, scf
from pyscf.grad import rhf, rks, uhf, uks

from rcgc.adapters.mixins import reduced

_STOCK_POTENTIALS = (
    rhf.Gradients.get_veff,
    uhf.Gradients.get_veff,
    uhf.get_veff,
    rks.get_veff,
    uks.get_veff,
)


def with_our_forces(gradients: Any) -> Any:
    """Anything but PySCF's plain Hartree-Fock and Kohn-Sham gradients is left as it is."""
    if type(gradients).get_veff not in _STOCK_POTENTIALS or isinstance(gradients, _RcgcGradients):
        return gradients
    return lib.set_class(gradients, (_RcgcGradients, type(gradients)))


def two_electron_terms(mf: Any, mol: Any, spins: int) -> list[tuple[bool, float, float | None]]:
    """The builds of an energy: whether each has J, the weight of a density's K, and its omega."""
    omega, long_range, short_range = 0.0, 1.0, 1.0
    if isinstance(mf, scf.hf.KohnShamDFT):
        omega, long_range, short_range = 0.0, 0.0, 0.0
        if mf._numint.is_hybrid_xc(mf.xc):
            omega, long_range, short_range = mf._numint.rsh_and_hybrid_coeff(mf.xc, spin=mol.spin)
    terms = [
        (True, short_range * spins / 2, None),
        (False, (long_range - short_range) * spins / 2, omega),
    ]
    return terms[: 2 if omega else 1]


def two_electron_gradient(mf: Any, mol: Any, dm: np.ndarray) -> np.ndarray:
    """The Coulomb and exact-exchange terms, from the total density or both spin densities."""
    term = partial(mf._rcgc.gradient, mf.direct_scf_tol, mol, dm)
    return np.sum([term(*each) for each in two_electron_terms(mf, mol, dm.ndim - 1)], axis=0)


def _is_covered(mf: Any, mol: Any) -> bool:
    return hasattr(mf, "_rcgc") and mf._rcgc.covers(mol)


class _RcgcGradients:
    """Forces cost less than the matrices that PySCF makes them from. So its `grad_elec` runs with
    zero J and K, and the forces are added.
    """

    __name_mixin__ = "Rcgc"

    def __reduce__(self) -> tuple[Any, ...]:
        return reduced(self, self.__getstate__())

    def grad_elec(
        self: Any,
        mo_energy: Any = None,
        mo_coeff: Any = None,
        mo_occ: Any = None,
        atmlst: Any = None,
    ) -> np.ndarray:
        plain: Any = super()
        forces = []

        def zeros(mol: Any, dm: np.ndarray, *_: Any, **__: Any) -> np.ndarray:
            return np.zeros((*dm.shape[:-2], 3, *dm.shape[-2:]))

        def get_veff(mol: Any, dm: np.ndarray) -> np.ndarray:
            if np.iscomplexobj(dm) or not _is_covered(self.base, mol):
                return plain.get_veff(mol, dm)
            forces.append(two_electron_gradient(self.base, mol, np.asarray(dm)))
            rest = lib.view(self, type(self))
            rest.get_j = rest.get_k = zeros
            rest.get_jk = lambda *arguments, **_: (zeros(*arguments), zeros(*arguments))
            return type(self).get_veff(rest, mol, dm)

        if {"get_veff", "get_jk", "get_j", "get_k"} & vars(self).keys():
            return plain.grad_elec(mo_energy, mo_coeff, mo_occ, atmlst)
        self.get_veff = get_veff
        try:
            gradient = plain.grad_elec(mo_energy, mo_coeff, mo_occ, atmlst)
        finally:
            del self.get_veff
        return gradient + sum(each if atmlst is None else each[list(atmlst)] for each in forces)
