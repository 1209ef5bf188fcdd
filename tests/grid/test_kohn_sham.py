"""The grid engine behind `accelerate`, against PySCF on the same grid and density."""

import copy
import pickle

import numpy as np
import pytest
from pyscf import dft, gto, tdscf

import rcgc
from rcgc.grid.engine import GridEngine
from support import assert_close, hydroxyl, molecule, random_density, spy_on

RUNGS = ["lda,vwn", "pbe", "tpss"]
MOLECULES = {
    "several batches apart": lambda: molecule("water5", "6-31g"),
    "open shell": hydroxyl,
    "diffuse": lambda: molecule(basis="aug-cc-pvdz"),
    "Cartesian": lambda: molecule(basis="6-31g*", cart=True),
    "ECP": lambda: gto.M(atom="I 0 0 0; H 0.2 0 1.6", basis="lanl2dz", ecp={"I": "lanl2dz"}),
    "ghost, far away": lambda: gto.M(atom="Be 900 0 0; ghost-Ne 900 1 1.2", basis="6-31g"),
    "one atom": lambda: gto.M(atom="N", spin=3, basis="6-31g"),
    "one electron": lambda: gto.M(atom="H 0 0 0; H 0 0.3 1", charge=1, spin=1, basis="cc-pvdz"),
}


@pytest.fixture
def calls(monkeypatch):
    return spy_on(monkeypatch, GridEngine, "densities", "matrices", "forces", "response")


def coarse(mf):
    mf.grids.level, mf.verbose = 1, 0
    return mf


def case(name, xc):
    is_long = name == "several batches apart" and xc != "tpss"
    return pytest.param(name, xc, marks=[pytest.mark.sweep] * is_long)


@pytest.mark.parametrize(("name", "xc"), [case(name, xc) for name in MOLECULES for xc in RUNGS])
def test_energy_matrix_and_gradient(name, xc, calls):
    mol = MOLECULES[name]()
    plain = coarse(dft.KS(mol, xc=xc)).run(max_cycle=2)
    # Only the grid is ours, so no difference can come from J.
    ours, dm = plain.copy().set(_numint=rcgc.accelerate(plain, "cpu", 2)._numint), plain.make_rdm1()
    found, expected = (
        mf._numint.nr_vxc(mol, mf.grids, xc, dm, int(mol.spin > 0), hermi=1) for mf in (ours, plain)
    )
    assert_close(found[0], expected[0], 1e-9)
    assert_close(found[1], expected[1], 1e-9)
    # The potential of a spin with no electrons is noise: PySCF's own two routes differ by 1e-6.
    occupied = slice(None if min(mol.nelec) else 1)
    assert_close(found[2][occupied], expected[2][occupied], 1e-8)
    assert "forces" not in calls
    assert_close(ours.Gradients().kernel(), plain.Gradients().kernel(), 1e-8)
    assert calls == {"densities", "matrices", "forces"}


@pytest.mark.parametrize("xc", RUNGS)
@pytest.mark.parametrize("shape", [(), (1,), (3,)])
@pytest.mark.parametrize("spin", [0, 1])
def test_response_and_several_densities(xc, shape, spin, calls):
    mol = molecule(basis="6-31g")
    plain = coarse(dft.UKS(mol, xc=xc) if spin else dft.RKS(mol, xc=xc))
    ground = np.asarray(plain.get_init_guess())
    changes = 0.1 * random_density(mol, 0, (2,) * spin + shape, symmetric=False)
    several = np.stack([ground * (1 + 0.1 * n) for n in range(*shape)], spin) if shape else ground
    ours, theirs = rcgc.accelerate(plain, "cpu")._numint, plain._numint
    found, expected = (
        ni.nr_fxc(mol, plain.grids, xc, ground, changes, spin) for ni in (ours, theirs)
    )
    assert_close(found, expected, 1e-8)
    assert calls == {"densities", "response"}
    found, expected = (ni.nr_vxc(mol, plain.grids, xc, several, spin) for ni in (ours, theirs))
    for one, other in zip(found, expected, strict=True):
        assert_close(one, other, 1e-9)


@pytest.mark.parametrize(
    "make",
    [
        lambda: dft.RKS(molecule(), xc="b3lyp"),
        lambda: dft.RKS(molecule(), xc="pbe").density_fit(),
        lambda: dft.RKS(molecule(), xc="wb97x").newton(),
        lambda: dft.ROKS(molecule(charge=1, spin=1), xc="b3lyp"),
        lambda: dft.UKS(molecule(charge=1, spin=1), xc="pbe").density_fit(),
    ],
    ids=["hybrid", "density fitting", "Newton", "ROKS", "UKS with density fitting"],
)
def test_whole_runs(make, calls):
    plain = coarse(make()).run(conv_tol=1e-12)
    expected = (
        plain.nuc_grad_method().kernel(atmlst=[2, 0]) if "DF" not in str(type(plain)) else None
    )
    assert not calls
    ours = rcgc.accelerate(coarse(make()), "cpu").run(conv_tol=1e-12)
    assert ours.e_tot == pytest.approx(plain.e_tot, abs=1e-9)
    assert_close(*(mf.nuc_grad_method().kernel() for mf in (ours, plain)), 1e-6)
    is_newton = hasattr(ours, "_scf")
    assert calls == {"densities", "matrices", "forces", *["response"] * is_newton}
    if expected is not None:
        assert_close(ours.nuc_grad_method().kernel(atmlst=[2, 0]), expected, 1e-6)


