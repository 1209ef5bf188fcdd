"""Compiling one class, to look at the result."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field

from xdsl.dialects.builtin import ModuleOp

from rcgc.dialects.eri.kernel import kernels_in
from rcgc.dialects.eri.quartets import Quartet
from rcgc.engine.options import checked_pipeline
from rcgc.passes.analyses.counts import Statistics
from rcgc.passes.analyses.pressure import Curves, vrr_curves
from rcgc.passes.analyses.shared_memory import USUAL_ARCH
from rcgc.passes.analyses.traffic import with_traffic
from rcgc.workbench.cases import Case, target_named
from rcgc.workbench.kinds import Kind


@dataclass(frozen=True)
class CompiledQuartet:
    ir: str = field(repr=False)
    """The IR that `source` was emitted from."""
    source: str = field(repr=False)
    stats: Statistics
    """What `rcgc-opt --stats` reports."""
    module: ModuleOp = field(repr=False, compare=False)
    """The same IR, as xDSL's object."""
    curves: Curves = field(repr=False)
    """Along the VRR: its `nodes`, and after each the `live` values and the `pressure`."""


def compile_quartet(
    quartet: Iterable[int],
    target: str = "cuda",
    pipeline: str = "default",
    *,
    kind: str = "plain",
    arch: str = USUAL_ARCH,
    max_registers: int | None = None,
) -> CompiledQuartet:
    """Run a pipeline on one class, such as (2, 2, 1, 1), and emit `cuda` or `c` (also `cpu`)."""
    settings = target_named(target), Kind.named(kind), arch, max_registers
    case = Case(Quartet.of(quartet), checked_pipeline(pipeline), *settings)
    case.warn_of_its_table()
    module, source = case.emitted()
    (kernel,) = kernels_in(module)
    return CompiledQuartet(
        f"{module!s}\n", source, with_traffic(kernel), module, vrr_curves(kernel)
    )
