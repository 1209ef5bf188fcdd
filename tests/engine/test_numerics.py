"""Inputs of kinds that have broken integral codes, on both backends."""

import itertools

import numpy as np
import pytest
from pyscf import gto, scf

import rcgc
from multiprecision import exact_cartesian_integral
from rcgc.dialects.eri.shells import cartesian_components
from rcgc.engine.integrals import integral_block
from rcgc.engine.options import Settings
from support import assert_close, check_jk, molecule, random_density, reference_jk

pytestmark = pytest.mark.parametrize("backend", ["cpu", "cuda-host"])


def test_atoms_far_apart(backend):
    check_jk(gto.M(atom="O 0 0 0; Ne 30 0 40", basis="cc-pvdz", verbose=0), backend=backend)


def test_far_from_the_origin(backend):
    mol = molecule()
    # A shift that rounds exactly, so that the molecule at the origin is the reference.
    centres = np.round(mol.atom_coords() * 2**30) / 2**30
    near, far = (mol.set_geom_(centres + shift, unit="bohr", inplace=False) for shift in (0, 2048))
    dm = random_density(mol)
    assert_close(rcgc.JKEngine(far, backend).get_jk(dm), reference_jk(near, dm), 1e-10)


def test_extreme_exponents(backend):
    basis = [[l, [exponent, 1]] for l in (0, 1) for exponent in (1e-3, 1, 1e4, 1e9)]
    mol = gto.M(atom="He 0 0 0; He 0.3 0.4 0.9", basis=basis, verbose=0)
    dm = random_density(mol)
    found, expected = rcgc.JKEngine(mol, backend).get_jk(dm), reference_jk(mol, dm)
    # Tight functions repel by 1e4 hartree, where a double's last digit is 1e-12.
    np.testing.assert_allclose(found, expected, rtol=1e-13, atol=1e-10)


@pytest.mark.parametrize("omega", [1e-8, -1e-8, 1e-3, 1e3, -1e3, 1e200, -1e-200])
def test_extreme_omega(backend, omega):
    mol = molecule(basis="6-31g")
    dm = random_density(mol)
    full = np.array(reference_jk(mol, dm))
    long_range = (
        full * (abs(omega) > 1)
        if abs(np.log10(abs(omega))) > 100
        else reference_jk(mol, dm, omega=abs(omega))
    )
    expected = long_range if omega > 0 else full - long_range
    assert_close(rcgc.JKEngine(mol, backend).get_jk(dm, omega=omega), expected, 1e-10)


def test_one_shell_on_many_threads(backend):
    check_jk(gto.M(atom="He", basis="sto-3g", verbose=0), backend=backend, threads=16)


def test_no_screening_at_all(backend):
    check_jk(
        gto.M(atom="O 0 0 0; H 0 0 1; H 0 0 90", basis="6-31g", verbose=0), backend=backend, tol=0
    )


def test_everything_screened(backend):
    mol = molecule(basis="6-31g")
    assert not np.any(rcgc.JKEngine(mol, backend, tol=1e9).get_jk(random_density(mol)))


def test_zero_and_tiny_densities(backend):
    mol = molecule()
    engine, dm = rcgc.JKEngine(mol, backend), random_density(mol)
    assert_close(engine.get_jk(0 * dm), np.zeros((2, *dm.shape)), 0)
    assert_close(engine.get_jk(1e-8 * dm), 1e-8 * np.array(reference_jk(mol, dm)), 1e-11)


def test_an_overflowing_density_is_an_error(backend):
    mol = molecule(basis="6-31g")
    with pytest.raises(rcgc.Error, match="too large"):
        rcgc.JKEngine(mol, backend).get_jk(np.full((mol.nao, mol.nao), 1e308))


def test_an_absurd_exponent_is_right_or_an_error(backend):
    mol = gto.M(atom="He", basis=[[4, [1e15, 1]]], verbose=0)
    try:
        found = rcgc.JKEngine(mol, backend).get_jk(np.eye(9))
    except rcgc.Error as error:
        assert "overflow" in str(error)
    else:
        np.testing.assert_allclose(found, reference_jk(mol, np.eye(9)), rtol=1e-10, atol=1e-3)


def test_the_error_follows_the_threshold_with_diffuse_functions(backend):
    atoms = "O 0 0 0; H 0 0.76 0.59; H 0 -0.76 0.59; F 0.2 0.1 3.4; H 0.4 0.2 4.3"
    mol = gto.M(atom=atoms, basis="6-31++g", verbose=0)
    dm = scf.RHF(mol).run().make_rdm1()
    expected = np.array(reference_jk(mol, dm))
    for tol in (1e-6, 1e-8, 1e-10, 1e-13):
        error = np.abs(rcgc.JKEngine(mol, backend, tol=tol).get_jk(dm) - expected).max()
        assert tol / 100 < error < 300 * tol


@pytest.mark.parametrize(
    ("diffuse_l", "tight_l"), [pytest.param(4, 4, marks=pytest.mark.sweep), (4, 2)]
)
def test_tight_and_diffuse_high_l_shells_where_the_hrr_cancels(backend, diffuse_l, tight_l):
    """The exponents are aug-cc-pVQZ's: carbon's most diffuse g, and fluorine's tightest d or g."""
    exponents = (0.424, 2.376 if tight_l == 4 else 5.014)
    basis = {"C": [[diffuse_l, [exponents[0], 1]]], "F": [[tight_l, [exponents[1], 1]]]}
    mol = gto.M(atom="C 0 0 0; F 0 0 1.4", basis=basis, spin=1, verbose=0)
    block = integral_block(mol, (0, 1, 1, 2) * 2, Settings(backend).backend_for(mol))
    shells = [(exponents[i], mol.atom_coord(i)) for i in (0, 1)] * 2
    # The m = 0 harmonics lie along the bond, and cancel most.
    harmonics = [
        [
            (c * mol._libcint_ctr_coeff(i)[0, 0], p)
            for c, p in zip(gto.cart2sph(l)[:, l], cartesian_components(l), strict=True)
            if c
        ]
        for i, l in enumerate((diffuse_l, tight_l))
    ]
    exact = sum(
        np.prod([c for c, _ in terms]) * exact_cartesian_integral(shells, [p for _, p in terms])
        for terms in itertools.product(*harmonics * 2)
    )
    assert abs(block[diffuse_l, tight_l, diffuse_l, tight_l] - exact) < 1e-10
