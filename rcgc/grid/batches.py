"""Compact batches of points, and how far each shell reaches."""

from __future__ import annotations

import numpy as np

from rcgc.backends.cpu.grid import POINTS, SHELL
from rcgc.engine.pairs.basis import Basis, BasisShell

_RADII = np.geomspace(1e-3, 1e7, 1000)
# Times the root of a batch's weight, and another AO, this is still below any threshold.
_NEGLIGIBLE_VALUE = 1e-13
# Reading an AO's values back from memory takes as long as this many exponentials.
_TERMS_FOR_A_READ = 4


def compact_order(coordinates: np.ndarray, size: int = POINTS) -> np.ndarray:
    """Median cuts across the longest side, until every run of `size` points is one box."""
    order, pending = np.arange(len(coordinates)), [(0, len(coordinates))]
    # Cuts need few digits, and their time goes to moving these about.
    columns = np.array(coordinates.T, np.float32, order="C")
    while pending:
        start, end = pending.pop()
        if (batches := -((start - end) // size)) > 1:
            own, half = columns[:, start:end], batches // 2 * size
            moved = own[(own.max(axis=1) - own.min(axis=1)).argmax()].argpartition(half)
            columns[:, start:end], order[start:end] = (
                own.take(moved, axis=1),
                order[start:end][moved],
            )
            pending += [(start, start + half), (start + half, end)]
    return order


def _reach(shell: BasisShell) -> float:
    """Beyond it, the shell's values and gradients are negligible."""
    alpha, r = shell.exponents[:, None], _RADII
    radial = np.abs(shell.coefficients).T @ (np.exp(-alpha * r**2) * (1 + 2 * alpha * r))
    matters = radial[0] * (1 + r) ** shell.shell.l * (1 + shell.shell.l) > _NEGLIGIBLE_VALUE
    return float(np.append(r, np.inf)[np.flatnonzero(matters).max(initial=0) + 1])


def shell_table(basis: Basis) -> tuple[np.ndarray, np.ndarray]:
    """The driver's shells, and their exponents and coefficients. Each has one contraction."""
    table, terms = np.zeros(len(basis.shells), SHELL), list[float]()
    known: dict[tuple[int, bytes], tuple[float, int]] = {}
    for index, each in enumerate(basis.shells):
        own = np.column_stack([each.exponents, each.coefficients])
        if (key := (each.shell.l, own.tobytes())) not in known:
            known[key] = _reach(each), len(terms)
            terms += own.ravel().tolist()
        table[index] = (
            each.centre,
            *known[key],
            len(own),
            each.shell.l,
            each.ao_count,
            each.first_ao,
            len(own) > _TERMS_FOR_A_READ * each.ao_count,
        )
    return table, np.array(terms)
