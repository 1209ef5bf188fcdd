"""Two things that a job makes once: three-centre integrals, and a Kohn-Sham grid."""

from __future__ import annotations

import argparse
from functools import partial
from typing import Any

from pyscf import df, dft

import rcgc
from benchmarks import common


def _sampled(function: Any, mol: Any, auxmol: Any) -> Any:
    """Whole results would pile up over the rounds, and the later ones would wait for memory."""
    return function(mol, auxmol, aosym="s2ij")[::101].copy()


def three_centre(arguments: argparse.Namespace) -> None:
    common.print_heading("Case", "Fitting functions", "PySCF / s", "rcgc / s", "Gain", "Difference")
    for case in arguments.case or ["aspirin/def2-TZVP"]:
        mol = common.load_case(case)
        auxmol = df.make_auxmol(mol, df.make_auxbasis(mol))
        sides = [partial(_sampled, each, mol, auxmol) for each in (df.incore.aux_e2, rcgc.eri3c)]
        sides[1]()
        theirs, ours = common.race(arguments.repeats, *sides)
        difference = f"{common.largest_difference(theirs.result, ours.result):.0e}"
        seconds = (f"{each.seconds:.2f}" for each in (theirs, ours))
        common.print_row(case, auxmol.nao, *seconds, common.gain(theirs, ours), difference)


def partition(arguments: argparse.Namespace) -> None:
    def weights(mol: Any, wrap: Any) -> Any:
        return wrap(dft.RKS(mol)).grids.build().weights

    common.print_heading(
        "Case", "Points", "PySCF / s", "rcgc / s", "Gain", "Difference, of largest"
    )
    accelerate = partial(rcgc.accelerate, backend="cpu")
    weights(common.load_case("water/sto-3g"), accelerate)
    for case in arguments.case or ["sucrose/def2-SVP", "water100/def2-SVP"]:
        sides = [
            partial(weights, common.load_case(case), wrap) for wrap in (lambda mf: mf, accelerate)
        ]
        theirs, ours = common.race(arguments.repeats, *sides)
        difference = common.largest_difference(theirs.result, ours.result) / theirs.result.max()
        seconds = (f"{each.seconds:.2f}" for each in (theirs, ours))
        common.print_row(
            case, f"{ours.result.size:,}", *seconds, common.gain(theirs, ours), f"{difference:.0e}"
        )
