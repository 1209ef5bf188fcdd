"""Running passes one at a time under the debugging flags. All reports go to stderr."""

from __future__ import annotations

import argparse
import os
import shlex
import sys
import tempfile
import time
from collections.abc import Sequence

import numpy as np
from xdsl.context import Context
from xdsl.dialects.builtin import ModuleOp
from xdsl.passes import ModulePass

from rcgc.commands.guard import one_line
from rcgc.dialects.eri.kernel import kernels_in
from rcgc.dialects.eri.stage_ops import VrrOp
from rcgc.dialects.errors import Error, PipelineError
from rcgc.formats.files import write_whole
from rcgc.passes.analyses.counts import peak_live, vrr_graphs
from rcgc.passes.differentiate import DifferentiatePass
from rcgc.passes.manager.pipelines import apply_checked


def add_debugging_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("debugging, on stderr").add_argument
    for when in ("before", "after"):
        add(f"--print-ir-{when}-all", action="store_true", help=f"print the IR {when} every pass")
        add(f"--print-ir-{when}", action="append", default=[], metavar="PASS[,PASS]")
    add("--pass-statistics", action="store_true", help="ops and peak liveness after every pass")
    add("--verify-numerics", action="store_true", help="interpret the IR after every pass")
    add(
        "--reproducer",
        metavar="FILE",
        help="where a failing pass's input goes (default: temporary)",
    )


def _say(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


class PassRunner:
    def __init__(
        self, passes: Sequence[ModulePass], context: Context, flags: argparse.Namespace
    ) -> None:
        self._passes, self._context, self._flags = passes, context, flags
        names = [each.name for each in passes]
        self._printed: dict[str, list[str]] = {}
        for when in ("before", "after"):
            asked = [n for text in getattr(flags, f"print_ir_{when}") for n in text.split(",")]
            for name in asked:
                if name not in names:
                    raise PipelineError(f"--print-ir-{when}: {name!r} is not in the pipeline")
            every = getattr(flags, f"print_ir_{when}_all")
            self._printed[when] = (
                names if every or (when == "after" and flags.print_between_passes) else asked
            )

    def run(self, module: ModuleOp) -> None:
        if not self._flags.disable_verify:
            module.verify()
        original = module.clone() if self._passes else module
        expected = _integrals(module) if self._flags.verify_numerics else None
        for position, each in enumerate(self._passes):
            try:
                self._run_one(each, module)
                if expected is not None:
                    expected = _checked_integrals(each, module, expected)
            except PipelineError as error:
                raise PipelineError(
                    f"{error}. {self._leave_reproducer(original, position)}"
                ) from None

    def _run_one(self, each: ModulePass, module: ModuleOp) -> None:
        if each.name in self._printed["before"]:
            _say(f"// ----- IR before {one_line(each.name)}\n{module!s}")
        start = time.perf_counter()
        try:
            apply_checked(each, self._context, module, verify=not self._flags.disable_verify)
            seconds = time.perf_counter() - start
        finally:
            if each.name in self._printed["after"]:
                _say(f"// ----- IR after {one_line(each.name)}\n{module!s}")
        figures = [f"{seconds:.3f} s"] * self._flags.time_passes
        if self._flags.pass_statistics:
            lowered = [k for k in kernels_in(module) if not isinstance(k.contract.whole_vrr, VrrOp)]
            figures.append(f"{sum(1 for _ in module.walk())} ops")
            figures += [f"peak_live {max(map(peak_live, vrr_graphs(k)))}" for k in lowered]
        if figures:
            _say(f"{one_line(each.name)}: {', '.join(figures)}")

    def _leave_reproducer(self, original: ModuleOp, failed: int) -> str:
        """Saves the failing pass's input, and returns the command that replays it."""
        flags, first = self._flags, failed
        try:
            module = original.clone()
            for each in self._passes[:failed]:
                apply_checked(each, self._context, module, verify=False)
        except Error:
            module, first = original, 0
        try:
            if (path := flags.reproducer) is None:
                handle, path = tempfile.mkstemp(".mlir", "rcgc-reproducer-")
                os.close(handle)
            pipeline = ",".join(str(each.spec()) for each in self._passes[first : failed + 1])
            command = ["rcgc-opt", os.path.abspath(path), f"--pass-pipeline={pipeline}"]
            command += [f"--load-pass-plugin={os.path.abspath(p)}" for p in flags.load_pass_plugin]
            command += ["--verify-numerics"] * flags.verify_numerics
            command += ["--disable-verify"] * flags.disable_verify
            replay = f"Replay with: {one_line(shlex.join(command))}"
            write_whole(path, f"// {replay}\n{module!s}\n".encode())
        except (Error, OSError) as error:
            return f"No reproducer was saved: {error}"
        return replay


def _integrals(module: ModuleOp) -> list[np.ndarray]:
    from rcgc.backends.interpreter import evaluate
    from rcgc.backends.interpreter.equivalence import GENERIC_SHELLS

    return [evaluate(kernel, GENERIC_SHELLS) for kernel in kernels_in(module)]


def _checked_integrals(
    each: ModulePass, module: ModuleOp, expected: list[np.ndarray]
) -> list[np.ndarray]:
    """What later passes must give. Only `differentiate` is meant to change that."""
    from rcgc.backends.interpreter.equivalence import worst_difference

    try:
        found = _integrals(module)
    except (KeyError, IndexError, ValueError, AssertionError):
        raise PipelineError(f"pass {each.name} made IR that cannot be interpreted") from None
    if isinstance(each, DifferentiatePass):
        return found
    if len(found) != len(expected):
        raise PipelineError(f"pass {each.name} changed the number of kernels")
    for before, after in zip(expected, found, strict=True):
        if difference := worst_difference(before, after):
            raise PipelineError(f"pass {each.name} changed the integrals: {difference}")
    return expected
