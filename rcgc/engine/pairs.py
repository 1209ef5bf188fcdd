"""Shell pairs and their primitives, built for many pairs at once."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from rcgc.backends.interface import (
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
from rcgc.engine.basis import Basis, BasisShell

# Each pair carries the root of the 2 pi^(5/2) in a primitive integral.
PREFACTOR = np.sqrt(2.0) * np.pi**1.25
_BLOCK_PRIMITIVES = 1 << 18
# Rounding errors are about 1e-17 times the product of two pairs' `_cancelling` sizes. Turning a
# pair of unequal l takes further kernels, so it waits for 2e-12, or beyond f for 1e-10.
_HARMLESS_AT_EQUAL_L, _HARMLESS_TO_F, _HARMLESS_BEYOND_F = 100.0, 400.0, 3000.0
_PROBES = np.geomspace(0.5, 1e3, 40)


class _Family(NamedTuple):
    """Shells that differ only in where they are."""

    sample: BasisShell
    indices: np.ndarray
    centres: np.ndarray
    first_aos: np.ndarray

    @property
    def rank(self) -> tuple[int, int, float]:
        """The higher rank comes first in a pair. See `_turned` for the exceptions."""
        sample = self.sample
        return sample.shell.l, sample.coefficients.shape[1], float(sample.exponents.min())


class _Block(NamedTuple):
    kind: PairKind
    pairs: np.ndarray
    primitives: np.ndarray


def _families(basis: Basis) -> list[_Family]:
    members: dict[tuple[int, bytes, bytes], list[int]] = defaultdict(list)
    for index, each in enumerate(basis.shells):
        members[each.shell.l, each.exponents.tobytes(), each.coefficients.tobytes()].append(index)
    centres, first_aos = np.array([each.centre for each in basis.shells]), basis.first_aos
    families = [
        _Family(basis.shells[found[0]], np.array(found), centres[found], first_aos[found])
        for found in members.values()
    ]
    return sorted(families, key=lambda family: family.rank)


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
    blocks: dict[PairKind, list[_Block]] = defaultdict(list)
    families = _families(basis)
    for position, first in enumerate(families):
        for second in families[: position + 1]:
            a, b = first.sample, second.sample
            chosen = np.ones((len(first.indices), len(second.indices)), bool)
            if wanted is not None:
                chosen = wanted[np.ix_(first.indices, second.indices)]
            if negligible:
                squares = np.zeros(chosen.shape)
                for x, y in zip(first.centres.T, second.centres.T, strict=True):
                    squares += np.subtract.outer(x, y) ** 2
                chosen &= squares <= _reach(a, b, negligible) ** 2
            if first is second:
                chosen = np.tril(chosen)
            rows, columns = np.nonzero(chosen)
            for block in _blocks(first, second, rows, columns, negligible, any_order, fold):
                table = block.primitives[:0].copy() if outline else block.primitives
                blocks[block.kind].append(block._replace(primitives=table))
    groups = [_group(kind, blocks[kind]) for kind in sorted(blocks) if blocks[kind]]
    return [group for group in groups if len(group)]


def _blocks(
    first: _Family,
    second: _Family,
    rows: np.ndarray,
    columns: np.ndarray,
    negligible: float,
    any_order: bool,
    fold: bool,
) -> Iterator[_Block]:
    may_turn = any_order or first.sample.shell == second.sample.shell
    step = max(1, _BLOCK_PRIMITIVES // (len(first.sample.exponents) * len(second.sample.exponents)))
    same = first.indices[rows] == second.indices[columns]
    for is_same in (False, True):
        own_rows, own_columns = rows[same == is_same], columns[same == is_same]
        for start in range(0, len(own_rows), step):
            part = slice(start, start + step)
            i, j = own_rows[part], own_columns[part]
            distances = np.linalg.norm(first.centres[i] - second.centres[j], axis=1)
            turned = _turned(first.sample, second.sample, distances)
            if is_same or not may_turn or not turned.any():
                yield _block(first, second, i, j, is_same and fold, negligible)
                continue
            yield _block(first, second, i, j, False, negligible, ~turned)
            yield _block(second, first, j, i, False, negligible, turned.swapaxes(1, 2))


def _cancelling(a: BasisShell, b: BasisShell, distances: np.ndarray) -> np.ndarray:
    """The size of the terms that the HRR from a to b adds up, as [distance, on a, on b]."""
    alpha, beta, weights = _primitive_products(a, b, False)
    p, distance = alpha + beta, distances[:, None]
    radius = distance * (beta / p) + np.sqrt(0.5 * (1 + a.shell.l + b.shell.l) / p)
    size = np.exp(-(distance**2) * (alpha * beta / p)) * PREFACTOR / p**1.25
    size *= np.abs(weights).max(axis=1) * radius**a.shell.l * (radius + distance) ** b.shell.l
    return size.reshape(-1, len(a.exponents), len(b.exponents))


def _turned(a: BasisShell, b: BasisShell, distances: np.ndarray) -> np.ndarray:
    """The primitive pairs that must start from b, as [distance, on a, on b].

    A tight primitive on b puts the whole product there. Building its polynomial around a, and
    moving that to b, would then subtract large and nearly equal numbers.
    """
    if not b.shell.l:
        return np.zeros(0, bool)
    from_a, from_b = _cancelling(a, b, distances), _cancelling(b, a, distances).swapaxes(1, 2)
    harmless = _HARMLESS_TO_F if a.shell.l <= 3 else _HARMLESS_BEYOND_F
    return (from_a > (_HARMLESS_AT_EQUAL_L if a.shell == b.shell else harmless)) & (
        from_a > 4 * from_b
    )


def _primitive_products(a: BasisShell, b: BasisShell, same: bool) -> tuple[np.ndarray, ...]:
    """Both exponents and all weights. Within one shell, (i, j) and (j, i) are one function."""
    weights = np.einsum("ic,jd->ijcd", a.coefficients, b.coefficients)
    i, j = np.indices(weights.shape[:2]).reshape(2, -1)
    if same:
        i, j = np.tril_indices(len(weights))
        weights = weights + weights.transpose(1, 0, 2, 3)
        weights[np.diag_indices(len(weights))] /= 2
    return a.exponents[i], b.exponents[j], weights[i, j].reshape(len(i), -1)


def _sizes(
    a: BasisShell, b: BasisShell, same: bool, distances: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """By distance and primitive: the prefactor, and a generous estimate of sqrt((ab|ab)).

    The estimate is that of s shells, times the size of the polynomials.
    """
    alpha, beta, weights = _primitive_products(a, b, same)
    p, distance, la, lb = alpha + beta, distances[:, None], a.shell.l, b.shell.l
    overlap = np.exp(-(distance**2) * (alpha * beta / p)) * (PREFACTOR / p**1.5)
    width = np.sqrt((1 + la + lb) / p)
    polynomial = (distance * (beta / p) + width) ** la * (distance * (alpha / p) + width) ** lb
    return overlap, 4 * overlap * polynomial * (p**0.25 * np.abs(weights).max(axis=1))


def _reach(a: BasisShell, b: BasisShell, negligible: float) -> float:
    """A distance beyond which every primitive is negligible."""
    matters = _sizes(a, b, False, _PROBES)[1].max(axis=1) >= negligible
    return float(np.append(_PROBES, np.inf)[np.flatnonzero(matters).max(initial=0) + 1])


def _block(
    first: _Family,
    second: _Family,
    rows: np.ndarray,
    columns: np.ndarray,
    same: bool,
    negligible: float,
    chosen: np.ndarray | None = None,
) -> _Block:
    alpha, beta, weights = _primitive_products(first.sample, second.sample, same)
    p = alpha + beta
    separation = first.centres[rows] - second.centres[columns]
    distances = np.linalg.norm(separation, axis=1)
    overlap, estimate = _sizes(first.sample, second.sample, same, distances)
    keep = estimate >= negligible
    if chosen is not None:
        keep &= chosen.reshape(keep.shape)
    pair, primitive = np.nonzero(keep)

    general = weights.shape[1] > 1
    table = np.zeros((len(pair), WEIGHTS.start + general * weights.shape[1]))
    table[:, INVERSE] = 1 / p[primitive]
    table[:, EXPONENTS] = 2 * np.column_stack([alpha, beta])[primitive]
    table[:, OFFSET] = -separation[pair] * (beta / p)[primitive, None]
    table[:, CENTRE] = first.centres[rows][pair] + table[:, OFFSET]
    table[:, SCALE] = overlap[keep] * (1 if general else weights[primitive, 0])
    table[:, BOUND] = estimate[keep]
    if general:
        table[:, WEIGHTS] = weights[primitive]

    pairs = np.zeros(len(rows), PAIR)
    pairs["separation"], pairs["primitive_count"] = separation, keep.sum(axis=1)
    pairs["first_shell"], pairs["second_shell"] = first.indices[rows], second.indices[columns]
    pairs["first_ao"], pairs["second_ao"] = first.first_aos[rows], second.first_aos[columns]
    pairs["bound"] = (estimate * keep).sum(axis=1)
    a, b = first.sample, second.sample
    kind = PairKind(a.shell, b.shell, a.coefficients.shape[1], b.coefficients.shape[1])
    return _Block(kind, pairs[keep.any(axis=1)], table)


def _group(kind: PairKind, blocks: list[_Block]) -> PairGroup:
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
