"""The grid's terms of a Hessian and the orbitals' response, against PySCF's own."""

from functools import cache

import numpy as np
import pytest
from pyscf import gto, scf
from pyscf.hessian import thermo

import rcgc
from rcgc.engine.response.cheap import CheapResponse
from rcgc.engine.response.coupled import CoupledEquations
from rcgc.grid.engine import GridEngine
from support import assert_close, spy_on

WATER = "O 0 0.1 0; H 0.2 0.8 0.6; H -0.1 -0.7 0.65"
MOLECULES = {
    "water": {"atom": WATER, "basis": "6-31g"},
    "cation": {"atom": WATER, "basis": "6-31g", "charge": 1, "spin": 1},
    "ghost": {"atom": WATER + "; ghost-H 1 0.3 -0.9", "basis": "sto-3g"},
    "diffuse": {"atom": WATER, "basis": "aug-cc-pvdz"},
    "cartesian": {"atom": WATER, "basis": "6-31g*", "cart": True},
    "HBr": {"atom": "Br 0 0 0; H 0.3 0.4 1.3", "basis": "def2-svp"},
    "HI": {"atom": "I 0 0 0; H 0.3 0.4 1.5", "basis": "def2-svp", "ecp": {"I": "def2-svp"}},
}


@cache
def solved(name, xc, level=1):
    """And its Hessian, with a response that is converged tightly."""
    mol = gto.M(**MOLECULES[name], verbose=0)
    mf = scf.HF(mol) if xc == "hf" else mol.KS(xc=xc)
    if xc != "hf":
        mf.grids.level = level
    mf.run(conv_tol=1e-11)
    hessian = mf.copy().set(conv_tol_cpscf=1e-11).Hessian().set(max_cycle=200).kernel()
    return mf.set(_eri=None), hessian


def swept(*case):
    return pytest.param(*case, marks=pytest.mark.sweep)


@pytest.mark.parametrize(
    ("name", "xc", "level"),
    [
        ("water", "b3lyp", 2),
        ("water", "tpss", 1),
        ("cation", "pbe", 1),
        ("cation", "hf", 0),
        swept("water", "lda", 3),
        swept("cation", "m062x", 3),
        swept("cation", "wb97x", 2),
        swept("diffuse", "camb3lyp", 3),
        swept("cartesian", "r2scan", 3),
        swept("HBr", "b3lyp", 3),
        swept("HI", "pbe0", 3),
    ],
)
@pytest.mark.parametrize("surrogate", ["fitted", "screened"])
def test_hessians_and_frequencies(name, xc, level, surrogate, monkeypatch):
    plain, expected = solved(name, xc, level)
    solves = spy_on(monkeypatch, CoupledEquations, "hessian")
    on_grid = spy_on(monkeypatch, GridEngine, "couplings", "moved_response")
    found = rcgc.accelerate(plain, "cpu", 2, surrogate=surrogate).Hessian().kernel()
    assert solves and len(on_grid) == 2 * (xc != "hf")
    assert_close(found, expected, 1e-6)
    ours, theirs = (
        thermo.harmonic_analysis(plain.mol, each, imaginary_freq=False)["freq_wavenumber"]
        for each in (found, expected)
    )
    assert_close(ours, theirs, 0.1)


@pytest.mark.parametrize(("name", "xc"), [("ghost", "lda"), ("cation", "tpss"), ("water", "pbe")])
def test_the_terms_alone_have_pyscfs_accuracy(name, xc, monkeypatch):
    # Each pass over the grid then takes only some of the atoms.
    monkeypatch.setattr("rcgc.grid.engine._MATRIX_BYTES", 1)
    plain = gto.M(**MOLECULES[name], verbose=0).KS(xc=xc)
    plain.grids.level = 0
    plain.run().set(_eri=None)
    ours, theirs = rcgc.accelerate(plain, "cpu", 2).Hessian(), plain.Hessian()
    assert_close(ours.partial_hess_elec(), theirs.partial_hess_elec(), 1e-8)
    orbitals = plain.mo_coeff, plain.mo_occ
    assert_close(ours.make_h1(*orbitals), theirs.make_h1(*orbitals), 1e-9)


def test_atoms_in_any_order_and_little_memory():
    plain, expected = solved("water", "b3lyp", 2)
    hessian, atoms = rcgc.accelerate(plain, "cpu").Hessian().set(max_memory=1), [2, 0, 2]
    electronic = expected - hessian.hess_nuc()
    assert_close(hessian.hess_elec(atmlst=atoms), electronic[np.ix_(atoms, atoms)], 1e-6)


@pytest.mark.parametrize("fault", [1.05, 0.95, -1, 0, 1000, np.nan])
def test_a_wrong_cheap_operator_does_no_harm(fault, monkeypatch):
    (plain, expected), apply = solved("cation", "hf", 0), CheapResponse.apply
    monkeypatch.setattr(CheapResponse, "apply", lambda *given: fault * apply(*given))
    assert_close(rcgc.accelerate(plain, "cpu").Hessian().kernel(), expected, 1e-6)


@pytest.mark.parametrize("surrogate", ["fitted", "screened"])
def test_one_exact_product_serves_each_coordinate(surrogate, monkeypatch):
    solvers, hessian = [], CoupledEquations.hessian
    monkeypatch.setattr(
        CoupledEquations, "hessian", lambda own, *given: solvers.append(own) or hessian(own, *given)
    )
    for name, xc, level in (("water", "b3lyp", 2), ("cation", "hf", 0)):
        rcgc.accelerate(solved(name, xc, level)[0], "cpu", surrogate=surrogate).Hessian().kernel()
    assert [own.exact_products for own in solvers] == [9, 9]
