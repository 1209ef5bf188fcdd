"""What a pipeline does to a class: counts from the IR, counts from compiled code, and time."""

from __future__ import annotations

import re
import tempfile
from collections.abc import Iterable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from rcgc.backends.cpu.spills import vrr_spills
from rcgc.backends.cpu.toolchain import Toolchain, find_toolchain
from rcgc.backends.cuda.compiled_counts import code_figures, compiled_estimate
from rcgc.backends.cuda.sass import MachineCode, machine_code
from rcgc.backends.cuda.toolchain import Nvcc, find_nvcc
from rcgc.backends.cuda.traffic import kernel_counts
from rcgc.backends.kernels.store import NAMED_PIPELINES, Recipe
from rcgc.backends.kernels.tools import run_tool
from rcgc.backends.system.files import write_whole
from rcgc.backends.system.resources import usable_cores
from rcgc.dialects.eri.kernel import KernelOp, kernels_in
from rcgc.dialects.errors import InputError
from rcgc.passes.analyses.traffic import with_traffic
from rcgc.passes.analyses.warp_estimate import Estimator
from rcgc.workbench.cases import Case
from rcgc.workbench.gate import checked
from rcgc.workbench.kinds import Kind
from rcgc.workbench.timing import Timing, race

Figures = dict[str, Any]
Compiler = Nvcc | Toolchain

COMPILED, ESTIMATED = "compiled", "estimated from the IR"
"""Where the model's counts are from."""
MODEL_MARGIN = 0.02
"""The model names no winner by less."""


@dataclass
class Measurement:
    case: Case
    kernel: KernelOp
    source: str
    figures: Figures

    @property
    def kind(self) -> Kind:
        """The case's, unless the pipeline has differentiated or lowered the precision."""
        return Kind.of_class(self.kernel.kernel_class, self.kernel.spherical)[1]


def compiler_for(case: Case) -> Compiler:
    return find_nvcc(case.arch) if case.target == "cuda" else find_toolchain()


def compiler_name(compiler: Compiler) -> str:
    if isinstance(compiler, Toolchain):
        return run_tool([compiler.command[0], "--version"]).splitlines()[0]
    return f"nvcc {nvcc_release(compiler)}"


def nvcc_release(nvcc: Nvcc) -> str:
    return found[1] if (found := re.search(r"V(\d[\d.]*)", nvcc.version)) else nvcc.version


def counted(case: Case, always_check: bool = False) -> Measurement:
    """From the IR alone. Any pipeline but the named ones is checked first."""
    if always_check or case.start is not None or case.pipeline not in NAMED_PIPELINES:
        module, source = checked(case)
    else:
        module, source = case.emitted()
    (kernel,) = kernels_in(module)
    figures: Figures = with_traffic(kernel)
    if case.target == "cuda":
        cycles = round(Estimator(kernel).as_placed().cycles(case.arch), 1)
        figures |= kernel_counts(kernel) | {"model_cycles": cycles, "model_counts": ESTIMATED}
    return Measurement(case, kernel, source, figures)


def add_machine_code(each: Measurement, by_kernel: dict[str, MachineCode]) -> None:
    each.figures |= code_figures(by_kernel)
    if by_kernel["evaluate"].loops:
        cycles = compiled_estimate(each.kernel, by_kernel["evaluate"]).cycles(each.case.arch)
        each.figures |= {"model_cycles": round(cycles, 1), "model_counts": COMPILED}


def compiled(jobs: Iterable[tuple[Measurement, Compiler | None]]) -> list[Measurement]:
    """Adds each compiler's figures. They run while `jobs` makes the later measurements."""
    running: dict[tuple[str, str], Future[Any]] = {}
    measurements: list[tuple[Measurement, Future[Any] | None]] = []
    pool = ThreadPoolExecutor(usable_cores())
    try:
        for each, compiler in jobs:
            if compiler is not None and (key := (each.source, each.case.arch)) not in running:
                read: Any = machine_code if isinstance(compiler, Nvcc) else vrr_spills
                running[key] = pool.submit(read, each.source, compiler)
            measurements.append((each, running[key] if compiler else None))
        for each, future in measurements:
            if future is not None and each.case.target == "cuda":
                add_machine_code(each, future.result())
            elif future is not None:
                each.figures |= future.result()
    finally:
        pool.shutdown(cancel_futures=True)
    return [each for each, _ in measurements]


def add_model_verdicts(group: Sequence[Measurement]) -> None:
    """Against the first. An estimate from the IR hardly predicts spills, so it gets none.

    Nor does a kernel that computes something else, such as forces.
    """
    if any(each.figures.get("model_counts") != COMPILED for each in group):
        return
    for each in group:
        if each.kernel.kernel_class != group[0].kernel.kernel_class:
            continue
        gain = group[0].figures["model_cycles"] / each.figures["model_cycles"]
        verdict = "close" if abs(gain - 1) < MODEL_MARGIN else "faster" if gain > 1 else "slower"
        if each.source == group[0].source:
            verdict = "reference" if each is group[0] else "identical"
        each.figures |= {"model_speedup": round(gain, 3), "model_verdict": verdict}


def build_into(path: Path, source: str) -> Path:
    """As the engine would compile it."""
    with tempfile.TemporaryDirectory() as folder:
        text = Recipe("c", "", True).for_cache(source)
        write_whole(path, find_toolchain().build(text, Path(folder)))
    return path


def timed(group: Sequence[Measurement]) -> list[Timing]:
    """The same pipelines for C, on this machine, against the first."""
    for_c = [m if m.case.target == "c" else counted(replace(m.case, target="c")) for m in group]
    made = dict.fromkeys((each.kernel.kernel_class, each.kernel.spherical) for each in for_c)
    if len(made) > 1:
        names = " and ".join(own.name + " (Cartesian)" * (not is_sph) for own, is_sph in made)
        raise InputError(f"only kernels of one kind are timed against each other, not {names}")
    sources = list(dict.fromkeys(each.source for each in for_c))
    with tempfile.TemporaryDirectory() as folder, ThreadPoolExecutor(usable_cores()) as pool:
        paths = [Path(folder, f"{number}.so") for number in range(len(sources))]
        list(pool.map(build_into, paths, sources))
        return race(*next(iter(made)), [paths[sources.index(each.source)] for each in for_c])
