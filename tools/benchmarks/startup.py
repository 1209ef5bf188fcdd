"""From `import rcgc` to a ready engine, in a new process that has already imported PySCF."""

from __future__ import annotations

import argparse
import os
import subprocess
import sys
import tempfile

from benchmarks import common

_SCRIPT = """
import resource, sys, time, pyscf
mol = pyscf.gto.loads(sys.stdin.read())
start = time.perf_counter()
import rcgc
rcgc.JKEngine(mol, "cpu", pipeline=sys.argv[1])
seconds = time.perf_counter() - start
own, compiler = (resource.getrusage(who).ru_maxrss for who in (0, -1))
print(seconds, (own + int(sys.argv[2]) * compiler) / 1024)
"""


def run(arguments: argparse.Namespace) -> None:
    common.print_heading("Case", "Empty cache / s", "Memory at most / MB", "Full cache / s")
    for case in arguments.case or [f"water/cc-pV{zeta}Z" for zeta in "DTQ"]:
        with tempfile.TemporaryDirectory() as cache:
            cold, warm = (
                subprocess.check_output(
                    [sys.executable, "-c", _SCRIPT, arguments.pipeline, str(os.cpu_count())],
                    input=common.load_case(case).dumps().encode(),
                    env=os.environ | {"RCGC_CACHE_DIR": cache},
                ).split()
                for _ in range(2)
            )
        common.print_row(
            case, f"{float(cold[0]):.0f}", f"{float(cold[1]):.0f}", f"{float(warm[0]):.2f}"
        )
