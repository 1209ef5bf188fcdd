"""All integrals of a molecule, in the packed forms that their symmetry allows."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from itertools import combinations_with_replacement, product
from typing import Any, NamedTuple

import numpy as np
from pyscf import ao2mo, lib

from rcgc.backends.cpu.runtime import CpuBackend
from rcgc.backends.cpu.scatter import Placed, scatter
from rcgc.backends.layouts import PairGroup
from rcgc.dialects.errors import InputError
from rcgc.engine.builds.prepared import PreparedMolecule
from rcgc.engine.options import checked_omega
from rcgc.engine.pairs.basis import Basis
from rcgc.engine.pairs.shell_pairs import ao_indices

TOLERANCE = 1e-15
"""Integrals with a Schwarz bound below this are left at zero."""
SYMMETRIES = ("s1", "s2ij", "s2kl", "s4", "s8")
# AOs. The integrals between two such runs of rows stay in the last cache while they are filled.
_TILE = 10


class AoProducts(NamedTuple):
    """Each has an entry for every AO product of a group's pairs."""

    higher: np.ndarray
    lower: np.ndarray
    factors: np.ndarray
    """From the kernels' integrals to PySCF's."""
    is_repeated: np.ndarray


def products_of(basis: Basis, group: PairGroup) -> AoProducts:
    one, other = (indices.ravel().astype(np.int64) for indices in ao_indices(group))
    is_own = (group.pairs["first_shell"] == group.pairs["second_shell"]).repeat(
        group.kind.packed_size
    )
    # A shell's pair with itself has half weight, and both orders of each product.
    factors = basis.norms[one] * basis.norms[other] * np.where(is_own, 2, 1)
    return AoProducts(
        np.maximum(one, other), np.minimum(one, other), factors, is_own & (one < other)
    )


def placed(
    prepared: PreparedMolecule,
    group: PairGroup,
    place: Callable[[np.ndarray, np.ndarray], np.ndarray],
) -> Placed:
    """`place` gives a product's offset, from its higher AO and its lower one."""
    higher, lower, factors, is_repeated = products_of(prepared.basis, group)
    return Placed(group, factors, np.where(is_repeated, -1, place(higher, lower)))


def by_rows(prepared: PreparedMolecule, aos: int) -> list[list[PairGroup]]:
    """The pairs again, sorted into runs of about this many AOs by their later shell."""
    tiles: dict[int, list[PairGroup]] = defaultdict(list)
    for group in prepared.groups:
        first, second, lengths = (
            group.pairs[n] for n in ("first_ao", "second_ao", "primitive_count")
        )
        # Neighbours run about equally long, and write to the same cache lines.
        later, earlier = np.maximum(first, second), np.minimum(first, second)
        order = np.lexsort((earlier, later, -np.ceil(np.log2(lengths))))
        pairs, owners = group.pairs[order], later[order] // aos
        for tile in np.unique(owners).tolist():
            tiles[tile].append(PairGroup(group.kind, pairs[owners == tile], group.primitives))
    return [tiles[tile] for tile in sorted(tiles)]


def add_integrals(
    prepared: PreparedMolecule,
    mol: Any,
    tiles: Iterable[Sequence[tuple[Placed, Placed]]],
    out: np.ndarray,
    is_triangle: bool = False,
) -> None:
    assert isinstance(prepared.backend, CpuBackend)
    options = prepared.settings.thread_count(), checked_omega(mol, None), TOLERANCE, is_triangle
    scatter(prepared.backend, tiles, out, *options)


def packed_integrals(prepared: PreparedMolecule, mol: Any, aosym: str = "s8") -> np.ndarray:
    """As `mol.intor("int2e", aosym=aosym)`."""
    aos = prepared.basis.ao_count
    pairs = aos * (aos + 1) // 2
    try:
        out = np.zeros(pairs * (pairs + 1) // 2)
        rows = [
            [placed(prepared, group, lambda i, j: i * (i + 1) // 2 + j) for group in tile]
            for tile in by_rows(prepared, max(_TILE, 2000 // aos))
        ]
        tiles = [
            list(combinations_with_replacement(own, 2) if own is other else product(own, other))
            for other, own in combinations_with_replacement(rows, 2)
        ]
        add_integrals(prepared, mol, tiles, out, is_triangle=True)
        # Every other element stands for two of the square, and has had both.
        out[np.cumsum(np.arange(1, pairs + 1)) - 1] *= 2
        if aosym in ("s8", "s1"):
            return out if aosym == "s8" else ao2mo.restore(1, out, aos)
        out = lib.unpack_tril(out)
        if aosym == "s4":
            return out
        out = lib.unpack_tril(out)
        return out if aosym == "s2ij" else np.ascontiguousarray(out.transpose(1, 2, 0))
    except MemoryError:
        raise InputError(f"the integrals of {aos} AOs do not fit in memory as {aosym}") from None
