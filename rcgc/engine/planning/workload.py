"""What each class of a build will cost, from the pairs' bounds alone."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from rcgc.backends.layouts import PairGroup, PairKind
from rcgc.dialects.eri.layouts import Layout
from rcgc.engine.planning.rates import Rates

# Screening meets about this density, and leaves about this share of a quartet's primitives.
_USUAL_DENSITY, _SURVIVING_PRIMITIVES = 0.1, 0.4


class Workload(NamedTuple):
    """Each is [bra group, ket group]."""

    quartets: np.ndarray
    integrals: np.ndarray
    flops: np.ndarray
    """Without digestion, which stored integrals need too."""

    def seconds(self, rates: Rates) -> np.ndarray:
        return (self.flops + 12 * self.integrals) / rates.kernel_flops


@cache
def _flops(bra: PairKind, ket: PairKind) -> tuple[int, int]:
    """For each primitive quartet, and for each contracted one."""
    kernel = bra.against(ket)
    sums = Layout.before_hrr(kernel.quartet).size
    moved = sums * (kernel.quartet.lb + kernel.quartet.ld + 1)
    per_primitive = 60 + sums * (4 + kernel.order + 2 * ket.contractions)
    return per_primitive, 3 * moved * bra.contractions * ket.contractions


def estimate_workload(groups: Sequence[PairGroup], threshold: float) -> Workload:
    """Of the quartets whose contribution will be above `threshold`."""
    bras = np.concatenate([group.pairs[["bound", "primitive_count"]] for group in groups])
    least = threshold / (_USUAL_DENSITY * bras["bound"].clip(1e-300))
    owners = np.repeat(np.arange(len(groups)), [*map(len, groups)])
    quartets, primitives = np.zeros((2, len(groups), len(groups)))
    costs = np.zeros((len(groups), len(groups), 2))
    for k, kets in enumerate(groups):
        order = np.argsort(-kets.pairs["bound"])
        lengths = np.append(0, np.cumsum(kets.pairs["primitive_count"][order], dtype=float))
        partners = np.searchsorted(-kets.pairs["bound"][order], -least, side="right")
        quartets[:, k] = np.bincount(owners, partners)
        primitives[:, k] = np.bincount(owners, lengths[partners] * bras["primitive_count"])
        costs[k:, k] = [_flops(group.kind, kets.kind) for group in groups[k:]]
    shares = np.tri(len(groups)) - np.eye(len(groups)) / 2
    quartets *= shares
    primitives = np.maximum(quartets, _SURVIVING_PRIMITIVES * shares * primitives)
    sizes = [group.kind.packed_size for group in groups]
    flops = primitives * costs[..., 0] + quartets * costs[..., 1]
    return Workload(quartets, quartets * np.outer(sizes, sizes), flops)
