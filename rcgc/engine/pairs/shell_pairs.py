"""Shell pairs and their primitives, built for many pairs at once."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations_with_replacement
from math import prod

import numpy as np
from scipy.spatial.distance import cdist

from rcgc.backends.layouts import (
    BOUND,
    CENTRE,
    EXPONENTS,
    INVERSE,
    OFFSET,
    PAIR,
    SCALE,
    WEIGHTS,
    PairGroup,
    PairKind,
)
from rcgc.engine.pairs.basis import Basis
from rcgc.engine.pairs.primitives import Family, Products

_BLOCK_PRIMITIVES = 1 << 18
# Rounding errors are about 1e-17 times the product of two pairs' `cancelling` sizes. Turning a
# pair of unequal l takes further kernels, so it waits for 2e-12, or beyond f for 1e-10.
_HARMLESS_AT_EQUAL_L, _HARMLESS_TO_F, _HARMLESS_BEYOND_F = 100.0, 400.0, 3000.0
_PROBES = np.geomspace(0.5, 1e3, 40)


def _families(basis: Basis) -> list[Family]:
    """A later family comes first in a pair. See `_turned` for the exceptions."""
    members: dict[tuple[int, int], list[int]] = defaultdict(list)
    for index, each in enumerate(basis.shells):
        members[each.shell.l, each.coefficients.shape[1]].append(index)
    return [Family(basis, members[key]) for key in sorted(members)]


def build_pairs(
    basis: Basis,
    negligible: float = 0.0,
    wanted: np.ndarray | None = None,
    outline: bool = False,
    any_order: bool = True,
    fold: bool = True,
) -> list[PairGroup]:
    """Each unordered pair once, in ascending order of kind, with only estimates for bounds.

    Primitives that are certainly below `negligible` are left out, and pairs that then have none.
    `wanted` is a symmetric matrix over shells that selects pairs. An `outline` keeps no primitives.
    A pair of shells may come in both orders, each with some of its primitives. Only with
    `any_order` can the lower l come first. With `fold`, a shell's pair with itself has each two
    primitives once, which suits all but a derivative by one of its two AOs.
    """
    blocks: dict[PairKind, list[PairGroup]] = defaultdict(list)
    for second, first in combinations_with_replacement(_families(basis), 2):
        chosen = _within_reach(first, second, negligible)
        if wanted is not None:
            chosen &= wanted[np.ix_(first.indices, second.indices)]
        rows, columns = np.nonzero(np.tril(chosen) if first is second else chosen)
        ends = np.cumsum(first.counts[rows] * second.counts[columns])
        cuts = np.flatnonzero(np.diff(ends // _BLOCK_PRIMITIVES)) + 1
        may_turn = any_order or first.shell == second.shell
        for part in zip(np.split(rows, cuts), np.split(columns, cuts), strict=True):
            for block in _blocks(first, second, *part, negligible, may_turn, fold):
                table = block.primitives[:0].copy() if outline else block.primitives
                blocks[block.kind].append(replace(block, primitives=table))
    groups = [_group(kind, blocks[kind]) for kind in sorted(blocks)]
    return [group for group in groups if len(group)]


def _within_reach(first: Family, second: Family, negligible: float) -> np.ndarray:
    """False where every primitive is certainly negligible. Few pairs are not worth the search."""
    shape, sampled = (
        (len(first.indices), len(second.indices)),
        (len(first.samples), len(second.samples)),
    )
    if not negligible or prod(shape) <= len(_PROBES) * prod(sampled):
        return np.ones(shape, bool)
    rows, columns = np.indices(sampled).reshape(2, -1)
    products = Products.of(first, second, first.samples[rows], second.samples[columns])
    matters = products.estimates(_PROBES[:, None]) >= negligible
    last = np.zeros(len(rows), int)
    np.maximum.at(last, products.pair, (matters * np.arange(len(_PROBES))[:, None]).max(axis=0))
    reach = np.append(_PROBES, np.inf)[last + 1].reshape(sampled)
    return np.asarray(
        cdist(first.centres, second.centres) <= reach[np.ix_(first.sample_of, second.sample_of)]
    )


def _blocks(
    first: Family,
    second: Family,
    rows: np.ndarray,
    columns: np.ndarray,
    negligible: float,
    may_turn: bool,
    fold: bool,
) -> Iterator[PairGroup]:
    products = Products.of(first, second, rows, columns)
    distances = np.linalg.norm(first.centres[rows] - second.centres[columns], axis=1)
    folded = (rows == columns) & (fold and first is second)
    # Within one shell, the primitives (i, j) and (j, i) are one function.
    copies = 1 + folded[products.pair] * np.sign(products.on_first - products.on_second)
    estimates = copies * products.estimates(distances[products.pair])
    kept = (estimates >= negligible) & (copies > 0)
    products, estimates, is_double = products.only(kept), estimates[kept], copies[kept] == 2
    turned = _turned(products, distances[products.pair]) & may_turn
    if turned.any():
        yield _block(
            products.only(turned).swapped(), columns, rows, estimates[turned], is_double[turned]
        )
        products, estimates, is_double = (
            products.only(~turned),
            estimates[~turned],
            is_double[~turned],
        )
    yield _block(products, rows, columns, estimates, is_double)


def _turned(products: Products, distances: np.ndarray) -> np.ndarray:
    """The primitive pairs that must start from the second shell.

    A tight primitive on b puts the whole product there. Building its polynomial around a, and
    moving that to b, would then subtract large and nearly equal numbers.
    """
    a, b = products.first.shell, products.second.shell
    if not b.l:
        return np.zeros(len(distances), bool)
    from_a, from_b = products.cancelling(distances), products.swapped().cancelling(distances)
    harmless = _HARMLESS_TO_F if a.l <= 3 else _HARMLESS_BEYOND_F
    return (from_a > (_HARMLESS_AT_EQUAL_L if a == b else harmless)) & (from_a > 4 * from_b)


def _block(
    products: Products,
    rows: np.ndarray,
    columns: np.ndarray,
    estimates: np.ndarray,
    is_double: np.ndarray,
) -> PairGroup:
    """Its pairs are not linked to its primitives yet."""
    first, second, pair, on_first, on_second = products
    kind = PairKind(
        first.shell, second.shell, first.coefficients.shape[1], second.coefficients.shape[1]
    )
    weights = first.coefficients[on_first, :, None] * second.coefficients[on_second, None, :]
    if is_double.any():
        weights[is_double] += weights[is_double].swapaxes(1, 2)
    weights, general = weights.reshape(len(pair), kind.contractions), kind.contractions > 1
    separation, (alpha, beta) = first.centres[rows] - second.centres[columns], products.exponents

    table = np.zeros((len(pair), WEIGHTS.start + general * kind.contractions))
    table[:, INVERSE] = 1 / (alpha + beta)
    table[:, EXPONENTS] = 2 * np.column_stack([alpha, beta])
    table[:, OFFSET] = -separation[pair] * (beta / (alpha + beta))[:, None]
    table[:, CENTRE] = first.centres[rows][pair] + table[:, OFFSET]
    overlaps = products.overlaps(np.linalg.norm(separation, axis=1)[pair])
    table[:, SCALE] = overlaps * (1 if general else weights[:, 0])
    table[:, BOUND] = estimates
    if general:
        table[:, WEIGHTS] = weights

    pairs = np.zeros(len(rows), PAIR)
    pairs["separation"], pairs["primitive_count"] = (
        separation,
        np.bincount(pair, minlength=len(rows)),
    )
    pairs["first_shell"], pairs["second_shell"] = first.indices[rows], second.indices[columns]
    pairs["first_ao"], pairs["second_ao"] = first.first_aos[rows], second.first_aos[columns]
    pairs["bound"] = np.bincount(pair, estimates, len(rows))
    return PairGroup(kind, pairs[pairs["primitive_count"] > 0], table)


def _group(kind: PairKind, blocks: list[PairGroup]) -> PairGroup:
    pairs = np.concatenate([block.pairs for block in blocks])
    return link(kind, pairs, np.concatenate([block.primitives for block in blocks]))


def link(kind: PairKind, pairs: np.ndarray, primitives: np.ndarray) -> PairGroup:
    """Point each pair at its rows of `primitives`, which are in the order of the pairs."""
    counts = pairs["primitive_count"].astype(np.int64)
    pairs["primitives"] = (np.cumsum(counts) - counts) * primitives.shape[1]
    return PairGroup(kind, pairs, primitives)


def ao_indices(group: PairGroup) -> tuple[np.ndarray, np.ndarray]:
    """The two AOs of each product, both shaped [pair, *block_shape]."""
    kind = group.kind
    first_contraction, second_contraction, a, b = np.indices(kind.block_shape)
    return (
        np.add.outer(group.pairs["first_ao"], first_contraction * kind.sizes[0] + a),
        np.add.outer(group.pairs["second_ao"], second_contraction * kind.sizes[1] + b),
    )
