"""Screening by distance, for erfc(omega r) / r."""

import numpy as np
import pytest
from pyscf import ao2mo, gto, scf

import rcgc
from rcgc.engine.builds.energy import mean_field_energy
from rcgc.engine.pairs.basis import read_basis
from rcgc.engine.pairs.shell_pairs import build_pairs
from rcgc.engine.pairs.short_range import nearness
from support import assert_close, random_density, reference_jk


def chain(basis, count, spacing):
    atoms = [("He", (0.4 * (n % 2), 0.2 * (n % 3), spacing * n)) for n in range(count)]
    return gto.M(atom=atoms, basis=basis, unit="bohr", verbose=0)


def schwarz_bound(mol, *shells):
    with mol.with_integral_screen(1e-100):
        return np.abs(mol.intor_by_shell("int2e_sph", shells * 2)).max() ** 0.5


def largest_in_blocks(mol, omega):
    with mol.with_range_coulomb(omega):
        integrals = np.abs(mol.intor("int2e", aosym="s8"))
    return (
        ao2mo.restore(1, integrals, mol.nao)
        .reshape((mol.nbas, mol.nao // mol.nbas) * 4)
        .max(axis=(1, 3, 5, 7))
    )


@pytest.mark.parametrize("omega", [-0.2, -0.5, -1.0, -3.0])
@pytest.mark.parametrize(
    "l", [0, 1, 2, 3, *(pytest.param(l, marks=pytest.mark.sweep) for l in (4, 6))]
)
def test_the_bound_holds_for_pyscf_s_integrals(l, omega):
    mol = chain([[l, [0.4, 1.0]]], 6, 3.5)
    groups = build_pairs(basis := read_basis(mol, True))
    near, stretches = nearness(basis, groups, omega)
    pairs = np.concatenate([group.pairs for group in groups])
    a, b = pairs["first_shell"], pairs["second_shell"]
    to_shells = stretches[:, None] * np.maximum(near[a], near[b])
    factors = (np.maximum(to_shells[:, a], to_shells[:, b]) * stretches).clip(max=1)
    schwarz = [schwarz_bound(mol, *shells) for shells in zip(a, b, strict=True)]
    assert factors.min() < 1e-2
    bounds = factors * np.outer(schwarz, schwarz)
    assert (largest_in_blocks(mol, omega)[a, b][:, a, b] <= bounds + 1e-15).all()


def test_a_long_molecule_needs_fewer_quartets():
    mol = chain("cc-pvdz", 24, 2.5)
    engine, dm, quartets = rcgc.JKEngine(mol, "cpu"), random_density(mol), []
    for omega in (0.5, -0.5):
        assert_close(engine.get_jk(dm, omega=omega), reference_jk(mol, dm, omega=omega), 1e-10)
        quartets.append(sum(work.quartets for work in engine._prepared().last_work.values()))
    assert quartets[1] < quartets[0]


def test_forces_in_a_long_molecule():
    mol = chain("6-31g", 16, 2.5)
    dm = random_density(mol)
    coulomb, exchange = scf.RHF(mol).nuc_grad_method().get_jk(mol, dm, omega=-0.5)
    expected = 2 * np.einsum("xij,ij->ix", coulomb - exchange / 2, dm).reshape(16, 2, 3).sum(axis=1)
    found = rcgc.JKEngine(mol, "cpu")._pairs.gradient(
        1e-13, mol, mean_field_energy(dm, True, 0.5, -0.5)
    )
    assert_close(found, expected, 1e-9)
