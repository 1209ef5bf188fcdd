"""Non-local correlation, against PySCF's own."""

import numpy as np
import pytest
from pyscf import dft, gto
from pyscf.grad import rks as rks_grad

import rcgc
from rcgc.adapters.non_local import NonLocal
from rcgc.grid import vv10
from support import assert_close, molecule, spy_on


@pytest.mark.parametrize("precision", ["mixed", "double"])
def test_the_terms_of_one_density(precision, monkeypatch):
    mol = gto.M(atom="O 0 0 0; H 0 .8 .6; H .1 -.8 .6; Ne 0 9 30", basis="6-31g", verbose=0)
    plain, tiles = mol.RKS(xc="wb97m_v"), []
    plain.nlcgrids.atom_grid = 30, 86
    meet = vv10.sums_over_tiles
    monkeypatch.setattr(
        vv10, "sums_over_tiles", lambda *given: tiles.append(given[1]) or meet(*given)
    )
    ours = rcgc.accelerate(plain, "cpu", 2, precision=precision)._numint
    given = mol, plain.nlcgrids.build(), plain.xc, plain.get_init_guess()
    for found, expected in zip(
        ours.nr_nlc_vxc(*given), plain._numint.nr_nlc_vxc(*given), strict=True
    ):
        assert_close(found, expected, 1e-10)
    assert_close(*(rks_grad.get_nlc_vxc(ni, *given)[1] for ni in (ours, plain._numint)), 1e-10)
    # The gradient has taken the sums of the same density.
    ((in_double, in_single),) = tiles
    assert in_double.any() and in_single.any() == (precision == "mixed")


@pytest.mark.parametrize(
    ("charge", "xc", "nlc", "grid"),
    [
        (0, "b97m_v", "", (30, 86)),
        (1, "pbe0", "vv10", (20, 50)),
        pytest.param(0, "wb97m_v", "", (50, 194), marks=pytest.mark.sweep),
    ],
)
def test_energies_and_gradients(charge, xc, nlc, grid, monkeypatch):
    def make():
        mf = dft.KS(molecule(basis="6-31g", charge=charge, spin=charge), xc)
        mf.grids.level, mf.nlcgrids.atom_grid = 1, grid
        return mf.set(nlc=nlc, conv_tol=1e-11)

    calls = spy_on(monkeypatch, NonLocal, "energies", "moved_matrix")
    ours, theirs = rcgc.accelerate(make(), "cpu", surrogate="screened").run(), make().run()
    assert ours.converged and ours._rcgc.planner.outcome.surrogate == "screened"
    assert_close(ours.e_tot, theirs.e_tot, 1e-9)
    ours.set(mo_coeff=theirs.mo_coeff, mo_energy=theirs.mo_energy)
    assert_close(ours.Gradients().kernel(), theirs.Gradients().kernel(), 1e-8)
    assert calls == {"energies", "moved_matrix"}


def test_a_users_own_parameters():
    mol = molecule(basis="sto-3g")
    plain = mol.RKS(xc="wb97m_v")
    plain.nlcgrids.level = 0
    given, ours = (
        (mol, plain.nlcgrids, plain.xc, plain.get_init_guess()),
        rcgc.accelerate(plain, "cpu"),
    )
    usual = ours._numint.nr_nlc_vxc(*given)[1]
    for ni in (ours._numint, plain._numint):
        ni.nlc_coeff = lambda _: [((5.0, 0.02), 0.7), ((9.0, 0.0), 0.4)]
    found, expected = (mf._numint.nr_nlc_vxc(*given) for mf in (ours, plain))
    assert abs(found[1] - usual) > 1e-4
    assert_close(np.append(*found[1:]), np.append(*expected[1:]), 1e-10)
