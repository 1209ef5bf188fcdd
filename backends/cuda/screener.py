"""Pairs on the device, and the pieces in which their quartets are screened."""

from __future__ import annotations

from collections.abc import Iterator
from math import isqrt
from typing import NamedTuple

import numpy as np

from rcgc.backends.cuda.device import STREAMS, TASK, WARP, Arena, Device
from rcgc.backends.layouts import SCALE, WEIGHTS, PairGroup

_MOST_TASKS = 1 << 23
# Flops in one launch, at worst: under a second on the slowest GPU, whose display has a watchdog.
_MOST_WORK = 5e10


def single_contractions(group: PairGroup) -> Iterator[PairGroup]:
    """The same pairs once for each contraction, with its weights in their scales."""
    kind = group.kind
    if kind.contractions == 1:
        yield group
        return
    for number, (first, second) in enumerate(np.ndindex(kind.block_shape[:2])):
        pairs, table = group.pairs.copy(), group.primitives[:, : WEIGHTS.start].copy()
        pairs["primitives"] = pairs["primitives"] // group.primitives.shape[1] * table.shape[1]
        pairs["first_ao"] += first * kind.sizes[0]
        pairs["second_ao"] += second * kind.sizes[1]
        table[:, SCALE] *= group.primitives[:, WEIGHTS][:, number]
        yield PairGroup(kind._replace(first_contractions=1, second_contractions=1), pairs, table)


class DeviceGroup:
    """A group whole, for classes that share its primitives, and by contraction for the rest."""

    def __init__(self, group: PairGroup, arena: Arena, first_pair: int, packed: int) -> None:
        self.kind, self.size, self.first_pair = group.kind, len(group), first_pair
        self.stride, self.longest = (
            group.primitives.shape[1],
            int(group.pairs["primitive_count"].max()),
        )
        components = group.kind.packed_size // group.kind.contractions
        self.singles = [
            (arena.copy_of(each.pairs), arena.copy_of(each.primitives), packed + n * components)
            for n, each in enumerate(single_contractions(group))
        ]
        self.whole = self.singles[0]
        if len(self.singles) > 1:
            self.whole = arena.copy_of(group.pairs), arena.copy_of(group.primitives), packed


class Piece(NamedTuple):
    """Rows of the bras that this process owns, against a range of kets."""

    first_row: int
    end_row: int
    first_ket: int
    end_ket: int

    @property
    def size(self) -> int:
        return (self.end_row - self.first_row) * (self.end_ket - self.first_ket)


def list_capacity(device: Device, groups: list[DeviceGroup]) -> int:
    """Tasks in each stream's list."""
    room = device.free_bytes() // (8 * STREAMS * TASK.itemsize)
    return max(WARP, min(max(group.size for group in groups) ** 2, _MOST_TASKS, room))


def pieces(
    bras: DeviceGroup, kets: DeviceGroup, rows: np.ndarray, capacity: int
) -> Iterator[Piece]:
    """Each has no more quartets than a list holds, even if all survive."""
    order = bras.kind.against(kets.kind).order
    work = bras.longest * kets.longest * (60 + 2 * (order + 1) ** 4)
    capacity = min(capacity, max(WARP, int(_MOST_WORK / work)))
    # A warp screens one row, so a piece is kept tall enough to occupy the device.
    width = min(kets.size, max(WARP, isqrt(capacity), capacity // max(1, len(rows))))
    height = capacity // width
    for first_ket in range(0, kets.size, width):
        start = int(np.searchsorted(rows, first_ket)) if bras is kets else 0
        for first in range(start, len(rows), height):
            yield Piece(
                first, min(len(rows), first + height), first_ket, min(kets.size, first_ket + width)
            )
