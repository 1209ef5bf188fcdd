"""VV10 on our grid engine. The formulas at each point are PySCF's, and the sum over pairs ours."""

from __future__ import annotations

from ctypes import POINTER, c_double, cast
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from pyscf.dft import numint, xc_deriv

from rcgc.adapters.integrator import Integrator
from rcgc.adapters.intercept.facades import Facade, with_globals
from rcgc.grid.engine import GridEngine
from rcgc.grid.vv10 import pair_sums

_latest: WeakKeyDictionary[GridEngine, tuple[Any, Any]] = WeakKeyDictionary()
"""A gradient needs the sums that its SCF has ended with."""


class NonLocal(Integrator):
    """It takes the total density."""

    def __init__(self, ni: Any, engine: GridEngine, xc: str) -> None:
        super().__init__(ni, engine, xc, "GGA")
        library = Facade(numint.libdft, VXC_vv10nlc=self._sum_over_pairs)
        self._at_points = with_globals(numint._vv10nlc, vars(numint) | {"libdft": library})

    def _sum_over_pairs(self, *given: Any) -> None:
        """Stands for PySCF's C function, whose two sets of points are the same here."""
        *pointers, _, count = given
        if not count.value:
            return

        def array(place: int, *width: int) -> np.ndarray:
            return np.ctypeslib.as_array(
                cast(pointers[place], POINTER(c_double)), (count.value, *width)
            )

        coordinates, omegas, kappas, charges = array(4, 3), array(6), array(7), array(9)
        sums = pair_sums(np.vstack([coordinates.T, omegas, kappas, charges]), self._engine.settings)
        array(0)[:], array(1)[:], array(2)[:] = -1.5 * sums[0], sums[1], sums[2]

    def _potentials(self, spins: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        key = repr(self._ni.nlc_coeff(self._xc)), spins.tobytes()
        is_known = self._engine in _latest and _latest[self._engine][0] == key
        if not all(self._engine.settings.ranks.gather(is_known)):
            _latest[self._engine] = key, self._summed(spins)
        return _latest[self._engine][1]

    def _summed(self, spins: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        engine = self._engine
        own = np.vstack(
            [engine.densities(spins, self._components)[0], engine.points, engine.weights]
        )
        rho, points, (weights,) = np.split(engine.on_whole_grid(own), [4, 7])
        per_electron, slopes = np.zeros(engine.size), np.zeros((2, engine.size))
        for parameters, factor in self._ni.nlc_coeff(self._xc):
            terms = self._at_points(rho, points.T, rho, weights, points.T, parameters)
            per_electron += factor * terms[0]
            slopes += factor * terms[1]
        potential = xc_deriv.transform_vxc(rho, slopes, "GGA", spin=0)
        electrons = rho[0] * weights
        return np.array([electrons.sum(), electrons @ per_electron]), potential[
            None, :, engine.order
        ]

    def moved_matrix(self, dm: np.ndarray) -> np.ndarray:
        return self._engine.moved_matrix(self._potentials(dm[None])[1][0])
