"""Compiling one class, to look at the result."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field

from rcgc.backends.kernels.store import emitter_for
from rcgc.dialects.eri.kernel import kernels_in
from rcgc.dialects.eri.shells import KernelClass, Quartet
from rcgc.dialects.errors import InputError
from rcgc.engine.options import checked_pipeline
from rcgc.passes.analyses.counts import Statistics
from rcgc.passes.analyses.traffic import with_traffic
from rcgc.passes.manager.pipelines import compile_class


@dataclass(frozen=True)
class CompiledQuartet:
    ir: str = field(repr=False)
    """The IR that `source` was emitted from."""
    source: str = field(repr=False)
    stats: Statistics
    """What `rcgc-opt --stats` reports."""


def compile_quartet(
    quartet: Iterable[int], target: str = "cuda", pipeline: str = "default"
) -> CompiledQuartet:
    """Run a pipeline on one class, such as (2, 2, 1, 1), and emit `cuda` or `c` (also `cpu`)."""
    target = "c" if target == "cpu" else target
    if target not in ("cuda", "c"):
        raise InputError(f"target is cuda or c, not {target!r}")
    module = compile_class(
        KernelClass(Quartet.of(quartet)), True, checked_pipeline(pipeline), target
    )
    source = emitter_for(target)(module)
    return CompiledQuartet(f"{module!s}\n", source, with_traffic(kernels_in(module)[0], target))
