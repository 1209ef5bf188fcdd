"""The plan's rates as this machine has them, beside the record in `planning/rates.py`.

Every estimate is proportional to its rate. So a rate is measured by timing the work that it
describes, and dividing by the estimate that a rate of 1 would give.
"""

from __future__ import annotations

import argparse
import os
import tempfile
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial
from statistics import median
from typing import Any

import numpy as np
from pyscf import df, dft, grad, hessian, scf

import rcgc
from benchmarks import common
from benchmarks.scripts import accelerated, run_script
from rcgc.backends.cpu.grid import GridDriver
from rcgc.dialects.eri.classes import KernelClass
from rcgc.dialects.eri.shells import Shell
from rcgc.engine.options import Settings
from rcgc.engine.planning.rates import CPU
from rcgc.engine.planning.sizes import sizes_of
from rcgc.engine.planning.workload import estimate_workload

Measured = Iterator[tuple[str, float]]
"""Names of rates, each with a value. A name comes once for each case."""

# The plan weighs PySCF's integrals only for small jobs, and ours for all.
_SMALL = ("water/cc-pVTZ", "water5/6-31G", "water5/def2-SVP")
_LARGE = ("aspirin/def2-SVP", "caffeine/cc-pVDZ", "water20/def2-SVP", "water5/def2-TZVP")
_LOOSE_THRESHOLD = 1e-7
_ROUNDS = 3


def _seconds(action: Callable[[], Any]) -> float:
    action()
    return common.race(_ROUNDS, action)[0].seconds


def _seconds_once(*actions: Callable[[], Any]) -> float:
    """For work that is long, or that would find a cache the second time."""
    return sum(each.seconds for each in common.race(1, *actions))


def _machine() -> Measured:
    for side in (300, 1000):
        for name, element in (("double_flops", np.float64), ("single_flops", np.float32)):
            matrix = np.ones((side, side), element)
            yield name, 2 * side**3 / _seconds(partial(np.matmul, matrix, matrix.copy()))
    for rows in (20_000, 100_000):
        table = np.ones((rows, 1000))
        yield "read_bytes", table.nbytes / _seconds(partial(np.matmul, table, table[0]))
        yield "new_bytes", table.nbytes / _seconds(partial(np.ones, table.shape))


def _pyscfs_integrals() -> Measured:
    for mol in map(common.load_case, _SMALL):
        sizes, dm = sizes_of(mol), common.converged_density(mol)
        plain = _seconds(partial(mol.intor, "int2e", aosym="s8"))
        count = sizes.pyscf_integrals(CPU._replace(pyscf_primitive_quartet=1))
        yield "pyscf_primitive_quartet", plain / count
        stored = _seconds(partial(scf.hf.dot_eri_dm, mol.intor("int2e", aosym="s8"), dm, hermi=1))
        count = sizes.pyscf_stored_build(CPU._replace(pyscf_stored_integral=1))
        yield "pyscf_stored_integral", stored / count
        derivatives = _seconds(partial(scf.RHF(mol).Gradients().get_jk, mol, dm))
        yield "pyscf_first_derivatives", derivatives / plain
        mf = scf.RHF(mol).run(dm)
        terms = mf.Hessian()
        moved = partial(terms.make_h1, mf.mo_coeff, mf.mo_occ)
        yield "pyscf_second_derivatives", _seconds_once(terms.partial_hess_elec, moved) / plain
        yield "our_share", _seconds(partial(rcgc.JKEngine(mol, "cpu").get_jk, dm)) / plain


def _three_centre_integrals() -> Measured:
    sides = {"pyscf_three_centre_integral": df.incore.aux_e2, "three_centre_integral": rcgc.eri3c}
    for mol in map(common.load_case, ("water5/def2-TZVP", "aspirin/def2-SVP")):
        auxmol = df.make_auxmol(mol, "def2-universal-jkfit")
        count = mol.nao * (mol.nao + 1) / 2 * auxmol.nao
        for name, integrals in sides.items():
            yield name, _seconds(partial(integrals, mol, auxmol, aosym="s2ij")) / count


def _our_builds() -> Measured:
    for mol in map(common.load_case, _LARGE):
        dm = common.converged_density(mol)
        engines = [
            rcgc.JKEngine(mol, "cpu", tol=common.THRESHOLD, precision="double"),
            rcgc.JKEngine(mol, "cpu", tol=_LOOSE_THRESHOLD, precision="double"),
            rcgc.JKEngine(mol, "cpu", tol=_LOOSE_THRESHOLD, precision="mixed"),
        ]
        exact, loose, mixed = (_seconds(partial(engine.get_jk, dm)) for engine in engines)
        workload = estimate_workload(engines[0]._prepared().groups, common.THRESHOLD)
        yield "kernel_flops", workload.seconds(CPU._replace(kernel_flops=1)).sum() / exact
        yield "single_gain", loose / mixed


def _grids() -> Measured:
    """Two rates add up to each time, so both are scaled alike."""
    for mol in map(common.load_case, ("water/6-31G*", "water5/def2-SVP", "aspirin/def2-SVP")):
        plain, dm = dft.RKS(mol, "pbe"), common.converged_density(mol)
        points, aos = plain.grids.build().size, mol.nao
        theirs, ours = (
            _seconds(partial(mf._numint.nr_rks, mol, mf.grids, "pbe", dm))
            for mf in (plain, rcgc.accelerate(plain, "cpu"))
        )
        yield "our_grid_share", ours / theirs
        estimate = points * CPU.pyscf_on_grid(aos)
        for name in ("pyscf_point_and_ao", "pyscf_point_and_pair"):
            yield name, getattr(CPU, name) * theirs / estimate
        for name in ("point", "point_and_pair"):
            yield name, getattr(CPU, name) * ours / (points * CPU.on_grid(aos))


