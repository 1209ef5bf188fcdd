"""How long the commands take to refuse bad input, and in how much memory."""

from __future__ import annotations

import argparse
import subprocess
import sys
import tempfile
from pathlib import Path
from statistics import median_low

from benchmarks import common

_WATER = "3\n\nO 0 0 0.12\nH 0 0.76 -0.47\nH 0 -0.76 -0.47\n"
_SMALL = ("--basis", "sto-3g")
# A child inherits its parent's peak, so a small process stands between the command and this one.
_MEASURE = """
import resource, subprocess, sys, time
start = time.perf_counter()
status = subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL).returncode
print(status, time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def _hydrogens(count: int, spacing: float) -> str:
    return f"{count}\n\n" + "".join(f"H 0 0 {spacing * n}\n" for n in range(count))


_SCF_INPUTS = {
    "100,000 coincident atoms": (_hydrogens(100_000, 0), *_SMALL),
    "5,000 coincident atoms": (_hydrogens(5000, 0), *_SMALL),
    "a dry run of 10,000 atoms": (_hydrogens(10_000, 1), *_SMALL, "--dry-run"),
    "a number of 50,000 digits": ("1\n\nHe 0 0 " + "1" * 50_000, *_SMALL),
    "a file of 70 MB": ("\n" * 70_000_000, *_SMALL),
    "a periodic frame": (_WATER.replace("\n\n", '\npbc="T T T"\n'), *_SMALL),
    "a protein label": ("3\n\nN 0 0 0\nCA 0 0 1.46\nC 1.4 0 2.0\n", *_SMALL),
    "a basis without its pseudopotential": (_WATER, "--basis", "gth-dzvp"),
    "an unknown basis": (_WATER, "--basis", "no-such-basis"),
    "--tol 13": (_WATER, *_SMALL, "--tol", "13"),
    "--xc scanl": (_WATER, *_SMALL, "--xc", "scanl"),
    "--xc mgga_x_br89": (_WATER, *_SMALL, "--xc", "mgga_x_br89"),
    "a charge of 30 digits": (_WATER, *_SMALL, "--charge", "1" * 30),
}


def _report(name: str, repeats: int, program: str, *arguments: str) -> None:
    command = [sys.executable, "-c", _MEASURE, str(Path(sys.executable).with_name(program))]
    runs = [
        subprocess.run([*command, *arguments], capture_output=True, text=True)
        for _ in range(repeats)
    ]
    status, seconds, kilobytes = median_low(tuple(map(float, done.stdout.split())) for done in runs)
    lines = runs[0].stderr.strip().splitlines()
    message = lines[0][:70] if status and len(lines) == 1 else "NOT REFUSED IN ONE LINE"
    common.print_row(name, f"{seconds:.2f}", f"{kilobytes / 1024:.0f}", message)


def run(arguments: argparse.Namespace) -> None:
    common.print_heading("Input", "Seconds", "Peak / MB", "Message")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "input.xyz"
        for name, (text, *flags) in _SCF_INPUTS.items():
            path.write_text(text, encoding="utf-8")
            _report(name, arguments.repeats, "rcgc", "scf", str(path), *flags)
    flags = ["--quartet", "0,0,0,0", "--pass-pipeline=a" + " " * 100_000 + "b"]
    _report("100,000 spaces in a pipeline", arguments.repeats, "rcgc-opt", *flags)
