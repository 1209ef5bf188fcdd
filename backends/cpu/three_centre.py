"""Integrals with fitting functions, written to a matrix on CPU threads."""

from __future__ import annotations

from collections.abc import Sequence
from ctypes import Structure, addressof, c_double, c_int64, c_void_p
from typing import NamedTuple

import numpy as np

from rcgc.backends.cpu.loader import Loader
from rcgc.backends.cpu.structures import Group, LoadedClass, address_of
from rcgc.backends.cpu.threads import run_shared
from rcgc.backends.layouts import PairGroup, PairKind, group_offsets
from rcgc.dialects.eri.classes import KernelClass


class _Job(Structure):
    _fields_ = (
        *((name, c_void_p) for name in ("bras", "fitting", "classes", "rows", "mirrors")),
        *((name, c_void_p) for name in ("row_factors", "columns", "column_factors", "out")),
        *((name, c_int64) for name in ("group_count", "width", "is_single", "adds")),
        *((name, c_double) for name in ("omega", "tolerance")),
        *((name, c_int64) for name in ("next_batch", "cancelled")),
    )


class Rows(NamedTuple):
    """For each AO product of a group: a factor, and a row or -1. No two may share a row."""

    group: PairGroup
    factors: np.ndarray
    places: np.ndarray
    mirrors: np.ndarray | None = None
    """Further rows that get a copy."""
    adds: bool = False
    lone_sides: int = 1
    """2 if these are fitting shells too."""


class Columns(NamedTuple):
    """For each function of these groups of lone shells: a factor, and a column or -1."""

    groups: Sequence[PairGroup]
    factors: np.ndarray
    places: np.ndarray


def classes_for(bra: PairKind, columns: Columns, lone_sides: int = 1) -> list[KernelClass]:
    return [bra.against(group.kind)._replace(lone_sides=lone_sides) for group in columns.groups]


def fill_rows(
    backend: Loader,
    rows: Rows,
    columns: Columns,
    out: np.ndarray,
    threads: int,
    omega: float,
    tolerance: float,
) -> None:
    """`out` is FP64 or FP32. What screening skips stays as it was."""
    count, offsets = len(columns.groups), group_offsets(columns.groups)
    views = (Group * count)(
        *(Group.of(g, *at) for g, at in zip(columns.groups, offsets, strict=True))
    )
    wanted = classes_for(rows.group.kind, columns, rows.lone_sides)
    kernels = [backend.loaded(each, "store") for each in wanted]
    classes, bras = (LoadedClass * count)(*kernels), Group.of(rows.group)
    job = _Job(
        bras=addressof(bras),
        fitting=addressof(views),
        classes=addressof(classes),
        rows=address_of(rows.places),
        mirrors=None if rows.mirrors is None else address_of(rows.mirrors),
        row_factors=address_of(rows.factors),
        columns=address_of(columns.places),
        column_factors=address_of(columns.factors),
        out=address_of(out),
        group_count=count,
        width=out.shape[-1],
        is_single=out.dtype == np.float32,
        adds=rows.adds,
        omega=omega,
        tolerance=tolerance,
    )
    run_shared(backend.driver.rcgc_three_centre, job, [None] * min(threads, len(rows.group)))
