"""The generated CUDA source, run on the host with guard pages around every allocation."""

import numpy as np
import pytest
from pyscf import gto

import rcgc
from rcgc.backends.cuda import host_device, screener
from rcgc.backends.cuda.runtime import open_host
from rcgc.backends.interface import BOUND, JKRequest, Share
from rcgc.backends.kernels import store
from rcgc.dialects.eri.shells import KernelClass, canonical_quartets
from rcgc.engine.basis import read_basis
from rcgc.engine.integrals import integral_block
from rcgc.engine.options import Settings
from rcgc.engine.pairs import ao_indices, build_pairs
from support import FOUR_SHELLS, assert_close, check_jk, four_shells, molecule, random_density

UNROLLED = "lower-axis-priority,schedule-axis-major,fuse-spherical"
TIERS = [f"{UNROLLED},legalize-tier{{policy=tier{tier}}}" for tier in (1, 2)]


@pytest.mark.parametrize("pipeline", ["default", *TIERS], ids=["default", "tier1", "tier2"])
def test_water(pipeline):
    mol = molecule()
    check_jk(mol, random_density(mol, symmetric=False), backend="cuda-host", pipeline=pipeline)


@pytest.mark.parametrize("tier", [1, 2])
def test_factorised_classes_in_either_tier(tier):
    pipeline = f"factorize-vrr,legalize-tier{{policy=tier{tier}}}"
    check_jk(molecule(basis="6-31g", cart=True), backend="cuda-host", pipeline=pipeline)


def check_class(quartet, pipeline="default"):
    """Its integrals, and its digestion of one task, which leaves a warp nearly empty."""
    mol, backend = four_shells(quartet), open_host(pipeline, True)
    expected = mol.intor("int2e", shls_slice=FOUR_SHELLS)
    assert_close(integral_block(mol, FOUR_SHELLS, backend), expected, 1e-10)

    basis, groups = read_basis(mol, False), []
    for first, second in ((2, 3), (0, 1)):
        wanted = np.zeros((4, 4), bool)
        wanted[first, second] = wanted[second, first] = True
        groups += build_pairs(basis, wanted=wanted)
        groups[-1].pairs["bound"] = 1
    a, b, c, d = (slice(*mol.ao_loc[i : i + 2]) for i in range(4))
    # Only exchange weights that join the two pairs, so each pair's class with itself is empty.
    weights = np.kron([[0, 1.0], [1, 0]], np.ones((2, 2)))
    dm, norms = random_density(mol), np.outer(basis.norms, basis.norms)
    elements = [np.concatenate([ao_indices(g)[i].ravel() for g in groups]) for i in (0, 1)]
    packed = (dm * norms)[*elements][None]
    request = JKRequest(
        (dm * norms)[None], packed, weights, np.zeros(2), 1e-300, 0, 1, Share(), False
    )
    for group in groups:
        group.primitives[:, BOUND] = 1
    own = backend.loaded(KernelClass(quartet), "digest")
    backend.loaded = lambda *_: own
    sums = backend.bind(groups).build(request)
    k, j = sums.exchange[0] * norms, np.zeros_like(dm)
    j[*elements] = sums.packed_coulomb[0] * norms[*elements]
    j += j.T
    assert_close(j[a, b], np.einsum("abcd,cd", expected, dm[c, d]), 1e-10)
    assert_close(j[c, d], np.einsum("abcd,ab", expected, dm[a, b]), 1e-10)
    for rule, out, used in (
        ("bd", (a, c), (b, d)),
        ("bc", (a, d), (b, c)),
        ("ad", (b, c), (a, d)),
        ("ac", (b, d), (a, c)),
    ):
        assert_close(k[out], np.einsum(f"abcd,{rule}", expected, dm[used]), 1e-10)


@pytest.mark.parametrize(
    "quartet",
    [q for q in canonical_quartets(4) if q.name in ("3120", "4010", "3331", "4444")],
    ids=str,
)
def test_class(quartet):
    check_class(quartet)


@pytest.mark.sweep
@pytest.mark.parametrize("quartet", canonical_quartets(4), ids=str)
def test_every_class(quartet):
    check_class(quartet)


def test_little_memory_means_many_small_batches(monkeypatch):
    monkeypatch.setattr(host_device, "_MEMORY", 1 << 21)
    monkeypatch.setattr(screener, "_MOST_TASKS", 70)
    check_jk(molecule(), backend="cuda-host")


def test_every_task_list_can_be_empty():
    mol = molecule(basis="6-31g")
    j, k = rcgc.JKEngine(mol, "cuda-host").get_jk(1e-30 * random_density(mol))
    assert not j.any() and not k.any()


def test_shells_beyond_g_go_to_the_cpu():
    mol = gto.M(atom="He", basis=[[0, [1.0, 1]], [5, [1.0, 1]]], verbose=0)
    assert Settings("cuda-host").backend_for(mol).name == "cpu"


def test_a_missing_barrier_gives_a_wrong_answer(empty_cache, monkeypatch):
    original = store.Recipe.source
    monkeypatch.setattr(
        store.Recipe, "source", lambda *given: original(*given).replace("__syncthreads();", "")
    )
    mol = four_shells((1, 1, 1, 1))
    found = integral_block(mol, FOUR_SHELLS, open_host(TIERS[1], True))
    assert not np.allclose(found, mol.intor("int2e", shls_slice=FOUR_SHELLS))
