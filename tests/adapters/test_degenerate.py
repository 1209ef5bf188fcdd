"""A surrogate never chooses the state, even where filled and empty orbitals are degenerate."""

from functools import cache

import numpy as np
import pytest
from pyscf import gto
from scipy.spatial.transform import Rotation

import rcgc
from support import swept


def ring(count, carbons, hydrogens):
    angles = 2 * np.pi * np.arange(count) / count
    directions = np.transpose([np.cos(angles), np.sin(angles), 0 * angles])
    return [
        (e, (r * d).round(6)) for e, r in (("C", carbons), ("H", hydrogens)) for d in directions
    ]


def around(centre, ligand, distance, directions):
    units = np.array(directions) / np.linalg.norm(directions, axis=1)[:, None]
    return [(centre, np.zeros(3)), *((ligand, (distance * each).round(6)) for each in units)]


def pair(first, second, distance):
    return around(first, second, distance, [[0, 0, 1]])


def turned(atoms, seed):
    rotation = Rotation.from_rotvec(np.random.default_rng(seed).normal(size=3))
    return [(symbol, rotation.apply(place).round(6)) for symbol, place in atoms]


TETRAHEDRON = [[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]]
C5H5, C6H6, C3H3 = ring(5, 1.21, 2.29), ring(6, 1.39, 2.48), ring(3, 0.8, 1.88)
CH4, OH, NO = around("C", "H", 1.09, TETRAHEDRON), pair("O", "H", 0.97), pair("N", "O", 1.15)
CO2 = around("C", "O", 1.17, [[0, 0, 1], [0, 0, -1]])
NEARLY_C3H3 = [(symbol, place * [1.002, 1, 1]) for symbol, place in C3H3]

# Atoms, charge, spin, method and functional
RUNS = {
    "C5H5, UKS": (C5H5, 0, 1, "UKS", "b3lyp"),
    "C5H5, UHF": (C5H5, 0, 1, "UHF", None),
    "C5H5, ROHF": (C5H5, 0, 1, "ROHF", None),
    "C5H5, turned, UHF": (turned(C5H5, 0), 0, 1, "UHF", None),
    "C5H5+, RHF": (C5H5, 1, 0, "RHF", None),
    "C6H6+, UHF": (C6H6, 1, 1, "UHF", None),
    "C6H6+, turned, ROHF": (turned(C6H6, 1), 1, 1, "ROHF", None),
    "C6H6-, UHF": (C6H6, -1, 1, "UHF", None),
    "C4H4, RHF": (ring(4, 1.02, 2.1), 0, 0, "RHF", None),
    "C3H3, UKS": (C3H3, 0, 1, "UKS", "pbe0"),
    "C3H3, turned, ROHF": (turned(C3H3, 2), 0, 1, "ROHF", None),
    "C3H3, nearly regular, UHF": (NEARLY_C3H3, 0, 1, "UHF", None),
    "C3H3, nearly regular, UKS": (NEARLY_C3H3, 0, 1, "UKS", "b3lyp"),
    "CH4+, turned, UHF": (turned(CH4, 3), 1, 1, "UHF", None),
    "CH4+, turned, ROHF": (turned(CH4, 4), 1, 1, "ROHF", None),
    "CH4+, turned, UKS": (turned(CH4, 5), 1, 1, "UKS", "b3lyp"),
    "OH, UHF": (OH, 0, 1, "UHF", None),
    "OH, turned, ROHF": (turned(OH, 6), 0, 1, "ROHF", None),
    "NO, UHF": (NO, 0, 1, "UHF", None),
    "CO2+, ROHF": (CO2, 1, 1, "ROHF", None),
    "CO2+, turned, UHF": (turned(CO2, 7), 1, 1, "UHF", None),
    "singlet O2, RHF": (pair("O", "O", 1.21), 0, 0, "RHF", None),
    "C3H3-, turned, RKS": (turned(C3H3, 8), -1, 0, "RKS", "b3lyp"),
    "C3H3, turned, ROKS": (turned(C3H3, 9), 0, 1, "ROKS", "b3lyp"),
}


def mean_field(run):
    atoms, charge, spin, method, xc = RUNS[run]
    mol = gto.M(atom=atoms, basis="6-31g", charge=charge, spin=spin, verbose=0)
    return getattr(mol, method)(**({"xc": xc} if xc else {}))


@cache
def without_a_surrogate(run):
    mf = rcgc.accelerate(mean_field(run), "cpu", surrogate="none").run()
    return mf.converged, mf.e_tot


@pytest.mark.parametrize(
    "run", swept(RUNS, "C5H5, UKS", "C3H3, UKS", "C3H3, turned, ROKS", "C3H3-, turned, RKS")
)
def test_the_state_is_that_of_an_exact_run(run, defaults):
    is_converged, energy = without_a_surrogate(run)
    for surrogate in ("auto", "fitted", "screened"):
        mf = rcgc.accelerate(mean_field(run), surrogate=surrogate).run()
        assert is_converged and mf.converged
        assert mf.e_tot == pytest.approx(energy, abs=1e-7), surrogate


def test_cyclopentadienyl():
    assert without_a_surrogate("C5H5, UKS")[1] == pytest.approx(-193.4103405, abs=2e-7)
