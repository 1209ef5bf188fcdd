"""Record what PySCF ships for the table of steps, and list that table in the manual.

Give each folder that holds a PySCF, as `pip install --no-deps --target FOLDER pyscf==X` makes it;
the installed one counts too. Before you add a new release, read what has changed in the functions
that a step borrows, and run the adapters' tests on it.
"""

from __future__ import annotations

import json
import os
import subprocess
import sys
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import pyscf

from rcgc.adapters.intercept.stock import RECORD, function_of, mark_of, split_path
from rcgc.adapters.intercept.table import ROLES, Step
from rcgc.adapters.steps import excited_forces
from rcgc.adapters.steps.all import STEPS
from rcgc.adapters.steps.excitations import EXCITED_STATES
from rcgc.adapters.steps.forces import FORCES

MANUAL = Path(__file__).resolve().parents[1] / "docs" / "pyscf-steps.md"
_MEAN_FIELDS = (
    "scf.hf.SCF scf.hf.RHF scf.uhf.UHF scf.rohf.ROHF scf.ghf.GHF "
    "dft.rks.RKS dft.uks.UKS dft.roks.ROKS dft.gks.GKS "
    "dft.rks_symm.RKS dft.rks_symm.ROKS dft.uks_symm.UKS dft.gks_symm.GKS"
)
_GRADIENTS = " ".join(
    f"grad.{name}.Gradients" for name in ["rhf", "uhf", "rohf", "rks", "uks", "roks"]
)
_FITTED_GRADIENTS = " ".join(f"df.grad.{name}.Gradients" for name in ("rks", "uks", "roks"))
# The stock classes of each role.
_OWNERS = {
    "mf": _MEAN_FIELDS,
    "mol": "gto.mole.Mole",
    "ni": "dft.numint.NumInt",
    "functional": "dft.libxc dft.xcfun",
    "grids": "dft.gen_grid.Grids",
    "gradients": f"{_GRADIENTS} {_FITTED_GRADIENTS}",
    "pcm": "solvent.pcm.PCM solvent.smd.SMD",
    "hess": " ".join(f"hessian.{name}.Hessian" for name in ("rhf", "uhf", "rks", "uks")),
    "td": " ".join(f"tdscf.{name}" for name in EXCITED_STATES),
    "state": " ".join(f"grad.{name}.Gradients" for name in excited_forces.METHODS),
}


def _owners(step: Step, entry: str) -> list[str]:
    role, _, name = entry.partition(".")
    if role not in ROLES:
        return [entry]
    owners = _GRADIENTS if step is FORCES and role == "gradients" else _OWNERS[role]
    # A solvent adds its own term to what it is given.
    if step.name == "surrogate" and name == "get_veff":
        owners += " solvent._attach_solvent.SCFWithSolvent"
    if name == "gen_response":
        owners += f" solvent._attach_solvent.{'TD' * (role == 'td')}SCFWithSolvent"
    # Smearing notes the free energy that it starts from.
    if name == "pre_kernel" and find_spec("pyscf.scf.smearing"):
        owners += " scf.smearing._SmearingSCF"
    return [f"{owner}.{name}" for owner in owners.split()]


def _marks(step: Step, entries: Any, with_text: bool) -> list[str]:
    paths = (path for entry in entries for path in _owners(step, entry))
    marks = {mark_of(function_of(*split_path(path, import_module)), with_text) for path in paths}
    if None in marks:
        sys.exit(f"one of {list(entries)} is not a plain function of PySCF {pyscf.__version__}")
    return sorted(map(str, marks))


def installed_marks() -> dict[str, dict[str, list[str]]]:
    return {
        step.name: {
            "hooks": _marks(step, step.hooks, step.borrows_hooked),
            **{entry: _marks(step, [entry], False) for entry in step.bypasses},
            **{entry: _marks(step, [entry], True) for entry in step.borrows},
        }
        for step in STEPS
    }


def manual() -> str:
    def listed(entries: Any) -> str:
        return ", ".join(f"`{entry}`" for entry in entries)

    lines = [
        "# The steps that rcgc takes over",
        "",
        "`tools/record_pyscf.py` writes this page from the entries in `rcgc/adapters/steps/`.",
        "[PySCF](pyscf.md#what-stays-pyscfs) says how the table is used.",
        "",
        "Each step has up to three lists of PySCF's functions:",
        "",
        "- **Hooks** are the functions whose calls come to rcgc.",
        "- **Bypasses** are those that PySCF would have called for this work, and rcgc does not.",
        "- **Borrows** are those whose code rcgc runs in part, or follows line by line.",
        "",
        "Paths are below `pyscf`, unless they begin with one of these:",
        "",
        *(f"- `{role}`: {meaning}" for role, meaning in ROLES.items()),
    ]
    for step in STEPS:
        lines += ["", f"## {step.name}", "", f"{step.work[0].upper()}{step.work[1:]}.", ""]
        rows = {"Hooks": step.hooks, "Bypasses": step.bypasses, "Borrows": step.borrows}
        lines += [f"- **{title}:** {listed(own)}" for title, own in rows.items() if own]
    return "\n".join(lines) + "\n"


def main(folders: list[str]) -> None:
    if folders == ["--print"]:
        print(json.dumps([pyscf.__version__, installed_marks()]))
        return
    versions, steps = [pyscf.__version__], installed_marks()
    for folder in folders:
        command = [sys.executable, __file__, "--print"]
        output = subprocess.check_output(command, env=os.environ | {"PYTHONPATH": folder})
        version, marks = json.loads(output)
        versions.append(version)
        for name, entries in marks.items():
            steps[name] = {e: sorted({*own, *steps[name][e]}) for e, own in entries.items()}
    versions.sort(key=lambda version: [*map(int, version.split("."))])
    RECORD.write_text(
        json.dumps({"version": 1, "pyscf": versions, "steps": steps}, indent=1) + "\n"
    )
    MANUAL.write_text(manual())


if __name__ == "__main__":
    main(sys.argv[1:])
