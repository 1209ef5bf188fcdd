"""The integrals (ab|P) and (P|Q)."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import accumulate
from typing import Any

import numpy as np

from rcgc.backends.cpu.loader import Loader
from rcgc.backends.cpu.three_centre import Columns, Rows, classes_for, fill_rows
from rcgc.backends.layouts import PairGroup
from rcgc.dialects.eri.classes import KernelClass
from rcgc.dialects.errors import InputError
from rcgc.engine.builds.packed import products_of
from rcgc.engine.options import Settings, checked_omega
from rcgc.engine.pairs.basis import Basis, check_molecule, read_basis
from rcgc.engine.pairs.fitting import fitting_columns
from rcgc.engine.pairs.one_centre import compressed
from rcgc.engine.pairs.screening import roughly_screened_pairs

# Our bounds here are estimates, which exceed the Schwarz bounds several times over.
_TOLERANCE = 1e-13
_SYMMETRIES = ("s1", "s2ij")
# Beyond these, an integral's factors may leave FP64's range.
_SAFE_EXPONENTS = 1e-6, 1e9


def eri3c(mol: Any, auxmol: Any, aosym: str = "s1") -> np.ndarray:
    """The integrals (ij|P), equal to `pyscf.df.incore.aux_e2(mol, auxmol, aosym=aosym)`.

    `auxmol` is a molecule with the fitting basis, or the name of that basis. The result is
    [i, j, P], or with `s2ij` [pair, P].
    """
    from pyscf import df

    check_molecule(mol)
    if (symmetry := {"s2": "s2ij", "1": "s1"}.get(str(aosym), aosym)) not in _SYMMETRIES:
        raise InputError(f"aosym is {' or '.join(_SYMMETRIES)}, not {aosym!r}")
    if isinstance(auxmol, str | dict):
        try:
            auxmol = df.make_auxmol(mol, auxmol)
        except (RuntimeError, LookupError):
            raise InputError(
                f"PySCF has no fitting basis {str(auxmol)[:60]!r} for these atoms"
            ) from None
    check_molecule(auxmol)
    if bool(mol.cart) != bool(auxmol.cart):
        raise InputError("the two bases must both be spherical, or both Cartesian")
    settings, basis = Settings("cpu"), read_basis(mol, True)
    backend, aos = settings.cpu_backend(mol), basis.ao_count
    columns = fitting_columns(auxmol, basis.origin)
    shape = (aos, aos) if symmetry == "s1" else (aos * (aos + 1) // 2,)
    try:
        out = np.zeros((*shape, len(columns.places)))
    except (MemoryError, ValueError):
        raise InputError(f"{auxmol.nao} matrices of {aos} AOs do not fit in memory") from None
    groups = [compressed(g, _TOLERANCE) for g in roughly_screened_pairs(basis, _TOLERANCE)]
    parts = list(_rows_by_ao(basis, groups, symmetry == "s1"))
    backend.prepare(each for group in groups for each in classes_for(group.kind, columns))
    options = settings.thread_count(), checked_omega(mol, None), _TOLERANCE
    for rows in parts:
        fill_rows(backend, rows, columns, out, *options)
    exponents = np.concatenate([np.concatenate(each.bas_exps()) for each in (mol, auxmol)])
    is_safe = _SAFE_EXPONENTS[0] < exponents.min() and exponents.max() < _SAFE_EXPONENTS[1]
    if not is_safe and not np.isfinite(out.sum()):
        raise InputError("the integrals overflow: a basis has exponents too extreme for their l")
    return out


def _rows_by_ao(basis: Basis, groups: Sequence[PairGroup], is_square: bool) -> Iterator[Rows]:
    """Two shells may have a pair in each order. The one that comes later adds to the other."""
    seen = np.zeros((len(basis.shells),) * 2, bool)
    for group in groups:
        first, second = group.pairs["first_shell"], group.pairs["second_shell"]
        for is_in_order in (first >= second, first < second):
            is_later = seen[second, first] & is_in_order
            seen[first[is_in_order], second[is_in_order]] = True
            for chosen, adds in ((is_in_order & ~is_later, False), (is_later, True)):
                if chosen.any():
                    part = replace(group, pairs=group.pairs[chosen])
                    yield _placed_by_ao(basis, part, is_square)._replace(adds=adds)


def _placed_by_ao(basis: Basis, group: PairGroup, is_square: bool) -> Rows:
    higher, lower, factors, is_repeated = products_of(basis, group)
    if not is_square:
        return Rows(group, factors, np.where(is_repeated, -1, higher * (higher + 1) // 2 + lower))
    places = np.where(is_repeated, -1, higher * basis.ao_count + lower)
    mirrors = np.where(is_repeated | (higher == lower), -1, lower * basis.ao_count + higher)
    return Rows(group, factors, places, mirrors)


def _metric_parts(columns: Columns) -> Iterator[tuple[Rows, Columns]]:
    """Each group of fitting shells meets those up to itself."""
    ends = [0, *accumulate(len(g) * g.kind.packed_size for g in columns.groups)]
    for n, group in enumerate(columns.groups):
        own = slice(ends[n], ends[n + 1])
        rows = Rows(group, columns.factors[own], np.arange(own.start, own.stop), lone_sides=2)
        yield rows, Columns(columns.groups[: n + 1], columns.factors, np.arange(ends[-1]))


def metric_classes(columns: Columns) -> list[KernelClass]:
    parts = _metric_parts(columns)
    return [each for rows, own in parts for each in classes_for(rows.group.kind, own, 2)]


def metric(backend: Loader, columns: Columns, threads: int, omega: float) -> np.ndarray:
    """(P|Q), in the order of the groups' functions."""
    out = np.zeros((len(columns.places),) * 2)
    backend.prepare(metric_classes(columns))
    for part in _metric_parts(columns):
        fill_rows(backend, *part, out, threads, omega, 0)
    return np.asarray(np.tril(out) + np.tril(out, -1).T)
