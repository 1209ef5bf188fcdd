"""Growth with the molecule. Each case runs in a new process, so that its peak memory is its own."""

from __future__ import annotations

import argparse

import rcgc
from benchmarks import common

_CASES = ("water10/6-31G*", "water20/6-31G*", "water100/6-31G*")


def _measure(case: str, arguments: argparse.Namespace) -> tuple[float, ...]:
    mol = common.load_case(case)
    dm = common.converged_density(mol)
    (setup,) = common.race(
        1, lambda: rcgc.JKEngine(mol, "cpu", arguments.threads, pipeline=arguments.pipeline)
    )
    (build,) = common.race(arguments.repeats, lambda: setup.result.get_jk(dm) and None)
    quartets = sum(work.quartets for work in setup.result._prepared().last_work.values())
    return mol.nao, setup.seconds, build.seconds, quartets, common.peak_megabytes()


def run(arguments: argparse.Namespace) -> None:
    common.print_heading(
        "Case", "AOs", "Set-up / s", "Build / s", "Surviving quartets", "ns each", "Peak / MB"
    )
    for case in arguments.case or _CASES:
        common.converged_density(common.load_case(case))
        aos, setup, build, quartets, peak = common.in_new_process(_measure, case, arguments)
        each = build / quartets * 1e9
        common.print_row(
            case,
            aos,
            f"{setup:.2f}",
            f"{build:.2f}",
            f"{quartets:.3g}",
            f"{each:.1f}",
            f"{peak:.0f}",
        )
