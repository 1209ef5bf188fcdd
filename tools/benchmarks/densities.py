"""What other requests cost, relative to J and K of one density."""

from __future__ import annotations

import argparse
from functools import partial

import numpy as np

import rcgc
from benchmarks import common


def run(arguments: argparse.Namespace) -> None:
    common.print_heading("Case", "One / s", "Two densities", "Four", "J alone", "K alone")
    for case in arguments.case or common.MEAN_CASES:
        mol = common.load_case(case)
        dm = common.converged_density(mol)
        stack = np.multiply.outer([1, 0.9, 0.8, 0.7], dm)
        build = rcgc.JKEngine(mol, "cpu", pipeline=arguments.pipeline).get_jk
        one, *others = common.race(
            arguments.repeats,
            *(partial(build, stack[:count]) for count in (1, 2, 4)),
            partial(build, dm, with_k=False),
            partial(build, dm, with_j=False),
        )
        ratios = (common.gain(other, one) for other in others)
        common.print_row(case, f"{one.seconds:.3f}", *ratios)
