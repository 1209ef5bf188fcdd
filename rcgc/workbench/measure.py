"""What one pipeline does to one class: counts, ptxas's report, and time on the CPU."""

from __future__ import annotations

import tempfile
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from rcgc.backends.cpu.runtime import CpuBackend
from rcgc.backends.cuda.toolchain import Nvcc
from rcgc.backends.cuda.traffic import kernel_counts
from rcgc.backends.interpreter.check import checked_class
from rcgc.backends.kernels.cache import usable_cores
from rcgc.backends.kernels.store import emitter_for
from rcgc.dialects.eri.kernel import KernelOp, kernels_in
from rcgc.dialects.eri.shells import KernelClass, Quartet, Shell
from rcgc.engine.pairs.basis import Basis, BasisShell
from rcgc.engine.pairs.shell_pairs import build_pairs
from rcgc.passes.manager.context import compiling_for
from rcgc.passes.manager.pipelines import compile_class

_TIMED_PAIRS = 16
_TIMED_PRIMITIVES = 2


@dataclass
class Measurement:
    quartet: Quartet
    pipeline: str
    kernel: KernelOp
    figures: dict[str, Any]


def measure(
    cases: Sequence[tuple[Quartet, str]],
    target: str,
    nvcc: Nvcc | None = None,
    checked: bool = False,
) -> list[Measurement]:
    """With `nvcc`, the figures include registers and spills. `checked` checks every pass."""

    def add_resources(source: str, figures: dict[str, Any]) -> None:
        assert nvcc is not None
        with tempfile.TemporaryDirectory() as folder:
            resources = nvcc.build_with_report(source, Path(folder))[1]
        figures |= resources._asdict() | {"spills": resources.spill_stores + resources.spill_loads}

    measurements, compiling = [], []
    pool = ThreadPoolExecutor(usable_cores())
    try:
        for quartet, pipeline in cases:
            with compiling_for(target, nvcc.arch if nvcc else ""):
                lower = partial(checked_class, every_pass=True) if checked else compile_class
                module = lower(KernelClass(quartet), True, pipeline, target)
                source = emitter_for(target)(module)
            (kernel,) = kernels_in(module)
            measurements.append(Measurement(quartet, pipeline, kernel, kernel_counts(kernel)))
            if nvcc is not None and target == "cuda":
                compiling.append(pool.submit(add_resources, source, measurements[-1].figures))
        for each in compiling:
            each.result()
    finally:
        pool.shutdown(cancel_futures=True)
    return measurements


def cpu_nanoseconds(quartet: Quartet, pipeline: str) -> float:
    """For each primitive quartet, on one thread, where every shell has two primitives."""
    rng = np.random.default_rng(0)

    def pairs(momenta: tuple[int, int]) -> Any:
        shells = [
            BasisShell(
                Shell(l, True), rng.uniform(-1, 1, 3), np.array([1.5, 0.5]), np.ones((2, 1)), 0
            )
            for l in (momenta[0], *[momenta[1]] * _TIMED_PAIRS)
        ]
        wanted = np.zeros((len(shells),) * 2, bool)
        wanted[0, 1:] = wanted[1:, 0] = True
        return build_pairs(Basis(shells, np.ones(0), np.zeros(3)), wanted=wanted)[0]

    backend, bras, kets = CpuBackend(pipeline, True), pairs(quartet[:2]), pairs(quartet[2:])
    backend.integrals(bras, kets, 0)
    times: list[float] = []
    while sum(times) < 0.2 or len(times) < 3:
        start = time.perf_counter()
        backend.integrals(bras, kets, 0)
        times.append(time.perf_counter() - start)
    return min(times) * 1e9 / (_TIMED_PAIRS**2 * _TIMED_PRIMITIVES**4)
