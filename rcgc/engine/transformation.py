"""Integrals over orbitals, from slabs of AO integrals that are never all in memory."""

from __future__ import annotations

import os
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from typing import Any

import h5py
import numpy as np
from pyscf import lib
from pyscf.ao2mo import general as plain_general
from pyscf.ao2mo.incore import iden_coeffs
from threadpoolctl import threadpool_limits

from rcgc.backends.cpu.scatter import Placed
from rcgc.dialects.errors import InputError
from rcgc.engine.basis import check_molecule
from rcgc.engine.options import Settings, checked_number
from rcgc.engine.packed import TOLERANCE, add_integrals, placed
from rcgc.engine.prepared import PairCache, PreparedMolecule

# Larger slabs are no faster, and fresh memory is slow.
_LARGEST_SLAB, _SMALLEST_SLAB = 100e6, 10e6


def ao2mo(
    mol: Any,
    mo_coeffs: Any,
    erifile: Any = None,
    dataname: str = "eri_mo",
    *,
    compact: bool = True,
    max_memory: float | None = None,
) -> Any:
    """(ij|kl) over four sets of orbitals, or over one, as `pyscf.ao2mo.general` gives them.

    With `erifile`, a path or an HDF5 group, they go to its dataset `dataname` and it is returned.
    `max_memory` is in MB for the whole process, and by default `mol.max_memory`.
    """
    check_molecule(mol)
    orbitals = _checked_orbitals(mo_coeffs, mol.nao)
    limit = checked_number("max_memory", mol.max_memory if max_memory is None else max_memory)
    prepared = PairCache(Settings("cpu")).on_cpu(mol, TOLERANCE)
    if prepared is None or any(map(np.iscomplexobj, orbitals)):
        return plain_general(mol, orbitals, erifile, dataname, compact=compact)
    with ExitStack() as stack:
        group = erifile
        if erifile is not None and not isinstance(erifile, h5py.Group):
            path = os.fspath(erifile) if isinstance(erifile, str | os.PathLike) else erifile.name
            try:
                is_new = not os.path.exists(path) or not os.path.getsize(path)
                group = stack.enter_context(h5py.File(path, "w" if is_new else "r+"))
            except OSError as error:
                raise InputError(f"cannot write {path}: {error}") from None
        result = transformed(prepared, mol, orbitals, limit, compact, group, dataname)
    return result if erifile is None else erifile


def _checked_orbitals(mo_coeffs: Any, aos: int) -> list[np.ndarray]:
    is_one = isinstance(mo_coeffs, np.ndarray) and mo_coeffs.ndim == 2
    try:
        orbitals = [np.asarray(each) for each in ([mo_coeffs] * 4 if is_one else mo_coeffs)]
        is_right = all(c.ndim == 2 and len(c) == aos and np.isfinite(c).all() for c in orbitals)
    except (TypeError, ValueError):
        is_right = False
    if not is_right or len(orbitals) != 4:
        raise InputError(f"mo_coeffs is one or four matrices of finite numbers with {aos} rows")
    return orbitals


class _Half:
    """Takes one pair of indices from a triangle of AOs to orbitals."""

    def __init__(self, first: np.ndarray, second: np.ndarray, compact: bool) -> None:
        self._sets, aos = (first.T.astype(float), second.T.astype(float)), len(first)
        counts = first.shape[1], second.shape[1]
        is_packed = compact and iden_coeffs(first, second)
        self._kept = np.tril_indices(counts[0]) if is_packed else None
        self.size = counts[0] * (counts[0] + 1) // 2 if is_packed else counts[0] * counts[1]
        self._square = lib.square_mat_in_trilu_indices(aos)
        self.words = (aos + 1) * aos // 2 + aos * min(counts) + 2 * counts[0] * counts[1]
        """What one column needs."""

    def __call__(self, triangle: np.ndarray) -> np.ndarray:
        """From [AO pair, column] to [orbital pair, column]. The shorter set goes first."""
        short, long = sorted(self._sets, key=len)
        columns = triangle.shape[1]
        once = np.empty((len(self._square), len(short), columns))
        for row, places in zip(once, self._square, strict=True):
            np.matmul(short, triangle[places], out=row)
        twice = (long @ once.reshape(len(once), -1)).reshape(len(long), len(short), columns)
        twice = twice if long is self._sets[0] else twice.swapaxes(0, 1)
        return twice.reshape(-1, columns) if self._kept is None else twice[self._kept]


def _slabs(prepared: PreparedMolecule, width: int) -> Iterator[Placed]:
    """Runs of pairs with about this many products, whose offsets are places in the triangle."""
    for group in prepared.groups:
        step = max(1, width // group.kind.packed_size)
        step -= step % 8 if step > 8 else 0
        for start in range(0, len(group), step):
            yield placed(prepared, group.part(start, start + step), lambda at: at)


def transformed(
    prepared: PreparedMolecule,
    mol: Any,
    orbitals: Sequence[np.ndarray],
    max_memory: float,
    compact: bool = True,
    group: Any = None,
    name: str = "",
) -> Any:
    """An array, or with `group` a new dataset in it."""
    rows, columns = (
        _Half(orbitals[0], orbitals[1], compact),
        _Half(orbitals[2], orbitals[3], compact),
    )
    shape, pairs = (rows.size, columns.size), mol.nao * (mol.nao + 1) // 2
    if group is not None and name in group:
        del group[name]
    out = np.zeros(shape) if group is None else group.create_dataset(name, shape, "f8")
    if not rows.size or not columns.size:
        return out
    room = 1e6 * (max_memory - lib.current_memory()[0]) - 8 * out.size * (group is None)
    slab = float(np.clip(room / 4, _SMALLEST_SLAB, _LARGEST_SLAB))
    # The side with fewer orbital pairs goes first, which keeps least in between.
    first, second = sorted((rows, columns), key=lambda half: half.size)
    step = max(1, int(slab / 8 / second.words))
    blocks = [slice(start, min(first.size, start + step)) for start in range(0, first.size, step)]
    fits = 8 * pairs * first.size < room - 3 * slab
    with (
        threadpool_limits(prepared.settings.thread_count(), "blas"),
        tempfile.SpooledTemporaryFile(0 if fits else 1, dir=lib.param.TMPDIR) as swap,
    ):
        places, starts = [], []
        kets = [placed(prepared, each, lambda at: at) for each in prepared.groups]
        for bras in _slabs(prepared, max(1, int(slab / 8 / first.words))):
            wanted = bras.offsets >= 0
            places.append(bras.offsets[wanted])
            bras = bras._replace(offsets=np.where(wanted, np.cumsum(wanted) - 1, -1))
            triangle = np.zeros((pairs, width := len(places[-1])))
            meetings = [(bras, ket._replace(offsets=width * ket.offsets)) for ket in kets]
            add_integrals(prepared, mol, meetings, triangle)
            starts.append(swap.tell())
            swap.write(first(triangle).data)
        for block in blocks:
            triangle = np.zeros((pairs, count := block.stop - block.start))
            for own, start in zip(places, starts, strict=True):
                swap.seek(start + 8 * block.start * len(own))
                triangle[own] += np.frombuffer(swap.read(8 * count * len(own))).reshape(count, -1).T
            if first is rows:
                out[block] = second(triangle).T
            else:
                out[:, block] = second(triangle)
    return out
