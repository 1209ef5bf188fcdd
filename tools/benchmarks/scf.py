"""A whole RHF run with PySCF's default settings, set-up included."""

from __future__ import annotations

import argparse
from typing import Any

from pyscf import scf

import rcgc
from benchmarks import common
from benchmarks.release import Release

_CASES = (
    "water/cc-pVTZ",
    "water5/6-31G",
    "aspirin/def2-SVP",
    "aspirin/cc-pVDZ",
    "aspirin/def2-TZVP",
)
# Beyond this, PySCF's exact run is direct and takes a quarter of an hour.
_MOST_IN_CORE = 250


def run(arguments: argparse.Namespace) -> None:
    release = Release(common.SCRATCH, arguments.threads)
    common.print_heading("Case", "Run", "Seconds", "Relative to rcgc", "Energy - rcgc's")
    for case in arguments.case or _CASES:
        _compare(case, common.load_case(case), release, arguments)


def _compare(case: str, mol: Any, release: Release, arguments: argparse.Namespace) -> None:
    rcgc.JKEngine(mol, "cpu", pipeline=arguments.pipeline).get_jk(common.converged_density(mol))
    release("rcgc.JKEngine(mol, 'cpu')", mol=mol)
    runs = {
        "rcgc": lambda: rcgc.accelerate(scf.RHF(mol), "cpu", pipeline=arguments.pipeline).kernel(),
        "The release": lambda: release("result = rcgc.accelerate(scf.RHF(mol), 'cpu').kernel()"),
        "PySCF, density fitting": lambda: scf.RHF(mol).density_fit().kernel(),
    }
    if mol.nao <= _MOST_IN_CORE:
        runs["PySCF, in-core"] = lambda: scf.RHF(mol).kernel()
    times = common.race(arguments.repeats, *runs.values())
    for name, (seconds, energy) in zip(runs, times, strict=True):
        ratio, error = seconds / times[0].seconds, energy - times[0].result
        common.print_row(case, name, f"{seconds:.2f}", f"{ratio:.2f}x", f"{error:.0e}")
