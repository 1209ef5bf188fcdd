"""All integrals of a molecule, in the packed forms that their symmetry allows."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from pyscf import ao2mo, lib

from rcgc.backends.cpu.runtime import CpuBackend
from rcgc.backends.cpu.scatter import Placed, scatter
from rcgc.backends.interface import PairGroup
from rcgc.dialects.errors import InputError
from rcgc.engine.options import checked_omega
from rcgc.engine.pairs import ao_indices
from rcgc.engine.prepared import PreparedMolecule

TOLERANCE = 1e-15
"""Integrals with a Schwarz bound below this are left at zero."""
SYMMETRIES = ("s1", "s2ij", "s2kl", "s4", "s8")


def placed(
    prepared: PreparedMolecule, group: PairGroup, place: Callable[[np.ndarray], np.ndarray]
) -> Placed:
    """`place` turns a product's position in the lower triangle of the AOs into its offset."""
    one, other = (indices.ravel() for indices in ao_indices(group))
    is_own = (group.pairs["first_shell"] == group.pairs["second_shell"]).repeat(
        group.kind.packed_size
    )
    # A shell's pair with itself has half weight, and both orders of each product.
    factors = prepared.basis.norms[one] * prepared.basis.norms[other] * (1 + is_own)
    high, low = np.maximum(one, other).astype(np.int64), np.minimum(one, other)
    offsets = place(high * (high + 1) // 2 + low)
    return Placed(group, factors, np.where(is_own & (one < other), -1, offsets))


def add_integrals(
    prepared: PreparedMolecule,
    mol: Any,
    meetings: Iterable[tuple[Placed, Placed]],
    out: np.ndarray,
    is_triangle: bool = False,
) -> None:
    assert isinstance(prepared.backend, CpuBackend)
    options = prepared.settings.thread_count(), checked_omega(mol, None), TOLERANCE, is_triangle
    scatter(prepared.backend, meetings, out, *options)


def packed_integrals(prepared: PreparedMolecule, mol: Any, aosym: str = "s8") -> np.ndarray:
    """As `mol.intor("int2e", aosym=aosym)`."""
    aos = prepared.basis.ao_count
    pairs = aos * (aos + 1) // 2
    try:
        out = np.zeros(pairs * (pairs + 1) // 2)
        sides = [placed(prepared, group, lambda at: at) for group in prepared.groups]
        meetings = [(bra, ket) for i, bra in enumerate(sides) for ket in sides[: i + 1]]
        add_integrals(prepared, mol, meetings, out, is_triangle=True)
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
