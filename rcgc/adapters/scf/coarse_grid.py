"""The grid's surrogate: a coarse grid, corrected at the anchor by the user's own."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from pyscf.dft import gen_grid

from rcgc.adapters.grids import COARSE_LEVEL, coarse_size, our_grids
from rcgc.adapters.integrator import Integrator
from rcgc.grid.engine import GridEngine

# For AOs. A looser one would put so much in FP32 that its rounding showed in the energy.
_THRESHOLD = 1e-9
# Until the first anchor that does not matter, and nearly all may be in FP32.
_ROUGH_THRESHOLD = 1e-7


class Terms(NamedTuple):
    """As `Integrator.energies` gives them, for one set of densities."""

    electrons: np.ndarray
    energies: np.ndarray
    matrices: np.ndarray


def coarse_grids(mf: Any, level: int) -> Any:
    grids = gen_grid.Grids(mf.mol).set(level=level, verbose=0)
    our_grids[grids] = mf._rcgc
    return grids.build(sort_grids=False)


def integrator_on(mf: Any, grids: Any, threshold: float, keeps_values: bool) -> Integrator:
    engine = GridEngine(mf.mol, grids.coords, grids.weights, mf._rcgc, keeps_values, threshold)
    return Integrator(mf._numint, engine, mf.xc, mf._numint._xc_type(mf.xc))


class AnchoredGrid:
    def __init__(self, mf: Any, conditioning: float) -> None:
        """`conditioning` is below 1 if the basis magnifies an error between AOs."""
        self._mf = mf
        self._rough_threshold = max(_THRESHOLD, _ROUGH_THRESHOLD * conditioning)
        self._coarse: tuple[float, Integrator] | None = None
        self._latest: dict[bool, tuple[np.ndarray, Terms]] = {}
        self._correction: tuple[np.ndarray, Terms] | None = None

    @cached_property
    def _coarse_grids(self) -> Any:
        return coarse_grids(self._mf, COARSE_LEVEL)

    def _coarse_integrator(self) -> Integrator:
        has_been_exact = True in self._latest
        threshold = _THRESHOLD if has_been_exact else self._rough_threshold
        if self._coarse is None or self._coarse[0] != threshold:
            integrator = integrator_on(
                self._mf, self._coarse_grids, threshold, threshold == _THRESHOLD
            )
            self._coarse = threshold, integrator
        return self._coarse[1]

    def energies(self, dms: np.ndarray, fine: Callable[[], Integrator], is_exact: bool) -> Terms:
        size = self._mf.grids.weights.size
        if coarse_size(self._mf.mol, size) == size:
            return Terms(*fine().energies(dms))
        terms = Terms(*(fine() if is_exact else self._coarse_integrator()).energies(dms))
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