def _pyscfs_derivatives_on_grids() -> Measured:
    terms = hessian.rks._get_vxc_diag, hessian.rks._get_vxc_deriv1, hessian.rks._get_vxc_deriv2
    for mol in map(common.load_case, _SMALL[:2]):
        mf = dft.RKS(mol, "pbe").run()
        on_grid = mol, mf.grids, mf.xc, mf.make_rdm1()
        potential = _seconds(partial(mf._numint.nr_rks, *on_grid))
        forces = _seconds(partial(grad.rks.get_vxc, mf._numint, *on_grid))
        yield "pyscf_grid_forces", forces / potential
        given = mf.Hessian(), mf.mo_coeff, mf.mo_occ, mf.max_memory
        second = _seconds_once(*(partial(term, *given) for term in terms))
        yield "pyscf_grid_hessian", second / (potential * mol.natm)


def _non_local_term() -> Measured:
    mf = dft.RKS(mol := common.load_case("water/6-31G"), "wb97m_v")
    points, dm = mf.nlcgrids.build().size, common.converged_density(mol)
    seconds = _seconds(partial(mf._numint.nr_nlc_vxc, mol, mf.nlcgrids, mf.xc, dm))
    yield "pyscf_pair_of_points", seconds / points**2


def _cycles() -> Measured:
    for mol in map(common.load_case, _LARGE[:2]):
        mf = rcgc.accelerate(scf.RHF(mol), "cpu", surrogate="none").run()
        yield "cycles", mf.cycles
        moved = mol.atom_coords() + np.random.default_rng(0).normal(0, 0.02, (mol.natm, 3))
        scanner = mf.as_scanner()
        scanner(mol.set_geom_(moved, "bohr", inplace=False))
        yield "cycles_from_a_good_start", scanner.cycles


def _compiling() -> Measured:
    """One build of a tiny molecule, from an empty cache and then from that cache."""
    script = "import numpy; result = rcgc.JKEngine(mol, 'cpu').get_jk(numpy.eye(mol.nao))"
    for mol in map(common.load_case, ("water/6-31G", "water/def2-SVP")):
        with tempfile.TemporaryDirectory() as cache:
            variables = {"RCGC_CACHE_DIR": cache}
            build = partial(run_script, accelerated("rcgc"), mol, script, "import rcgc", variables)
            first, warm = build()[0], build()[0]
        yield "first_loading", warm
        work = sum(map(CPU.compiling, sizes_of(mol).classes())) / len(os.sched_getaffinity(0))
        for name in ("starting_to_compile", "class_kernel", "class_kernel_by_order"):
            yield name, getattr(CPU, name) * first / (CPU.starting_to_compile + work)


def _compiling_other_kernels() -> Measured:
    with tempfile.TemporaryDirectory() as cache:
        yield from common.in_new_process(_rates_of_other_kernels, cache).items()


def _rates_of_other_kernels(cache: str) -> dict[str, float]:
    """To d shells, each beside the plain classes, so that the number of cores drops out."""
    os.environ["RCGC_CACHE_DIR"] = cache
    mol = common.load_case("water/def2-SVP")
    backend, plain = Settings().cpu_backend(mol), sizes_of(mol).classes()
    # The first kernel pays for the imports.
    backend.prepare({min(plain)})

    def slowness(kernels: set[KernelClass]) -> float:
        estimate = sum(map(CPU.compiling, backend.unbuilt(kernels)))
        return _seconds_once(partial(backend.prepare, kernels)) / estimate

    usual = slowness(plain)
    kinds = {
        "force_kernel": {each.for_gradient() for each in plain},
        "matrix_kernel": {own for each in plain for own in each.for_matrices()},
        "hessian_kernel": {own for each in plain for own in each.for_hessian()},
    }
    rates = {name: getattr(CPU, name) * slowness(own) / usual for name, own in kinds.items()}
    grid = GridDriver((Shell(l, True) for l in range(3)), True)
    count = grid.count_unbuilt([1])
    return rates | {"grid_kernel": _seconds_once(partial(grid.functions, 1)) / count / usual}


_PROBES = (
    _machine,
    _pyscfs_integrals,
    _three_centre_integrals,
    _our_builds,
    _grids,
    _pyscfs_derivatives_on_grids,
    _non_local_term,
    _cycles,
    _compiling,
    _compiling_other_kernels,
)


def run(arguments: argparse.Namespace) -> None:
    if arguments.threads != 1:
        raise rcgc.Error("the rates are those of one core, so give --threads 1")
    common.print_heading("Rate", "In the record", "Median", "Range over the cases", "Ratio")
    for probe in _PROBES:
        found = defaultdict(list)
        for name, value in probe():
            found[name].append(value)
        for name, values in found.items():
            recorded, middle = getattr(CPU, name), median(values)
            spread = f"{min(values):.2g} to {max(values):.2g}"
            common.print_row(
                name, f"{recorded:.2g}", f"{middle:.2g}", spread, f"{middle / recorded:.2f}"
            )
