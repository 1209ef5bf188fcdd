"""The grid driver, and the AO kernels that it calls."""

from __future__ import annotations

import ctypes
from collections.abc import Iterable
from ctypes import Structure, c_int64, c_void_p
from typing import Any

import numpy as np

from rcgc.backends.cpu.blas import blas_address
from rcgc.backends.cpu.blas_threads import blas_threads
from rcgc.backends.cpu.structures import address_of
from rcgc.backends.cpu.threads import run_shared
from rcgc.backends.cpu.toolchain import NATIVE_SOURCES, find_toolchain
from rcgc.backends.kernels.cache import KernelCache
from rcgc.backends.kernels.tools import open_library
from rcgc.dialects.eri.quartets import MAX_L
from rcgc.dialects.eri.shells import Shell

POINTS = 128
"""In a batch."""
ROW = POINTS + 16
"""What one value of an AO takes in a batch, with its padding."""
VALUES = (1, 4, 10, 20)
"""Of an AO, by the order of its derivatives."""
SURVEY, DENSITIES, MATRICES, FORCES = range(4)
RESPONSE, MOVED_RESPONSE, COUPLINGS, MOVED_MATRICES, HESSIAN_MATRICES, CURVATURES = range(4, 10)
SHELL = np.dtype(
    [("centre", "f8", 3), ("reach", "f8"), ("terms", "i8")]
    + [(name, "i4") for name in ("term_count", "l", "size", "first_ao")]
    + [("is_kept", "i8")]
)
PIPELINE = "schedule-depth-first"
_DRIVER = "grid"


class _Job(Structure):
    _fields_ = (
        *((name, c_void_p) for name in ("shells", "terms", "functions", "dgemm", "sgemm")),
        *((name, c_void_p) for name in ("points", "starts", "lists")),
        *(
            (name, c_void_p)
            for name in ("densities", "fields", "norms", "kernel", "places", "atoms")
        ),
        *(("kept", c_void_p), ("kept_starts", c_void_p), ("kept_batches", c_int64)),
        *((name, c_int64) for name in ("shell_count", "aos", "batch_count", "point_count", "sets")),
        *(
            (name, c_int64)
            for name in ("spins", "place_count", "first_atom", "components", "values")
        ),
        *((name, c_int64) for name in ("most_aos", "task", "next_batch", "cancelled")),
    )


def _source(name: str) -> str:
    """A kernel's name is like `ao-sph-2-1-f32`: the shell, the derivatives and the type."""
    from rcgc.backends.codegen.document import inline_headers
    from rcgc.backends.cpu.emitter import emit_c
    from rcgc.dialects.ao import ao_module
    from rcgc.passes.manager.pipelines import run_pipeline

    if name == _DRIVER:
        return inline_headers((NATIVE_SOURCES / "grid.c").read_text("utf-8"), NATIVE_SOURCES)
    _, form, l, order, element = name.split("-")
    module = ao_module(Shell(int(l), form == "sph"), int(order))
    run_pipeline(module, PIPELINE + ",lower-precision" * (element == "f32"), "c")
    return emit_c(module)


class GridDriver:
    def __init__(self, shells: Iterable[Shell], with_single: bool) -> None:
        self._toolchain, self._shells = find_toolchain(), sorted(set(shells))
        self._elements = ("f64", "f32")[: 1 + with_single]
        self._libraries: dict[str, ctypes.CDLL] = {}

    def _names(self, order: int) -> dict[tuple[int, int], str]:
        return {
            (l, column): f"ao-{'sph' if spherical and l > 1 else 'cart'}-{l}-{order}-{element}"
            for l, spherical in self._shells
            for column, element in enumerate(self._elements)
        }

    def count_unbuilt(self, orders: Iterable[int]) -> int:
        names = {_DRIVER, *(name for order in orders for name in self._names(order).values())}
        return len(names - KernelCache(self._toolchain).names())

    def functions(self, order: int) -> np.ndarray:
        """Their addresses, as [l, precision]. Those that are missing are compiled."""
        names = self._names(order)
        if missing := [name for name in (_DRIVER, *names.values()) if name not in self._libraries]:
            paths = KernelCache(self._toolchain).fetch(missing, _source)
            self._libraries |= {name: open_library(path) for name, path in paths.items()}
        table = np.zeros((MAX_L + 1, 2), np.uint64)
        for place, name in names.items():
            table[place] = ctypes.cast(self._libraries[name].rcgc_function, c_void_p).value or 0
        return table

    def run(self, order: int, threads: int, shape: tuple[int, ...], **fields: Any) -> np.ndarray:
        """Returns the sum of the threads' own arrays, which have this shape."""
        fields |= {"functions": self.functions(order), "values": VALUES[order]}
        job = _Job(
            dgemm=blas_address("dgemm"),
            sgemm=blas_address("sgemm"),
            **{n: address_of(v) if isinstance(v, np.ndarray) else v for n, v in fields.items()},
        )
        own, entry = np.zeros((threads, *shape)), self._libraries[_DRIVER].rcgc_grid
        # Our threads take a batch each, so the BLAS must start none.
        with blas_threads(1):
            run_shared(entry, job, list(own))
        return own[0] if threads == 1 else own.sum(axis=0)
