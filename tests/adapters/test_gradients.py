"""First derivatives, against PySCF and finite differences."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pyscf import dft, gto, scf
from pyscf.grad import rhf as rhf_grad

import rcgc
from rcgc.adapters.steps.forces import two_electron_gradient
from rcgc.backends.interpreter import evaluate
from rcgc.backends.interpreter.equivalence import GENERIC_SHELLS
from rcgc.dialects.eri.classes import KernelClass
from rcgc.dialects.eri.kernel import kernels_in
from rcgc.dialects.eri.quartets import Quartet
from rcgc.passes.manager.pipelines import compile_class
from rcgc.testing import pipelines, quartets
from support import (
    assert_close,
    coarse,
    converged,
    four_shells,
    molecule,
    only_our_integrals,
    random_density,
    swept,
)

BENT = "O 0 0 0.1; H 0.1 0.75 -0.5; H 0 -0.8 -0.4"


def bent(basis="6-31g", **options):
    return gto.M(atom=BENT, basis=basis, verbose=0, **options)


@settings(max_examples=max(15, settings().max_examples // 4))
@given(quartets(max_total=4), st.sampled_from([1, 2]), pipelines())
def test_the_pass_matches_finite_differences(quartet, centres, pipeline):
    def block(centres, shells, pipeline=""):
        module = compile_class(KernelClass(Quartet(*quartet), centres), True, pipeline, "c")
        return evaluate(kernels_in(module)[0], shells)

    def moved(centre, step):
        shells = list(GENERIC_SHELLS)
        shells[centre] = shells[centre]._replace(centre=shells[centre].centre + step)
        return block(0, shells)

    steps = 1e-5 * np.eye(3)
    expected = [(moved(c, h) - moved(c, -h)) / 2e-5 for c in range(centres) for h in steps]
    assert_close(block(centres, GENERIC_SHELLS, pipeline), expected, 1e-8)


METHODS = {
    "rhf": lambda: scf.RHF(bent("cc-pvdz")),
    "uhf": lambda: scf.UHF(bent(charge=1, spin=1)),
    "rohf": lambda: scf.ROHF(bent(charge=1, spin=1)),
    "pbe": lambda: coarse(dft.RKS(bent(), xc="pbe")),
    "b3lyp": lambda: coarse(dft.RKS(bent(), xc="b3lyp")),
    "hse06": lambda: coarse(dft.RKS(bent(), xc="hse06")),
    "uks": lambda: coarse(dft.UKS(bent(charge=1, spin=1), xc="camb3lyp")),
    "newton": lambda: scf.RHF(bent()).newton(),
    "x2c": lambda: scf.RHF(bent()).x2c(),
    "solvent": lambda: scf.RHF(bent()).PCM(),
}


@pytest.mark.parametrize(
    ("method", "backend"),
    [*((method, "cpu") for method in METHODS), ("rhf", "cuda-host"), ("uks", "cuda-host")],
)
def test_matches_pyscf(method, backend):
    plain = converged(METHODS[method]())
    expected = plain.nuc_grad_method().kernel()
    plain._eri = None
    with only_our_integrals():
        found = rcgc.accelerate(plain, backend).Gradients().kernel()
    assert_close(found, expected, 1e-8)
    if method.endswith("hf"):
        assert_close(found.sum(axis=0), np.zeros(3), 1e-11)


def test_chosen_atoms_grid_response_and_other_methods():
    plain = converged(coarse(dft.RKS(bent(), xc="b3lyp")))
    found, expected = (
        mf.nuc_grad_method().set(grid_response=True).kernel()
        for mf in (rcgc.accelerate(plain, "cpu"), plain)
    )
    assert_close(found, expected, 1e-8)
    plain = converged(scf.RHF(bent()))
    fast = rcgc.accelerate(plain, "cpu")
    assert_close(fast.Gradients().kernel(atmlst=[2, 0]), plain.Gradients().kernel()[[2, 0]], 1e-8)
    found, expected = (mf.MP2().run().nuc_grad_method().kernel() for mf in (fast, plain))
    assert_close(found, expected, 1e-8)


def test_energy_differences():
    scanner = rcgc.accelerate(scf.RHF(bent()).set(conv_tol=1e-13), "cpu").Gradients().as_scanner()
    start, direction = bent().atom_coords(), np.random.default_rng(0).normal(size=(3, 3))
    energies = [
        scanner(bent().set_geom_(start + h * direction, unit="bohr"))[0] for h in (1e-4, -1e-4)
    ]
    assert abs(np.vdot(scanner(bent())[1], direction) + np.diff(energies)[0] / 2e-4) < 1e-6


def check_two_electron_part(mol, backend):
    dm = random_density(mol)
    j, k = rhf_grad.get_jk(mol, dm)
    by_ao = 2 * np.einsum("xij,ij->ix", j - k / 2, dm)
    expected = [by_ao[start:stop].sum(axis=0) for _, _, start, stop in mol.aoslice_by_atom()]
    found = two_electron_gradient(rcgc.accelerate(scf.RHF(mol), backend), mol, dm)
    assert_close(found, expected, 1e-8)


@pytest.mark.parametrize("backend", swept(["cpu", "cuda-host"], "cuda-host"))
def test_cartesian_shells(backend):
    check_two_electron_part(four_shells((2, 0, 0, 2), cart=True), backend)


@pytest.mark.sweep
@pytest.mark.parametrize("backend", ["cpu", "cuda-host"])
@pytest.mark.parametrize("quartet", [(4, 0, 4, 0), (3, 1, 3, 1)], ids=str)
def test_f_and_g_shells(quartet, backend):
    check_two_electron_part(four_shells(quartet), backend)


def test_geometric_optimises_on_our_kernels(tmp_path, monkeypatch):
    from pyscf.geomopt.geometric_solver import optimize

    monkeypatch.chdir(tmp_path)
    with only_our_integrals():
        best = optimize(rcgc.accelerate(scf.RHF(bent("sto-3g")), "cpu"))
    # Szabo and Ostlund, Modern Quantum Chemistry, give 1.871 bohr in STO-3G.
    assert np.linalg.norm(best.atom_coord(0) - best.atom_coord(1)) == pytest.approx(1.871, abs=2e-3)


def pyscfs_two_electron_gradient(mol, dm):
    j, k = rhf_grad.get_jk(mol, dm)
    by_ao = 2 * np.einsum("xij,ij->ix", j - k / 2, dm)
    return [by_ao[start:stop].sum(axis=0) for *_, start, stop in mol.aoslice_by_atom()]


@pytest.mark.parametrize("backend", ["cpu", "cuda-host"])
def test_each_backends_forces_have_the_error_that_the_manual_gives(backend):
    mol = molecule("water5", "6-31g")
    dm = scf.RHF(mol).run().make_rdm1()
    found = two_electron_gradient(rcgc.accelerate(scf.RHF(mol), backend), mol, dm)
    assert_close(found, pyscfs_two_electron_gradient(mol, dm), 3e-9)


@pytest.mark.parametrize("name", ["water5", pytest.param("water20", marks=pytest.mark.sweep)])
def test_the_threshold_of_forces_follows_the_users_settings(name):
    mol = molecule(name, "6-31g")
    dm = scf.RHF(mol).get_init_guess()
    expected = pyscfs_two_electron_gradient(mol, dm)

    def error(**settings):
        mf = rcgc.accelerate(scf.RHF(mol), "cpu").set(**settings)
        return abs(two_electron_gradient(mf, mol, dm) - expected).max()

    assert error() < 1e-8
    assert error(conv_tol=1e-11) < 1e-10
    assert error(conv_tol_grad=1e-6) < 1e-10
    assert error(direct_scf_tol=1e-14) < 1e-10
