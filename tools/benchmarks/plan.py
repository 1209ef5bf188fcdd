"""The route that the plan chooses, beside every route that it could have taken."""

from __future__ import annotations

import argparse
from functools import partial

from benchmarks import common
from benchmarks.scripts import EXACT, accelerated, run_script

_SURROGATES = ("fitted", "screened", "none")
_SCRIPT = """
mf = wrap({}).run()
result = mf._rcgc.planner.outcome.surrogate if hasattr(mf, "_rcgc") else None
"""
_JOBS = (
    ("RHF", "water/cc-pVTZ"),
    ("RHF", "water5/6-31G"),
    ("B3LYP", "water5/def2-SVP"),
    ("RHF", "water5/def2-TZVP"),
    ("RHF", "aspirin/6-31G"),
    ("PBE", "aspirin/def2-SVP"),
    ("UHF cation", "caffeine/cc-pVDZ"),
    ("CAM-B3LYP", "decane/6-31G*"),
    ("RHF", "water20/def2-SVP"),
    ("RHF", "aspirin/def2-TZVP"),
)
_OBJECTS = {"RHF": "mol.RHF()", "UHF cation": "mol.build(charge=1, spin=1).UHF()"}
# For more AOs, plain PySCF takes many times as long as any of our routes.
_MOST_AOS_FOR_PYSCF = 130
# Every route pays for the import, so it is not timed.
_IMPORT = "import rcgc; rcgc.accelerate"


def run(arguments: argparse.Namespace) -> None:
    routes = (f"{name} / s" for name in ("The plan", *_SURROGATES, "PySCF"))
    common.print_heading("Job", "Case", "Choice", *routes, "The plan over the fastest")
    variables = {"OMP_NUM_THREADS": str(arguments.threads)}
    for job, case in [("RHF", case) for case in arguments.case or ()] or _JOBS:
        mol = common.load_case(case)
        script = _SCRIPT.format(_OBJECTS.get(job, f"mol.RKS(xc={job.lower()!r})"))
        sides = [accelerated(name, backend="cpu", surrogate=name) for name in _SURROGATES]
        sides = [accelerated("the plan"), *sides, *[EXACT] * int(mol.nao <= _MOST_AOS_FOR_PYSCF)]
        runs = [partial(run_script, side, mol, script, _IMPORT, variables) for side in sides]
        if not arguments.warm:
            common.take_turns(1, *runs[1 : 1 + len(_SURROGATES)])
        planned, *others = common.take_turns(arguments.repeats, *runs)
        fastest = min(others, key=lambda route: route.seconds)
        seconds = [f"{route.seconds:.2f}" for route in (planned, *others)]
        seconds += [""] * (EXACT not in sides)
        common.print_row(job, case, planned.result, *seconds, common.gain(planned, fastest))
