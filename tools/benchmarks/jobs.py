"""Whole jobs with PySCF's default settings, each as the script that a user would write."""

from __future__ import annotations

import argparse
from functools import partial
from typing import Any, NamedTuple

from benchmarks import common
from benchmarks.release import latest_release
from benchmarks.scripts import EXACT, FITTED, Side, accelerated, run_script

# Stands for the latest release, which is taken from git only if it is wanted.
_RELEASE = Side("the release", "")
_GAS_PHASE = Side(
    "rcgc in the gas phase",
    "import rcgc\nwrap = lambda mf: rcgc.accelerate(mf.undo_solvent())",
)


class Job(NamedTuple):
    name: str
    case: str
    script: str
    peers: tuple[Side, ...]
    xc: str = "hf"
    """PySCF's choice of a fitting basis depends on it."""
    untimed: str = ""
    """It may use `wrap`."""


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

    def run(side: Side) -> tuple[float, Any]:
        untimed = f"{side.prelude}\n{job.untimed}" if "wrap" in job.untimed else job.untimed
        return run_script(side, mol, job.script, untimed, variables)

    if not arguments.warm:
        for side in [ours, *(peer for peer in peers if peer.source)]:
            run(side)
    own, *others = common.take_turns(arguments.repeats, *(partial(run, s) for s in [ours, *peers]))
    if not peers:
        common.print_row(job.name, job.case, "", "", f"{own.seconds:.2f}", "", "")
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


def response(arguments: argparse.Namespace) -> None:
    """The SCF is not timed. PySCF's solver may skip a root, which then shows as a difference."""
    peers, case = (_RELEASE, FITTED), "aspirin/def2-SVP"
    states = "result = mf.{}().run(nstates={}).e".format

    def after_scf(name: str, case: str, xc: str, script: str) -> Job:
        return Job(name, case, script, peers, xc, f"mf = wrap(dft.RKS(mol, {xc!r})).run()")

    jobs = [
        after_scf("6 TDA states, B3LYP", case, "b3lyp", states("TDA", 6)),
        after_scf("4 TDDFT states, CAM-B3LYP", case, "camb3lyp", states("TDDFT", 4)),
        after_scf("Hessian, B3LYP", "aspirin/6-31G*", "b3lyp", "result = mf.Hessian().kernel()"),
    ]
    _compare(arguments, jobs)


def dft(arguments: argparse.Namespace) -> None:
    """Each job is an energy and its gradient."""
    script = "result = wrap(dft.RKS(mol, {!r}){}).run().nuc_grad_method().kernel()".format
    case, in_pcm = "aspirin/def2-SVP", script("b3lyp", ".PCM()")
    limit = "mol.max_memory = 2000"
    jobs = [
        Job("B3LYP", case, script("b3lyp", ""), (_RELEASE, FITTED), "b3lyp"),
        Job("B3LYP in PCM", case, in_pcm, (_GAS_PHASE, _RELEASE, FITTED), "b3lyp"),
        Job("B3LYP in PCM, in 2,000 MB", "sucrose/def2-SVP", in_pcm, (_GAS_PHASE,), untimed=limit),
        Job("wB97M-V", "water5/def2-SVP", script("wb97m_v", ""), (_RELEASE,)),
    ]
    _compare(arguments, jobs)


_PACKED = """
eri = rcgc.eri(mol, aosym='s8') if 'rcgc' in dir() else mol.intor('int2e', aosym='s8')
result = eri[::1009].copy()
"""


def correlated(arguments: argparse.Namespace) -> None:
    after_rhf = "mf = wrap(scf.RHF(mol)).run(conv_tol=1e-10)\nresult = {}".format
    mp2, case = after_rhf("mp.MP2(mf).run().e_tot"), "aspirin/def2-SVP"
    state = after_rhf("tdscf.TDA(mf).run(nstates=1).nuc_grad_method().kernel()")
    jobs = [
        Job("eri, s8", case, _PACKED, (EXACT,)),
        Job("MP2", case, mp2, (EXACT, FITTED)),
        Job("TDA gradient", "water5/cc-pVDZ", state, (EXACT,)),
    ]
    _compare(arguments, jobs)
