"""The peak memory of whole runs and of a geometry scan, each in a new process."""

from __future__ import annotations

import argparse
from collections.abc import Callable
from functools import partial
from itertools import product
from typing import Any

from pyscf import dft, scf

import rcgc
from benchmarks import common

_SCAN_CASE, _SCAN_LENGTH = "water5/cc-pVDZ", 20


_JOBS: dict[str, Callable[[Any], Any]] = {
    "RHF": lambda mol: _fast(scf.RHF(mol)).run(),
    "B3LYP": lambda mol: _fast(dft.RKS(mol, "b3lyp")).run(),
    "PCM": lambda mol: _fast(dft.RKS(mol, "b3lyp").PCM()).run().Gradients().run().base,
    "TDA": lambda mol: _fast(dft.RKS(mol, "b3lyp")).run().TDA().run(nstates=6)._scf,
    "Hessian": lambda mol: _fast(dft.RKS(mol, "b3lyp")).run().Hessian().run().base,
}
"""Each gives its mean-field object. All but the first are B3LYP."""


def _fast(mf: Any) -> Any:
    return rcgc.accelerate(mf, "cpu")


def _measure(job: str, case: str, limit: int) -> tuple[float, float, str]:
    mol = common.load_case(case)
    mol.max_memory = limit
    seconds, mf = common.timed(partial(_JOBS[job], mol))
    return seconds, common.peak_megabytes(), str(mf._rcgc.planner.outcome)


def _scan() -> tuple[list[float], float]:
    """The peak after each geometry, and the largest difference from PySCF's energies."""
    mol = common.load_case(_SCAN_CASE)
    stretched = [
        mol.set_geom_(mol.atom_coords() * (1 + step / 200), "bohr", inplace=False)
        for step in range(_SCAN_LENGTH)
    ]
    ours = rcgc.accelerate(scf.RHF(mol), "cpu").set(conv_tol=1e-11).as_scanner()
    energies, peaks = [], []
    for each in stretched:
        energies.append(ours(each))
        peaks.append(common.peak_megabytes())
    theirs = scf.RHF(mol).set(conv_tol=1e-11).as_scanner()
    return peaks, common.largest_difference(energies, [theirs(each) for each in stretched])


def run(arguments: argparse.Namespace) -> None:
    common.print_heading("Job", "Case", "max_memory / MB", "Peak / MB", "Seconds", "Route")
    jobs = [job for job in _JOBS if job in (arguments.job or ("RHF", "B3LYP"))]
    cases, limits = arguments.case or ["water20/def2-SVP"], arguments.max_memory or (1000, 4000)
    for job, case, limit in product(jobs, cases, limits):
        seconds, peak, route = common.in_new_process(_measure, job, case, limit)
        common.print_row(job, case, limit, f"{peak:.0f}", f"{seconds:.1f}", route)
    if not arguments.case:
        peaks, error = common.in_new_process(_scan)
        print(f"\nA scan of {_SCAN_CASE} is within {error:.0e} of PySCF's. Peaks along it, in MB:")
        print(*(f"{peak:.0f}" for peak in peaks))
