"""For a machine with an NVIDIA GPU: one J/K build on it, beside GPU4PySCF and our CPU backend."""

from __future__ import annotations

import argparse
from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from typing import Any

import numpy as np

import rcgc
from benchmarks import common


def _gpu4pyscf(mol: Any) -> Callable[[np.ndarray], Any]:
    import cupy
    from gpu4pyscf import scf

    mf = scf.RHF(mol)
    mf.direct_scf_tol = common.THRESHOLD
    # Its SCF calls these two, which are other kernels than its get_jk.
    return lambda dm: [cupy.asnumpy(get(mol, cupy.asarray(dm), 1)) for get in (mf.get_j, mf.get_k)]


def main(parser: argparse.ArgumentParser, flags: list[str]) -> int:
    parser.add_argument("--case", action="append", metavar="MOLECULE/BASIS", help="may repeat")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--backend", choices=("cuda", "cuda-host"), default="cuda")
    arguments = parser.parse_args(flags)
    if not find_spec("gpu4pyscf"):
        print("GPU4PySCF is not installed, so it is left out.\n")
    common.print_heading("Case", "Program", "Seconds", "Difference from our CPU backend")
    for case in arguments.case or common.MEAN_CASES:
        mol = common.load_case(case)
        # Fully unrolled f and g classes would take hours to compile.
        pipelines = ["default", "paper"] if mol._bas[:, 1].max() <= 2 else ["default"]
        builds: dict[str, Any] = {
            f"rcgc, {arguments.backend}, {each}": rcgc.JKEngine(
                mol, arguments.backend, pipeline=each
            ).get_jk
            for each in pipelines
        }
        if find_spec("gpu4pyscf") and arguments.backend == "cuda":
            builds["GPU4PySCF"] = _gpu4pyscf(mol)
        builds["rcgc, cpu"] = rcgc.JKEngine(mol, "cpu").get_jk
        dm = common.converged_density(mol)
        actions = {name: partial(build, dm) for name, build in builds.items()}
        common.race(1, *actions.values())
        times = common.race(arguments.repeats, *actions.values())
        for name, timed in zip(actions, times, strict=True):
            difference = common.largest_difference(timed.result, times[-1].result)
            common.print_row(case, name, f"{timed.seconds:.3f}", f"{difference:.0e}")
    return 0
