"""Our own families' functions, some inside a driver. The kernel cache knows them by name."""

from __future__ import annotations

import ctypes
from collections.abc import Iterable

from rcgc.backends.cpu.toolchain import find_toolchain
from rcgc.backends.kernels.cache import KernelCache
from rcgc.backends.kernels.tools import open_library

SURFACE = "surface-row", "surface-slopes"
VV10 = "vv10-f64", "vv10-f32"


def source_of(name: str) -> str:
    from rcgc.backends.codegen.printer import Printer
    from rcgc.backends.cpu.functions import emit_function
    from rcgc.dialects import partition, surface, vv10
    from rcgc.dialects.function import functions_in
    from rcgc.passes.manager.pipelines import run_pipeline

    family, variant = name.split("-")
    if family == "surface":
        module, driver = surface.row_module() if variant == "row" else surface.slopes_module(), None
    else:
        module = vv10.pair_module() if family == "vv10" else partition.step_module(variant)
        driver = f"{family}.c"
    run_pipeline(module, "lower-boys" + ",lower-precision" * (variant == "f32"), "c")
    return emit_function(functions_in(module)[0], Printer(variant == "f32"), driver)


def count_unbuilt(names: Iterable[str]) -> int:
    return len(set(names) - KernelCache(find_toolchain()).names())


def libraries(*names: str) -> list[ctypes.CDLL]:
    """Those that are missing are compiled."""
    paths = KernelCache(find_toolchain()).fetch(list(names), source_of)
    return [open_library(paths[name]) for name in names]
