"""`get_jk`, `get_j` and `get_k` of PySCF's gradient objects."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from rcgc.adapters.mixins import accelerated_base, arguments_of
from rcgc.engine.builds.derivatives import FOR_MATRICES, HIGHEST_L, Derivatives, Use


def derivatives_for(method: Any, mol: Any, *uses: Use) -> Derivatives | None:
    """None if PySCF must do the work."""
    mf = accelerated_base(method)
    if mf is None or not mf._rcgc.covers(mol) or mol._bas[:, 1].max() > HIGHEST_L:
        return None
    prepared = mf._rcgc.use(mol, mf.direct_scf_tol, lambda ready: ready)
    if not prepared.groups or not getattr(prepared.backend, "is_current", False):
        return None
    derivatives = Derivatives(prepared, mol)
    return derivatives if derivatives.has_kernels(*uses) else None


def get_jk(plain: Callable[..., Any], gradients: Any, *given: Any, **named: Any) -> Any:
    if accelerated_base(gradients) is None:
        return plain(gradients, *given, **named)
    call = arguments_of(plain, gradients, *given, **named)
    mol = gradients.mol if call.mol is None else call.mol
    dm = np.asarray(gradients.base.make_rdm1() if call.dm is None else call.dm)
    is_plain = dm.dtype == float and dm.ndim in (2, 3) and dm.shape[-2:] == (mol.nao,) * 2
    if not is_plain or not (derivatives := derivatives_for(gradients, mol, FOR_MATRICES)):
        return plain(gradients, *given, **named)
    wanted = [letter in plain.__name__.removeprefix("get_") for letter in "jk"]
    for_j, for_k = (dm.reshape(-1, mol.nao, mol.nao)[: None if each else 0] for each in wanted)
    matrices = [
        np.ascontiguousarray(each).reshape(*dm.shape[:-2], 3, mol.nao, mol.nao)
        for each in derivatives.by_row(for_j, for_k, call.omega)
        if len(each)
    ]
    return tuple(matrices) if all(wanted) else matrices[0]
