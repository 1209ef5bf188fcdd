"""The Kohn-Sham grids of accelerated objects."""

from __future__ import annotations

from typing import Any
from weakref import WeakKeyDictionary

from pyscf.scf import hf

COMPONENTS = {"LDA": 1, "GGA": 4, "MGGA": 5}
"""Of the density at a point, for each kind of functional."""
COARSE_LEVEL = 1
# Points for an atom at that level, roughly; and how much finer a grid must be for it to pay.
_POINTS_FOR_AN_ATOM, _WORTH = 4000, 1.7
_GROWTH, _OVER_THE_COARSEST = 1.75, 4
"""From one level to the next, and from level 0 to level 1."""

our_grids: WeakKeyDictionary[Any, Any] = WeakKeyDictionary()
"""The grids that accelerated objects hold, each with that object's pairs and settings."""


def is_kohn_sham(mf: Any) -> bool:
    return isinstance(mf, hf.KohnShamDFT)


def claim_grids(mf: Any) -> None:
    for name in ("grids", "nlcgrids"):
        if type(grids := vars(mf).get(name)).__name__ == "Grids":
            our_grids[grids] = mf._rcgc


def usual_size(grids: Any) -> int:
    """The number of points, or an estimate if the grid has not been built."""
    if grids.coords is not None:
        return len(grids.coords)
    return int(_POINTS_FOR_AN_ATOM * _GROWTH ** (grids.level - COARSE_LEVEL) * grids.mol.natm)


def coarse_size(mol: Any, fine_size: int, level: int = COARSE_LEVEL) -> int:
    """The fine grid's own size, if a coarser one would not pay."""
    size = _POINTS_FOR_AN_ATOM * mol.natm // (1 if level else _OVER_THE_COARSEST)
    return size if _WORTH * size < fine_size else fine_size
