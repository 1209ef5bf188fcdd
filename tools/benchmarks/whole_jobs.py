"""A user's whole scripts, from an empty cache and from a full one, beside PySCF's fastest route."""

from __future__ import annotations

import argparse
from functools import partial
from itertools import product

from benchmarks import common
from benchmarks.scripts import EXACT, FITTED, accelerated, run_from_empty_cache, run_script

_OPTIMISE = """
import os, tempfile
from pyscf.geomopt.geometric_solver import optimize
os.chdir(tempfile.mkdtemp())
result = optimize(wrap(mol.RKS(xc="b3lyp"))).atom_coords()
"""
_JOBS = {
    "SCF": "result = wrap(mol.RKS(xc='b3lyp')).kernel()",
    "optimisation": _OPTIMISE,
    "spectrum in water": "result = wrap(mol.RKS(xc='b3lyp').PCM()).run().TDA().run(nstates=6).e",
    "Hessian": "result = wrap(mol.RKS(xc='b3lyp')).run().Hessian().kernel()",
}


def run(arguments: argparse.Namespace) -> None:
    """Density fitting is the peer. `--peer exact` adds PySCF's exact route."""
    peers = [FITTED, *[EXACT] * ("exact" in (arguments.peer or ()))]
    common.print_heading(
        *("Job", "Case", "Peer", "Peer / s", "rcgc / s", "Gain"),
        *("First run / s", "Its gain", "Difference"),
    )
    for case, (name, script) in product(arguments.case or ["uracil/def2-SVP"], _JOBS.items()):
        if arguments.job and not any(word in name for word in arguments.job):
            continue
        job = common.load_case(case), script, "", {"OMP_NUM_THREADS": str(arguments.threads)}
        if not arguments.warm:
            run_script(accelerated("rcgc", backend="cpu"), *job)
        warm, first, *others = common.take_turns(
            arguments.repeats,
            partial(run_script, accelerated("rcgc"), *job),
            partial(run_from_empty_cache, accelerated("rcgc"), *job),
            *(partial(run_script, peer, *job) for peer in peers),
        )
        for peer, theirs in zip(peers, others, strict=True):
            common.print_row(
                *(name, case, peer.name, f"{theirs.seconds:.1f}"),
                *(f"{warm.seconds:.1f}", common.gain(theirs, warm)),
                *(f"{first.seconds:.1f}", common.gain(theirs, first)),
                f"{common.largest_difference(warm.result, theirs.result):.0e}",
            )
