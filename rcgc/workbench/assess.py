"""`rcgc.assess`: the workbench's figures, from Python."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from typing import overload

from xdsl.dialects.builtin import ModuleOp

from rcgc.dialects.eri.quartets import Quartet
from rcgc.engine.options import checked_pipeline
from rcgc.passes.analyses.shared_memory import USUAL_ARCH
from rcgc.workbench.cases import Case, target_named
from rcgc.workbench.kinds import Kind
from rcgc.workbench.measure import (
    Figures,
    add_model_verdicts,
    compiled,
    compiler_for,
    counted,
    timed,
)


@overload
def assess(
    quartet: Iterable[int] | ModuleOp,
    pipeline: str | None = ...,
    target: str = ...,
    *,
    arch: str = ...,
    time: bool = ...,
    kind: str = ...,
    max_registers: int | None = ...,
) -> Figures: ...
@overload
def assess(
    quartet: Iterable[int] | ModuleOp,
    pipeline: list[str],
    target: str = ...,
    *,
    arch: str = ...,
    time: bool = ...,
    kind: str = ...,
    max_registers: int | None = ...,
) -> list[Figures]: ...
def assess(
    quartet: Iterable[int] | ModuleOp,
    pipeline: str | list[str] | None = None,
    target: str = "c",
    *,
    arch: str = USUAL_ARCH,
    time: bool = True,
    kind: str = "plain",
    max_registers: int | None = None,
) -> Figures | list[Figures]:
    """All figures of a class under a pipeline: those of `--stats`, real spills, and time.

    A list of pipelines gives a list. They are then timed in turns, and `speedup` is over the first.
    `target` is `c`, or `cuda`, where a model on the compiled code stands for the time.
    A module may take the place of the class. With no pipeline it gets none, and a class `default`.
    """
    if isinstance(quartet, ModuleOp):
        first = Case.starting_from(quartet, "", target_named(target))
    else:
        first = Case(Quartet.of(quartet), "default", target_named(target), Kind.named(kind))
    first = replace(first, arch=arch, max_registers=max_registers)
    pipeline = str(first.pipeline) if pipeline is None else pipeline
    given = list(pipeline) if isinstance(pipeline, list | tuple) else [pipeline]
    cases = [replace(first, pipeline=checked_pipeline(each)) for each in given]
    for case in cases:
        case.warn_of_its_table()
    compiler = compiler_for(first)
    add_model_verdicts(found := compiled((counted(case), compiler) for case in cases))
    rows = [
        {"pipeline": str(text), "target": first.target, **each.figures}
        for text, each in zip(given, found, strict=True)
    ]
    if time and first.target == "c" and rows:
        for row, timing in zip(rows, timed(found), strict=True):
            row |= timing.figures
    return rows if isinstance(pipeline, list | tuple) else rows[0]
