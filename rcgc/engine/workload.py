"""What each class of a build will cost, from the pairs' bounds alone."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rcgc.backends.interface import PairGroup
from rcgc.dialects.eri.shells import Layout

# Screening meets about this density, and leaves about this share of a quartet's primitives.
_USUAL_DENSITY, _SURVIVING_PRIMITIVES = 0.1, 0.4
_FLOPS_IN_A_SECOND = 15e9


class Workload(NamedTuple):
    """Each is [bra group, ket group]."""

    quartets: np.ndarray
    integrals: np.ndarray
    flops: np.ndarray
    """Without digestion, which stored integrals need too."""

    @property
    def seconds(self) -> np.ndarray:
        """On one thread, within a factor of two or so."""
        return (self.flops + 12 * self.integrals) / _FLOPS_IN_A_SECOND


def estimate_workload(groups: Sequence[PairGroup], threshold: float) -> Workload:
    """Of the quartets whose contribution will be above `threshold`."""
    quartets, integrals, flops = np.zeros((3, len(groups), len(groups)))
    for k, kets in enumerate(groups):
        order = np.argsort(-kets.pairs["bound"])
        falling = kets.pairs["bound"][order]
        lengths = np.append(0, np.cumsum(kets.pairs["primitive_count"][order], dtype=float))
        for i, bras in enumerate(groups[k:], start=k):
            least = threshold / (_USUAL_DENSITY * bras.pairs["bound"].clip(1e-300))
            partners, share = np.searchsorted(-falling, -least, side="right"), 0.5 if i == k else 1
            quartets[i, k] = count = share * partners.sum(dtype=float)
            primitives = share * (lengths[partners] @ bras.pairs["primitive_count"])
            primitives = max(count, _SURVIVING_PRIMITIVES * primitives)
            kernel = bras.kind.against(kets.kind)
            sums = Layout.before_hrr(kernel.quartet).size
            integrals[i, k] = count * bras.kind.packed_size * kets.kind.packed_size
            per_primitive = 60 + sums * (4 + kernel.order + 2 * kets.kind.contractions)
            moved = sums * (kernel.quartet.lb + kernel.quartet.ld + 1)
            flops[i, k] = (
                primitives * per_primitive
                + count * moved * 3 * bras.kind.contractions * kets.kind.contractions
            )
    return Workload(quartets, integrals, flops)
