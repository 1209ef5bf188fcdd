"""Building a Kohn-Sham grid: PySCF's own `build`, with our partition and a quicker sort.

A grid may be shared with a plain object, so it gets no mixin. Those that an accelerated object has
held are listed instead.
"""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from rcgc.adapters.grids import is_kohn_sham, our_grids, usual_size
from rcgc.adapters.intercept.calls import Call
from rcgc.adapters.intercept.facades import Facade, with_globals
from rcgc.adapters.intercept.stock import first_change
from rcgc.adapters.intercept.table import (
    MeanField,
    Molecule,
    Step,
    each,
)
from rcgc.adapters.intercept.wrappers import beneath
from rcgc.backends.cpu import families
from rcgc.backends.cpu.toolchain import has_compiler
from rcgc.engine.cache import PairCache
from rcgc.engine.planner import Obstacle
from rcgc.engine.planning.plan import Offer
from rcgc.engine.planning.rates import Rates

_SCHEMES = {"original_becke": "becke", "stratmann": "stratmann", "becke_lko": "lko"}
# Of atoms. Closer ones make PySCF's weights infinite or undefined, which is then its to report.
_CLOSEST = 1e-6


def _offer(mol: Molecule, grids: Any, scheme: str, threads: int, rates: Rates) -> Offer:
    def missing_kernels(is_cache_empty: bool) -> int:
        # Its one kernel takes as long as three of the grid's.
        return 3 * (is_cache_empty or families.count_unbuilt([f"partition-{scheme}"]))

    # While PySCF sorts, on one core, the others wait.
    for_a_point = rates.pyscf_point_and_atoms * mol.natm**2 / 2 + rates.pyscf_sorted_point * threads
    saving = usual_size(grids) * for_a_point
    return Offer(saving, saving, grid_kernels=missing_kernels)


def _scheme_of(grids: Any) -> str | None:
    from pyscf.dft import gen_grid

    ours = (own for name, own in _SCHEMES.items() if grids.becke_scheme is vars(gen_grid).get(name))
    return next(ours, None)


def _obstacle(pairs: PairCache, grids: Any, mol: Molecule, hooked: Any) -> Obstacle:
    from pyscf.dft import radi

    if change := first_change(PARTITION, hooked, grids=grids):
        return change
    if (scheme := _scheme_of(grids)) is None:
        return "the partition scheme is not one of PySCF's"
    offer = partial(_offer, mol, grids, scheme, pairs.settings.thread_count())
    if reason := pairs.planner.aside(PARTITION.name, mol, offer):
        return reason
    stock = None, radi.treutler_atomic_radii_adjust, radi.becke_atomic_radii_adjust
    if not any(grids.radii_adjust is one for one in stock):
        return "the adjustment for atomic radii is not one of PySCF's"
    centres = mol.atom_coords()
    if (np.linalg.norm(centres[:, None] - centres, axis=2) < _CLOSEST).sum() > mol.natm:
        return "two atoms coincide"
    return None if has_compiler() else "there is no compiler"


def obstacle(mf: MeanField) -> Obstacle:
    return _obstacle(mf._rcgc, mf.grids, mf.mol, beneath(mf.grids, "build"))


def build(call: Call, grids: Any, mol: Molecule | None) -> Any:
    if (pairs := our_grids.get(grids)) is None:
        return call()

    def ours() -> Any:
        plain = call.function
        sorting = with_globals(plain, plain.__globals__ | {"arg_group_grids": _order_by_box})
        partition = partial(_partition, str(_scheme_of(grids)), pairs.settings.thread_count())
        call.on(Facade(grids, get_partition=partition), sorting)
        return grids

    reason = _obstacle(pairs, grids, grids.mol if mol is None else mol, call.function)
    return pairs.planner.run(PARTITION.name, reason, ours, call)


def _partition(
    scheme: str, threads: int, mol: Any, tables: Any, adjust: Any, radii: Any, _: Any
) -> tuple[np.ndarray, np.ndarray]:
    from rcgc.grid.partition import atomic_shares

    adjustments = np.zeros((mol.natm, mol.natm))
    if adjust is not None and radii is not None:
        adjustments += adjust(mol, radii)(*np.indices(adjustments.shape), 0)
    offsets, volumes = zip(*(tables[mol.atom_symbol(a)] for a in range(mol.natm)), strict=True)
    centres = mol.atom_coords()
    shares = atomic_shares(centres, offsets, adjustments, scheme, threads)
    points = np.vstack([own + centre for own, centre in zip(offsets, centres, strict=True)])
    return points, np.hstack(volumes) * np.hstack(shares)


def _order_by_box(mol: Any, points: np.ndarray) -> np.ndarray:
    """PySCF's order. It sorts rows of three integers, where one number for each box will do."""
    from pyscf.dft import gen_grid

    (size,), centres = gen_grid.arg_group_grids.__defaults__, mol.atom_coords()
    low = centres.min(axis=0) - gen_grid.GROUP_BOUNDARY_PENALTY
    extent = centres.max(axis=0) + gen_grid.GROUP_BOUNDARY_PENALTY - low
    counts = (extent * (1.0 / size)).round().astype(int)
    keys = np.zeros(len(points))
    for axis, count in enumerate(counts.tolist()):
        places = np.floor((points[:, axis] - low[axis]) * (1.0 / (extent[axis] / count)))
        keys *= count + 2
        keys += places.clip(-1, count) + 1
    # NumPy's stable sort of 16 bits is a radix sort.
    return np.argsort(
        keys.astype(np.uint16 if (counts + 2).prod() < 1 << 16 else int), kind="stable"
    )


PARTITION = Step(
    "partition",
    "the weights of a Kohn-Sham grid, and the order of its points",
    {"dft.gen_grid.Grids.build": build},
    obstacle,
    ("grids.get_partition", *each("dft.gen_grid", "get_partition original_becke")),
    (
        *each("dft.gen_grid", "arg_group_grids stratmann"),
        *each("dft.radi", "treutler_atomic_radii_adjust becke_atomic_radii_adjust"),
    ),
    borrows_hooked=True,
    applies=is_kohn_sham,
)
