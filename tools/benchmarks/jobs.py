"""Whole jobs, with `accelerate` and with PySCF's fastest route."""

from __future__ import annotations

import argparse
import gc
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from pyscf import cc, ci, mcscf, mp, mrpt, scf, tdscf
from pyscf.dft import RKS

import rcgc
from benchmarks import common

Wrap = Callable[[Any], Any]


class Job(NamedTuple):
    name: str
    case: str
    run: Callable[[Wrap, Any], Any]
    untimed: Callable[[Any], Any] = lambda mol: mol
    """What `run` starts from."""


def _ours(mf: Any) -> Any:
    return rcgc.accelerate(mf, "cpu")


def _plain(mf: Any) -> Any:
    return mf


def _compare(arguments: argparse.Namespace, peer: Wrap, jobs: list[Job]) -> None:
    common.print_heading("Job", "Case", "PySCF / s", "rcgc / s", "Speed-up", "Difference")
    for job in jobs:
        if arguments.job and not any(word in job.name for word in arguments.job):
            continue
        for case in arguments.case or [job.case]:
            start = job.untimed(common.load_case(case))

            def alone(wrap: Wrap, job: Job = job, start: Any = start) -> Any:
                """PySCF sizes its work by the memory in use, so nothing may be left over."""
                gc.collect()
                return job.run(wrap, start)

            if arguments.repeats > 1:
                alone(_ours)
            theirs, ours = common.race(
                arguments.repeats, partial(alone, peer), partial(alone, _ours)
            )
            common.print_row(
                *(job.name, case, f"{theirs.seconds:.2f}", f"{ours.seconds:.2f}"),
                f"{theirs.seconds / ours.seconds:.2f}x",
                f"{common.largest_difference(ours.result, theirs.result):.0e}",
            )


def _gradient(xc: str, wrap: Wrap, mol: Any) -> Any:
    return wrap(RKS(mol, xc)).run().nuc_grad_method().kernel()


def _excitations(wrap: Wrap, mol: Any) -> Any:
    return tdscf.TDDFT(wrap(RKS(mol, "b3lyp")).run()).run(nstates=5).e


def dft(arguments: argparse.Namespace) -> None:
    """The difference is the error of density fitting."""
    jobs = [
        Job("B3LYP energy and gradient", "aspirin/def2-SVP", partial(_gradient, "b3lyp")),
        Job("PBE energy and gradient", "aspirin/def2-SVP", partial(_gradient, "pbe")),
        Job("TDDFT, five B3LYP states", "aspirin/def2-SVP", _excitations),
    ]
    _compare(arguments, lambda mf: mf.density_fit(), jobs)


def _after_rhf(method: Callable[[Any], Any], wrap: Wrap, mol: Any) -> float:
    return float(method(wrap(scf.RHF(mol)).run(conv_tol=1e-10)).run().e_tot)


def _casscf(mf: Any) -> Any:
    return mcscf.CASSCF(mf, 2, 2).set(conv_tol=1e-9)


def _nevpt2(wrap: Wrap, mol: Any) -> float:
    return float(
        mrpt.NEVPT(mcscf.CASCI(wrap(scf.RHF(mol)).run(conv_tol=1e-12), 6, 6).run()).kernel()
    )


def _packed(wrap: Wrap, mol: Any) -> Any:
    """A sample of them is compared."""
    eri = rcgc.eri(mol, aosym="s8") if wrap is _ours else mol.intor("int2e", aosym="s8")
    return eri[::1009].copy()


def correlated(arguments: argparse.Namespace) -> None:
    mp2, small = partial(_after_rhf, mp.MP2), "water/cc-pVTZ"
    jobs = [
        Job("eri, s8", "aspirin/def2-SVP", _packed),
        Job("MP2", "aspirin/def2-SVP", mp2),
        Job("MP2 in 1,000 MB", "aspirin/def2-SVP", mp2, lambda mol: mol.set(max_memory=1000)),
        Job("CASSCF(2,2)", small, partial(_after_rhf, _casscf)),
        Job("NEVPT2(6,6)", small, _nevpt2),
        Job("CISD", small, partial(_after_rhf, ci.CISD)),
        Job("CCSD", small, partial(_after_rhf, cc.CCSD)),
    ]
    _compare(arguments, _plain, jobs)


def _hessian(wrap: Wrap, mol: Any) -> Any:
    return wrap(scf.RHF(mol)).run(conv_tol=1e-11).Hessian().kernel()


def _states(mol: Any) -> tuple[Any, Any]:
    """One excited state, twice: with the in-core integrals that PySCF would have, and with ours."""
    plain = tdscf.TDA(scf.RHF(mol).run(conv_tol=1e-11)).run(nstates=1)
    ours = plain.copy()
    ours._scf = _ours(plain._scf.copy().set(_eri=None))
    return plain, ours


def _state_gradient(wrap: Wrap, states: tuple[Any, Any]) -> Any:
    states[1]._scf._rcgc.release_store()
    return states[wrap is _ours].nuc_grad_method().kernel()


def hessian(arguments: argparse.Namespace) -> None:
    jobs = [
        Job("TDA gradient alone", "water5/cc-pVDZ", _state_gradient, _states),
        Job("RHF Hessian", "water5/def2-SVP", _hessian),
    ]
    _compare(arguments, _plain, jobs)
