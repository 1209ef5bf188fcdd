"""Schwarz bounds, from our own kernels, and the order of pairs that screening relies on."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from rcgc.backends.layouts import BOUND, SCALE, WEIGHTS, PairGroup
from rcgc.backends.protocols import Backend
from rcgc.dialects.eri.classes import KernelClass
from rcgc.dialects.eri.shells import component_norms
from rcgc.engine.pairs.basis import Basis, check_finite
from rcgc.engine.pairs.shell_pairs import build_pairs, link

# Pairs are pruned before any density is known. This leaves room for large bounds and densities.
PRUNING_MARGIN = 1e-4


def classes_of(groups: Sequence[PairGroup]) -> set[KernelClass]:
    return {bra.kind.against(ket.kind) for bra in groups for ket in groups if ket.kind <= bra.kind}


def screened_pairs(
    basis: Basis, backend: Backend, tolerance: float, fold: bool = True
) -> list[PairGroup]:
    """The pairs of a J/K build, with a shell's pair with itself at half weight."""
    negligible = tolerance * PRUNING_MARGIN
    groups = build_pairs(basis, negligible, any_order=backend.can_compile, fold=fold)
    backend.prepare(classes_of(groups))
    for position, group in enumerate(groups):
        groups[position] = ordered(_with_bounds(group, backend, negligible))
    return [group for group in groups if len(group)]


def _schwarz(group: PairGroup, backend: Backend) -> np.ndarray:
    norms = np.outer(component_norms(group.kind.first), component_norms(group.kind.second))
    diagonal = np.abs(backend.diagonal(group)) * norms**2
    check_finite(diagonal)
    return np.sqrt(diagonal.max(axis=(1, 2, 3, 4), initial=0))


def owners_of(group: PairGroup) -> np.ndarray:
    return np.repeat(np.arange(len(group)), group.pairs["primitive_count"])


def _primitive_bounds(group: PairGroup, backend: Backend) -> np.ndarray:
    """Each primitive as a pair of its own, with the largest of its weights."""
    singles = group.pairs[owners_of(group)]
    singles["primitive_count"] = 1
    table = group.primitives[:, : WEIGHTS.start].copy()
    table[:, SCALE] = 1
    kind = group.kind._replace(first_contractions=1, second_contractions=1)
    scales = np.abs(group.primitives[:, SCALE])
    if group.kind.contractions > 1:
        scales *= np.abs(group.primitives[:, WEIGHTS]).max(axis=1)
    return scales * _schwarz(link(kind, singles, table), backend)


def _strongest_first(group: PairGroup, negligible: float) -> PairGroup:
    bounds, owners = group.primitives[:, BOUND], owners_of(group)
    order = np.lexsort((-bounds, owners))
    order = order[bounds[order] >= negligible]
    pairs = group.pairs.copy()
    pairs["primitive_count"] = np.bincount(owners[order], minlength=len(pairs))
    return link(group.kind, pairs[pairs["primitive_count"] > 0], group.primitives[order])


def _with_own_pairs_halved(group: PairGroup) -> PairGroup:
    same_shell = group.pairs["first_shell"] == group.pairs["second_shell"]
    group.primitives[same_shell[owners_of(group)], SCALE] /= 2
    return group


def _with_bounds(group: PairGroup, backend: Backend, negligible: float) -> PairGroup:
    group.primitives[:, BOUND] = _primitive_bounds(group, backend)
    group = _strongest_first(group, negligible)
    if len(group):
        group.pairs["bound"] = _schwarz(group, backend)
    return _with_own_pairs_halved(group)


def roughly_screened_pairs(basis: Basis, tolerance: float) -> list[PairGroup]:
    """As `screened_pairs`, but with the estimates for bounds, so that no kernel is needed."""
    groups = build_pairs(basis, tolerance * PRUNING_MARGIN)
    return [ordered(_with_own_pairs_halved(_strongest_first(group, 0))) for group in groups]


def by_length_and_bound(pairs: np.ndarray) -> np.ndarray:
    """Longest contraction first, so that neighbours run equally long, and then largest bound."""
    return np.lexsort((-pairs["bound"], -pairs["primitive_count"]))


def ordered(group: PairGroup) -> PairGroup:
    pairs = group.pairs[by_length_and_bound(group.pairs)]
    counts = pairs["primitive_count"]
    pairs["run_end"] = np.searchsorted(-counts, -counts, side="right")
    starts = pairs["primitives"] // group.primitives.shape[1]
    rows = np.repeat(starts - (np.cumsum(counts) - counts), counts) + np.arange(counts.sum())
    return link(group.kind, pairs, group.primitives[rows])
