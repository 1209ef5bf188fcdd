"""Nuclear gradients from the same orbitals, and a geometry optimisation."""

from __future__ import annotations

import argparse
from functools import partial
from typing import Any

from pyscf import scf

import rcgc
from benchmarks import common
from benchmarks.release import Release, latest_release
from benchmarks.scripts import Side, accelerated, run_from_empty_cache, run_script

_JOBS = (("RHF", "aspirin/def2-SVP"), ("UHF", "caffeine/cc-pVDZ"), ("RHF", "aspirin/def2-TZVP"))
_OPTIMISED = "aspirin/def2-TZVP"
# This compiles the FP32 kernels too, which a few gradients would not yet repay.
_FILL = """
import contextlib, io
from rcgc.commands.main import main
with contextlib.redirect_stdout(io.StringIO()):
    main(["cache", "--fill", mol.basis, "--elements", ",".join({*mol.elements}), "--gradients"])
"""
# As after an SCF, the pairs of shells exist already.
_GRADIENT = """
import time, numpy
mf = wrap(getattr(scf, method)(mol)).set(**orbitals)
if not hasattr(mf, "with_df"):
    mf.get_j(mol, numpy.zeros((mol.nao, mol.nao)))
start = time.perf_counter()
gradient = mf.nuc_grad_method().kernel()
result = time.perf_counter() - start, gradient
"""
_FIVE_STEPS = """
import os, tempfile
from pyscf.geomopt.geometric_solver import kernel
os.chdir(tempfile.mkdtemp())
energies = []
kernel(wrap(dft.RKS(mol, "b3lyp")), maxsteps=4, callback=lambda own: energies.append(own["energy"]))
result = energies[:5]
"""


def _orbitals(method: str, mol: Any) -> dict[str, Any]:
    mf = rcgc.accelerate(getattr(scf, method)(mol), "cpu").run()
    return {name: getattr(mf, name) for name in ("mo_coeff", "mo_occ", "mo_energy")}


def run(arguments: argparse.Namespace) -> None:
    """A UHF job is the molecule's cation."""
    release, ours = (Release(common.SCRATCH, arguments.threads, old) for old in (True, False))
    exact = "wrap = lambda mf: rcgc.accelerate(mf, 'cpu', pipeline=pipeline)\n" + _GRADIENT
    fitted = "wrap = lambda mf: mf.density_fit()\n" + _GRADIENT
    columns = "rcgc / s", "In FP64 builds", "Over the release", "Over density fitting", "Difference"
    common.print_heading("Job", "Case", *columns)
    for method, case in [("RHF", case) for case in arguments.case or ()] or _JOBS:
        mol = common.load_case(case)
        mol.charge = mol.spin = int(method == "UHF")
        given = {"mol": mol.build(), "method": method, "orbitals": _orbitals(method, mol)}
        dm = getattr(scf, method)(mol).set(**given["orbitals"]).make_rdm1()
        engine = rcgc.JKEngine(mol, "cpu", arguments.threads, precision="double")
        for side in (release, ours):
            side(_FILL, mol=mol)
        own, old, peer, build = common.take_turns(
            arguments.repeats,
            partial(ours, exact, pipeline=arguments.pipeline, **given),
            partial(release, exact, pipeline="default", **given),
            partial(ours, fitted, **given),
            partial(common.timed, partial(engine.get_jk, dm)),
        )
        common.print_row(
            *(method, case, f"{own.seconds:.2f}", common.gain(own, build).replace("x", "")),
            *(common.gain(old, own), common.gain(peer, own)),
            f"{common.largest_difference(own.result, old.result):.0e}",
        )


def _sides() -> list[Side]:
    release = accelerated("the release", latest_release(common.SCRATCH), backend="cpu")
    return [release, accelerated("rcgc", backend="cpu")]


def optimisation(arguments: argparse.Namespace) -> None:
    common.print_heading("Case", "Release / s", "rcgc / s", "Gain", "Difference")
    variables = {"OMP_NUM_THREADS": str(arguments.threads)}
    for case in arguments.case or [_OPTIMISED]:
        mol = common.load_case(case)
        for side in _sides():
            run_script(side, mol, _FILL + "result = None")
        runs = (partial(run_script, side, mol, _FIVE_STEPS, "", variables) for side in _sides())
        _print_pair(case, *common.take_turns(arguments.repeats, *runs))


def first(arguments: argparse.Namespace) -> None:
    """The SCF compiles its own kernels first, and is not timed."""
    common.print_heading("Case", "Release / s", "rcgc / s", "Gain", "Difference")

    def once(side: Side, mol: Any) -> tuple[float, Any]:
        untimed = f"{side.prelude}\nmf = wrap(scf.RHF(mol)).run()"
        return run_from_empty_cache(side, mol, "result = mf.nuc_grad_method().kernel()", untimed)

    for case in arguments.case or [_OPTIMISED]:
        runs = (partial(once, side, common.load_case(case)) for side in _sides())
        _print_pair(case, *common.take_turns(arguments.repeats, *runs))


def _print_pair(case: str, old: common.Timed, new: common.Timed) -> None:
    difference = f"{common.largest_difference(old.result, new.result):.0e}"
    seconds = f"{old.seconds:.1f}", f"{new.seconds:.1f}"
    common.print_row(case, *seconds, common.gain(old, new), difference)
