"""Running passes one at a time under the debugging flags. All reports go to stderr."""

from __future__ import annotations

import argparse
import io
import os
import shlex
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import chain

from xdsl.context import Context
from xdsl.dialects.builtin import ModuleOp
from xdsl.passes import ModulePass
from xdsl.printer import Printer

from rcgc.backends.system.files import write_whole
from rcgc.commands.arguments import within
from rcgc.commands.guard import one_line
from rcgc.commands.ir_dumps import IrDumps
from rcgc.dialects.eri.contraction_ops import VrrOp
from rcgc.dialects.eri.kernel import kernels_in
from rcgc.dialects.errors import Error, PipelineError
from rcgc.passes.analyses.liveness import vrr_live_counts
from rcgc.passes.manager.finishing import FINISHING, finishing_passes
from rcgc.passes.manager.pipelines import run_passes
from rcgc.passes.manager.syntax import pipeline_text
from rcgc.workbench.diagnostics import Diagnostic, Source

NUMERICS = {"float": ["float"], "exact": ["exact"], "both": ["float", "exact"]}


def add_debugging_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("debugging, on stderr").add_argument
    for when in ("before", "after"):
        add(f"--print-ir-{when}-all", action="store_true", help=f"print the IR {when} every pass")
        add(f"--print-ir-{when}", action="append", default=[], metavar="PASS[,PASS]")
    add("--print-ir-after-change", action="store_true", help="after each pass that changes it")
    add("--print-ir-diff", action="store_true", help="what each pass has changed, as a diff")
    add("--print-ir-tree-dir", metavar="DIR", help="write what those print to files in this folder")
    add(
        "--verify-roundtrip", action="store_true", help="check that printed IR parses back the same"
    )
    add("--dump-pass-pipeline", action="store_true", help="the passes, with all their options")
    add("--pass-statistics", action="store_true", help="ops and peak liveness after every pass")
    add(
        "--verify-numerics",
        choices=NUMERICS,
        help="interpret the IR after every pass, in every kind of kernel (default: float)",
    )
    add(
        "--numerics-tolerance",
        type=within(float, 0, 1),
        metavar="X",
        help="for floating point, relative to the largest integral (default: 1e-11, more beyond g)",
    )
    add(
        "--reproducer",
        metavar="FILE",
        help="where a failing pass's input goes (default: temporary)",
    )


def _say(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


def _anywhere(plugin: str) -> str:
    """A file's whole path, or a module's name."""
    return os.path.abspath(plugin) if os.path.exists(plugin) else plugin


class PassRunner:
    def __init__(self, context: Context, flags: argparse.Namespace) -> None:
        self._context, self._flags, self._dumps = context, flags, IrDumps(flags)

    def run(self, passes: Sequence[ModulePass], module: ModuleOp, finishes: bool) -> None:
        """If it `finishes`, the passes follow that lower what is left for an emitter."""
        may_finish = finishes or self._flags.stats is not None
        self._dumps.begin([each.name for each in (*passes, *FINISHING * may_finish)])
        self._dump_pipeline(passes)
        self._run(passes, module, finishes)

    def finish(self, module: ModuleOp) -> None:
        """After `run`, on a copy of its result."""
        self._run((), module, finishes=True)

    def _run(self, passes: Sequence[ModulePass], module: ModuleOp, finishes: bool) -> None:
        flags, self._begun = self._flags, list[ModulePass]()
        original, check = module.clone(), None
        if flags.verify_numerics:
            # The interpreter needs SciPy, which is slow to import.
            from rcgc.backends.interpreter.check import ModuleCheck

            check = ModuleCheck(module, NUMERICS[flags.verify_numerics], flags.numerics_tolerance)
            check.at_start(module)
        self._check_round_trip(module, "the input")

        @contextmanager
        def around(each: ModulePass) -> Iterator[None]:
            self._begun.append(each)
            with self._reporting(each, module):
                yield
            self._check_round_trip(module, f"the IR after pass {each.name}")
            if check is not None:
                check.after(each, module)

        every = chain(passes, finishing_passes(module) if finishes else ())
        try:
            run_passes(module, every, lambda each: not flags.disable_verify, around, self._context)
        except PipelineError as error:
            raise PipelineError(f"{error}. {self._leave_reproducer(original)}") from error.__cause__
        if added := self._begun[len(passes) :]:
            self._dump_pipeline(added, "// and then, to finish: ")

    def _dump_pipeline(self, passes: Sequence[ModulePass], opening: str = "") -> None:
        if self._flags.dump_pass_pipeline:
            specs = (each.spec(include_default=True) for each in passes)
            _say(one_line(f"{opening}builtin.module({pipeline_text(specs)})"))

    def _check_round_trip(self, module: ModuleOp, what: str) -> None:
        for is_generic in (False, True) if self._flags.verify_roundtrip else ():
            Printer(text := io.StringIO(), print_generic_format=is_generic).print_op(module)
            try:
                again = Source("its text", text.getvalue(), 0).parse(self._context, True)
            except Diagnostic as error:
                raise PipelineError(f"{what} does not parse back: {error}") from None
            if not again.is_structurally_equivalent(module):
                raise PipelineError(f"{what} parses back as other IR")

    @contextmanager
    def _reporting(self, each: ModulePass, module: ModuleOp) -> Iterator[None]:
        with self._dumps.around(each.name, module):
            start = time.perf_counter()
            yield
            seconds = time.perf_counter() - start
        figures = [f"{seconds:.3f} s"] * self._flags.time_passes
        if self._flags.pass_statistics:
            lowered = [k for k in kernels_in(module) if not isinstance(k.contract.whole_vrr, VrrOp)]
            figures.append(f"{sum(1 for _ in module.walk())} ops")
            figures += [f"peak_live {max(vrr_live_counts(k))}" for k in lowered]
        if figures:
            _say(f"{one_line(each.name)}: {', '.join(figures)}")

    def _leave_reproducer(self, original: ModuleOp) -> str:
        """Saves the failing pass's input, and returns the command that replays it."""
        flags, module, replayed = self._flags, original.clone(), self._begun[-1:]
        try:
            run_passes(module, self._begun[:-1], context=self._context)
        except Error:
            module, replayed = original, self._begun
        try:
            if (path := flags.reproducer) is None:
                handle, path = tempfile.mkstemp(".mlir", "rcgc-reproducer-")
                os.close(handle)
            pipeline = pipeline_text(each.spec() for each in replayed)
            command = ["rcgc-opt", os.path.abspath(path), f"--pass-pipeline={pipeline}"]
            command += [f"--load-pass-plugin={_anywhere(each)}" for each in flags.load_pass_plugin]
            command += [f"--verify-numerics={flags.verify_numerics}"] * bool(flags.verify_numerics)
            if flags.numerics_tolerance is not None:
                command.append(f"--numerics-tolerance={flags.numerics_tolerance}")
            command += ["--verify-roundtrip"] * flags.verify_roundtrip
            command += ["--disable-verify"] * flags.disable_verify
            replay = f"Replay with: {one_line(shlex.join(command))}"
            write_whole(path, f"// {replay}\n{module!s}\n".encode())
        except (Error, OSError) as error:
            return f"No reproducer was saved: {error}"
        return replay
