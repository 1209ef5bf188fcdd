"""The driver's C structures, as ctypes sees them."""

from __future__ import annotations

from ctypes import Structure, c_double, c_int, c_int32, c_int64, c_void_p

import numpy as np

from rcgc.backends.interface import PairGroup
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
        *((name, c_void_p) for name in ("contract", "digest", "store", "forces")),
    )


class BoysRows(Structure):
    _fields_ = (("rows", c_void_p), ("limit", c_double))


class LoadedClass(Structure):
    _fields_ = (("kernel", c_void_p), ("boys", BoysRows))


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
        *(
            (name, c_double)
            for name in ("largest_pair_weight", "tolerance", "omega", "exchange_scale")
        ),
        *((name, c_int64) for name in ("task_count", "next_task", "cancelled")),
    )
