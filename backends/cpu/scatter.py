"""Integrals added into a caller's array, on CPU threads."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from ctypes import addressof, byref
from functools import cache

import numpy as np

from rcgc.backends.cpu.runtime import CpuBackend
from rcgc.backends.cpu.structures import Group, PlacedPairs, ScatterJob, address_of, check_memory
from rcgc.backends.cpu.threads import parallel_map
from rcgc.backends.layouts import PairGroup


class Placed:
    """For each AO product of a group's pairs: a factor, and an offset, or -1 to leave it out."""

    def __init__(self, group: PairGroup, factors: np.ndarray, offsets: np.ndarray) -> None:
        self.group, self.factors, self.offsets = group, factors, offsets
        self._view = Group.of(group)
        self.view = PlacedPairs(addressof(self._view), address_of(offsets), address_of(factors))


def scatter(
    backend: CpuBackend,
    tiles: Iterable[Sequence[tuple[Placed, Placed]]],
    out: np.ndarray,
    threads: int,
    omega: float,
    tolerance: float,
    is_triangle: bool = False,
) -> None:
    """An integral goes to the sum of its two offsets, or to their place in a packed triangle.

    One thread takes all the meetings of a tile, and no two tiles may share an element. In a
    triangle, two pairs of one `Placed` meet once, and a pair meets itself at half weight.
    """
    loaded = cache(lambda bra, ket: backend.loaded(bra.against(ket), "store"))
    entry, common = backend.driver.rcgc_scatter, (omega, tolerance, address_of(out))

    def fill(tile: Sequence[tuple[Placed, Placed]]) -> None:
        for meeting in tile:
            bras, kets = sorted(meeting, key=lambda side: side.group.kind, reverse=True)
            kernel, flags = loaded(bras.group.kind, kets.group.kind), (is_triangle, bras is kets)
            job = ScatterJob(addressof(kernel), bras.view, kets.view, *flags, *common)
            check_memory(entry(byref(job)))

    parallel_map(fill, tiles, threads)
