"""Pairs on the device, and the pieces in which their quartets are screened."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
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


def interleaved(group: PairGroup) -> tuple[np.ndarray, np.ndarray]:
    """Its pairs, and its primitives as [a warp of pairs][primitive][field][pair in the warp].

    Neighbouring threads take neighbouring kets, and then read neighbouring doubles.
    """
    pairs, fields = group.pairs.copy(), group.primitives.shape[1]
    counts = pairs["primitive_count"].astype(int)
    depths = np.maximum.reduceat(counts, np.arange(0, len(pairs), WARP))
    warps, lanes = np.divmod(np.arange(len(pairs)), WARP)
    first_layers = (np.cumsum(depths) - depths)[warps]
    owners = np.repeat(np.arange(len(pairs)), counts)
    numbers = np.arange(len(owners)) - (np.cumsum(counts) - counts)[owners]
    table = np.zeros((depths.sum(), fields, WARP))
    rows = group.pairs["primitives"][owners] // fields + numbers
    table[first_layers[owners] + numbers, :, lanes[owners]] = group.primitives[rows]
    pairs["primitives"] = first_layers * fields * WARP + lanes
    return pairs, table


class Uploaded(NamedTuple):
    """`pair_group` in launch.cuh."""

    pairs: int
    primitives: int
    weights: int
    packed: int


def upload(group: PairGroup, arena: Arena, abi: int, packed: int = 0) -> Uploaded:
    """In the layout that binaries of this ABI read."""
    pairs, table = interleaved(group) if abi >= 3 else (group.pairs, group.primitives)
    return Uploaded(arena.copy_of(pairs), arena.copy_of(table), 0, packed)


class DeviceGroup:
    """A group whole, for classes that share its primitives, and by contraction for the rest.

    Each form goes to the device when it is first asked for.
    """

    def __init__(self, group: PairGroup, arena: Arena, first_pair: int, packed: int) -> None:
        self._group, self._arena, self._packed = group, arena, packed
        self.kind, self.size, self.first_pair = group.kind, len(group), first_pair
        self.stride = group.primitives.shape[1]
        self.longest = int(group.pairs["primitive_count"].max())
        self.components = group.kind.packed_size // group.kind.contractions
        self._whole: dict[int, Uploaded] = {}
        self._singles: dict[int, list[Uploaded]] = {}

    def whole(self, abi: int) -> Uploaded:
        if abi not in self._whole:
            self._whole[abi] = upload(self._group, self._arena, abi, self._packed)
        return self._whole[abi]

    def singles(self, abi: int) -> list[Uploaded]:
        if self.kind.contractions == 1:
            return [self.whole(abi)]
        if abi not in self._singles:
            self._singles[abi] = [
                upload(each, self._arena, abi, self._packed + number * self.components)
                for number, each in enumerate(single_contractions(self._group))
            ]
        return self._singles[abi]


class Piece(NamedTuple):
    """Rows of the bras that this process owns, against a range of kets."""

    first_row: int
    end_row: int
    first_ket: int
    end_ket: int

    @property
    def size(self) -> int:
        return (self.end_row - self.first_row) * (self.end_ket - self.first_ket)


def list_capacity(device: Device, groups: Sequence[DeviceGroup]) -> int:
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
