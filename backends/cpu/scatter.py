"""Integrals added into a caller's array, on CPU threads."""

from __future__ import annotations

from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from ctypes import addressof, byref
from typing import NamedTuple

import numpy as np

from rcgc.backends.cpu.runtime import CpuBackend
from rcgc.backends.cpu.structures import Group, PlacedPairs, ScatterJob, address_of, check_memory
from rcgc.backends.interface import PairGroup

_PAIRS_IN_A_TASK = 32


class Placed(NamedTuple):
    """For each AO product of a group's pairs: a factor, and an offset, or -1 to leave it out."""

    group: PairGroup
    factors: np.ndarray
    offsets: np.ndarray


def scatter(
    backend: CpuBackend,
    meetings: Iterable[tuple[Placed, Placed]],
    out: np.ndarray,
    threads: int,
    omega: float,
    tolerance: float,
    is_triangle: bool = False,
) -> None:
    """An integral goes to the sum of its two offsets, or to their place in a packed triangle.

    In a triangle, two pairs of one group meet once, and a pair meets itself at half weight.
    """
    with ThreadPoolExecutor(threads) as pool:
        # Pairs of different groups may share their AOs, so meetings take turns.
        for bras, kets in meetings:
            if bras.group.kind < kets.group.kind:
                bras, kets = kets, bras
            loaded = backend.loaded(bras.group.kind.against(kets.group.kind), "store")
            views = [Group.of(each.group) for each in (bras, kets)]
            sides = [
                PlacedPairs(addressof(view), address_of(each.offsets), address_of(each.factors))
                for view, each in zip(views, (bras, kets), strict=True)
            ]
            flags, count = (is_triangle, is_triangle and bras is kets), len(bras.group)
            step = _PAIRS_IN_A_TASK if threads > 1 else count
            jobs = [
                ScatterJob(
                    addressof(loaded),
                    *sides,
                    *(first, min(count, first + step), *flags),
                    *(omega, tolerance, address_of(out)),
                )
                for first in range(0, count, step)
            ]
            check_memory(any(list(pool.map(backend.driver.rcgc_scatter, map(byref, jobs)))))
