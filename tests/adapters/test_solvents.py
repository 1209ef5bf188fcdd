"""PCM and SMD, against PySCF's own."""

import pickle

import numpy as np
import pyscf
import pytest
from pyscf import gto, solvent

import rcgc
from rcgc.engine.builds.surface import SurfaceIntegrals
from support import assert_close, molecule, spy_on

WATER = "O 0 0.1 0; H 0.2 0.8 0.6; H -0.1 -0.7 0.65"
OCTAHEDRON = "; ".join(f"H {x} {y} {z}" for x, y, z in 0.55 * np.vstack([np.eye(3), -np.eye(3)]))
MOLECULES = {
    "water": {"atom": WATER},
    "cartesian": {"atom": WATER, "basis": "6-31g*", "cart": True},
    "contracted": {"atom": WATER, "basis": "cc-pvdz"},
    "anion": {"atom": "O 0 0 0; H 0.1 0.2 0.95", "charge": -1, "basis": "6-31+g"},
    "radical cation": {"atom": WATER, "charge": 1, "spin": 1},
    "ghost": {"atom": WATER + "; ghost-H 1 0.3 -0.9"},
    # More electrons would fill one of three degenerate orbitals, and noise would choose which.
    "buried atom": {"atom": "He 0 0 0; " + OCTAHEDRON, "charge": 6},
}


@pytest.fixture
def calls(monkeypatch):
    return spy_on(monkeypatch, SurfaceIntegrals, "at_charges", "matrices", "forces")


def gas(name="water", xc=None):
    mol = gto.M(**{"basis": "6-31g"} | MOLECULES[name], verbose=0)
    mf = mol.KS(xc=xc) if xc else mol.HF()
    if xc:
        mf.grids.level = 2
    return mf.set(conv_tol=1e-11)


def solvated(mf, method="C-PCM", **options):
    if method == "SMD":
        mf = mf.SMD()
        mf.with_solvent.set(solvent="water", sasa_ng=50)
    else:
        mf = mf.PCM()
        mf.with_solvent.set(method=method, lebedev_order=11)
    mf.with_solvent.set(**options)
    return mf


def check(ours, theirs):
    assert_close(ours.kernel(), theirs.kernel(), 1e-9)
    ours.set(mo_coeff=theirs.mo_coeff, mo_energy=theirs.mo_energy)
    assert_close(ours.Gradients().kernel(), theirs.Gradients().kernel(), 1e-8)


@pytest.mark.parametrize(
    ("name", "method", "options"),
    [
        ("water", "C-PCM", {}),
        ("contracted", "COSMO", {"eps": 4.7}),
        ("cartesian", "IEF-PCM", {"vdw_scale": 1.05}),
        ("anion", "SS(V)PE", {}),
        ("radical cation", "SMD", {}),
        ("ghost", "IEF-PCM", {"radii_table": np.linspace(2.1, 3.6, 10)}),
        ("buried atom", "C-PCM", {"radii_table": np.array([0, 3.2, 1.2])}),
        ("water", "SS(V)PE", {"surface_discretization_method": "ISWIG"}),
    ],
    ids=str,
)
def test_energies_and_gradients(name, method, options, calls):
    if pyscf.__version__.startswith("2.12") and (name == "cartesian" or method == "SMD"):
        pytest.skip("this release of PySCF fails on its own")
    theirs = solvated(gas(name), method, **options)
    check(solvated(rcgc.accelerate(gas(name), "cpu", 2), method, **options), theirs)
    assert calls == {"at_charges", "matrices", "forces"}
    if name == "buried atom":
        assert np.ptp(theirs.with_solvent.surface["gslice_by_atom"][0]) == 0


def test_on_a_surrogate_and_in_single_precision(fp32_for_any_size, calls):
    ours = rcgc.accelerate(solvated(gas(xc="b3lyp")), "cpu", surrogate="screened")
    check(ours, solvated(gas(xc="b3lyp")))
    assert calls and ours._rcgc.planner.outcome.surrogate == "screened"


@pytest.mark.sweep
def test_a_larger_molecule_with_pyscfs_defaults(calls):
    ours, theirs = (molecule("water5", "def2-svp").RHF().PCM() for _ in range(2))
    check(rcgc.accelerate(ours, "cpu"), theirs.set(conv_tol=1e-11))


def test_a_scanner_moves_the_cavity(calls):
    scanners = [
        solvated(mf).Gradients().as_scanner() for mf in (rcgc.accelerate(gas(), "cpu"), gas())
    ]
    for stretch in (1, 1.1):
        mol = gas().mol.set_geom_(gas().mol.atom_coords() * stretch, "bohr", inplace=False)
        (energy, gradient), expected = (scanner(mol) for scanner in scanners)
        assert_close(energy, expected[0], 1e-9)
        assert_close(gradient, expected[1], 1e-6)
    assert "forces" in calls


@pytest.mark.parametrize("is_in_equilibrium", [False, True])
def test_excited_states(is_in_equilibrium, calls):
    def energies(mf, count):
        td = solvated(mf).run().TDA(equilibrium_solvation=is_in_equilibrium)
        calls.clear()
        return td.run(nstates=count).e

    expected = energies(gas(), 6)
    assert_close(energies(rcgc.accelerate(gas(), "cpu"), 3), expected[:3], 1e-7)
    assert calls == {"at_charges", "matrices"}


def test_a_hessian(calls):
    plain = solvated(gas()).run().set(_eri=None)
    assert_close(rcgc.accelerate(plain, "cpu").Hessian().kernel(), plain.Hessian().kernel(), 1e-6)
    assert calls


def test_a_surface_and_a_matrix_that_the_user_has_edited(calls):
    def energy(mf):
        own = (mf := solvated(mf).run()).with_solvent
        own.surface["grid_coords"] *= 1.02
        own._intermediates["K"] *= 1.1
        return mf.energy_tot()

    assert_close(energy(rcgc.accelerate(gas(), "cpu")), energy(gas()), 1e-7)
    assert calls


def test_a_shared_solvent_is_pyscfs_for_the_plain_object(calls):
    ours = rcgc.accelerate(plain := solvated(gas()), "cpu").run()
    calls.clear()
    assert_close(plain.kernel(), ours.e_tot, 1e-9)
    assert not calls
    assert_close(pickle.loads(pickle.dumps(ours)).kernel(), ours.e_tot, 1e-9)
    assert calls


def test_another_model_is_left_to_pyscf(calls):
    found, expected = (
        solvent.ddCOSMO(mf).kernel() for mf in (rcgc.accelerate(gas(), "cpu"), gas())
    )
    assert_close(found, expected, 1e-9)
    assert not calls
