"""Shell pairs and their primitives, laid out as the native code reads them."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from rcgc.dialects.eri.classes import KernelClass
from rcgc.dialects.eri.quartets import Quartet
from rcgc.dialects.eri.shells import Shell

WIDEST_VECTOR = 16
"""Lanes: FP32 on AVX-512."""

PAIR = np.dtype(
    [
        ("separation", "f8", 3),
        ("bound", "f8"),
        ("primitives", "i8"),
        ("primitive_count", "i4"),
        ("run_end", "i4"),
        ("first_shell", "i4"),
        ("second_shell", "i4"),
        ("first_ao", "i4"),
        ("second_ao", "i4"),
    ]
)
"""`shell_pair` in the native code."""

# The columns of a primitive pair: `ket_primitive` in the native code.
INVERSE, CENTRE, OFFSET, SCALE, BOUND = 0, slice(1, 4), slice(4, 7), 7, 8

EXPONENTS, WEIGHTS = slice(9, 11), slice(11, None)


class PairKind(NamedTuple):
    """Shell pairs of one kind can share a vector or a warp. The bra's kind is never the lower."""

    first: Shell
    second: Shell
    first_contractions: int
    second_contractions: int

    @property
    def sizes(self) -> tuple[int, int]:
        return len(self.first.components), len(self.second.components)

    @property
    def contractions(self) -> int:
        return self.first_contractions * self.second_contractions

    @property
    def block_shape(self) -> tuple[int, int, int, int]:
        """How a pair's AO products are laid out in a packed matrix."""
        return (self.first_contractions, self.second_contractions, *self.sizes)

    @property
    def packed_size(self) -> int:
        return self.contractions * self.sizes[0] * self.sizes[1]

    def against(self, ket: PairKind, centres: int = 0) -> KernelClass:
        return KernelClass(Quartet(self.first.l, self.second.l, ket.first.l, ket.second.l), centres)


@dataclass(frozen=True)
class PairGroup:
    kind: PairKind
    pairs: np.ndarray
    primitives: np.ndarray
    """One row for each primitive pair. Those of a shell pair are consecutive, strongest first."""
    sizes: np.ndarray | None = None
    """For each pair, like its bound, but of the terms that a kernel adds up, as rounding is."""

    def __len__(self) -> int:
        return len(self.pairs)

    def part(self, start: int, stop: int) -> PairGroup:
        return replace(self, pairs=self.pairs[start:stop], sizes=None)


def group_offsets(groups: Iterable[PairGroup]) -> Iterator[tuple[int, int]]:
    """Where each group begins among all pairs, and in a packed matrix."""
    first_pair = packed = 0
    for group in groups:
        yield first_pair, packed
        first_pair += len(group)
        packed += len(group) * group.kind.packed_size
