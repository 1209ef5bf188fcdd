"""`rcgc scf`"""

from __future__ import annotations

import argparse
import json
import math
import sys
import time
from typing import Any

from pyscf import dft, lib

from rcgc.adapters.accelerate import accelerate
from rcgc.adapters.steps.surrogate import Watcher
from rcgc.backends.system.files import check_writable
from rcgc.commands.dry_run import check_memory, describe_job
from rcgc.commands.frequencies import check_hessian, harmonic_frequencies
from rcgc.commands.guard import one_line
from rcgc.commands.methods import mean_field_for
from rcgc.engine.estimate import bytes_per_rank
from rcgc.engine.ranks import Ranks, launched_world
from rcgc.formats.checkpoint import load_density, save_density
from rcgc.formats.molecule import molecule_and_notes
from rcgc.formats.xyz import GeometryFlags

NOT_CONVERGED = 3
JSON_VERSION = 1


class _Calculation:
    """Under MPI every rank runs this, and only rank 0 prints or writes."""

    def __init__(self, arguments: argparse.Namespace) -> None:
        self._arguments, self._start = arguments, time.perf_counter()
        flags = GeometryFlags(*(getattr(arguments, name) for name in GeometryFlags._fields))
        self._mol, self._notes = mol, _ = molecule_and_notes(
            arguments.file, arguments.basis, flags, arguments.cart, arguments.ecp
        )
        checkpoint = arguments.checkpoint
        if checkpoint:
            Ranks(launched_world()).on_root(lambda: check_writable(checkpoint))
        self._guess = load_density(checkpoint, mol) if checkpoint else None
        options = arguments.backend, arguments.threads, arguments.tol, arguments.pipeline
        self._mf = mf = accelerate(
            mean_field_for(mol, arguments.xc),
            *options,
            launched_world(),
            arguments.device,
            arguments.precision,
            arguments.surrogate,
        )
        mf._rcgc.planner.is_bound = True
        mf.max_cycle, mf.conv_tol, mf.chkfile = arguments.max_cycle, arguments.conv_tol, None
        mf.max_memory = arguments.max_memory or mf.max_memory
        if arguments.frequencies:
            check_hessian(mf)
        mf.callback = Watcher(self._after_cycle)
        self._settings, self._ranks = mf._rcgc.settings, mf._rcgc.settings.ranks
        lib.num_threads(self._settings.thread_count())
        self._result: dict[str, Any] = {
            "version": JSON_VERSION,
            "method": "RU"[bool(mol.spin)] + ("KS" if isinstance(mf, dft.KohnShamDFT) else "HF"),
            "xc": arguments.xc,
            "basis": arguments.basis,
            "ecp": {
                mol.atom_pure_symbol(atom): int(mol.atom_nelec_core(atom))
                for atom in range(mol.natm)
                if mol.atom_symbol(atom) in {*mol._ecp, *mol._pseudo}
            },
            "charge": mol.charge,
            "spin": mol.spin,
            "unit": mol.unit,
            "notes": self._notes,
            "cart": bool(mol.cart),
            "nao": int(mol.nao),
            "backend": self._settings.backend_for(mol).name,
            "ranks": self._ranks.size,
        }

    def _say(self, text: str) -> None:
        if self._ranks.rank == 0:
            print(text, file=sys.stderr if self._arguments.json else sys.stdout, flush=True)

    def run(self) -> int:
        mol, result = self._mol, self._result
        self._say(
            f"{result['method']}/{one_line(result['basis'])}: {mol.natm} atoms, "
            f"{mol.nelectron} electrons, spin {mol.spin}, {mol.nao} AOs, "
            f"backend {result['backend']}"
            + (f", {self._ranks.size} ranks" if self._ranks.size > 1 else "")
        )
        for note in self._notes:
            self._say(one_line(note))
        status = self._describe() if self._arguments.dry_run else self._solve()
        if self._arguments.json and self._ranks.rank == 0:
            print(json.dumps(result | {"seconds": round(time.perf_counter() - self._start, 3)}))
        return status

    def _describe(self) -> int:
        job = describe_job(self._mf, self._arguments.gradient, self._arguments.frequencies)
        self._result |= job
        for name, value in job.items():
            text = f"{value:,}" if type(value) is int else str(value)
            self._say(f"{name.replace('_', ' '):20} {text}")
        return 0

    def _solve(self) -> int:
        mf, checkpoint = self._mf, self._arguments.checkpoint
        memory = bytes_per_rank(self._mol, hessian=self._arguments.frequencies)
        self._ranks.together(lambda: check_memory(memory, self._ranks.on_node))
        if self._guess is not None:
            self._say(f"Restarting from {one_line(checkpoint)}")
        energy = float(mf.kernel(dm0=self._guess))
        # `auto` may have given up a GPU on the way.
        self._result["backend"] = self._settings.backend_for(self._mol).name
        if (outcome := mf._rcgc.planner.outcome) is not None:
            self._say(f"Potentials: {outcome}")
            self._result |= outcome._asdict()
            del self._result["reason"]
        if mf.converged:
            self._properties()
        self._say(f"{'Converged' if mf.converged else 'Unconverged'} energy: {energy:.12f} hartree")
        self._result |= {"energy": energy, "converged": bool(mf.converged), "iterations": mf.cycles}
        if not mf.converged:
            if self._ranks.rank == 0:
                print(
                    f"rcgc: error: the SCF did not converge in {mf.cycles} cycles", file=sys.stderr
                )
            return NOT_CONVERGED
        if self._arguments.gradient:
            gradient = self._result["gradient"] = mf.nuc_grad_method().kernel().tolist()
            self._say("Gradient / (hartree / bohr):")
            for symbol, (x, y, z) in zip(self._mol.elements, gradient, strict=True):
                self._say(f"{symbol:>5} {x:16.10f} {y:16.10f} {z:16.10f}")
        if self._arguments.frequencies:
            self._frequencies()
        return 0

    def _properties(self) -> None:
        """An ion's dipole depends on the origin, which is that of the file's coordinates."""
        dipole = self._result["dipole"] = self._mf.dip_moment(unit="Debye", verbose=0).tolist()
        components = " ".join(f"{each:z.4f}" for each in dipole)
        self._say(f"Dipole / debye: {math.hypot(*dipole):.4f} ({components})")
        if spin := self._mol.spin:
            squared = self._result["spin_squared"] = float(self._mf.spin_square()[0])
            pure = abs(spin) / 2 * (abs(spin) / 2 + 1)
            self._say(f"<S^2>: {squared:.4f} (a pure state has {pure:g})")

    def _frequencies(self) -> None:
        """An imaginary frequency is given as a negative one."""
        wavenumbers = harmonic_frequencies(self._mf, self._say_when)
        self._result["frequencies"] = wavenumbers.tolist()
        self._say("Harmonic frequencies / cm^-1:")
        for number, value in enumerate(wavenumbers, 1):
            self._say(f"{number:5d} {value:12.2f}" + " (imaginary)" * bool(value < 0))

    def _say_when(self, step: str) -> None:
        self._say(f"{step} (at {time.perf_counter() - self._start:.1f}s)")

    def _after_cycle(self, state: dict[str, Any]) -> None:
        if not state["cycle"]:
            self._say(
                f"{'cycle':>5} {'energy / hartree':>20} {'change':>10} {'gradient':>9} {'time':>8}"
            )
        self._say(
            f"{state['cycle'] + 1:5d} {state['e_tot']:20.12f} "
            f"{state['e_tot'] - state['last_hf_e']:10.2e} {state['norm_gorb']:9.2e} "
            f"{time.perf_counter() - self._start:7.1f}s"
        )
        if self._arguments.checkpoint and self._ranks.rank == 0:
            save_density(self._arguments.checkpoint, self._mol, state["dm"])


def run(arguments: argparse.Namespace) -> int:
    return _Calculation(arguments).run()
