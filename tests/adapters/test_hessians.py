"""Derivative matrices and Hessians, against PySCF's own."""

import numpy as np
import pytest
from pyscf import dft, gto, hessian, scf, tdscf
from pyscf.grad import rhf as rhf_grad

import rcgc
from rcgc.adapters.steps import hessian as hessian_step
from rcgc.adapters.steps.derivative_matrices import derivatives_for
from rcgc.engine.builds.derivatives import FOR_HESSIAN, FOR_MATRICES, Derivatives
from rcgc.engine.builds.energy import mean_field_energy
from support import four_shells, molecule, random_density, reference_hessian, spy_on

# General contractions, and a ghost atom.
MIXED = {"O": [[0, [9.0, 0.4, -0.1], [1.2, 0.7, 0.9]], [1, [3.0, 0.5], [0.6, 0.6]]], "H": "6-31g"}


def lopsided(basis=MIXED, **options):
    atoms = "O 0 0.1 0; H 0.2 0.8 0.6; H -0.1 -0.7 0.65; ghost-H 1 0.3 -0.9"
    return gto.M(atom=atoms, basis=basis, verbose=0, **options)


@pytest.fixture
def calls(monkeypatch):
    return spy_on(monkeypatch, Derivatives, "by_row", "by_atom", "hessian")


@pytest.mark.parametrize("omega", [None, 0.4, -0.4])
def test_derivative_matrices_of_any_densities(omega, calls):
    mol = lopsided()
    dm = np.random.default_rng(0).normal(size=(3, mol.nao, mol.nao))
    ours, theirs = rcgc.accelerate(scf.RHF(mol), "cpu", 2).Gradients(), scf.RHF(mol).Gradients()
    for name in ("get_jk", "get_j", "get_k"):
        for each in (dm, dm[0]):
            expected = getattr(theirs, name)(mol, each, omega=omega)
            found = getattr(ours, name)(mol, each, omega=omega)
            assert np.shape(found) == np.shape(expected)
            np.testing.assert_allclose(found, expected, rtol=0, atol=1e-10)
    assert calls == {"by_row"}


def second_derivatives(mol, dm, scale):
    """Of (D.J - scale D.K) / 2, from whole tensors of PySCF's integrals."""
    gamma = np.einsum("ij,kl->ijkl", dm, dm) - scale / 2 * (
        np.einsum("ik,jl->ijkl", dm, dm) + np.einsum("il,jk->ijkl", dm, dm)
    )
    owner = np.eye(mol.natm)[[label[0] for label in mol.ao_labels(fmt=False)]]
    return sum(
        weight
        * np.einsum(
            f"xijkl,ijkl,iA,{other}B->ABx", mol.intor(name), gamma, owner, owner, optimize=True
        )
        for name, other, weight in (
            ("int2e_ipip1", "i", 2),
            ("int2e_ipvip1", "j", 2),
            ("int2e_ip1ip2", "k", 4),
        )
    ).reshape(mol.natm, mol.natm, 3, 3)


def check_second_derivatives(mol, mf=None):
    dm, mf = random_density(mol), mf or rcgc.accelerate(scf.RHF(mol), "cpu", 2)
    derivatives = derivatives_for(mf, mol, FOR_HESSIAN, FOR_MATRICES)
    found = derivatives.hessian(mean_field_energy(dm, True, 0.3))
    np.testing.assert_allclose(found, second_derivatives(mol, dm, 0.3), rtol=1e-10, atol=1e-9)
    rows = derivatives.by_row(dm[None], dm[None], None)
    np.testing.assert_allclose(np.squeeze(rows), rhf_grad.get_jk(mol, dm), rtol=1e-10, atol=1e-10)


def test_second_derivative_integrals():
    check_second_derivatives(lopsided())


def test_second_derivatives_of_a_d_shell():
    check_second_derivatives(gto.M(atom="He 0 0 0; He 0.3 0.5 0.9", basis=[[2, [0.9, 1]]]))


