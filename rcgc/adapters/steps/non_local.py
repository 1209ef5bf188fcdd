"""Non-local correlation (VV10): its energy, its potential and its forces."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from rcgc.adapters.grids import is_kohn_sham, usual_size
from rcgc.adapters.intercept.calls import Call
from rcgc.adapters.intercept.stock import first_change
from rcgc.adapters.intercept.table import MeanField, Molecule, Step, each
from rcgc.adapters.intercept.wrappers import beneath
from rcgc.adapters.scf.context import current_run
from rcgc.adapters.steps import grid
from rcgc.backends.cpu import families
from rcgc.engine.planner import Obstacle
from rcgc.engine.planning.plan import Offer
from rcgc.engine.planning.rates import Rates

if TYPE_CHECKING:
    from rcgc.adapters.non_local import NonLocal
    from rcgc.grid.engine import GridEngine


def _offer(mol: Molecule, grids: Any, rates: Rates) -> Offer:
    on_grid = grid.offer(mol, grids, 1, 0, rates)
    now = rates.pyscf_pair_of_points * usual_size(grids) ** 2

    def missing_kernels(is_cache_empty: bool) -> int:
        own = len(families.VV10) if is_cache_empty else families.count_unbuilt(families.VV10)
        return own + on_grid.grid_kernels(is_cache_empty)

    return Offer(rates.cycles * now, now, grid_kernels=missing_kernels)


def _obstacle(hooked: Any, ni: Any, mol: Molecule, grids: Any) -> Obstacle:
    if "_rcgc_grids" not in getattr(ni, "__dict__", ()):
        return grid.NOT_OUR_INTEGRATOR
    return first_change(NON_LOCAL, hooked, ni=ni, mol=mol) or grid.engine_obstacle(
        NON_LOCAL, ni, mol, grids, partial(_offer, mol, grids)
    )


def obstacle(mf: MeanField) -> Obstacle:
    return _obstacle(beneath(mf._numint, "nr_nlc_vxc"), mf._numint, mf.mol, mf.nlcgrids)


def _integrated(
    call: Call, ni: Any, ours: Callable[[Callable[..., NonLocal], np.ndarray], Any]
) -> Any:
    """`ours` gets a function that gives the integrator, and the density."""
    if "_rcgc_grids" not in getattr(ni, "__dict__", ()) or "dm" not in call.arguments:
        return call()
    from rcgc.adapters.non_local import NonLocal

    mol, grids, xc, dm = map(call.arguments.__getitem__, ("mol", "grids", "xc_code", "dm"))
    if not grid.are_real_matrices(dm, mol) or np.ndim(dm) != 2:
        return call()

    def integrator(engine: GridEngine | None = None) -> NonLocal:
        return NonLocal(ni, engine or ni._rcgc_grids.engine(mol, grids, NON_LOCAL.name), xc)

    reason, planner = _obstacle(call.function, ni, mol, grids), ni._rcgc_grids.pairs.planner
    return planner.run(NON_LOCAL.name, reason, partial(ours, integrator, np.asarray(dm)), call)


def nr_nlc_vxc(call: Call, ni: Any, grids: Any) -> Any:
    def ours(integrator: Callable[..., NonLocal], dm: np.ndarray) -> Any:
        run, stack = current_run(), dm[None, None]
        if run and run.potentials and run.potentials.grids and grids is run.mf.nlcgrids:
            anchored = run.potentials.grids.non_local
            terms: Any = anchored.energies(stack, integrator, run.potentials.is_grid_exact)
        else:
            terms = integrator().energies(stack)
        electrons, energy, matrices = terms
        return electrons[0, 0], energy[0], matrices[0, 0]

    return _integrated(call, ni, ours)


def get_nlc_vxc(call: Call, ni: Any, xc_code: str) -> Any:
    def ours(integrator: Callable[..., NonLocal], dm: np.ndarray) -> Any:
        # PySCF refuses several terms, and leaves out the factor of one.
        if [factor for _, factor in ni.nlc_coeff(xc_code)] != [1]:
            return call()
        return None, integrator().moved_matrix(dm)

    return _integrated(call, ni, ours)


NON_LOCAL = Step(
    "non-local term",
    "VV10's energy, potential and forces",
    {"ni.nr_nlc_vxc": nr_nlc_vxc, "grad.rks.get_nlc_vxc": get_nlc_vxc},
    obstacle,
    (*each("grad.rks", "_d1_dot_ _gga_grad_sum_ _make_dR_dao_w"), *grid.VALUES_BYPASSED),
    ("dft.numint._vv10nlc",),
    borrows_hooked=True,
    applies=lambda mf: is_kohn_sham(mf) and mf.do_nlc(),
)
