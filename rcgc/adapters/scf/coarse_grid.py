"""The grid's surrogate: a coarse grid, corrected at the anchor by the user's own."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from pyscf.dft import gen_grid

from rcgc.adapters.grids import COARSE_LEVEL, coarse_size, our_grids, usual_size
from rcgc.adapters.integrator import Integrator
from rcgc.grid.engine import GridEngine

# For AOs. A looser one would put so much in FP32 that its rounding showed in the energy.
_THRESHOLD = 1e-9
# Until the first anchor that does not matter, and nearly all may be in FP32.
_ROUGH_THRESHOLD = 1e-7


IntegratorOn = Callable[[GridEngine | None], Integrator]
"""For a coarse grid's engine, or with None for the user's grid."""


class Terms(NamedTuple):
    """As `Integrator.energies` gives them, for one set of densities."""

    electrons: np.ndarray
    energies: np.ndarray
    matrices: np.ndarray


def coarse_grids(mf: Any, level: int) -> Any:
    grids = gen_grid.Grids(mf.mol).set(level=level, verbose=0)
    our_grids[grids] = mf._rcgc
    return grids.build(sort_grids=False)


def engine_on(mf: Any, grids: Any, threshold: float, keeps_values: bool) -> GridEngine:
    return GridEngine(mf.mol, grids.coords, grids.weights, mf._rcgc, keeps_values, threshold)


class AnchoredGrid:
    def __init__(self, mf: Any, conditioning: float, fine: str, level: int) -> None:
        """`fine` names the user's grid."""
        self._mf, self._fine, self._level = mf, fine, level
        self._rough_threshold = max(_THRESHOLD, _ROUGH_THRESHOLD * conditioning)
        self._coarse: tuple[float, GridEngine] | None = None
        self._latest: dict[bool, tuple[np.ndarray, Terms]] = {}
        self._correction: tuple[np.ndarray, Terms] | None = None

    @cached_property
    def _coarse_grids(self) -> Any:
        return coarse_grids(self._mf, self._level)

    def _coarse_engine(self) -> GridEngine:
        has_been_exact = True in self._latest
        threshold = _THRESHOLD if has_been_exact else self._rough_threshold
        if self._coarse is None or self._coarse[0] != threshold:
            engine = engine_on(self._mf, self._coarse_grids, threshold, threshold == _THRESHOLD)
            self._coarse = threshold, engine
        return self._coarse[1]

    def energies(self, dms: np.ndarray, integrator: IntegratorOn, is_exact: bool) -> Terms:
        size = usual_size(getattr(self._mf, self._fine))
        if coarse_size(self._mf.mol, size, self._level) == size:
            return Terms(*integrator(None).energies(dms))
        terms = Terms(*integrator(None if is_exact else self._coarse_engine()).energies(dms))
        self._latest[is_exact] = dms.copy(), Terms(*(each.copy() for each in terms))
        if is_exact or self._correction is None:
            return terms
        anchor, (electrons, energy, matrices) = self._correction
        energy = energy + np.vdot(matrices, dms - anchor)
        return Terms(
            terms.electrons + electrons, terms.energies + energy, terms.matrices + matrices
        )

    def adopt_anchor(self) -> None:
        """Both grids have just seen the anchor's density."""
        if len(self._latest) == 2:
            (anchor, fine), (_, coarse) = self._latest[True], self._latest[False]
            self._correction = anchor, Terms(*map(np.subtract, fine, coarse))


class AnchoredGrids:
    def __init__(self, mf: Any, conditioning: float) -> None:
        """`conditioning` is below 1 if the basis magnifies an error between AOs."""
        self.local = AnchoredGrid(mf, conditioning, "grids", COARSE_LEVEL)
        # VV10 is small and smooth, and its time grows with the square of the points.
        self.non_local = AnchoredGrid(mf, conditioning, "nlcgrids", 0)

    def adopt_anchor(self) -> None:
        self.local.adopt_anchor()
        self.non_local.adopt_anchor()
