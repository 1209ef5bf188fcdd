"""`rcgc reduce`"""

from __future__ import annotations

import argparse
import os
import subprocess
import sys
from dataclasses import replace
from functools import partial

from rcgc.commands.guard import one_line
from rcgc.dialects.eri.quartets import Quartet
from rcgc.dialects.errors import InputError
from rcgc.passes.manager.parsing import passes_for
from rcgc.passes.manager.syntax import pipeline_text
from rcgc.workbench.cases import Case
from rcgc.workbench.gate import first_fault
from rcgc.workbench.kinds import Kind
from rcgc.workbench.reduction import failure_of, kind_of, reductions


def run(arguments: argparse.Namespace) -> int:
    kind, target = Kind.named(arguments.kind or "plain"), arguments.target or "c"
    case = Case(Quartet.of(arguments.quartet), arguments.pipeline, target, kind)
    failure = failure_of if arguments.test is None else partial(_failure_of_command, arguments.test)
    if arguments.test is None and not failure(_spelt_out(case)):
        others = case.on_targets() if arguments.kind else case.relatives()
        fault = first_fault(each for each in others[1:] if arguments.target in (None, each.target))
        case = fault[0] if fault else case
    if (way := kind_of(failure(case := _spelt_out(case)))) is None:
        raise InputError("this class and pipeline do not fail, so there is nothing to reduce")
    for case in reductions(case, lambda trial: kind_of(failure(trial)) == way):  # noqa: B020
        print(f"still fails: {case.quartet.name} {one_line(case.pipeline)}", file=sys.stderr)
    print(f"Failure in {case}: {one_line(failure(case))}", file=sys.stderr)
    print(one_line(case.replay(arguments.load_pass_plugin)))
    return 0


def _spelt_out(case: Case) -> Case:
    """With the passes of a named pipeline or a table, so that each can be dropped."""
    passes = passes_for(case.module(), case.pipeline, case.target)
    return replace(case, pipeline=pipeline_text(each.spec() for each in passes))


def _failure_of_command(command: str, case: Case) -> str | None:
    variables = os.environ | {"RCGC_QUARTET": case.momenta, "RCGC_PIPELINE": str(case.pipeline)}
    done = subprocess.run(
        command, shell=True, env=variables, stdin=subprocess.DEVNULL, capture_output=True
    )
    if done.returncode in (126, 127):
        raise InputError(f"cannot run --test: {done.stderr.decode(errors='replace')[-200:]}")
    return "the test fails" if done.returncode else None
