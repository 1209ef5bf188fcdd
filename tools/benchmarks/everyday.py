"""Small scripts with `accelerate` and without, from a full cache and from an empty one."""

from __future__ import annotations

import argparse
from functools import partial
from statistics import median

from benchmarks import common
from benchmarks.scripts import EXACT, accelerated, run_from_empty_cache, run_script

ALLOWED_RATIO, ALLOWED_SECONDS = 1.1, 0.02
_IMPORT = "import numpy as np; from pyscf import gto; import rcgc; rcgc.accelerate"
_RHF = "mf = wrap(mol.RHF()).run()\nresult = "
_SCAN = """
scanner = wrap(mol.RHF()).as_scanner()
result = [scanner(mol.atom_coords('angstrom') * (1 + step / 500)) for step in range(100)]
"""
_FIELDS = """
mf, result = wrap(mol.RHF()), []
core, dipole = mf.get_hcore(), mol.intor('int1e_r')[2]
for step in range(25):
    mf.get_hcore = lambda *_: core + 1e-3 * step * dipole
    result.append(mf.kernel())
"""
_ATOMS = """
names = "H", "He", "Li", "Be", "Ne"
atoms = [gto.M(atom=name, basis='cc-pvdz', spin=None, verbose=0) for name in names]
result = [wrap(atom.UHF()).kernel() for atom in atoms]
"""
_BUILDS = "mf = wrap(mol.RHF())\nresult = [mf.get_jk(mol, np.eye(mol.nao)) for _ in range(200)][-1]"
SCRIPTS = {
    "RHF, minimal": ("water/STO-3G", _RHF + "mf.e_tot"),
    "RHF": ("water/cc-pVDZ", _RHF + "mf.e_tot"),
    "RHF, triple zeta": ("water/cc-pVTZ", _RHF + "mf.e_tot"),
    "RHF, five waters": ("water5/6-31G", _RHF + "mf.e_tot"),
    "UHF of five atoms": ("water/STO-3G", _ATOMS),
    "200 calls of get_jk": ("water/STO-3G", _BUILDS),
    "a scan of 100 points": ("water/6-31G", _SCAN),
    "25 finite fields": ("water/cc-pVDZ", _FIELDS),
    "newton": ("water/cc-pVDZ", "result = wrap(mol.RHF()).newton().kernel()"),
    "stability": ("water/cc-pVDZ", _RHF + "mf.stability(return_status=True)[2] * 1.0"),
    "gradient": ("water/cc-pVDZ", _RHF + "mf.Gradients().kernel()"),
    "Hessian": ("water/6-31G", _RHF + "mf.Hessian().kernel()"),
    "MP2": ("water/cc-pVDZ", _RHF + "mp.MP2(mf).run().e_tot"),
    "CCSD": ("water/6-31G", _RHF + "cc.CCSD(mf).run().e_tot"),
    "CASSCF": ("water/cc-pVDZ", _RHF + "mcscf.CASSCF(mf, 4, 4).run().e_tot"),
    "TDA": ("water/6-31G", _RHF + "tdscf.TDA(mf).run().e"),
    "PBE": ("water/6-31G*", "result = wrap(mol.RKS(xc='pbe')).kernel()"),
    "B3LYP and gradient": (
        "water/def2-SVP",
        "result = wrap(mol.RKS(xc='b3lyp')).run().Gradients().kernel()",
    ),
    "a solvent": ("water/6-31G", "result = wrap(mol.RHF()).PCM().kernel()"),
    "density fitting": ("water/cc-pVDZ", "result = wrap(mol.RHF()).density_fit().kernel()"),
}


def run(arguments: argparse.Namespace) -> None:
    common.print_heading("Script", "Case", "PySCF / ms", "Full cache", "Empty cache", "Difference")
    misses = []
    for name, (case, script) in SCRIPTS.items():
        if arguments.job and not any(word in name for word in arguments.job):
            continue
        job = common.load_case(case), script, _IMPORT
        if not arguments.warm:
            run_script(accelerated("rcgc", backend="cpu"), *job)
        plain, *both = common.take_turns(
            arguments.repeats,
            partial(run_script, EXACT, *job),
            partial(run_script, accelerated("rcgc"), *job),
            partial(run_from_empty_cache, accelerated("rcgc"), *job),
        )
        cells = []
        for cache, own in zip(("full", "empty"), both, strict=True):
            pairs = list(zip(own.runs, plain.runs, strict=True))
            cells.append(f"{1e3 * own.seconds:.0f} ms, {common.gain(plain, own)}")
            if median(ours - ALLOWED_RATIO * theirs for ours, theirs in pairs) > ALLOWED_SECONDS:
                misses.append(f"{name} ({cache})")
        difference = max(common.largest_difference(own.result, plain.result) for own in both)
        common.print_row(name, case, f"{1e3 * plain.seconds:.0f}", *cells, f"{difference:.0e}")
    limit = f"{ALLOWED_RATIO} times PySCF's time plus {1e3 * ALLOWED_SECONDS:.0f} ms"
    print(f"\nOver {limit}: {', '.join(misses) or 'none'}")
