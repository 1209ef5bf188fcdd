"""A whole RHF run with PySCF's default settings, set-up included."""

from __future__ import annotations

import argparse
from typing import Any

from pyscf import scf

import rcgc
from benchmarks import common


def run(arguments: argparse.Namespace) -> None:
    common.print_heading("Case", "Run", "Seconds", "Relative to rcgc", "Energy - PySCF's")
    for case in arguments.case or ["aspirin/cc-pVDZ"]:
        _compare(case, common.load_case(case), arguments)


def _compare(case: str, mol: Any, arguments: argparse.Namespace) -> None:
    rcgc.JKEngine(mol, "cpu", pipeline=arguments.pipeline)
    runs = {
        "rcgc": lambda: rcgc.accelerate(scf.RHF(mol), "cpu", pipeline=arguments.pipeline).kernel(),
        "PySCF, default": lambda: scf.RHF(mol).kernel(),
        "PySCF, density fitting": lambda: scf.RHF(mol).density_fit().kernel(),
    }
    times = common.race(arguments.repeats, *runs.values())
    for name, (seconds, energy) in zip(runs, times, strict=True):
        ratio, error = seconds / times[0].seconds, energy - times[1].result
        common.print_row(case, name, f"{seconds:.2f}", f"{ratio:.2f}x", f"{error:.0e}")
