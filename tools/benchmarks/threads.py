"""One thread against several, for both programs."""

from __future__ import annotations

import argparse
from collections.abc import Callable
from functools import partial
from typing import Any

from pyscf import lib

import rcgc
from benchmarks import common


def _with_threads(count: int, build: Callable[[Any], Any], dm: Any) -> Any:
    with lib.with_omp_threads(count):
        return build(dm)


def run(arguments: argparse.Namespace) -> None:
    counts = (1, max(2, arguments.threads))
    common.print_heading("Case", "Program", "1 thread / s", f"{counts[1]} threads / s", "Gain")
    for case in arguments.case or ["aspirin/cc-pVDZ"]:
        mol = common.load_case(case)
        dm = common.converged_density(mol)
        engine = rcgc.JKEngine(mol, "cpu", pipeline=arguments.pipeline)
        builds: dict[str, Any] = {"rcgc": engine.get_jk, "PySCF": common.pyscf_direct(mol)}
        for name, build in builds.items():
            actions = [partial(_with_threads, count, build, dm) for count in counts]
            one, many = common.race(arguments.repeats, *actions)
            seconds = (f"{each.seconds:.3f}" for each in (one, many))
            common.print_row(case, name, *seconds, common.gain(one, many))
