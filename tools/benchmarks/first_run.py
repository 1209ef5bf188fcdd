"""A whole first RHF run from an empty cache, on every core, beside the release's."""

from __future__ import annotations

import argparse
import tempfile
from functools import partial
from typing import Any

from benchmarks import common
from benchmarks.release import latest_release
from benchmarks.scripts import Side, accelerated, run_script

_CASES = ("aspirin/def2-SVP", "aspirin/def2-TZVP", "water5/cc-pVQZ")


def _first(side: Side, mol: Any) -> tuple[float, Any]:
    with tempfile.TemporaryDirectory() as cache:
        script = "result = wrap(scf.RHF(mol)).kernel()"
        return run_script(side, mol, script, variables={"RCGC_CACHE_DIR": cache})


def run(arguments: argparse.Namespace) -> None:
    common.print_heading("Case", "Release / s", "rcgc / s", "Of the release's time", "Difference")
    sides = [
        accelerated("the release", latest_release(common.SCRATCH), backend="cpu"),
        accelerated("rcgc", backend="cpu"),
    ]
    for case in arguments.case or _CASES:
        mol = common.load_case(case)
        old, new = common.take_turns(arguments.repeats, *(partial(_first, s, mol) for s in sides))
        difference = f"{common.largest_difference(old.result, new.result):.0e}"
        common.print_row(
            case, f"{old.seconds:.1f}", f"{new.seconds:.1f}", common.gain(new, old), difference
        )
