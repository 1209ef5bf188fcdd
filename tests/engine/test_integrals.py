"""Compiled integrals against `mol.intor`."""

import numpy as np
import pytest
from pyscf import gto

import rcgc
from rcgc.dialects.eri.quartets import canonical_quartets
from support import FOUR_SHELLS, assert_close, four_shells, molecule

SAMPLE = [
    *canonical_quartets(2),
    (3, 1, 2, 0),
    (3, 3, 3, 2),
    (4, 0, 4, 0),
    (4, 2, 3, 1),
    (4, 4, 4, 4),
]


def check_class(quartet):
    """On real shells: four atoms of hydrogen peroxide's shape, with cc-pVQZ's functions."""
    atoms = "O 0 0.73 -0.05; N 0 -0.73 -0.05; C 0.9 1.7 0.6; F -0.8 -1.5 0.9"
    mol = gto.M(atom=atoms, basis="cc-pvqz", spin=None, verbose=0)
    for atoms in [(0, 1, 2, 3), (0, 0, 1, 0), (3, 2, 3, 2)]:
        limits = []
        for atom, l in zip(atoms, quartet, strict=True):
            shells = [i for i in mol.atom_shell_ids(atom) if mol.bas_angular(i) == l]
            limits += [shells[0], shells[-1] + 1]
        expected = mol.intor("int2e", shls_slice=limits)
        assert_close(rcgc.eri(mol, limits), expected, 1e-12 if max(quartet) <= 2 else 1e-10)


@pytest.mark.parametrize("quartet", SAMPLE, ids=str)
def test_class(quartet):
    check_class(quartet)


@pytest.mark.sweep
@pytest.mark.parametrize("quartet", canonical_quartets(4), ids=str)
def test_every_class(quartet):
    check_class(quartet)


@pytest.mark.parametrize("cart", [False, True])
def test_whole_molecule(cart):
    mol = molecule(cart=cart)
    assert_close(rcgc.eri(mol), mol.intor("int2e"), 1e-12)


@pytest.mark.parametrize(
    "limits", [(0, 3, 2, 9, 4, 5, 0, 11), (3, 7, 0, 2), (8, 9, 4, 5, 2, 3, 4, 5)]
)
def test_slices(limits):
    mol = molecule()
    assert_close(rcgc.eri(mol, limits), mol.intor("int2e", shls_slice=limits), 1e-12)


def test_empty_slice():
    assert rcgc.eri(molecule(), (2, 2, 0, 1, 0, 1, 0, 1)).shape == (0, 2, 2, 2)


@pytest.mark.parametrize("limits", [(0, 1), (0, 99, 0, 1), (2, 1, 0, 1), (-1, 1, 0, 1), "abcd", 3])
def test_bad_slices(limits):
    with pytest.raises(rcgc.Error, match="shls_slice"):
        rcgc.eri(molecule(), limits)


@pytest.mark.parametrize("quartet", [(5, 0, 1, 2), (1, 6, 0, 2), (5, 5, 2, 1)], ids=str)
def test_h_and_i_shells(quartet):
    mol = four_shells(quartet)
    expected = mol.intor("int2e", shls_slice=FOUR_SHELLS)
    assert np.abs(expected).max() > 1e-4
    assert_close(rcgc.eri(mol, FOUR_SHELLS), expected, 1e-10)


def test_shells_beyond_i_are_refused():
    with pytest.raises(rcgc.Error, match=r"atom 2 \(He2\) has a shell with l = 7"):
        rcgc.eri(four_shells((0, 0, 7, 0)))
