"""J and K of a mean-field object."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
from pyscf import lib, scf

from rcgc.adapters import eri
from rcgc.adapters.intercept.calls import Call
from rcgc.adapters.intercept.stock import first_change
from rcgc.adapters.intercept.table import (
    INTEGRALS,
    RANGE,
    SCREENING,
    MeanField,
    Molecule,
    Step,
    each,
)
from rcgc.adapters.intercept.wrappers import beneath
from rcgc.adapters.loosening import loosened, loosening
from rcgc.adapters.memory import room_for
from rcgc.adapters.scf.context import Run, run_of, running
from rcgc.dialects.errors import InputError
from rcgc.engine.builds.coulomb_exchange import Matrices
from rcgc.engine.builds.densities import checked_densities, has_symmetry
from rcgc.engine.cache import content_of
from rcgc.engine.planner import Obstacle
from rcgc.engine.planning.plan import Offer
from rcgc.engine.planning.rates import Rates
from rcgc.engine.planning.sizes import sizes_of
from rcgc.engine.surrogates.accuracy import Request

_GIVEN_ERI = "mf._eri holds integrals that rcgc did not make, or that were edited"


def _offer(mf: MeanField, mol: Molecule, rates: Rates) -> Offer:
    sizes = sizes_of(mol)
    first = (1 - rates.our_share) * sizes.pyscf_integrals(rates) - sizes.our_set_up(rates)
    later = (1 - 2 * rates.our_share) * sizes.pyscf_stored_build(rates) - rates.call
    if sizes.aos**4 > 1e6 * mf.max_memory:
        later = max(later, first / 2)
    now = later if vars(mf).get("_eri") is not None else first + later
    return Offer(first + rates.cycles * later, now, sizes.classes)


def too_dear(mf: MeanField, mol: Molecule) -> Obstacle:
    """Why our kernels for plain integrals do not pay, if they do not."""
    return mf._rcgc.planner.aside(JK.name, mol, partial(_offer, mf, mol))


def _obstacle(mf: MeanField, mol: Molecule, hooked: Any, omega: float | None) -> Obstacle:
    return (
        too_dear(mf, mol)
        or first_change(JK, hooked, mf=mf, mol=mol)
        or mf._rcgc.obstacle(mol)
        or (_GIVEN_ERI if not omega and eri.given_eri(mf) is not None else None)
    )


def is_fitted(mf: MeanField) -> bool:
    return bool(getattr(mf, "with_df", None)) and not getattr(mf, "only_dfj", False)


def obstacle(mf: MeanField) -> Obstacle:
    if is_fitted(mf):
        return "the object has its own approximation of J and K, such as density fitting"
    return _obstacle(mf, mf.mol, beneath(mf, "get_jk"), None)


def get_jk(
    call: Call,
    mf: MeanField,
    mol: Molecule | None,
    dm: Any,
    hermi: int,
    with_j: bool,
    with_k: bool,
    omega: float | None,
) -> Matrices:
    mol, run = mf.mol if mol is None else mol, run_of(mf)

    def ours() -> Matrices:
        density = mf.make_rdm1() if dm is None else dm
        return _by_our_kernels(mf, run, mol, density, hermi, Request(with_j, with_k, omega))

    def pyscfs() -> Matrices:
        if run is not None:
            run.exact_builds += 1
        return _by_pyscf(call, mf, mol, dm, hermi, omega)

    return mf._rcgc.planner.run(JK.name, _obstacle(mf, mol, call.function, omega), ours, pyscfs)


def _by_pyscf(
    call: Call, mf: MeanField, mol: Molecule, dm: Any, hermi: int, omega: float | None
) -> Matrices:
    """With the promises that our kernels keep: a wrong `hermi` or a moved atom does no harm."""
    if not eri.is_of_basis(mf, mol):
        return eri.in_sight(call)
    changes: dict[str, Any] = {}
    if dm is not None and np.ndim(dm) > 1:
        array = checked_densities(dm, np.shape(dm)[-1])
        if array.dtype not in (float, complex):
            changes["dm"] = array.astype(np.result_type(array, float))
        if hermi and not has_symmetry(array, hermi):
            changes["hermi"] = 0
    return eri.with_fresh_integrals(mf, mol, omega, partial(call, **changes))


def _by_our_kernels(
    mf: MeanField, run: Run | None, mol: Molecule, dm: Any, hermi: int, request: Request
) -> Matrices:
    start = lib.logger.process_clock(), lib.logger.perf_counter()
    if not request.omega:
        eri.owe_eri(mf, mol)
    if run is not None and run.potentials is not None:
        return run.potentials.jk.get_jk(dm, request, run.potentials.is_jk_exact)
    build = partial(_alone, mf) if run is None else partial(_in_an_scf, run)
    if isinstance(mf, scf.ghf.GHF):
        if (shape := np.shape(dm))[-2:] != (2 * mol.nao,) * 2:
            raise InputError(f"dm has shape {shape}, but GHF needs {(2 * mol.nao,) * 2}")
        matrices = scf.ghf.get_jk(mol, dm, hermi, *request[:2], build, request.omega)
    else:
        matrices = build(mol, dm, hermi, *request)
    lib.logger.timer(mf, "vj and vk by rcgc", *start)
    return matrices


def _alone(mf: MeanField, mol: Molecule, dm: Any, hermi: int, *request: Any) -> Matrices:
    """One call says nothing about further ones, so integrals are stored only from the second."""
    pairs, room = mf._rcgc, None
    if (before := pairs.at_hand(mol)) and (before.has_lone_build or before.stores):
        room = room_for(mf)
    options = {"room": room} if loosening() == 1 else {"threshold": loosened(mf.direct_scf_tol)}
    matrices = pairs.get_jk(mf.direct_scf_tol, mol, dm, hermi, *request, **options)
    pairs.at_hand(mol).has_lone_build = True
    return matrices


def _in_an_scf(run: Run, mol: Molecule, dm: Any, hermi: int, *request: Any) -> Matrices:
    mf, ranks = run.mf, run.mf._rcgc.settings.ranks

    def build(density: np.ndarray, tightened: float) -> Matrices:
        run.exact_builds += 1
        options = {"tightened": tightened, "room": room_for(mf)}
        return mf._rcgc.get_jk(mf.direct_scf_tol, mol, density, hermi, *request, **options)

    density = ranks.from_root(ranks.together(lambda: checked_densities(dm, int(mol.nao))))
    # Without an `_eri`, PySCF's own `get_veff` passes changes already.
    if eri.incore_of(mf) is None or not mf.direct_scf or density.dtype.kind not in "fc":
        return run.increments.of_change(build, density)
    return run.increments.of_whole(build, density, (content_of(mol), mol.omega, request))


def second_order_kernel(call: Call, mf: MeanField) -> Any:
    """It copies `_eri` from the object that it wraps, which also builds its Fock matrices."""
    if not hasattr(type(inner := getattr(mf, "_scf", None)), "_rcgc"):
        return call()
    with eri.deferred(inner), running(inner):
        return call()


JK = Step(
    "jk",
    "J and K, and the array `_eri`",
    {"mf.get_jk": get_jk, "soscf.newton_ah.kernel": second_order_kernel},
    obstacle,
    (
        "mf.init_direct_scf",
        *each("scf.hf", "get_jk dot_eri_dm SCF.get_jk RHF.get_jk"),
        *each("scf._vhf", "direct incore"),
        *SCREENING,
        *INTEGRALS,
        *RANGE,
    ),
)
