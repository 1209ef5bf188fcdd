"""Mixed precision: the bound on its rounding, and builds that use it."""

from ctypes import byref, c_double

import mpmath
import numpy as np
import pytest
from pyscf import gto, scf

import rcgc
from compiled_boys import compiled_boys
from rcgc.backends.cpu.structures import Group, address_of, in_single_precision
from rcgc.backends.layouts import PairGroup
from rcgc.engine.builds import precision
from rcgc.engine.builds.energy import mean_field_energy
from rcgc.engine.pairs.shell_pairs import ao_indices
from support import assert_close, molecule, random_density, reference_jk

pytestmark = pytest.mark.usefixtures("fp32_for_any_size")


def worst_rounding(mol):
    """The largest error of an FP32 block, as a share of its bound."""
    prepared, rng, worst = rcgc.JKEngine(mol, "cpu")._prepared(), np.random.default_rng(0), 0
    backend, groups, norms = prepared.backend, prepared.pairs.groups, prepared.basis.norms
    for places in np.argwhere(prepared.pairs.single):
        samples, bounds = [], []
        for group in (groups[place] for place in places):
            chosen = np.unique(rng.integers(len(group), size=24))
            samples.append(PairGroup(group.kind, group.pairs[chosen], group.primitives))
            scales = np.multiply(*(np.abs(norms[aos]) for aos in ao_indices(samples[-1])))
            bounds.append(
                group.sizes[chosen, None, None, None]
                / scales.reshape(len(chosen), -1, *group.kind.sizes)
            )
        exact = backend.integrals(*samples, 0)
        wanted = samples[0].kind.against(samples[1].kind)._replace(is_single=True)
        found, singles = np.empty_like(exact), [*map(in_single_precision, samples)]
        backend.driver_for(True).rcgc_store(
            byref(backend.loaded(wanted, "store")),
            *(byref(Group.of(each)) for each in singles),
            *(c_double(0), address_of(found)),
        )
        bound = precision.ROUNDING * np.einsum("icab,kdef->ikcdabef", *bounds)
        worst = max(worst, (np.abs(found - exact) / (bound + 1e-25)).max())
    return worst


def test_repeated_gradients_get_fp32_once_they_have_paid_for_it(empty_cache, set_rates):
    mol = gto.M(atom="He 0 0 0; He 0 0 1", basis="6-31g", verbose=0)
    set_rates(class_kernel=1)
    prepared = rcgc.JKEngine(mol, "cpu", precision="double")._prepared()
    build = prepared.pairs.workload.seconds(prepared.plan.rates).sum()
    twins = set(prepared.groups[0].kind.against(prepared.groups[0].kind).for_forces_on("cpu"))
    compiling = sum(map(prepared.plan.rates.compiling, twins))
    # Each gradient would save two fifths of the compiler's time.
    set_rates(single_saving_in_forces=0.4 * compiling / build)

    def has_fp32():
        mf = rcgc.accelerate(mol.RHF(), "cpu")
        return mf._rcgc.use(mol, 1e-13, lambda ready: ready.force_pairs.single.any())

    assert [has_fp32() for _ in range(4)] == [False, False, True, True]


def test_the_bound_holds_and_is_not_idle():
    assert 0.02 < worst_rounding(molecule("water5", "cc-pvdz")) < 1


@pytest.mark.sweep
@pytest.mark.parametrize("case", ["aspirin/cc-pvtz", "water5/cc-pvqz", "bromine/aug-cc-pvtz"])
def test_the_bound_in_larger_bases(case):
    assert 0.02 < worst_rounding(molecule(*case.split("/"))) < 1


@pytest.mark.parametrize("order", [0, 1, 8, 16, 24])
def test_the_boys_function_in_single_precision(order):
    arguments = np.append(np.linspace(0, 40, 131), [55.5, 80, 100]).astype(np.float32)
    found = compiled_boys(order, arguments, pipeline="lower-precision")
    for m in {0, order // 2, order}:
        expected = [
            float(mpmath.hyp1f1(m + 0.5, m + 1.5, -float(t))) / (2 * m + 1) for t in arguments
        ]
        # Each step of the downward recursion rounds, and F_m goes as a power of a rounded T.
        np.testing.assert_allclose(found[:, m], expected, rtol=(order + 2) * 4e-7, atol=1e-35)


@pytest.mark.parametrize("omega", [None, 0.3, -0.3])
@pytest.mark.parametrize("scale", [1e-6, 1, 1e12])
def test_builds_of_any_density(scale, omega):
    mol = molecule("water5", "6-31g")
    dm = scale * random_density(mol, shape=(2,), symmetric=False)
    mixed, double = (
        np.array(rcgc.JKEngine(mol, "cpu", 1, precision=each).get_jk(dm, 0, omega=omega))
        for each in ("mixed", "double")
    )
    assert_close(mixed, reference_jk(mol, dm, 0, omega), 1e-10 * max(1, scale))
    assert (mixed == double).all() == (scale > precision.LARGEST_DENSITY)


def test_forces():
    mol = molecule("water5", "6-31g")
    dm = 0.01 * random_density(mol)
    vj, vk = scf.RHF(mol).Gradients().get_jk(mol, dm)
    by_ao = 2 * np.einsum("xij,ij->ix", vj - vk / 2, dm)
    expected = np.add.reduceat(by_ao, mol.aoslice_by_atom()[:, 2])
    mixed, double = (
        rcgc.JKEngine(mol, "cpu", 1, precision=each)._pairs.gradient(
            1e-13, mol, mean_field_energy(dm, True, 0.5)
        )
        for each in ("mixed", "double")
    )
    assert_close(mixed, expected, 1e-10)
    assert (mixed != double).any()


def test_the_cuda_source_in_single_precision():
    mol = molecule("water5", "sto-3g")
    dm = 1e-5 * random_density(mol)
    mixed, double = (
        np.array(rcgc.JKEngine(mol, "cuda-host", precision=each).get_jk(dm))
        for each in ("mixed", "double")
    )
    assert_close(mixed, reference_jk(mol, dm), 1e-10)
    assert np.abs(mixed - double).max() > 1e-16


def test_exponents_beyond_its_range_stay_in_double_precision():
    basis = [[0, [1e15, 1]], [1, [1e12, 1]], [1, [1e-7, 1]], [0, [1.0, 1]]]
    mol = gto.M(atom="He 0 0 0; He 0 1 900; He 0 0 1", basis=basis)
    dm = 1e-9 * random_density(mol)
    assert_close(rcgc.JKEngine(mol, "cpu").get_jk(dm), reference_jk(mol, dm), 1e-10)


def test_a_wrong_precision_is_refused():
    with pytest.raises(rcgc.Error, match="precision is mixed or double"):
        rcgc.JKEngine(molecule(), precision="single")
