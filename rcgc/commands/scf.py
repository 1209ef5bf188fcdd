"""`rcgc scf`"""

from __future__ import annotations

import argparse
import json
import re
import sys
import time
from functools import partial
from typing import Any

from pyscf import dft, scf

from rcgc.commands.checkpoint import load_density, save_density
from rcgc.commands.guard import one_line
from rcgc.commands.molecule import load_molecule
from rcgc.dialects.errors import InputError
from rcgc.mean_field import accelerate

NOT_CONVERGED = 3


def _mean_field(mol: Any, xc: str | None) -> Any:
    if xc is None or xc.lower() == "hf":
        return scf.UHF(mol) if mol.spin else scf.RHF(mol)
    mf = dft.UKS(mol, xc=xc) if mol.spin else dft.RKS(mol, xc=xc)
    try:
        if not re.fullmatch(r"[\w+*(),. -]*\w[\w+*(),. -]*", xc, re.ASCII):
            raise KeyError(xc)
        mf._numint.rsh_and_hybrid_coeff(xc)
        mf.get_dispersion()
    except (KeyError, ValueError, IndexError, AssertionError):
        raise InputError(f"{xc!r} is not a functional that PySCF knows") from None
    except (RuntimeError, ImportError) as error:
        raise InputError(f"cannot use the functional {xc!r}: {error}") from None
    return mf


def run(arguments: argparse.Namespace) -> int:
    start = time.perf_counter()
    say = partial(print, file=sys.stderr if arguments.json else sys.stdout, flush=True)
    mol = load_molecule(
        arguments.file,
        arguments.basis,
        arguments.charge,
        arguments.spin,
        arguments.unit,
        arguments.cart,
    )
    plain = _mean_field(mol, arguments.xc)
    method = ("U" if mol.spin else "R") + ("KS" if isinstance(plain, dft.KohnShamDFT) else "HF")
    guess = load_density(arguments.checkpoint, mol) if arguments.checkpoint else None
    mf = accelerate(plain, arguments.backend, arguments.threads, arguments.tol, arguments.pipeline)
    mf.max_cycle, mf.conv_tol, mf.chkfile = arguments.max_cycle, arguments.conv_tol, None
    backend = mf._rcgc.settings.backend_for(mol).name
    say(
        f"{method}/{one_line(arguments.basis)}: {mol.natm} atoms, {mol.nelectron} electrons, "
        f"spin {mol.spin}, {mol.nao} AOs, backend {backend}"
    )
    for element, (core, _) in mol.ecp.items():
        say(f"{element}: the basis's ECP replaces {core} core electrons")
    if guess is not None:
        say(f"Restarting from {one_line(arguments.checkpoint)}")

    def report(state: dict[str, Any]) -> None:
        if not state["cycle"]:
            say(f"{'cycle':>5} {'energy / hartree':>20} {'change':>10} {'gradient':>9} {'time':>8}")
        say(
            f"{state['cycle'] + 1:5d} {state['e_tot']:20.12f} "
            f"{state['e_tot'] - state['last_hf_e']:10.2e} {state['norm_gorb']:9.2e} "
            f"{time.perf_counter() - start:7.1f}s"
        )
        if arguments.checkpoint:
            save_density(arguments.checkpoint, mol, state["dm"])

    mf.callback = report
    energy = float(mf.kernel(dm0=guess))
    say(f"{'Converged' if mf.converged else 'Unconverged'} energy: {energy:.12f} hartree")
    result = {
        "version": 1,
        "energy": energy,
        "converged": bool(mf.converged),
        "iterations": mf.cycles,
        "method": method,
        "xc": arguments.xc,
        "basis": arguments.basis,
        "ecp": {element: core for element, (core, _) in mol.ecp.items()},
        "charge": mol.charge,
        "spin": mol.spin,
        "nao": int(mol.nao),
        "backend": backend,
    }
    if arguments.json:
        print(json.dumps(result | {"seconds": round(time.perf_counter() - start, 3)}))
    if not mf.converged:
        print(f"rcgc: error: the SCF did not converge in {mf.max_cycle} cycles", file=sys.stderr)
        return NOT_CONVERGED
    return 0
