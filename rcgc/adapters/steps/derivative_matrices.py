"""`get_jk`, `get_j` and `get_k` of PySCF's gradient objects."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from rcgc.adapters.intercept.calls import Call
from rcgc.adapters.intercept.stock import first_change
from rcgc.adapters.intercept.table import (
    RANGE,
    SCREENING,
    MeanField,
    Molecule,
    Step,
    each,
)
from rcgc.adapters.intercept.wrappers import accelerated_base
from rcgc.adapters.loosening import loosened
from rcgc.dialects.eri.classes import KernelClass
from rcgc.engine.builds.derivatives import FOR_MATRICES, HIGHEST_L, Derivatives, Use
from rcgc.engine.planner import Obstacle
from rcgc.engine.planning.plan import Offer
from rcgc.engine.planning.rates import Rates
from rcgc.engine.planning.sizes import sizes_of


def offer(mol: Molecule, work: float, uses: tuple[Use, ...], rates: Rates) -> Offer:
    """For any step of derivatives. `work` is PySCF's, in units of its plain integrals."""
    sizes = sizes_of(mol)

    def classes() -> set[KernelClass]:
        plain = sizes.classes()
        return plain | {own for kernel in plain for use in uses for own in use(kernel)}

    saving = work * (1 - rates.our_share) * sizes.pyscf_integrals(rates)
    saving -= 3 * sizes.our_set_up(rates)
    flag = "--hessians" if FOR_MATRICES in uses else "--gradients"
    return Offer(saving, saving, classes, fill_flag=flag)


def _offer(mol: Molecule, rates: Rates) -> Offer:
    return offer(mol, rates.pyscf_first_derivatives, (FOR_MATRICES,), rates)


def basis_obstacle(mf: MeanField, mol: Molecule) -> str | None:
    if reason := mf._rcgc.obstacle(mol):
        return str(reason)
    if mol._bas[:, 1].max() > HIGHEST_L:
        return "the basis has shells beyond f"
    return None


def derivatives_for(mf: MeanField, mol: Molecule, *uses: Use) -> Derivatives | None:
    """None if the kernels cannot be had."""
    prepared = mf._rcgc.use(mol, mf.direct_scf_tol, lambda ready: ready)
    if not prepared.groups:
        return None
    derivatives = Derivatives(prepared, mol, loosened(mf.direct_scf_tol))
    return derivatives if derivatives.has_kernels(*uses) else None


def _obstacle(mf: MeanField, mol: Molecule, hooked: Any) -> Obstacle:
    return (
        first_change(DERIVATIVE_MATRICES, hooked, mol=mol)
        or mf._rcgc.planner.aside(DERIVATIVE_MATRICES.name, mol, partial(_offer, mol))
        or basis_obstacle(mf, mol)
    )


def obstacle(mf: MeanField) -> Obstacle:
    from pyscf.grad import rhf

    return _obstacle(mf, mf.mol, rhf.GradientsBase.get_jk)


def get_jk(
    letters: str, call: Call, gradients: Any, mol: Molecule | None, dm: Any, omega: float | None
) -> Any:
    """`letters` says which of J and K are wanted."""
    if (mf := accelerated_base(gradients)) is None:
        return call()
    mol = gradients.mol if mol is None else mol

    def ours() -> Any:
        array = np.asarray(gradients.base.make_rdm1() if dm is None else dm)
        is_plain = array.dtype == float and array.ndim in (2, 3)
        if not is_plain or array.shape[-2:] != (mol.nao,) * 2:
            return call()
        if not (derivatives := derivatives_for(mf, mol, FOR_MATRICES)):
            return call()
        stack = array.reshape(-1, mol.nao, mol.nao)
        for_j, for_k = (stack if letter in letters else stack[:0] for letter in "jk")
        matrices = [
            np.ascontiguousarray(own).reshape(*array.shape[:-2], 3, mol.nao, mol.nao)
            for own in derivatives.by_row(for_j, for_k, omega)
            if len(own)
        ]
        return tuple(matrices) if letters == "jk" else matrices[0]

    reason = _obstacle(mf, mol, call.function)
    return mf._rcgc.planner.run(DERIVATIVE_MATRICES.name, reason, ours, call)


BYPASSED = (
    *each("grad.rhf", "get_jk get_j get_k"),
    "scf._vhf.direct_mapdm",
    "mol._add_suffix",
    *RANGE,
    *SCREENING,
)
DERIVATIVE_MATRICES = Step(
    "derivative matrices",
    "the derivatives of J and K, for a method that needs them as matrices",
    {f"grad.rhf.GradientsBase.get_{own}": partial(get_jk, own) for own in ("jk", "j", "k")},
    obstacle,
    BYPASSED,
)
