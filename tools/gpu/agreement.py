"""The steps that prove the numbers."""

from __future__ import annotations

import json
import sys
from collections.abc import Iterator, Sequence
from dataclasses import replace
from subprocess import PIPE, run
from typing import Any

import numpy as np

import rcgc
from benchmarks.common import ROOT, THRESHOLD, load_case
from gpu.cases import FORCE_TOLERANCE, JK_TOLERANCE, case_for, compared, random_density
from gpu.steps import Row
from rcgc.engine.gpu_trust import PLACEMENTS
from rcgc.engine.pairs.screening import classes_of

_OPERATORS = {"1/r": 0.0, "erf": 0.4, "erfc": -0.4}
# For the default `conv_tol`, and for a tight one.
_FORCE_TOLERANCES = {1e-9: FORCE_TOLERANCE, 1e-12: 1e-10}
# Two SCFs end at slightly different orbitals, which shows in a gradient far more than in an energy.
_SCF_TOLERANCES = {"energy": 1e-8, "gradient": 1e-5}
# Relative to the largest element. FP32 has seven digits, and the recurrences to d lose up to two.
_SINGLE_TOLERANCE = 1e-4


def _jk(backend: str, case: str, operators: Sequence[str]) -> Iterator[Row]:
    mol = load_case(case)
    dm = random_density(mol)
    engines = [rcgc.JKEngine(mol, each, precision="double") for each in (backend, "cpu")]
    for operator in operators:
        found, expected = (each.get_jk(dm, 0, omega=_OPERATORS[operator]) for each in engines)
        yield {"Case": case, "Of": operator, **compared(found, expected, JK_TOLERANCE)}


def p_shells_alone() -> Any:
    """A molecule that needs just the class (pp|pp)."""
    mol = load_case("water5/STO-3G")
    return mol.set(basis=[[1, [1.9, 0.4], [0.5, 0.7]]]).build()


def jk_to_p(backend: str) -> Iterator[Row]:
    yield from _jk(backend, case_for(backend, "aspirin", "6-31G"), list(_OPERATORS))
    mol = p_shells_alone()
    dm = random_density(mol)
    expected = rcgc.JKEngine(mol, "cpu", precision="double").get_jk(dm, 0)
    for place, pipeline in PLACEMENTS.items():
        found = rcgc.JKEngine(mol, backend, pipeline=pipeline, precision="double").get_jk(dm, 0)
        yield {
            "Case": f"(pp|pp) in {place}",
            "Of": "1/r",
            **compared(found, expected, JK_TOLERANCE),
        }


def jk_to_d(backend: str) -> Iterator[Row]:
    yield from _jk(backend, case_for(backend, "aspirin", "def2-SVP"), list(_OPERATORS))
    # This basis has general contractions, which have kernels of their own.
    yield from _jk(backend, case_for(backend, "aspirin", "cc-pVDZ"), ["1/r"])


def forces(backend: str) -> Iterator[Row]:
    """Against the CPU's tight ones, since by default each backend drops its own small terms."""
    for basis in ("6-31G", "def2-SVP"):
        case = case_for(backend, "aspirin", basis)
        solved = rcgc.accelerate(load_case(case).RHF(), "cpu", precision="double").run()
        expected = solved.set(conv_tol=min(_FORCE_TOLERANCES)).Gradients().kernel()
        for conv_tol, tolerance in _FORCE_TOLERANCES.items():
            found = rcgc.accelerate(solved, backend).set(conv_tol=conv_tol).Gradients().kernel()
            yield {"Case": case, "conv_tol": conv_tol, **compared(found, expected, tolerance)}


def main_job(backend: str) -> Iterator[Row]:
    """Each side runs twice, since the first run also compiles what the earlier steps have not."""
    molecule, basis = (case := case_for(backend, "aspirin", "def2-SVP")).split("/")
    command = [sys.executable, "-m", "rcgc.commands.main", "scf", "--gradient", "--json"]
    command += [str(ROOT / "examples" / "molecules" / f"{molecule}.xyz"), f"--basis={basis}"]
    results = {}
    for side in (backend, "cpu"):
        own = [*command, f"--backend={side}"]
        first, again = (json.loads(run(own, stdout=PIPE, check=True).stdout) for _ in range(2))
        results[side] = again
        yield {
            "Case": case,
            "Backend": again["backend"],
            "Energy / hartree": f"{again['energy']:.9f}",
            "Cycles": again["iterations"],
            "First run / s": first["seconds"],
            "Second run / s": again["seconds"],
        }
    for key, tolerance in _SCF_TOLERANCES.items():
        yield {"Of": key, **compared(results[backend][key], results["cpu"][key], tolerance)}


def single_precision(backend: str) -> Iterator[Row]:
    """With every quartet in FP32. A real build sends it only the small ones, where faults hide."""
    mol = load_case(case := case_for(backend, "aspirin", "def2-SVP"))
    prepared: Any = rcgc.JKEngine(mol, backend, precision="double")._prepared()
    prepared.backend.prepare(each._replace(is_single=True) for each in classes_of(prepared.groups))
    dm = random_density(mol)[None]
    double = prepared.request(dm, dm, 0)
    single = replace(double, single_below=np.full(double.single_below.shape, 1e30 * THRESHOLD))
    found, expected = map(prepared.pairs.builder.build, (single, double))
    for letter, name in (("J", "packed_coulomb"), ("K", "exchange")):
        own, exact = getattr(found, name), getattr(expected, name)
        tolerance = _SINGLE_TOLERANCE * float(np.abs(exact).max())
        yield {"Case": case, "Of": letter, **compared(own, exact, tolerance)}
