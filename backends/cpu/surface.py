"""The matrices between a surface's charges, and their gradients, on CPU threads."""

from __future__ import annotations

from ctypes import c_long
from typing import Any

import numpy as np

from rcgc.backends.cpu import families
from rcgc.backends.cpu.structures import address_of
from rcgc.backends.cpu.threads import parallel_map, slices
from rcgc.backends.layouts import WIDEST_VECTOR

_CHARGES_AT_ONCE = 8 * WIDEST_VECTOR


def _padded(charges: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(
        np.pad(charges.T, ((0, 0), (0, -len(charges) % WIDEST_VECTOR)), "edge")
    )


def _run(library: Any, points: np.ndarray, others: np.ndarray, out: np.ndarray) -> None:
    """`others` is the function's constants, or its terms."""
    width, table = c_long(points.shape[1]), address_of(others)
    tables = table, table, c_long(len(others))
    library.rcgc_function(width, address_of(points), width, *tables, address_of(out), width)


def surface_matrices(charges: np.ndarray, threads: int) -> tuple[np.ndarray, np.ndarray]:
    """S and D, from [charge, input] as `dialects/surface.py` has them."""
    (library, _), count, points = (
        families.libraries(*families.SURFACE),
        len(charges),
        _padded(charges),
    )
    energies, normals = np.empty((count, count)), np.empty((count, count))

    def fill(rows: slice) -> None:
        out = np.empty((rows.stop - rows.start, 2, points.shape[1]))
        for charge, own in zip(charges[rows], out, strict=True):
            _run(library, points, charge, own)
        energies[rows], normals[rows] = out[:, 0, :count], out[:, 1, :count]

    parallel_map(fill, slices(count, WIDEST_VECTOR), threads)
    return energies, normals


def summed_slopes(charges: np.ndarray, weights: np.ndarray, threads: int) -> np.ndarray:
    """As [kind, charge, axis], for the three kinds of `slopes_module`."""
    _, library = families.libraries(*families.SURFACE)
    terms = np.column_stack([charges, weights])

    def sums(own: slice) -> np.ndarray:
        points = _padded(charges[own])
        _run(library, points, terms, out := np.empty((9, points.shape[1])))
        return out[:, : own.stop - own.start]

    parts = parallel_map(sums, slices(len(charges), _CHARGES_AT_ONCE), threads)
    return np.hstack(parts).reshape(3, 3, -1).swapaxes(1, 2)
