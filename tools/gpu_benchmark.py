"""For a machine with an NVIDIA GPU: one J/K build on it, beside GPU4PySCF and our CPU backend."""

from __future__ import annotations

import argparse
import sys
from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from typing import Any

import numpy as np

import rcgc
from benchmarks import common
from rcgc.commands.guard import run_guarded


def _gpu4pyscf(mol: Any) -> Callable[[np.ndarray], Any]:
    import cupy
    from gpu4pyscf import scf

    mf = scf.RHF(mol)
    mf.direct_scf_tol = common.THRESHOLD
    return lambda dm: [cupy.asnumpy(matrix) for matrix in mf.get_jk(mol, cupy.asarray(dm))]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--case", action="append", metavar="MOLECULE/BASIS", help="may repeat")
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    if not find_spec("gpu4pyscf"):
        print("GPU4PySCF is not installed, so it is left out.\n")
    common.print_heading("Case", "Program", "Seconds", "Difference from our CPU backend")
    for case in arguments.case or common.MEAN_CASES:
        mol = common.load_case(case)
        builds: dict[str, Any] = {
            "rcgc, GPU": rcgc.JKEngine(mol, "cuda").get_jk,
            "rcgc, GPU, paper pipeline": None,
            "GPU4PySCF": _gpu4pyscf(mol) if find_spec("gpu4pyscf") else None,
            "rcgc, CPU": rcgc.JKEngine(mol, "cpu").get_jk,
        }
        # Fully unrolled f and g classes would take hours to compile.
        if mol._bas[:, 1].max() <= 2:
            builds["rcgc, GPU, paper pipeline"] = rcgc.JKEngine(
                mol, "cuda", pipeline="paper"
            ).get_jk
        dm = common.converged_density(mol)
        actions = {name: partial(build, dm) for name, build in builds.items() if build}
        common.race(1, *actions.values())
        times = common.race(arguments.repeats, *actions.values())
        for name, timed in zip(actions, times, strict=True):
            difference = common.largest_difference(timed.result, times[-1].result)
            common.print_row(case, name, f"{timed.seconds:.3f}", f"{difference:.0e}")
    return 0


if __name__ == "__main__":
    sys.exit(run_guarded("gpu_benchmark", main))
