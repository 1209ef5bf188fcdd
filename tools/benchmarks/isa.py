"""The same build in each instruction set that this CPU has."""

from __future__ import annotations

import argparse
import os
from functools import partial
from unittest import mock

import rcgc
from benchmarks import common
from rcgc.backends.cpu.toolchain import runnable_isas


def run(arguments: argparse.Namespace) -> None:
    names = [isa.split("-")[0] for isa in runnable_isas()]
    common.print_heading("Case", *(f"{name} / s" for name in names))
    for case in arguments.case or common.MEAN_CASES[:2]:
        mol = common.load_case(case)
        dm, builds = common.converged_density(mol), []
        for name in names:
            with mock.patch.dict(os.environ, RCGC_ISA=name):
                engine = rcgc.JKEngine(mol, "cpu", pipeline=arguments.pipeline)
            builds.append(partial(engine.get_jk, dm))
        common.print_row(
            case, *(f"{t.seconds:.3f}" for t in common.race(arguments.repeats, *builds))
        )
