"""The arithmetic that a build needs, and the most that this CPU can do."""

from __future__ import annotations

import ctypes
import tempfile
from functools import cache
from pathlib import Path
from typing import Any

from benchmarks.common import race
from rcgc.backends.codegen.document import inline_headers
from rcgc.backends.cpu.toolchain import NATIVE_SOURCES, find_toolchain
from rcgc.backends.layouts import PairKind
from rcgc.backends.protocols import ClassWork
from rcgc.dialects.eri.classes import KernelClass
from rcgc.dialects.eri.kernel import kernels_in
from rcgc.dialects.eri.quartets import Quartet
from rcgc.passes.analyses.counts import statistics
from rcgc.passes.manager.pipelines import compile_class, finish_lowering


def fma_peak() -> float:
    """FLOP/s of one thread, under the kernels' own compiler flags."""
    with tempfile.TemporaryDirectory() as folder:
        source = Path(__file__).with_name("fma_peak.c").read_text()
        find_toolchain().build(inline_headers(source, NATIVE_SOURCES), Path(folder))
        loop = ctypes.CDLL(f"{folder}/kernel.so").fma_loop
    loop.restype = ctypes.c_double
    (timed,) = race(5, lambda: loop(ctypes.c_long(20_000_000), ctypes.c_double(0.5)))
    return float(timed.result / timed.seconds)


@cache
def _kernel_flops(quartet: Quartet, pipeline: str) -> tuple[int, int]:
    """For a primitive quartet, and for a contracted one."""
    module = compile_class(KernelClass(quartet), True, pipeline, "c")
    finish_lowering(module, "c")
    counts: Any = statistics(kernels_in(module)[0])
    return (
        counts["boys_flops"] + counts["primitive_flops"],
        counts["contracted_flops"] + counts["digest_flops"],
    )


def count_flops(bra: PairKind, ket: PairKind, work: ClassWork, pipeline: str) -> float:
    """Those of the IR, in filled lanes only."""
    per_primitive, per_contraction = _kernel_flops(bra.against(ket).quartet, pipeline)
    contractions = work.quartets * bra.contractions * ket.contractions
    return work.primitive_quartets * per_primitive + contractions * per_contraction
