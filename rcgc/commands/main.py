"""The `rcgc` command. A subcommand's module is imported only when it runs."""

from __future__ import annotations

import argparse
import math
import sys
from collections.abc import Callable, Sequence
from importlib import import_module
from importlib.metadata import version
from typing import Any

from rcgc.commands.guard import OneLineParser, run_guarded
from rcgc.options import BACKENDS


def _positive(kind: Callable[[str], Any]) -> Callable[[str], Any]:
    def convert(text: str) -> Any:
        try:
            if 0 < (value := kind(text)) < math.inf:
                return value
        except ValueError:
            pass
        raise argparse.ArgumentTypeError(f"{text!r} is not a positive {kind.__name__}")

    return convert


def _add_scf(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("file", metavar="FILE.xyz")
    add("--basis", required=True, help="a name, or an NWChem or Gaussian file")
    add("--charge", type=int, default=0)
    add("--spin", type=int, help="unpaired electrons (default: 0, or 1 for an odd count)")
    add("--xc", help="a functional for Kohn-Sham DFT (default: Hartree-Fock)")
    add("--unit", type=str.lower, choices=("angstrom", "bohr"), default="angstrom")
    add("--cart", action="store_true", help="Cartesian basis functions")
    add("--checkpoint", metavar="FILE", help="restart from it if it exists, and save every cycle")
    add("--max-cycle", type=_positive(int), default=100, metavar="N")
    add("--conv-tol", type=_positive(float), default=1e-10, help="in hartree (default: 1e-10)")
    add("--tol", type=float, default=1e-13, help="screening threshold (default: 1e-13)")
    add("--backend", choices=BACKENDS, default="auto")
    add("--threads", type=_positive(int), metavar="N", help="default: PySCF's count")
    add("--pipeline", default="default", help="the passes that make the kernels")
    add("--json", action="store_true", help="the result on stdout, and the rest on stderr")


_SUBCOMMANDS = {
    "scf": (_add_scf, "run Hartree-Fock or DFT on a molecule"),
}


def main(argv: Sequence[str] | None = None) -> int:
    parser = OneLineParser(prog="rcgc", description="Fast exact J/K builds for PySCF.")
    parser.add_argument("--version", action="version", version=f"rcgc {version('rcgc')}")
    subparsers = parser.add_subparsers(dest="command", required=True)
    for name, (add_arguments, summary) in _SUBCOMMANDS.items():
        add_arguments(subparsers.add_parser(name, help=summary, description=summary))
    arguments = parser.parse_args(argv)
    module = f"rcgc.commands.{arguments.command}"
    return run_guarded("rcgc", lambda: import_module(module).run(arguments))


if __name__ == "__main__":
    sys.exit(main())
