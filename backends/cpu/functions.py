"""A family's function in C, with one point in each vector lane: `-t c` for it, and running it."""

from __future__ import annotations

from ctypes import c_long

import numpy as np
from xdsl.dialects.builtin import f32

from rcgc.backends.codegen.document import inline_headers
from rcgc.backends.codegen.functions import function_opening, function_statements
from rcgc.backends.codegen.printer import Printer, braced
from rcgc.backends.cpu.structures import address_of
from rcgc.backends.cpu.toolchain import NATIVE_SOURCES, find_toolchain
from rcgc.backends.kernels.cache import built_function
from rcgc.backends.kernels.tools import open_library
from rcgc.dialects.function import FunctionOp


def emit_function(function: FunctionOp, printer: Printer, driver: str | None = None) -> str:
    """A `driver` is a native file that follows the function, and inlines it."""
    body = function_statements(
        function,
        printer,
        lambda row: f"load(points + {row} * point_stride + n)",
        lambda row, name: f"store(out + {row} * out_stride + n, {name});",
    )
    lines = [
        *function_opening(function, printer, "c", "function.h"),
        *braced("FUNCTION", braced("for (long n = 0; n < count; n += LANES)", body)),
    ]
    if driver:
        lines = ["#define LINKAGE INLINE", *lines, f'#include "{driver}"']
    return inline_headers("\n".join(lines) + "\n", NATIVE_SOURCES)


class CpuFunction:
    def __init__(self, function: FunctionOp) -> None:
        self.source = emit_function(function, Printer(function.element == f32))
        binary = built_function(self.source, find_toolchain())
        self._entry = open_library(binary).rcgc_function

    def run(
        self, points: np.ndarray, constants: np.ndarray, terms: np.ndarray, out: np.ndarray
    ) -> None:
        width = c_long(points.shape[1])
        tables = address_of(constants), address_of(terms), c_long(len(terms))
        self._entry(width, address_of(points), width, *tables, address_of(out), width)
