"""Whole calculations against plain PySCF, with PySCF's two-electron code switched off for ours."""

import copy
import pickle

import numpy as np
import pytest
from pyscf import dft, gto, scf

import rcgc
from support import (
    assert_close,
    coarse,
    converged,
    hydroxyl,
    molecule,
    only_our_integrals,
    random_density,
    reference_jk,
)


def check_energy(make, then=lambda mf: mf, backend="cpu"):
    expected = converged(then(make()))
    with only_our_integrals():
        found = converged(then(rcgc.accelerate(make(), backend)))
    assert abs(found.e_tot - expected.e_tot) < 1e-9
    return found, expected


def test_the_guard_stops_plain_pyscf():
    for memory in (0, 4000):
        with only_our_integrals(), pytest.raises(AssertionError, match="PySCF"):
            scf.RHF(molecule(max_memory=memory)).kernel()


@pytest.mark.parametrize(
    ("name", "basis"),
    [
        ("water", "cc-pvdz"),
        pytest.param("water", "cc-pvtz", marks=pytest.mark.sweep),
        pytest.param("water", "cc-pvqz", marks=pytest.mark.sweep),
        pytest.param("aspirin", "def2-svp", marks=pytest.mark.sweep),
    ],
)
def test_rhf(name, basis):
    found, expected = check_energy(lambda: scf.RHF(molecule(name, basis)))
    dm = expected.make_rdm1()
    assert_close(found.get_jk(dm=dm), reference_jk(found.mol, dm), 1e-10)


METHODS = {
    "uhf": lambda: scf.UHF(hydroxyl()),
    "rohf": lambda: scf.ROHF(hydroxyl()),
    "ghf": lambda: scf.GHF(molecule()),
    "pbe": lambda: coarse(dft.RKS(molecule(), xc="pbe")),
    "b3lyp": lambda: coarse(dft.RKS(molecule(), xc="b3lyp")),
    "cam-b3lyp": lambda: coarse(dft.RKS(molecule(), xc="camb3lyp")),
    "hse06": lambda: coarse(dft.RKS(molecule(), xc="hse06")),
    "uks": lambda: coarse(dft.UKS(molecule(charge=1, spin=1), xc="wb97x")),
    "gks": lambda: coarse(dft.GKS(molecule(basis="6-31g"), xc="b3lyp")),
    "cartesian": lambda: scf.RHF(molecule(basis="6-31g*", cart=True)),
    "symmetry": lambda: scf.RHF(molecule(symmetry=True)),
    "ghost": lambda: scf.RHF(gto.M(atom="Ne 0 0 0; ghost-Ne 0 0 2", basis="cc-pvdz", verbose=0)),
    "ecp": lambda: scf.RHF(
        gto.M(atom="I 0 0 0; H 0 0 1.6", basis="def2-svp", ecp={"I": "def2-svp"}, verbose=0)
    ),
    "x2c": lambda: scf.RHF(molecule()).x2c(),
    "newton-before": lambda: scf.RHF(molecule()).newton(),
    "df-before": lambda: scf.RHF(molecule()).density_fit(),
    "dfj-before": lambda: scf.RHF(molecule()).density_fit(only_dfj=True),
}
LATER = {
    "newton": lambda mf: mf.newton(),
    "df": lambda mf: mf.density_fit(),
    "dfj": lambda mf: mf.density_fit(only_dfj=True),
    "to_ks": lambda mf: coarse(mf.to_ks("b3lyp")),
    "to_hf": lambda mf: mf.to_ks("pbe").to_hf(),
    "to_uhf": lambda mf: mf.to_uhf(),
    "to_ghf": lambda mf: mf.to_ghf(),
    "copy": lambda mf: mf.copy(),
    "deepcopy": copy.deepcopy,
    "pickle": lambda mf: pickle.loads(pickle.dumps(mf)),
    "solvent": lambda mf: mf.PCM(),
}


@pytest.mark.parametrize("method", METHODS)
def test_method(method):
    check_energy(METHODS[method])


@pytest.mark.parametrize("method", ["uhf", "gks", "hse06", "ghost"])
def test_method_on_the_cuda_source(method):
    check_energy(METHODS[method], backend="cuda-host")


@pytest.mark.parametrize("change", LATER)
def test_change_after_accelerating(change):
    check_energy(lambda: scf.RHF(molecule()), LATER[change])


@pytest.mark.parametrize("method", ["TDA", "TDDFT"])
@pytest.mark.parametrize("xc", ["hf", "camb3lyp"])
def test_excitations(method, xc):
    def excitations(mf):
        return getattr(mf, method)().set(nstates=3, conv_tol=1e-8).kernel()[0]

    found, expected = check_energy(lambda: coarse(dft.RKS(molecule(basis="6-31g"), xc=xc)))
    with only_our_integrals():
        ours = excitations(found)
    assert_close(ours, excitations(expected), 1e-7)


def test_stability_finds_the_unrestricted_solution():
    def stretched():
        return scf.RHF(gto.M(atom="H 0 0 0; H 0 0 2.5", basis="cc-pvdz", verbose=0))

    found, expected = check_energy(stretched)
    with only_our_integrals():
        status = found.stability(external=True, return_status=True)[2:]
    assert status == expected.stability(external=True, return_status=True)[2:] == (True, False)


def test_scanner():
    scanner = rcgc.accelerate(scf.RHF(molecule()).set(conv_tol=1e-11)).as_scanner()
    for stretch in (1.0, 1.1):
        mol = molecule().set_geom_(molecule().atom_coords() * stretch, unit="bohr")
        with only_our_integrals():
            energy = scanner(mol)
        assert abs(energy - converged(scf.RHF(mol)).e_tot) < 1e-9


def test_the_original_is_untouched_and_undo_restores_it():
    plain = scf.RHF(molecule()).density_fit(only_dfj=True)
    fast = converged(rcgc.accelerate(plain, tol=1e-12))
    assert (plain.mo_coeff, plain.scf_summary, plain.direct_scf_tol) == (None, {}, 1e-13)
    assert type(fast.undo_rcgc()) is type(plain)
    assert type(rcgc.accelerate(fast)) is type(fast)


def test_direct_scf_tol_screens():
    mol = molecule("water5", "6-31g")
    mf, dm = rcgc.accelerate(scf.RHF(mol)), random_density(mol)
    exact = mf.get_k(dm=dm)
    mf.direct_scf_tol = 1e-5
    assert 1e-8 < np.abs(mf.get_k(dm=dm) - exact).max() < 1e-2


def test_a_model_hamiltonian_wins():
    mol = molecule()
    mf, dm = rcgc.accelerate(scf.RHF(mol)), random_density(mol)
    mf._eri = 2 * mol.intor("int2e", aosym="s8")
    assert_close(mf.get_jk(dm=dm), 2 * np.array(reference_jk(mol, dm)), 1e-10)


def test_a_subclass_keeps_its_own_get_jk():
    class Halved(scf.hf.RHF):
        def get_jk(self, *arguments, **options):
            j, k = super().get_jk(*arguments, **options)
            return j, k / 2

    found, _ = check_energy(lambda: Halved(molecule()))
    assert type(found.undo_rcgc()) is Halved


def test_objects_that_cannot_be_accelerated():
    with pytest.raises(rcgc.Error, match="mean-field"):
        rcgc.accelerate(molecule())
    with pytest.raises(rcgc.Error, match="own kind of J and K"):
        rcgc.accelerate(scf.DHF(molecule()))
