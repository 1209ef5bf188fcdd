"""What an SCF asks of its potential: the matrices, and the thresholds that its criteria allow."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.linalg

# A screened build of a change moves the gradient by about 6 times its threshold for each AO, and
# the energy by about 10 times the threshold times the change. These keep that to 5% and 1%.
_OF_GRADIENT_TOLERANCE, _OF_ENERGY_TOLERANCE = 8e-3, 1e-3


_LOOSEST = 1e-9


# Below this eigenvalue of the overlap, orthonormal orbitals magnify an error between AOs.
_WELL_CONDITIONED = 1e-5


_OF_A_STEP = 1e-7
# Orthonormal orbitals magnify what a missing pair leaves out, by the inverse of the overlap.
_OF_A_PAIR, _OF_LEAST_OVERLAP = 1e-5, 1e-4


def least_overlap(overlap: np.ndarray) -> float:
    return float(scipy.linalg.eigvalsh(overlap, subset_by_index=(0, 0))[0])


class Request(NamedTuple):
    with_j: bool
    with_k: bool
    omega: float | None


class Accuracy(NamedTuple):
    energy: float
    gradient: float
    least_overlap: float
    """The overlap matrix's lowest eigenvalue."""

    @property
    def conditioning(self) -> float:
        """1 for a basis that is far from dependent, and less as it nears that."""
        return min(1.0, max(self.least_overlap, 1e-9) / _WELL_CONDITIONED)

    @property
    def screened_threshold(self) -> float:
        """Relative to a step of the density."""
        return _OF_A_STEP * self.conditioning

    @property
    def fitted_threshold(self) -> float:
        """For a pair's bound."""
        return min(_OF_A_PAIR, _OF_LEAST_OVERLAP * max(self.least_overlap, 1e-6))

    def threshold_for(self, change: float, aos: int) -> float:
        for_gradient = _OF_GRADIENT_TOLERANCE * self.gradient * self.conditioning**0.5 / aos
        return min(_LOOSEST, for_gradient, _OF_ENERGY_TOLERANCE * self.energy / change)
