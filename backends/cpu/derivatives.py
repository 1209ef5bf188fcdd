"""Derivative matrices and the Hessian's sums, on CPU threads."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import product
from typing import Any

import numpy as np

from rcgc.backends.cpu.jobs import Jobs
from rcgc.backends.cpu.structures import DerivativeJob, LoadedClass, address_of
from rcgc.backends.cpu.threads import run_jobs
from rcgc.backends.layouts import PairGroup
from rcgc.backends.protocols import JKRequest, derivative_matrices_for
from rcgc.dialects.eri.classes import Use
from rcgc.dialects.eri.layouts import Derivatives, Span, positions

BY_ROW, BY_OWNER, BEFORE, AFTER = range(4)


def _run(
    builder: Jobs,
    request: JKRequest,
    atoms: np.ndarray,
    kernels: tuple[int, Use, Callable[[int, int], bool]],
    shape: tuple[int, ...],
    fields: dict[str, Any],
    **arrays: np.ndarray,
) -> np.ndarray:
    """The sum of the threads' own arrays. `kernels` has centres, use, and which groups meet."""
    (centres, use, is_met), groups = kernels, list(enumerate(builder.groups))
    table = (LoadedClass * len(groups) ** 2)()
    for place, ((i, bra), (k, ket)) in enumerate(product(groups, groups)):
        if is_met(i, k):
            wanted = bra.kind.against(ket.kind)._replace(centres=centres, use=use)
            table[place] = builder.backend.loaded(wanted, "forces")
    plain = builder.job(builder.precision(False), request, table, **arrays)
    whole = DerivativeJob(plain, atom_count=atoms.max() + 1, atoms=address_of(atoms), **fields)
    own = np.zeros((request.threads, *shape))
    # The job is the first member, so its address is that of the whole.
    run_jobs([(builder.backend.driver.rcgc_derivatives, whole.job)], own, request.show_progress)
    return own.sum(axis=0)


def derivative_matrices(
    builder: Jobs, request: JKRequest, atoms: np.ndarray, by_atom: bool
) -> tuple[np.ndarray, np.ndarray]:
    coulomb, exchange = derivative_matrices_for(request, atoms, by_atom)
    of_kets = _run(
        *(builder, request, atoms),
        (2, Use.MATRICES, lambda i, k: True),
        coulomb.shape if by_atom else (1,),
        {"mode": BY_OWNER if by_atom else BY_ROW},
        exchange=exchange,
        packed_coulomb=coulomb,
    )
    return coulomb + of_kets, exchange


def ket_rows(groups: Sequence[PairGroup]) -> np.ndarray:
    """For each group as a ket that is differentiated too, the length of a row of the sums."""
    shells = [(group.kind.first.l, group.kind.second.l) for group in groups]
    return np.array(
        [len(positions(Span(c, c + d, Derivatives.BY_FIRST).levels)) for c, d in shells], np.int64
    )


def hessian_sums(builder: Jobs, request: JKRequest, atoms: np.ndarray) -> list[np.ndarray]:
    def sums(centres: int, mode: int, width: int, **fields: Any) -> np.ndarray:
        kernels = centres, Use.HESSIAN, int.__ge__ if mode == BEFORE else int.__le__
        shape = 3, atoms.max() + 1, atoms.max() + 1, width
        fields |= {"mode": mode, "derivatives": width}
        return _run(builder, request, atoms, kernels, shape, fields)

    rows = ket_rows(builder.groups)
    return [
        sums(2, BEFORE, 21),
        sums(2, AFTER, 21),
        sums(1, BEFORE, 9, ket_rows=address_of(rows)),
    ]