@pytest.mark.parametrize("singlet", [True, False])
def test_excitations_and_their_gradient(singlet):
    results = []
    for wrap in (lambda mf: mf, lambda mf: rcgc.accelerate(mf, "cpu")):
        mf = wrap(coarse(dft.RKS(molecule(basis="6-31g"), xc="b3lyp"))).run(conv_tol=1e-12)
        states = tdscf.TDDFT(mf).run(nstates=3, singlet=singlet, conv_tol=1e-7)
        results.append(np.append(states.e, states.Gradients().kernel()))
    assert_close(*results, 1e-6)


def test_a_functional_of_the_users(calls):
    def slater(xc, rho, *_, **__):
        energy = -0.8 * np.cbrt(np.maximum(rho, 0))
        return energy, (4 / 3 * energy, None, None, None), None, None

    plain = coarse(dft.RKS(molecule())).define_xc_(slater, "LDA")
    assert rcgc.accelerate(plain, "cpu").kernel() == pytest.approx(plain.kernel(), abs=1e-9)
    assert not calls


def test_the_grid_and_the_geometry_may_change():
    mol = molecule(basis="6-31g")
    ours = rcgc.accelerate(coarse(dft.RKS(mol, xc="pbe")), "cpu").run()
    dm, plain = ours.make_rdm1(), dft.numint.NumInt()

    def check(ni=ours._numint):
        found, expected = (each.nr_rks(mol, ours.grids, "pbe", dm) for each in (ni, plain))
        assert_close(found[2], expected[2], 1e-9)

    ours.grids.weights[::3] *= -0.5
    check()
    ours.grids.level = 0
    check()
    mol.set_geom_(mol.atom_coords() * 1.02, "bohr")
    check()
    check(pickle.loads(pickle.dumps(ours))._numint)
    check(copy.deepcopy(ours._numint))


def test_what_falls_back_gives_pyscfs_answer(calls):
    class Own(dft.numint.NumInt):
        pass

    mol = molecule(basis="6-31g")
    for plain in (coarse(dft.GKS(mol, xc="pbe")), coarse(dft.RKS(mol, xc="pbe"))):
        if isinstance(plain, dft.rks.RKS):
            plain._numint = Own()
        assert rcgc.accelerate(plain, "cpu").kernel() == pytest.approx(plain.kernel(), abs=1e-9)
    assert not calls
    plain = coarse(dft.RKS(mol, xc="wb97x_v")).set(conv_tol=1e-12)
    plain.nlcgrids.level = 0
    runs = rcgc.accelerate(plain, "cpu").run(), plain.run()
    assert_close(*(mf.Gradients().set(grid_response=True).kernel() for mf in runs), 1e-6)
    assert "forces" not in calls
    assert_close(*(mf.Gradients().kernel() for mf in runs), 1e-6)


def test_small_aos_are_left_out_or_computed_in_single_precision():
    mol = molecule("water10", "6-31g")
    mf = coarse(dft.RKS(mol, xc="pbe"))
    dm, results = mf.get_init_guess(), []
    for precision in ("mixed", "double"):
        ni = rcgc.accelerate(mf, "cpu", 1, precision=precision)._numint
        results.append(ni.nr_rks(mol, mf.grids, "pbe", dm)[2])
        assert ni._rcgc_grids.engine(mol, mf.grids).aos_by_batch.mean() < 0.8 * mol.nao
    assert 1e-15 < np.abs(results[0] - results[1]).max() < 1e-10


@pytest.mark.parametrize("share", [1, 0.4])
def test_values_of_long_contractions_are_kept_beside_the_integrals(share):
    plain = coarse(dft.RKS(mol := molecule(), "pbe"))
    ours, dm = rcgc.accelerate(plain, "cpu"), plain.get_init_guess()
    expected = plain.get_veff(mol, dm)
    for _ in range(2):
        ours.get_veff(mol, dm)
    (store,) = ours._rcgc.stores
    wanted = 4 * ours._numint._rcgc_grids.engine(mol, ours.grids)._kept_bytes[-1]
    store._room = lambda: share * wanted + 1000
    for _ in range(2):
        assert_close(ours.get_veff(mol, dm), expected, 1e-9)
    (loan,) = store._loans.values()
    assert loan.any() and share * wanted + 1000 >= len(loan) >= share * wanted > 0
    # Spoilt values show that they are read.
    loan[1000:] = 0
    assert np.abs(ours.get_veff(mol, dm) - expected).max() > 1e-6
