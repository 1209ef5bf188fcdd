"""Pairs of long contractions on one centre, which are refitted with fewer primitives."""

import numpy as np
import pytest
from pyscf import grad, gto, scf

import rcgc
from rcgc.engine.builds.energy import mean_field_energy
from support import assert_close, check_jk, random_density


def one_centre_primitives(groups):
    pairs = np.concatenate([group.pairs for group in groups])
    return pairs["primitive_count"][~pairs["separation"].any(axis=1)].sum()


def hydride(basis, **options):
    atoms = "Br 0 0 0; H 0.3 0.5 1.3"
    return gto.M(atom=atoms, basis={"Br": basis, "H": "6-31g"}, verbose=0, **options)


@pytest.mark.parametrize("cart", [False, True])
@pytest.mark.parametrize("basis", ["ano@5s4p1d", "cc-pvdz"])
def test_builds_are_exact_with_fewer_primitives(basis, cart):
    mol = hydride(basis, cart=cart)
    prepared = check_jk(mol, 0.1 * random_density(mol))._prepared()
    assert one_centre_primitives(prepared.groups) < one_centre_primitives(prepared._whole)


@pytest.mark.parametrize("omega", [0, 0.4, -0.4])
def test_packed_integrals(omega):
    mol = hydride("ano@4s3p1d")
    with mol.with_range_coulomb(omega):
        assert_close(rcgc.eri(mol, aosym="s8"), mol.intor("int2e", aosym="s8"), 1e-11)


def test_forces_keep_each_shell_s_own_exponents():
    mol = hydride("ano@4s3p")
    dm = scf.RHF(mol).get_init_guess()
    coulomb, exchange = grad.rhf.get_jk(mol, dm)
    by_ao = 2 * np.einsum("xij,ij->ix", coulomb - exchange / 2, dm)
    expected = [by_ao[start:end].sum(axis=0) for _, _, start, end in mol.aoslice_by_atom()]
    found = rcgc.JKEngine(mol, "cpu")._pairs.gradient(1e-13, mol, mean_field_energy(dm, True, 0.5))
    assert_close(found, expected, 1e-9)
