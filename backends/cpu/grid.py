"""The grid driver, and the AO kernels that it calls."""

from __future__ import annotations

import ctypes
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from ctypes import Structure, byref, c_int64, c_void_p
from functools import cache
from typing import Any

import numpy as np
from scipy.linalg import cython_blas
from threadpoolctl import ThreadpoolController

from rcgc.backends.cpu.structures import address_of, check_memory
from rcgc.backends.cpu.toolchain import NATIVE_SOURCES, find_toolchain
from rcgc.backends.kernels.cache import KernelCache
from rcgc.backends.kernels.tools import open_library
from rcgc.dialects.eri.shells import MAX_L, Shell

POINTS = 128
"""In a batch."""
ROW = POINTS + 16
"""What one value of an AO takes in a batch, with its padding."""
VALUES = (1, 4, 10)
"""Of an AO, by the order of its derivatives."""
SURVEY, DENSITIES, MATRICES, FORCES = range(4)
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
        *((name, c_void_p) for name in ("densities", "fields", "norms")),
        *(("kept", c_void_p), ("kept_starts", c_void_p), ("kept_batches", c_int64)),
        *((name, c_int64) for name in ("shell_count", "aos", "batch_count", "point_count", "sets")),
        *((name, c_int64) for name in ("components", "values", "most_aos", "task")),
        *((name, c_int64) for name in ("next_batch", "cancelled")),
    )


def _blas(name: str) -> int:
    """SciPy exports its BLAS to compiled code as capsules."""
    capsule, api = cython_blas.__pyx_capi__[name], ctypes.pythonapi
    title = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", api))
    pointer = ctypes.PYFUNCTYPE(c_void_p, ctypes.py_object, ctypes.c_char_p)
    return int(pointer(("PyCapsule_GetPointer", api))(capsule, title(capsule)))


@cache
def _pools() -> ThreadpoolController:
    return ThreadpoolController()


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

    def _functions(self, order: int) -> np.ndarray:
        names = {
            (l, column): f"ao-{'sph' if spherical and l > 1 else 'cart'}-{l}-{order}-{element}"
            for l, spherical in self._shells
            for column, element in enumerate(self._elements)
        }
        if missing := [name for name in (_DRIVER, *names.values()) if name not in self._libraries]:
            store = KernelCache("cpu", self._toolchain.identity, ".so")
            paths = store.fetch(missing, _source, self._toolchain.build)
            self._libraries |= {name: open_library(path) for name, path in paths.items()}
        table = np.zeros((MAX_L + 1, 2), np.uint64)
        for place, name in names.items():
            table[place] = ctypes.cast(self._libraries[name].rcgc_function, c_void_p).value or 0
        return table

    def run(self, order: int, threads: int, shape: tuple[int, ...], **fields: Any) -> np.ndarray:
        """Returns the sum of the threads' own arrays, which have this shape."""
        fields |= {"functions": self._functions(order), "values": VALUES[order]}
        job = _Job(
            dgemm=_blas("dgemm"),
            sgemm=_blas("sgemm"),
            **{n: address_of(v) if isinstance(v, np.ndarray) else v for n, v in fields.items()},
        )
        own, entry = np.zeros((threads, *shape)), self._libraries[_DRIVER].rcgc_grid
        # Our threads take a batch each, so the BLAS must start none.
        with _pools().limit(limits=1, user_api="blas"), ThreadPoolExecutor(threads) as pool:
            try:
                check_memory(
                    any(list(pool.map(lambda each: entry(byref(job), address_of(each)), own)))
                )
            finally:
                job.cancelled = 1
        return own[0] if threads == 1 else own.sum(axis=0)
