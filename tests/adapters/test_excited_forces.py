"""Several pairs of densities in one pass, and the excited states' gradients that need them."""

import numpy as np
import pytest
from pyscf import dft, gto, scf

import rcgc
from rcgc.dialects.errors import BackendError
from rcgc.engine.builds.derivatives import Derivatives
from rcgc.engine.builds.energy import Energy, Product
from rcgc.engine.cache import PairCache
from support import assert_close, spy_on

BENT_WATER = "O 0 0.1 0; H 0.2 0.8 0.6; H -0.1 -0.7 0.65"


def from_integrals(mol, energy):
    """Each of a quartet's four centres in turn is made the first."""
    gamma = sum(w * np.einsum("ab,cd->abcd", *pair) for w, *pair in energy.coulomb)
    gamma = gamma - sum(w * np.einsum("ac,bd->abcd", *pair) for w, *pair in energy.exchange)
    gamma = gamma + gamma.transpose(2, 3, 0, 1)
    gamma = gamma + gamma.transpose(1, 0, 2, 3)
    with mol.with_range_coulomb(energy.omega):
        by_ao = -np.einsum("xabcd,abcd->ax", mol.intor("int2e_ip1"), gamma) / 2
    return np.add.reduceat(by_ao, mol.aoslice_by_atom()[:, 2])


@pytest.mark.parametrize(("backend", "omega"), [("cpu", 0), ("cpu", -0.4), ("cuda-host", 0)])
def test_any_pairs_of_any_sizes(backend, omega):
    mol = gto.M(atom=BENT_WATER, basis="6-31g", verbose=0)
    a, b, c, d = np.random.default_rng(0).normal(size=(4, mol.nao, mol.nao)) / mol.nao
    coulomb = [Product(0.7, a, b), Product(-1.5, c, c), Product(1, 1e-9 * a, 1e9 * d)]
    exchange = [Product(-0.3, c, d), Product(2, a - a.T, b), Product(1, b, 0 * b)]
    energy = Energy(coulomb, exchange, omega)
    found = rcgc.JKEngine(mol, backend)._pairs.gradient(1e-14, mol, energy)
    assert_close(found, from_integrals(mol, energy), 1e-11)


def mean_field(xc, spin):
    mol = gto.M(atom=BENT_WATER, basis="6-31g", charge=spin, spin=spin, verbose=0)
    if xc == "hf":
        return scf.HF(mol).run(conv_tol=1e-11).set(_eri=None)
    mf = dft.KS(mol, xc)
    mf.grids.level = 0
    return mf.run(conv_tol=1e-11).set(_eri=None)


def gradient_of_some_state(mf, singlet=True):
    """The formula is the same for any amplitudes, so none is solved for."""
    rng, counts = np.random.default_rng(1), np.atleast_1d(np.count_nonzero(mf.mo_occ, axis=-1))
    x, y = ([rng.normal(size=(n, mf.mol.nao - n)) / 10 for n in counts] for _ in "xy")
    states = (mf.TDDFT if hasattr(mf, "xc") else mf.TDHF)().set(singlet=singlet)
    gradients = states.nuc_grad_method().set(cphf_max_cycle=60, cphf_conv_tol=1e-12)
    return gradients.kernel((x, y) if mf.mol.spin else (x[0], y[0]), atmlst=[2, 0])


@pytest.mark.parametrize("xc", ["hf", "pbe", "camb3lyp"])
@pytest.mark.parametrize(("spin", "singlet"), [(0, True), (0, False), (1, True)])
def test_gradients_of_states(xc, spin, singlet, monkeypatch):
    forces = spy_on(monkeypatch, PairCache, "gradient")
    matrices = spy_on(monkeypatch, Derivatives, "by_row")
    mf = mean_field(xc, spin)
    found = gradient_of_some_state(rcgc.accelerate(mf, "cpu"), singlet)
    assert_close(found, gradient_of_some_state(mf, singlet), 1e-8)
    assert forces and not matrices


def test_pyscf_takes_over_all_terms_if_the_kernels_fail(monkeypatch):
    working, mf = PairCache.gradient, mean_field("camb3lyp", 0)

    def failing_in_the_second_pass(pairs, tolerance, mol, energy, *rest):
        if energy.omega:
            raise BackendError("no compiler")
        return working(pairs, tolerance, mol, energy, *rest)

    monkeypatch.setattr(PairCache, "gradient", failing_in_the_second_pass)
    assert_close(gradient_of_some_state(rcgc.accelerate(mf)), gradient_of_some_state(mf), 1e-8)
