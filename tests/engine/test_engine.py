"""J and K against PySCF."""

import pickle

import numpy as np
import pytest
from pyscf import gto, scf

import rcgc
from support import assert_close, check_jk, molecule, random_density, reference_jk, swept


@pytest.fixture(scope="module")
def water():
    return molecule()


@pytest.fixture(scope="module", params=["cpu", "cuda-host"])
def engine(water, request):
    return rcgc.JKEngine(water, backend=request.param)


@pytest.mark.parametrize(
    "basis", swept(["sto-3g", "6-31g*", "def2-svp", "aug-cc-pvdz", "cc-pvtz"], "cc-pvtz")
)
def test_water(basis):
    check_jk(molecule(basis=basis))


def test_general_contractions_of_every_l():
    check_jk(gto.M(atom="Cl 0 0 0; Br 0.3 0.4 2.1", basis="cc-pvdz", verbose=0))


@pytest.mark.parametrize("threads", [1, 2, 7])
def test_threads(threads):
    check_jk(molecule("water5", "6-31g"), threads=threads)


@pytest.mark.parametrize(
    "variables",
    [
        {"CC": "clang"},
        {"CC": "cc -DLANES=8"},
        {"RCGC_ISA": "portable"},
        {"CC": "cc -DKET_BLOCK=50"},
    ],
    ids=str,
)
def test_other_builds(variables, monkeypatch):
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    basis = {"O": "cc-pvdz@3s2p", "H": "6-31g"}
    check_jk(molecule("water5", basis), random_density(molecule("water5", basis), shape=(2,)))


@pytest.mark.parametrize("pipeline", ["paper", "factorize-vrr", ""])
def test_other_pipelines(pipeline):
    check_jk(molecule(basis="6-31g"), pipeline=pipeline)


@pytest.mark.parametrize("omega", [0.3, -0.3])
def test_range_separation(water, engine, omega):
    dm = random_density(water)
    expected = reference_jk(water, dm, omega=omega)
    assert_close(engine.get_jk(dm, omega=omega), expected, 1e-10)
    with water.with_range_coulomb(omega):
        assert_close(engine.get_jk(dm), expected, 1e-10)
        full = engine.get_jk(dm, omega=0)
    assert_close(full, reference_jk(water, dm), 1e-10)


def densities(mol):
    general = random_density(mol, 1, symmetric=False)
    other = random_density(mol, 2, symmetric=False)
    complex_ = general + 1j * other
    return {
        "stack": (random_density(mol, shape=(2, 3)), 1),
        "list": (list(random_density(mol, shape=(2,))), 1),
        "general": (general, 0),
        "antisymmetric": (general - general.T, 2),
        "complex": (complex_, 0),
        "hermitian": (complex_ + complex_.conj().T, 1),
        "anti-hermitian": (complex_ - complex_.conj().T, 2),
        "integer": (np.eye(mol.nao, dtype=int), 1),
        "single": (random_density(mol).astype(np.float32), 1),
        "fortran": (np.asfortranarray(general), 0),
        "strided": (np.repeat(general, 2, axis=1)[:, ::2], 0),
        "mixed": (np.array([general - general.T, 0 * general, other]), 0),
    }


@pytest.mark.parametrize("kind", densities(molecule()))
def test_kinds_of_density(water, engine, kind):
    dm, hermi = densities(water)[kind]
    integrals = water.intor("int2e")
    j, k = engine.get_jk(dm, hermi)
    assert_close(j, np.einsum("ijkl,...ji->...kl", integrals, dm), 1e-10)
    assert_close(k, np.einsum("ijkl,...jk->...il", integrals, dm), 1e-10)
    assert j.flags.writeable and k.flags.writeable
    assert np.iscomplexobj(k) == np.iscomplexobj(dm)


def test_j_or_k_alone(water, engine):
    dm = random_density(water, symmetric=False)
    j, k = reference_jk(water, dm, hermi=0)
    only_j, only_k = engine.get_jk(dm, 0, with_k=False), engine.get_jk(dm, 0, with_j=False)
    assert only_j[1] is None and only_k[0] is None
    assert_close([only_j[0], only_k[1]], [j, k], 1e-10)
    assert engine.get_jk(dm, with_j=False, with_k=False) == (None, None)


def test_empty_stack(water, engine):
    assert engine.get_jk(np.zeros((0, water.nao, water.nao)))[1].shape == (0, water.nao, water.nao)


def test_follows_a_molecule_moved_in_place():
    mol = molecule()
    engine, dm = rcgc.JKEngine(mol, backend="cpu"), random_density(mol)
    engine.get_jk(dm)
    mol.set_geom_(mol.atom_coords() * 1.1, unit="bohr")
    assert_close(engine.get_jk(dm), reference_jk(mol, dm), 1e-10)


def test_pickles(water, engine):
    dm = random_density(water)
    assert_close(pickle.loads(pickle.dumps(engine)).get_jk(dm), reference_jk(water, dm), 1e-10)


def test_screening_skips_work_and_its_error_follows_the_threshold():
    mol = molecule("water5", "6-31+g")
    dm = scf.RHF(mol).get_init_guess()
    expected, quartets = reference_jk(mol, dm), []
    for tol in (1e-6, 1e-8, 1e-10, 1e-13):
        engine = rcgc.JKEngine(mol, backend="cpu", tol=tol)
        assert_close(engine.get_jk(dm), expected, 300 * tol)
        quartets.append(sum(w.primitive_quartets for w in engine._prepared().last_work.values()))
    assert quartets == sorted(set(quartets))


@pytest.mark.parametrize(
    ("dm", "cause"),
    [
        (np.zeros((3, 3)), r"shape \(3, 3\)"),
        (np.zeros(24 * 24), "shape"),
        (None, "numbers"),
        ([np.zeros((24, 24)), np.zeros((2, 2))], "one shape"),
        (np.full((24, 24), np.nan), "NaN"),
        (np.full((24, 24), np.inf), "infinity"),
    ],
)
def test_bad_densities(engine, dm, cause):
    with pytest.raises(rcgc.Error, match=cause):
        engine.get_jk(dm)


@pytest.mark.parametrize(
    "options",
    [
        {"backend": "tpu"},
        {"threads": 0},
        {"threads": 1.5},
        {"tol": -1},
        {"tol": np.nan},
        {"pipeline": 3},
    ],
    ids=str,
)
def test_bad_options(water, options):
    with pytest.raises(rcgc.Error, match=next(iter(options))):
        rcgc.JKEngine(water, **options)


def test_bad_molecules():
    with pytest.raises(rcgc.Error, match="Mole"):
        rcgc.JKEngine("water")
    with pytest.raises(rcgc.Error, match="build"):
        rcgc.JKEngine(gto.Mole())
    mol = molecule()
    mol._env[mol._atm[1, gto.PTR_COORD]] = np.nan
    with pytest.raises(rcgc.Error, match="atom 1"):
        rcgc.JKEngine(mol)


def test_missing_compiler(water, monkeypatch):
    monkeypatch.delenv("CC", raising=False)
    monkeypatch.setenv("PATH", "")
    with pytest.raises(rcgc.Error, match="no C compiler"):
        rcgc.JKEngine(water, backend="cpu")
