"""The check of a pipeline on every kernel that it will meet."""

from __future__ import annotations

from collections.abc import Collection, Iterable

from xdsl.dialects.builtin import ModuleOp

from rcgc.backends.interpreter.check import MODES, ModuleCheck, run_checked
from rcgc.backends.kernels.store import emitter_for
from rcgc.dialects.errors import FaultyPassError, PipelineError
from rcgc.workbench.cases import Case, silenced
from rcgc.workbench.repeating import check_repeatable


def checked(
    case: Case, modes: Collection[str] = MODES, tolerance: float | None = None
) -> tuple[ModuleOp, str]:
    """The finished module and its source. An error names the case."""

    def run(every_pass: bool) -> ModuleOp:
        check = ModuleCheck(module := case.module(), modes, tolerance)
        run_checked(module, case.pipeline, case.target, every_pass, check)
        return module

    try:
        try:
            module = run(every_pass=False)
        except FaultyPassError:
            # That checked our own passes together, so it may not have named the right one.
            with silenced():
                run(every_pass=True)
            raise
        return module, emitter_for(case.target)(module)
    except PipelineError as error:
        raise type(error)(f"in {case}: {error}") from error.__cause__ or error


def first_fault(
    cases: Iterable[Case], modes: Collection[str] = MODES, tolerance: float | None = None
) -> tuple[Case, FaultyPassError] | None:
    """A pass may refuse a kind of kernel. The engine then stops, and gives no wrong number."""
    for case in cases:
        try:
            with silenced():
                checked(case, modes, tolerance)
            check_repeatable(case)
        except FaultyPassError as error:
            return case, error
        except PipelineError:
            continue
    return None
