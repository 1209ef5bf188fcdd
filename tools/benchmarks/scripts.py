"""Timing a user's script in a process of its own, so that no side inherits another's memory."""

from __future__ import annotations

import os
import pickle
import subprocess
import sys
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import rcgc

_RUNNER = """
import pickle, sys, time
answer, sys.stdout = sys.stdout.buffer, sys.stderr
import pyscf
from pyscf import cc, ci, dft, mcscf, mp, mrpt, scf, tdscf
molecule, untimed, prelude, script = pickle.load(sys.stdin.buffer)
mol = pyscf.M(**molecule)
exec(untimed)
start = time.perf_counter()
exec(prelude)
exec(script)
pickle.dump((time.perf_counter() - start, result), answer)
"""


class Side(NamedTuple):
    name: str
    prelude: str
    """Defines `wrap`, which a script applies to its mean-field object. It is timed too."""
    source: Path | None = None
    """Where `rcgc` is imported from, if not from this checkout."""
    variables: Mapping[str, str] = {}


EXACT = Side("PySCF, exact", "wrap = lambda mf: mf")
# By default the idle threads of NumPy's BLAS spin, and slow PySCF's own threads by half.
FITTED = Side(
    "PySCF, density fitting",
    "wrap = lambda mf: mf.density_fit()",
    variables={"OPENBLAS_THREAD_TIMEOUT": "4"},
)


def accelerated(name: str, source: Path | None = None, **options: Any) -> Side:
    prelude = f"import rcgc\nwrap = lambda mf: rcgc.accelerate(mf, **{options!r})"
    return Side(name, prelude, source)


def run_script(
    side: Side,
    mol: Any,
    script: str,
    untimed: str = "",
    variables: dict[str, str] | None = None,
) -> tuple[float, Any]:
    """The seconds after PySCF's import, and what the script put in `result`."""
    names = ("atom", "basis", "ecp", "charge", "spin", "verbose")
    molecule = {name: getattr(mol, name) for name in names}
    environment = {**os.environ, **side.variables, **(variables or {})}
    # An installed package has its bytecode, as PySCF does here.
    environment.pop("PYTHONDONTWRITEBYTECODE", None)
    if side.source:
        environment["PYTHONPATH"] = str(side.source)
    done = subprocess.run(
        [sys.executable, "-P", "-c", _RUNNER],
        input=pickle.dumps((molecule, untimed, side.prelude, script)),
        capture_output=True,
        env=environment,
    )
    if done.returncode:
        cause = done.stderr.decode(errors="replace").strip().rpartition("\n")[2]
        raise rcgc.Error(f"{side.name} failed: {cause or f'exit status {done.returncode}'}")
    seconds, result = pickle.loads(done.stdout)
    return seconds, result


def run_from_empty_cache(
    side: Side,
    mol: Any,
    script: str,
    untimed: str = "",
    variables: dict[str, str] | None = None,
) -> tuple[float, Any]:
    with tempfile.TemporaryDirectory() as cache:
        return run_script(side, mol, script, untimed, (variables or {}) | {"RCGC_CACHE_DIR": cache})
