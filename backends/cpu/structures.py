"""The driver's C structures, as ctypes sees them."""

from __future__ import annotations

from ctypes import Structure, addressof, c_double, c_int, c_int32, c_int64, c_void_p

import numpy as np

from rcgc.backends.layouts import CENTRE, WEIGHTS, PairGroup
from rcgc.dialects.boys_table import BoysTable, table_rows
from rcgc.dialects.errors import BackendError

BATCH = np.dtype([(name, "i8") for name in ("group", "first", "pairs", "share")])


def address_of(array: np.ndarray) -> c_void_p:
    assert array.flags.c_contiguous
    return c_void_p(array.ctypes.data)


def check_memory(exhausted: int) -> None:
    if exhausted:
        raise BackendError("the CPU backend ran out of memory")


class ClassKernel(Structure):
    _fields_ = (
        *((name, c_int) for name in ("order", "accumulators", "weights", "work")),
        ("boys_table", c_int * 5),
        ("tape", c_int),
        *((name, c_void_p) for name in ("boys", "contract", "digest", "store", "forces")),
        *((name, c_void_p) for name in ("seed", "finish")),
    )


class LoadedClass(Structure):
    _fields_ = (("kernel", c_void_p), ("boys_rows", c_void_p))

    @staticmethod
    def of(kernel: ClassKernel, is_single: bool) -> LoadedClass:
        rows = table_rows(BoysTable(*kernel.boys_table), is_single)
        return LoadedClass(addressof(kernel), address_of(rows))


class Group(Structure):
    _fields_ = (
        *((name, c_void_p) for name in ("pairs", "primitives")),
        *((name, c_int64) for name in ("count", "first_pair", "packed")),
        *((name, c_int32) for name in ("first_size", "second_size")),
        *((name, c_int32) for name in ("first_contractions", "second_contractions")),
        *((name, c_int32) for name in ("primitive_stride", "most_primitives")),
    )

    @staticmethod
    def of(group: PairGroup, first_pair: int = 0, packed: int = 0) -> Group:
        """A view: `group` must outlive it."""
        kind = group.kind
        return Group(
            group.pairs.ctypes.data,
            group.primitives.ctypes.data,
            len(group),
            first_pair,
            packed,
            *kind.sizes,
            kind.first_contractions,
            kind.second_contractions,
            group.primitives.shape[1],
            int(group.pairs["primitive_count"].max(initial=1)),
        )


class Job(Structure):
    _fields_ = (
        *((name, c_void_p) for name in ("groups", "batches", "classes")),
        *((name, c_void_p) for name in ("densities", "packed_densities")),
        *((name, c_void_p) for name in ("shell_weights", "pair_weights")),
        *((name, c_void_p) for name in ("exchange", "packed_coulomb", "locks")),
        *((name, c_int64) for name in ("group_count", "batch_count", "aos", "shells", "packed")),
        *((name, c_int64) for name in ("coulombs", "exchanges")),
        *((name, c_double) for name in ("largest_pair_weight", "tolerance", "omega")),
        ("product_weights", c_void_p),
        *((name, c_int64) for name in ("task_count", "next_task", "cancelled")),
        *((name, c_void_p) for name in ("single_below", "sizes", "ket_densities")),
        *((name, c_void_p) for name in ("store", "digests", "tables", "batch_numbers")),
        *((name, c_void_p) for name in ("near_shells", "stretches")),
    )


class DerivativeJob(Structure):
    _fields_ = (
        ("job", Job),
        *((name, c_int64) for name in ("mode", "atom_count", "derivatives")),
        *((name, c_void_p) for name in ("atoms", "ket_rows")),
    )


class StoreHead(Structure):
    _fields_ = (
        ("memory", c_void_p),
        ("capacity", c_int64),
        ("used", c_int64),
        ("allowances", c_void_p),
    )


class PlacedPairs(Structure):
    _fields_ = tuple((name, c_void_p) for name in ("group", "offsets", "factors"))


class ScatterJob(Structure):
    _fields_ = (
        ("loaded", c_void_p),
        *((name, PlacedPairs) for name in ("bras", "kets")),
        *((name, c_int64) for name in ("is_triangle", "is_same")),
        *((name, c_double) for name in ("omega", "tolerance")),
        ("out", c_void_p),
    )


def in_single_precision(group: PairGroup) -> PairGroup:
    """`ket_primitive` for FP32, where each centre has its remainder too."""
    table, pairs = group.primitives, group.pairs.copy()
    remainders = table[:, CENTRE] - table[:, CENTRE].astype(np.float32)
    with np.errstate(over="ignore"):
        single = np.hstack(
            [table[:, : WEIGHTS.start], remainders, table[:, WEIGHTS]], dtype=np.float32
        )
    pairs["primitives"] = pairs["primitives"] // table.shape[1] * single.shape[1]
    return PairGroup(group.kind, pairs, single)
