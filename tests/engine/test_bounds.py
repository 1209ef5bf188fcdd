"""Cancellation in contracted shells, and the bounds that screen forces."""

import itertools
from functools import cache

import numpy as np
import pytest
from pyscf import gto, scf
from pyscf.data.nist import BOHR
from pyscf.grad import rhf as rhf_grad

import rcgc
from multiprecision import exact_cartesian_integral
from rcgc.adapters.steps.forces import two_electron_gradient
from rcgc.engine.integrals import integral_block
from rcgc.engine.options import Settings
from rcgc.engine.pairs.basis import read_basis
from rcgc.engine.pairs.force_bounds import derivative_bounds
from rcgc.engine.pairs.screening import owners_of
from rcgc.engine.pairs.shell_pairs import build_pairs
from support import assert_close, molecule, random_density, swept

SPREADS = [(100, 0.1, 3), (1000, 0.05, 5), (1e4, 0.1, 1), (1000, 0.01, 8), (1e5, 1, 1)]


def two_atoms(momenta, tight, diffuse, distance, **options):
    shells = [[[l, [tight, 1], [diffuse, 1]]] for l in momenta]
    basis = dict(zip(("He", "Ne"), shells, strict=True))
    return gto.M(atom=f"He 0 0 0; Ne 0.1 0.2 {distance}", basis=basis, verbose=0, **options)


def pyscf_forces(mol, dm):
    j, k = rhf_grad.get_jk(mol, dm)
    by_ao = 2 * np.einsum("xij,ij->ix", j - k / 2, dm)
    return np.add.reduceat(by_ao, mol.aoslice_by_atom()[:, 2])


@cache
def exact_exchange_integral(momenta, spread):
    """(ab|ab) of the components along the bond, which cancel most. PySCF loses digits there too."""
    mol = two_atoms(momenta, *spread, cart=True)
    shells = [
        [
            (c, (e, mol.atom_coord(i)))
            for e, c in zip(mol.bas_exp(i), mol._libcint_ctr_coeff(i)[:, 0], strict=True)
        ]
        for i in (0, 1)
    ]
    powers = [(0, 0, l) for l in momenta * 2]
    return sum(
        np.prod([c for c, _ in four]) * exact_cartesian_integral([s for _, s in four], powers)
        for four in itertools.product(*shells * 2)
    )


@pytest.mark.parametrize("backend", ["cpu", "cuda-host"])
@pytest.mark.parametrize("momenta", swept([(3, 3), (3, 2), (2, 2)], (3, 2)), ids=str)
def test_exponents_far_apart(momenta, backend):
    for spread in SPREADS:
        mol = two_atoms(momenta, *spread, cart=True)
        block = integral_block(mol, None, Settings(backend).backend_for(mol))
        a, b = mol.ao_loc[1:] - 1
        for found in (block[a, b, a, b], block[b, a, a, b], block[b, a, b, a]):
            assert abs(found - exact_exchange_integral(momenta, spread)) < 1e-11
        dm = random_density(mol, symmetric=False)
        expected = np.einsum("ijkl,ji", block, dm), np.einsum("ijkl,jk", block, dm)
        found = rcgc.JKEngine(mol, backend).get_jk(dm, hermi=0)
        np.testing.assert_allclose(found, expected, rtol=1e-12, atol=1e-10)


@pytest.mark.parametrize("backend", ["cpu", "cuda-host"])
def test_forces_with_exponents_far_apart(backend):
    mol = two_atoms((2, 2), *SPREADS[1])
    dm = random_density(mol)
    found = two_electron_gradient(rcgc.accelerate(scf.RHF(mol), backend), mol, dm)
    assert_close(found, pyscf_forces(mol, dm), 1e-9)


@pytest.mark.sweep
@pytest.mark.parametrize("backend", ["cpu", "cuda-host"])
def test_forces_on_f_shells_with_exponents_far_apart(backend):
    """Against a fourth-order difference of energies, whose integrals are checked above."""
    tight, diffuse, distance = SPREADS[1]
    mol, step = two_atoms((3, 3), *SPREADS[1]), 2e-3
    dm = random_density(mol)

    def energy(shift):
        j, k = rcgc.JKEngine(two_atoms((3, 3), tight, diffuse, distance + shift)).get_jk(dm)
        return np.vdot(j - k / 2, dm) / 2

    slope = (8 * (energy(step) - energy(-step)) - energy(2 * step) + energy(-2 * step)) / (
        12 * step
    )
    found = two_electron_gradient(rcgc.accelerate(scf.RHF(mol), backend), mol, dm)
    assert abs(found[1, 2] - slope * BOHR) < 1e-9


@pytest.mark.parametrize(
    "mol",
    [
        molecule(basis="cc-pvtz"),
        two_atoms((0, 2), 1e6, 1, 1),
        two_atoms((2, 3), 9, 0.1, 2, cart=True),
    ],
    ids=["water", "tight", "cartesian"],
)
def test_derivative_bounds_hold(mol):
    basis, size = read_basis(mol, False), mol.nao
    # (d_x a b|d_x a b), for the same axis on both sides.
    exact = np.zeros((size, size))
    starts = mol.ao_loc_nr()
    for i, j in np.ndindex(mol.nbas, mol.nbas):
        block = mol.intor("int2e_ip1ip2", shls_slice=(i, i + 1, j, j + 1) * 2)[::4]
        norms = np.sqrt(np.abs(np.einsum("xabab->xab", block)).max(axis=0))
        exact[starts[i] : starts[i + 1], starts[j] : starts[j + 1]] = norms
    by_shell = np.maximum.reduceat(np.maximum.reduceat(exact, basis.first_aos), basis.first_aos, 1)
    bounds = np.zeros(by_shell.shape)
    for group in build_pairs(basis):
        own = np.bincount(owners_of(group), derivative_bounds(group))
        np.add.at(bounds, (group.pairs["first_shell"], group.pairs["second_shell"]), own)
    bounds += bounds.T - np.diag(np.diag(bounds))
    assert (by_shell <= bounds).all()


def test_the_error_of_forces_follows_the_threshold():
    mol = molecule("water5", "6-31g")
    dm = scf.RHF(mol).get_init_guess()
    expected = pyscf_forces(mol, dm)
    for tol in (1e-6, 1e-9):
        found = two_electron_gradient(rcgc.accelerate(scf.RHF(mol), tol=tol), mol, dm)
        assert 0 < np.abs(found - expected).max() < 100 * tol
