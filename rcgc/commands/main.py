"""The `rcgc` command. A subcommand's module is imported only when it runs."""

from __future__ import annotations

import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.metadata import version

from rcgc.commands import arguments as flags
from rcgc.commands.guard import OneLineParser, run_guarded

_SUBCOMMANDS = {
    "scf": "run Hartree-Fock or DFT on a molecule",
    "doctor": "say which backends are usable, and check them against PySCF",
    "build": "compile a kernel library ahead of time",
    "cache": "show, fill or clear the kernel cache",
    "report": "compare pipelines, class by class",
    "tune": "find the fastest pipeline for each class",
    "reduce": "shrink a failing class and pipeline",
    "regress": "check that no kernel has got worse than a baseline",
}


def main(argv: Sequence[str] | None = None) -> int:
    parser = OneLineParser(prog="rcgc", description="Fast exact J/K builds for PySCF.")
    parser.add_argument("--version", action="version", version=f"rcgc {version('rcgc')}")
    subparsers = parser.add_subparsers(dest="command", required=True)
    for name, summary in _SUBCOMMANDS.items():
        getattr(flags, f"add_{name}")(
            subparsers.add_parser(name, help=summary, description=summary)
        )
    arguments = parser.parse_args(argv)

    def run() -> int:
        if arguments.command in ("scf", "build"):
            # MPI starts first, so that even an early error is reported once.
            import_module("rcgc.engine.ranks").launched_world()
        flags.load_plugins(arguments)
        return int(import_module(f"rcgc.commands.{arguments.command}").run(arguments))

    return run_guarded("rcgc", run, getattr(arguments, "traceback", False))


if __name__ == "__main__":
    sys.exit(main())
