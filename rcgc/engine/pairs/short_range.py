"""How the integrals of erfc(omega r) / r fall with the distance between their pairs."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.spatial.distance import cdist

from rcgc.backends.layouts import INVERSE, PairGroup
from rcgc.backends.protocols import Nearness
from rcgc.engine.pairs.basis import Basis

# Unless two shells are further apart than this says, the test costs more than it saves.
_USEFUL = 1e-2
# Two stretches multiply. Up to this, a nearness that underflows still leaves them negligible.
_LARGEST_LOGARITHM = 300


def nearness(basis: Basis, groups: Sequence[PairGroup], omega: float) -> Nearness | None:
    """Two Gaussians R apart meet at most exp(-t R^2) as strongly as their Schwarz bounds say.

    There 1 / t = 1 / p + 1 / q + 1 / omega^2, with each 1 / p widened to cover its polynomial, by a
    factor that a test checks. A product lies on the line between its shells, so the square of its
    distance from any point is at least that of the nearer shell, less a quarter of the line's.
    """
    if omega >= 0:
        return None
    widest = max(
        group.primitives[:, INVERSE].max() * (2 + (group.kind.first.l + group.kind.second.l) / 2)
        for group in groups
    )
    rate = 1 / (2 * widest + omega**-2)
    centres = np.array([shell.centre for shell in basis.shells])
    near_shells = np.exp(-rate * cdist(centres, centres, "sqeuclidean"))
    if near_shells.min() > _USEFUL:
        return None
    separations = np.concatenate([group.pairs["separation"] for group in groups])
    stretches = rate / 4 * (separations**2).sum(axis=1)
    # Only with no threshold do pairs survive that are this long. They must always count as near.
    if stretches.max() > _LARGEST_LOGARITHM:
        return None
    return Nearness(near_shells, np.exp(stretches))
