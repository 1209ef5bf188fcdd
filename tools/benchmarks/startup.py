"""From `import rcgc` to a first result, in a new process that has already imported PySCF."""

from __future__ import annotations

import argparse
import os
import subprocess
import sys
import tempfile

from benchmarks import common

_SCRIPT = """
import resource, sys, time, numpy, pyscf.dft
mol = pyscf.gto.loads(sys.stdin.read())
start = time.perf_counter()
import rcgc
exec(sys.argv[3])
seconds = time.perf_counter() - start
own, compiler = (resource.getrusage(who).ru_maxrss for who in (0, -1))
print(seconds, (own + int(sys.argv[2]) * compiler) / 1024)
"""
_BUILD = "rcgc.JKEngine(mol, 'cpu', pipeline=sys.argv[1]).get_jk(numpy.eye(mol.nao))"
_GRID = """mf = rcgc.accelerate(mol.RKS(), 'cpu')
mf._numint.nr_rks(mol, mf.grids, 'pbe', numpy.eye(mol.nao))"""
_JOBS = [
    *(("J/K", case, _BUILD) for case in ("water5/cc-pVDZ", "water5/cc-pVTZ", "water5/cc-pVQZ")),
    ("Grid", "water/cc-pVTZ", _GRID),
    ("Hessian", "water/def2-SVP", "rcgc.accelerate(mol.RHF(), 'cpu').run().Hessian().kernel()"),
]


def run(arguments: argparse.Namespace) -> None:
    common.print_heading("Job", "Case", "Empty cache / s", "Memory at most / MB", "Full cache / s")
    for name, case, code in [("J/K", each, _BUILD) for each in arguments.case or ()] or _JOBS:
        if arguments.job and not any(word in name for word in arguments.job):
            continue
        with tempfile.TemporaryDirectory() as cache:
            cold, warm = (
                subprocess.check_output(
                    [sys.executable, "-c", _SCRIPT, arguments.pipeline, str(os.cpu_count()), code],
                    input=common.load_case(case).dumps().encode(),
                    env=os.environ | {"RCGC_CACHE_DIR": cache},
                ).split()
                for _ in range(2)
            )
        common.print_row(
            name, case, f"{float(cold[0]):.1f}", f"{float(cold[1]):.0f}", f"{float(warm[0]):.2f}"
        )
