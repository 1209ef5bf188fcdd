"""What the two steps of response share: when a cheap operator can be had, and when it pays."""

from __future__ import annotations

from functools import partial

from pyscf.scf import hf

from rcgc.adapters.grids import usual_size
from rcgc.adapters.intercept.table import MeanField
from rcgc.adapters.steps import grid, jk
from rcgc.engine.planner import Obstacle
from rcgc.engine.planning.plan import Offer
from rcgc.engine.planning.rates import Rates
from rcgc.engine.planning.sizes import sizes_of


def _has_grid(mf: MeanField) -> bool:
    return isinstance(mf, hf.KohnShamDFT) and mf._numint._xc_type(mf.xc) != "HF"


def _offer(mf: MeanField, products: float, rates: Rates) -> Offer:
    sizes, points = sizes_of(mf.mol), usual_size(mf.grids) if _has_grid(mf) else 0
    for_a_point = min(rates.on_grid(sizes.aos), rates.pyscf_on_grid(sizes.aos))
    product = rates.our_share * sizes.pyscf_stored_build(rates) + points * for_a_point
    saving = rates.response_saving * products * product - rates.response_set_up
    offer = Offer(saving, saving, sizes.classes)
    if not points:
        return offer
    return offer._replace(grid_kernels=grid.offer(mf.mol, mf.grids, 1, 0, rates).grid_kernels)


def cheap_obstacle(step: str, mf: MeanField, products: float) -> Obstacle:
    """Why this many products would all be exact ones, or None."""
    if mf._rcgc.settings.surrogate == "none":
        return "surrogate='none' was asked for"
    planner = mf._rcgc.planner
    if aside := planner.aside(step, mf.mol, partial(_offer, mf, products)):
        return aside
    # So many products repay the kernels of J, K and the grid, even if an SCF alone would not.
    with planner.ignoring_cost():
        return products_obstacle(mf)


def products_obstacle(mf: MeanField) -> Obstacle:
    """Why PySCF makes the exact products, or None."""
    return jk.obstacle(mf) or (grid.obstacle(mf) if _has_grid(mf) else None)
