"""The integral transformations of MP2 and CASSCF, without all AO integrals in memory."""

from __future__ import annotations

from collections.abc import Callable
from contextvars import ContextVar
from typing import Any

import numpy as np
from pyscf import lib, scf

from rcgc.adapters.incore import incore_of
from rcgc.adapters.mixins import accelerated_base, arguments_of, holding
from rcgc.engine.builds.coulomb_exchange import build_jk
from rcgc.engine.builds.prepared import PreparedMolecule
from rcgc.engine.transformation import transformed

_casscf: ContextVar[Any] = ContextVar("casscf", default=None)
_DENSITIES_AT_ONCE = 8
_DIRECT_FROM = 150


def _prepared(method: Any, orbitals: np.ndarray) -> PreparedMolecule | None:
    if (mf := accelerated_base(method)) is None or np.iscomplexobj(orbitals):
        return None
    mf._rcgc.release_store()
    prepared: PreparedMolecule | None = mf._rcgc.on_cpu(method.mol, mf.direct_scf_tol)
    return prepared


def mp2_route(plain: Callable[..., Any], *given: Any, **named: Any) -> Any:
    """For one transformation, making `_eri` first is the slower way, except in a small basis."""
    call = arguments_of(plain, *given, **named)
    mp, mf = call.mp, accelerated_base(call.mp)
    is_usual = isinstance(mf, scf.hf.RHF) and not hasattr(mf, "with_df") and call.ao2mofn is None
    if not is_usual or mp.mol.nao < _DIRECT_FROM or mp.mol.incore_anyway:
        return plain(*given, **named)
    incore = incore_of(mf)
    if not incore.is_owed or incore.array is not None or np.iscomplexobj(mp.mo_coeff):
        return plain(*given, **named)
    with lib.temporary_env(incore, is_owed=False):
        eris = plain(*given, **named)
    # PySCF would have had them in memory.
    eris.ovov = np.asarray(eris.ovov)
    return eris


def mp2_integrals(plain: Callable[..., Any], *given: Any, **named: Any) -> Any:
    call = arguments_of(plain, *given, **named)
    if not (prepared := _prepared(call.mp, call.orbo)):
        return plain(*given, **named)
    orbitals = (call.orbo, call.orbv) * 2
    return transformed(
        prepared, call.mp.mol, orbitals, call.mp.max_memory, False, call.feri, "ovov"
    )


def active_integrals(plain: Callable[..., Any], casci: Any, mo_coeff: Any = None) -> Any:
    orbitals = casci.mo_coeff if mo_coeff is None else mo_coeff
    is_direct = accelerated_base(casci) is not None and casci._scf._eri is None
    if not is_direct or not (prepared := _prepared(casci, orbitals)):
        return plain(casci, mo_coeff)
    if mo_coeff is None or orbitals.shape[1] != casci.ncas:
        orbitals = orbitals[:, casci.ncore :][:, : casci.ncas]
    return transformed(prepared, casci.mol, [orbitals] * 4, casci.max_memory)


def casscf_integrals(
    plain: Callable[..., Any], eris: Any, casscf: Any, *given: Any, **named: Any
) -> Any:
    """`casscf_blocks` is given only the molecule."""
    with holding(_casscf, casscf):
        return plain(eris, casscf, *given, **named)


def casscf_blocks(plain: Callable[..., Any], *given: Any, **named: Any) -> Any:
    """Writes (pp|aa) and (pa|pa), and returns (pp|cc) and (pc|pc) for the preconditioner."""
    call, casscf = arguments_of(plain, *given, **named), _casscf.get()
    if not (prepared := _prepared(casscf, mo := call.mo)):
        return plain(*given, **named)
    active = mo[:, call.ncore :][:, : call.ncas]
    for name, sets in (("ppaa", (mo, mo, active, active)), ("papa", (mo, active, mo, active))):
        block = transformed(prepared, call.mol, sets, casscf.max_memory, compact=False)
        call.erifile[name] = block.reshape([each.shape[1] for each in sets])
    diagonals = np.zeros((2, mo.shape[1], call.ncore))
    for start, stop in lib.prange(0, call.ncore * (call.level == 1), _DENSITIES_AT_ONCE):
        densities = np.einsum("pc,qc->cpq", mo[:, start:stop], mo[:, start:stop])
        matrices = np.array(build_jk(prepared, call.mol, densities, 1, True, True, None))
        diagonals[..., start:stop] = np.einsum("xcpi,pi->xic", matrices @ mo, mo)
    return tuple(diagonals)
