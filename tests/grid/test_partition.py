"""Grids built with our partition, against PySCF's."""

import numpy as np
import pytest
from pyscf import dft, gto
from pyscf.dft import gen_grid, radi

import rcgc
from rcgc.backends.cpu.partition import PartitionDriver
from support import assert_close, molecule, spy_on

SCHEMES = [name for name in ("original_becke", "stratmann", "becke_lko") if name in vars(gen_grid)]
ADJUSTMENTS = [radi.treutler_atomic_radii_adjust, radi.becke_atomic_radii_adjust, None]


def check(mol, monkeypatch, is_ours=True, **options):
    calls = spy_on(monkeypatch, PartitionDriver, "shares")
    expected = dft.RKS(mol).grids.set(**options).build(with_non0tab=True)
    assert not calls
    found = rcgc.accelerate(dft.RKS(mol), "cpu", 2).grids.set(**options).build(with_non0tab=True)
    assert bool(calls) == is_ours
    for name in ("coords", "atm_idx", "quadrature_weights", "non0tab"):
        assert np.array_equal(getattr(found, name), getattr(expected, name))
    assert_close(found.weights, expected.weights, 1e-12 * expected.weights.max())
    # The large weights lie far out. Near the nuclei, where the density is, small ones count.
    assert (np.abs(found.weights - expected.weights) <= 1e-11 * abs(found.quadrature_weights)).all()


@pytest.mark.parametrize("adjust", ADJUSTMENTS)
@pytest.mark.parametrize("scheme", SCHEMES)
def test_stock_schemes(scheme, adjust, monkeypatch):
    options = {"becke_scheme": getattr(gen_grid, scheme), "radii_adjust": adjust}
    check(molecule("aspirin", "sto-3g"), monkeypatch, level=0, **options)


@pytest.mark.parametrize(
    "atoms", ["Ne", "Ne 0 0 0; ghost-H 0 0 1; Ar 500 0 0", "K 0 0 0; H1 0 0 2.2; He 0 0.01 0"]
)
def test_odd_molecules(atoms, monkeypatch):
    check(gto.M(atom=atoms, verbose=0), monkeypatch, atomic_radii=radi.COVALENT_RADII)


def test_a_cluster(monkeypatch):
    check(molecule("water20", "sto-3g"), monkeypatch, level=0)


def test_a_scheme_of_the_users_stays_with_pyscf(monkeypatch):
    check(molecule(), monkeypatch, False, becke_scheme=lambda g: np.clip(2 * g, -1, 1))
    options = {"becke_scheme": gen_grid.stratmann, "radii_adjust": lambda *_: lambda i, j, g: g}
    check(molecule(), monkeypatch, False, **options)