@pytest.mark.sweep
@pytest.mark.parametrize("cart", [False, True])
@pytest.mark.parametrize("backend", ["cpu", "cuda-host"])
def test_second_derivatives_to_f(backend, cart):
    mol = four_shells((3, 2, 1, 0), cart=cart)
    check_second_derivatives(mol, rcgc.accelerate(scf.RHF(mol), backend))


def test_second_derivatives_are_differences_of_our_forces():
    mol, step = lopsided(), 1e-4
    dm, mf = random_density(mol), rcgc.accelerate(scf.RHF(mol), "cpu")
    energy = mean_field_energy(dm, True, 0.5, 0.7)
    found = derivatives_for(mf, mol, FOR_HESSIAN).hessian(energy)
    move = np.random.default_rng(1).normal(size=(mol.natm, 3))
    ahead, behind = (
        mf._rcgc.gradient(
            1e-14,
            mol.set_geom_(mol.atom_coords() + each * move, "bohr", inplace=False),
            energy,
        )
        for each in (step, -step)
    )
    expected = (ahead - behind) / (2 * step)
    np.testing.assert_allclose(np.einsum("abxy,by->ax", found, move), expected, atol=2e-6)


@pytest.mark.parametrize(
    "make",
    [
        lambda: scf.RHF(molecule(basis="6-31g")),
        lambda: scf.UHF(molecule(basis="6-31g", charge=1, spin=1)),
        lambda: dft.RKS(molecule(basis="6-31g"), xc="camb3lyp"),
        lambda: dft.UKS(molecule(basis="sto-3g", charge=1, spin=1), xc="lda"),
        lambda: dft.UKS(molecule(basis="sto-3g", charge=1, spin=1), xc="wb97x"),
    ],
    ids=["RHF", "UHF", "RKS", "UKS pure", "UKS range-separated"],
)
def test_hessians(make, calls):
    plain = make().set(conv_tol=1e-11)
    if hasattr(plain, "grids"):
        plain.grids.level = 0
    expected = reference_hessian(plain.run())
    assert not calls
    plain._eri = None
    found = rcgc.accelerate(plain, "cpu").Hessian().kernel()
    assert calls == {"by_atom", "hessian"}
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-6)


def test_a_hessian_of_some_atoms_made_from_its_class(calls):
    plain = scf.RHF(molecule(basis="6-31g")).run()
    plain._eri = None
    found, expected = (
        hessian.rhf.Hessian(mf).partial_hess_elec(atmlst=[2, 0])
        for mf in (rcgc.accelerate(plain, "cpu"), plain)
    )
    assert calls == {"hessian"}
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-9)


def test_shells_beyond_f_are_left_to_pyscf():
    mol = gto.M(atom="He", basis=[[0, [1.0, 1]], [4, [1.0, 1]]])
    assert "beyond f" in hessian_step.HESSIAN.obstacle(rcgc.accelerate(scf.RHF(mol), "cpu"))


def test_an_excited_state_with_a_force_of_its_own_gets_matrices(calls):
    gradients = []
    for mf in (
        scf.RHF(molecule(basis="6-31g")),
        rcgc.accelerate(scf.RHF(molecule(basis="6-31g")), "cpu"),
    ):
        assert not calls
        states = tdscf.TDA(mf.run(conv_tol=1e-12)).run(nstates=2, conv_tol=1e-8)
        gradients.append(states.Gradients().set(extra_force=lambda *_: 0.1).kernel())
    assert calls == {"by_row"}
    np.testing.assert_allclose(*gradients, rtol=0, atol=1e-6)


@pytest.mark.parametrize("pipeline", ["default", "factorize-vrr,legalize-tier{policy=tier2}"])
def test_the_cuda_source(pipeline, calls):
    # The second pipeline keeps every class in the global buffer.
    mol = lopsided(MIXED if pipeline == "default" else [MIXED["O"][0]])
    mf = rcgc.accelerate(scf.RHF(mol), "cuda-host", pipeline=pipeline)
    check_second_derivatives(mol, mf)
    orbitals, occupied = random_density(mol), np.arange(mol.nao) < 3
    found, expected = (each.Hessian().make_h1(orbitals, occupied) for each in (mf, scf.RHF(mol)))
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-9)
    assert calls == {"by_row", "by_atom", "hessian"}
