"""Whole jobs with PySCF's default settings, each as the script that a user would write."""

from __future__ import annotations

import argparse
from functools import partial
from typing import NamedTuple

from benchmarks import common
from benchmarks.release import latest_release
from benchmarks.scripts import EXACT, FITTED, Side, accelerated, run_script

# Stands for the latest release, which is taken from git only if it is wanted.
_RELEASE = Side("the release", "")


class Job(NamedTuple):
    name: str
    case: str
    script: str
    peers: tuple[Side, ...]
    xc: str = "hf"
    """PySCF's choice of a fitting basis depends on it."""
    untimed: str = ""


def _compare(arguments: argparse.Namespace, jobs: list[Job]) -> None:
    common.print_heading("Job", "Case", "Peer", "Peer / s", "rcgc / s", "Gain", "Difference")
    if arguments.job:
        jobs = [job for job in jobs if any(word in job.name for word in arguments.job)]
    if arguments.case:
        known = {(job.name, job.case): job for job in jobs}
        kinds = {job.name: job for job in jobs}
        jobs = [
            known.get((name, case), job._replace(case=case))
            for name, job in kinds.items()
            for case in arguments.case
        ]
    for job in jobs:
        _compare_one(arguments, job)


def _compare_one(arguments: argparse.Namespace, job: Job) -> None:
    mol, ours = common.load_case(job.case), accelerated("rcgc", pipeline=arguments.pipeline)
    peers = [
        accelerated(peer.name, latest_release(common.SCRATCH)) if peer is _RELEASE else peer
        for peer in job.peers
        if not arguments.peer or any(word in peer.name for word in arguments.peer)
    ]
    variables = {"OMP_NUM_THREADS": str(arguments.threads)}
    run = partial(run_script, mol=mol, script=job.script, untimed=job.untimed, variables=variables)
    if not arguments.warm:
        for side in [ours, *(peer for peer in peers if peer.source)]:
            run(side)
    own, *others = common.take_turns(arguments.repeats, *(partial(run, s) for s in [ours, *peers]))
    for peer, theirs in zip(peers, others, strict=True):
        name = peer.name
        if peer is FITTED:
            name += f" ({common.fitting_basis(mol.HF() if job.xc == 'hf' else mol.KS(xc=job.xc))})"
        common.print_row(
            *(job.name, job.case, name, f"{theirs.seconds:.2f}", f"{own.seconds:.2f}"),
            common.gain(theirs, own),
            f"{common.largest_difference(own.result, theirs.result):.0e}",
        )


def scf(arguments: argparse.Namespace) -> None:
    """PySCF's exact run is a peer if it is in-core. A direct one takes a quarter of an hour."""
    rhf, peers = "result = wrap(scf.RHF(mol)).kernel()", (_RELEASE, FITTED)
    in_core = ("water/cc-pVTZ", "water5/6-31G", "aspirin/def2-SVP")
    larger = ("aspirin/def2-TZVP", "caffeine/cc-pVTZ", "water5/cc-pVQZ", "sucrose/def2-SVP")
    b3lyp = "result = wrap(dft.RKS(mol, 'b3lyp')).kernel()"
    jobs = [
        *(Job("RHF", case, rhf, (*peers, EXACT)) for case in in_core),
        *(Job("RHF", case, rhf, peers) for case in larger),
        Job("B3LYP", "aspirin/def2-TZVP", b3lyp, peers, "b3lyp"),
    ]
    _compare(arguments, jobs)


def dft(arguments: argparse.Namespace) -> None:
    gradient = "result = wrap(dft.RKS(mol, {!r})).run().nuc_grad_method().kernel()".format
    states = "result = tdscf.TDDFT(wrap(dft.RKS(mol, 'b3lyp')).run()).run(nstates=5).e"
    case, peers = "aspirin/def2-SVP", (_RELEASE, FITTED)
    jobs = [
        Job("B3LYP energy and gradient", case, gradient("b3lyp"), peers, "b3lyp"),
        Job("PBE energy and gradient", case, gradient("pbe"), peers, "pbe"),
        Job("TDDFT, five B3LYP states", "water5/def2-SVP", states, (FITTED, EXACT), "b3lyp"),
    ]
    _compare(arguments, jobs)


_PACKED = """
eri = rcgc.eri(mol, aosym='s8') if 'rcgc' in dir() else mol.intor('int2e', aosym='s8')
result = eri[::1009].copy()
"""


def correlated(arguments: argparse.Namespace) -> None:
    after_rhf = "mf = wrap(scf.RHF(mol)).run(conv_tol=1e-10)\nresult = {}".format
    mp2, large, small = after_rhf("mp.MP2(mf).run().e_tot"), "aspirin/def2-SVP", "water/cc-pVTZ"
    nevpt2 = after_rhf("mrpt.NEVPT(mcscf.CASCI(mf, 6, 6).run()).kernel()")
    both = EXACT, FITTED
    jobs = [
        Job("eri, s8", large, _PACKED, (EXACT,)),
        Job("MP2", large, mp2, both),
        Job("MP2 in 1,000 MB", large, mp2, both, untimed="mol.max_memory = 1000"),
        Job("CASSCF(2,2)", small, after_rhf("mcscf.CASSCF(mf, 2, 2).run().e_tot"), both),
        Job("NEVPT2(6,6)", small, nevpt2, (EXACT,)),
        Job("CISD", small, after_rhf("ci.CISD(mf).run().e_tot"), (EXACT,)),
        Job("CCSD", small, after_rhf("cc.CCSD(mf).run().e_tot"), both),
    ]
    _compare(arguments, jobs)


def hessian(arguments: argparse.Namespace) -> None:
    after_rhf = "mf = wrap(scf.RHF(mol)).run(conv_tol=1e-11)\nresult = {}".format
    state = after_rhf("tdscf.TDA(mf).run(nstates=1).nuc_grad_method().kernel()")
    jobs = [
        Job("TDA gradient", "water5/cc-pVDZ", state, (EXACT,)),
        Job("RHF Hessian", "water5/def2-SVP", after_rhf("mf.Hessian().kernel()"), (EXACT, FITTED)),
    ]
    _compare(arguments, jobs)
