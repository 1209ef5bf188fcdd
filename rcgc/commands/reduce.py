"""`rcgc reduce`"""

from __future__ import annotations

import argparse
import contextlib
import io
import os
import shlex
import subprocess
import sys

from rcgc.commands.guard import one_line
from rcgc.dialects.eri.shells import KernelClass, Quartet
from rcgc.dialects.errors import InputError
from rcgc.passes.manager.parsing import passes_for
from rcgc.passes.manager.pipelines import textbook_module
from rcgc.workbench.reduction import Case, failure_of, kind_of, reductions


def run(arguments: argparse.Namespace) -> int:
    quartet, target = Quartet.of(arguments.quartet), arguments.target
    passes = passes_for(textbook_module(KernelClass(quartet), True), arguments.pipeline, target)
    case = Case(quartet, tuple(each.spec() for each in passes))

    def failure(trial: Case) -> str | None:
        if arguments.test is not None:
            return _failure_of_command(arguments.test, trial)
        # The warnings of trials would bury the progress.
        with contextlib.redirect_stderr(io.StringIO()):
            return failure_of(trial, target, arguments.single)

    if (kind := kind_of(failure(case))) is None:
        raise InputError("this class and pipeline do not fail, so there is nothing to reduce")
    for case in reductions(case, lambda trial: kind_of(failure(trial)) == kind):  # noqa: B020
        print(f"still fails: {case.quartet.name} {one_line(case.pipeline)}", file=sys.stderr)
    print(f"Failure: {one_line(failure(case))}", file=sys.stderr)
    print(one_line(shlex.join(_replay(case, arguments))))
    return 0


def _momenta(case: Case) -> str:
    return ",".join(map(str, case.quartet))


def _failure_of_command(command: str, case: Case) -> str | None:
    variables = os.environ | {"RCGC_QUARTET": _momenta(case), "RCGC_PIPELINE": case.pipeline}
    done = subprocess.run(
        command, shell=True, env=variables, stdin=subprocess.DEVNULL, capture_output=True
    )
    if done.returncode in (126, 127):
        raise InputError(f"cannot run --test: {done.stderr.decode(errors='replace')[-200:]}")
    return "the test fails" if done.returncode else None


def _replay(case: Case, arguments: argparse.Namespace) -> list[str]:
    pipeline = f"lower-precision,{case.pipeline}".rstrip(",") if arguments.single else case.pipeline
    return [
        "rcgc-opt",
        f"--quartet={_momenta(case)}",
        f"--pass-pipeline={pipeline}",
        *(f"--load-pass-plugin={path}" for path in arguments.load_pass_plugin),
        "--verify-numerics=both",
        f"--target={arguments.target}",
    ]
