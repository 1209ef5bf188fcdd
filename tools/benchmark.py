"""Time rcgc beside PySCF, in one run. With no arguments: J/K builds on every standard case."""

from __future__ import annotations

import argparse
import os
import sys
from importlib import import_module

from pyscf import lib
from threadpoolctl import threadpool_limits

from benchmarks.common import STANDARD_CASES, describe_machine
from rcgc.adapters.blas import better_core_type
from rcgc.commands.guard import run_guarded

PARTS = {
    "whole-jobs": "an SCF, an optimisation, a spectrum and a Hessian, each also as a first run",
    "jk": "one J/K build beside PySCF's direct one",
    "release": "one J/K build beside the latest release's",
    "scf": "whole SCF runs beside the latest release's, and PySCF's",
    "dft": "Kohn-Sham energies with their gradients, also in a solvent and with VV10",
    "response": "excited states and a Kohn-Sham Hessian, without their SCF",
    "grid": "the grid's part of a cycle and of a gradient, and its growth",
    "correlated": "packed integrals, MP2, and an excited state's gradient",
    "memory": "the peak of a whole run beside `max_memory`, and along a scan",
    "threads": "whole jobs on one thread and on all, and their serial part",
    "everyday": "twenty small scripts beside plain PySCF",
    "three-centre": "three-centre integrals beside PySCF's",
    "partition": "building a Kohn-Sham grid beside PySCF",
    "gradient": "a gradient beside the latest release's, and PySCF's density-fitted one",
    "optimisation": "five steps of a geometry optimisation, beside the latest release's",
    "first-gradient": "a gradient from an empty cache, beside the latest release's",
    "rates": "the rates that the plan's estimates read, as this machine has them",
    "plan": "the route that the plan chooses for ten jobs, beside the others",
}
# These have flags of their own, and are left out of `all`.
STUDIES = {
    "cuda-model": "the CUDA kernels' counts and modelled time, beside the release's",
    "cuda-plan": "the host's plan of launches for a build",
    "mpi": "under mpiexec: ranks and threads beside one core",
    "orders": "how well traffic and the peak predict an order's spills and time",
    "scaling-model": "a simulation of up to 64 ranks",
}
_HOMES = {
    "whole-jobs": "whole_jobs.run",
    "release": "jk.beside_release",
    "optimisation": "gradient.optimisation",
    "first-gradient": "gradient.first",
    "three-centre": "set_up.three_centre",
    "partition": "set_up.partition",
    **{part: f"jobs.{part}" for part in ("scf", "dft", "response", "correlated")},
}


def _study(name: str, flags: list[str]) -> int:
    module = import_module(f"benchmarks.{name.replace('-', '_')}")
    parser = argparse.ArgumentParser(f"benchmark.py {name}", description=module.__doc__)
    return module.main(parser, flags) or 0


def main() -> int:
    if len(sys.argv) > 1 and sys.argv[1] in STUDIES:
        return _study(sys.argv[1], sys.argv[2:])
    parser = argparse.ArgumentParser(description=__doc__)
    parts = "; ".join(f"{name}: {summary}" for name, summary in (PARTS | STUDIES).items())
    add = parser.add_argument
    add("part", nargs="?", default="jk", choices=[*PARTS, *STUDIES, "all"], help=parts)
    add(
        "--case",
        action="append",
        metavar="MOLECULE/BASIS",
        help=f"an XYZ file or an example's name; may repeat (jk: {', '.join(STANDARD_CASES)})",
    )
    add("--threads", type=int, default=lib.num_threads())
    add("--repeats", type=int, default=3, help="rounds, in each of which every side runs once")
    add("--peer", action="append", help="only the peers whose name has this; may repeat")
    add("--warm", action="store_true", help="whole jobs: the cache is full, so skip the warm-up")
    add("--job", action="append", help="only the jobs whose name has this; may repeat")
    add("--pipeline", default="default")
    add("--max-memory", type=int, action="append", metavar="MB", help="memory: may repeat")
    add("--classes", type=int, default=5, metavar="N", help="jk: list the N costliest classes")
    arguments = parser.parse_args()
    if "OPENBLAS_CORETYPE" not in os.environ and (core := better_core_type()):
        # It is read once, when PySCF is loaded.
        os.execve(sys.executable, sys.orig_argv, os.environ | {"OPENBLAS_CORETYPE": core})
    lib.num_threads(arguments.threads)
    threadpool_limits(arguments.threads, "blas")
    print(describe_machine(), flush=True)
    for part in PARTS if arguments.part == "all" else [arguments.part]:
        print(f"\n## {part}: {PARTS[part]}\n")
        module, _, function = _HOMES.get(part, f"{part}.run").partition(".")
        getattr(import_module(f"benchmarks.{module}"), function)(arguments)
    return 0


if __name__ == "__main__":
    sys.exit(run_guarded("benchmark", main))
