"""A whole first RHF run from an empty cache, on every core, beside the release's."""

from __future__ import annotations

import argparse
from functools import partial

from benchmarks import common
from benchmarks.release import latest_release
from benchmarks.scripts import accelerated, run_from_empty_cache

_CASES = ("aspirin/def2-SVP", "aspirin/def2-TZVP", "water5/cc-pVQZ")
_RHF = "result = wrap(scf.RHF(mol)).kernel()"
_ASPIRIN = common.ROOT / "examples" / "molecules" / "aspirin.xyz"
# The command of `make demo`, after its set-up.
_DEMO = f"""
import contextlib, io, json
from rcgc.commands.main import main
with contextlib.redirect_stdout(io.StringIO()) as output:
    main(["scf", {str(_ASPIRIN)!r}, "--basis", "def2-svp", "--json"])
result = json.loads(output.getvalue())["energy"]
"""


def run(arguments: argparse.Namespace) -> None:
    common.print_heading(
        "Job", "Case", "Release / s", "rcgc / s", "Of the release's time", "Difference"
    )
    sides = [
        accelerated("the release", latest_release(common.SCRATCH), backend="cpu"),
        accelerated("rcgc", backend="cpu"),
    ]
    jobs = [("demo", _CASES[0], _DEMO), *(("RHF", c, _RHF) for c in arguments.case or _CASES)]
    for name, case, script in jobs:
        if arguments.job and name not in arguments.job:
            continue
        runs = (
            partial(run_from_empty_cache, side, common.load_case(case), script) for side in sides
        )
        old, new = common.take_turns(arguments.repeats, *runs)
        seconds = f"{old.seconds:.1f}", f"{new.seconds:.1f}"
        difference = f"{common.largest_difference(old.result, new.result):.0e}"
        common.print_row(name, case, *seconds, common.gain(new, old), difference)
