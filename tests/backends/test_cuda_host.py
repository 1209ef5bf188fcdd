"""The generated CUDA source, run on the host with guard pages around every allocation."""

import re
from dataclasses import replace

import numpy as np
import pytest
from pyscf import gto, scf
from stand_in_driver import has_real_gpu
from xdsl.parser import Parser
from xdsl.utils.exceptions import VerifyException

import rcgc
from rcgc.backends.cpu.runtime import CpuBackend
from rcgc.backends.cuda import host_device, plans
from rcgc.backends.cuda.runtime import CudaBackend, open_gpu, open_host
from rcgc.backends.cuda.toolchain import find_host_compiler
from rcgc.backends.kernels import store
from rcgc.backends.layouts import BOUND
from rcgc.backends.protocols import JKRequest
from rcgc.backends.shares import Share
from rcgc.dialects.eri.classes import KernelClass, with_forces
from rcgc.dialects.eri.quartets import Quartet, canonical_quartets
from rcgc.dialects.recurrence import make_context
from rcgc.engine.integrals import integral_block
from rcgc.engine.options import Settings
from rcgc.engine.pairs.basis import read_basis
from rcgc.engine.pairs.shell_pairs import ao_indices, build_pairs
from rcgc.passes.analyses.shared_memory import shared_budget
from support import (
    FOUR_SHELLS,
    assert_close,
    check_jk,
    four_shells,
    molecule,
    random_density,
    swept,
)

UNROLLED = "lower-axis-priority,schedule-axis-major,fuse-spherical"
TIERS = [f"{UNROLLED},legalize-tier{{policy=tier{tier}}}" for tier in (1, 2)]


@pytest.mark.parametrize(
    "pipeline", swept(["default", *TIERS], TIERS[0]), ids=["default", "tier1", "tier2"]
)
def test_water(pipeline):
    mol = molecule()
    check_jk(mol, random_density(mol, symmetric=False), backend="cuda-host", pipeline=pipeline)


@pytest.mark.parametrize("policy", ["tier1", "tier2", "shared"])
def test_factorised_classes_in_any_memory(policy):
    pipeline = f"factorize-vrr,legalize-tier{{policy={policy}}}"
    check_jk(molecule(basis="6-31g", cart=True), backend="cuda-host", pipeline=pipeline)


def one_task(mol, dm):
    """Two pairs, and a request that leaves only the quartet of both, so a warp is nearly empty."""
    basis, groups = read_basis(mol, False), []
    for first, second in ((2, 3), (0, 1)):
        wanted = np.zeros((4, 4), bool)
        wanted[first, second] = wanted[second, first] = True
        groups += build_pairs(basis, wanted=wanted, any_order=False)
        groups[-1].pairs["bound"] = groups[-1].primitives[:, BOUND] = 1
    # Only exchange weights that join the two pairs, so each pair's class with itself is empty.
    weights, norms = (
        np.kron([[0, 1.0], [1, 0]], np.ones((2, 2))),
        np.outer(basis.norms, basis.norms),
    )
    elements = [np.concatenate([ao_indices(g)[i].ravel() for g in groups]) for i in (0, 1)]
    # A pair of shells may come in both orders.
    pair_weights = np.zeros(sum(map(len, groups)))
    matrices = (dm * norms)[None], (dm * norms)[*elements][None], weights, pair_weights
    return groups, JKRequest(*matrices, 1e-300, 0, 1, Share(), False), norms, elements


def backend_named(name):
    return {"cpu": CpuBackend, "cuda-host": open_host, "cuda": open_gpu}[name]("default", True)


def host_for(arch):
    binaries = store.BinaryStore(store.Recipe("cuda", "default", True, arch), find_host_compiler)
    return CudaBackend("cuda-host", host_device.HostDevice(), binaries)


def check_class_forces(quartet, name):
    mol, backend = four_shells(quartet), backend_named(name)
    dm, kernels = random_density(mol), KernelClass(quartet).for_forces_on(name)
    groups, request, _, _ = one_task(mol, dm)
    own = [backend.loaded(each, "seed" if name == "cpu" else "forces") for each in kernels]
    backend.loaded = lambda wanted, _: own[-1 if wanted.centres == 1 else 0]
    request = replace(request, product_weights=np.array([4.0, -1.0]))
    found = np.add.reduceat(backend.bind(groups).forces(request), mol.ao_loc[:4])
    assert_close(found.sum(axis=0), np.zeros(3), 1e-12 * abs(found).max())
    for shells in ((0, 1, 2, 3), (1, 0, 2, 3), (2, 3, 0, 1), (3, 2, 0, 1)):
        a, b, c, d = (slice(*mol.ao_loc[i : i + 2]) for i in shells)
        weights = np.einsum("ac,bd->abcd", dm[a, c], dm[b, d])
        weights += np.einsum("ad,bc->abcd", dm[a, d], dm[b, c])
        weights -= 4 * np.multiply.outer(dm[a, b], dm[c, d])
        by_electron = mol.intor("int2e_ip1", shls_slice=[n for i in shells for n in (i, i + 1)])
        assert_close(found[shells[0]], np.einsum("xabcd,abcd", by_electron, weights), 1e-8)


def check_class(quartet, backend):
    """Its integrals, and its digestion of one task."""
    mol = four_shells(quartet)
    expected, dm = mol.intor("int2e", shls_slice=FOUR_SHELLS), random_density(mol)
    assert_close(integral_block(mol, FOUR_SHELLS, backend), expected, 1e-10)
    groups, request, norms, elements = one_task(mol, dm)
    a, b, c, d = (slice(*mol.ao_loc[i : i + 2]) for i in range(4))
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
    check_class(quartet, host_for(""))


def test_a_team_that_only_sm_90_has_room_for():
    counts = store.Recipe("cuda", "default", True, "sm_90").for_library("3331", False).counts
    assert counts["team_bytes"] > shared_budget("sm_80")
    check_class(Quartet(3, 3, 3, 1), host_for("sm_90"))


@pytest.mark.parametrize("backend", ["cpu", "cuda-host"])
@pytest.mark.parametrize("quartet", [Quartet(2, 1, 1, 0), Quartet(2, 2, 2, 1)], ids=str)
def test_forces_of_a_class(quartet, backend):
    check_class_forces(quartet, backend)


@pytest.mark.sweep
@pytest.mark.parametrize("arch", ["", "sm_90"])
@pytest.mark.parametrize("quartet", canonical_quartets(4), ids=str)
def test_every_class(quartet, arch):
    check_class(quartet, host_for(arch))


@pytest.fixture(scope="module")
def all_classes_for_a_real_gpu():
    """Compiled together, on all cores."""
    if not has_real_gpu():
        pytest.skip("needs a GPU")
    backend_named("cuda").prepare(with_forces(map(KernelClass, canonical_quartets(4)), "cuda"))


@pytest.mark.sweep
@pytest.mark.parametrize("quartet", canonical_quartets(4), ids=str)
def test_every_class_on_a_real_gpu(all_classes_for_a_real_gpu, quartet):
    check_class(quartet, backend_named("cuda"))
    check_class_forces(quartet, "cuda")


@pytest.mark.sweep
@pytest.mark.parametrize("quartet", canonical_quartets(4), ids=str)
@pytest.mark.parametrize("backend", ["cpu", "cuda-host"])
def test_forces_of_every_class(quartet, backend):
    check_class_forces(quartet, backend)


def test_little_memory_means_many_small_batches(monkeypatch):
    monkeypatch.setattr(host_device, "_MEMORY", 1 << 21)
    monkeypatch.setattr(plans, "_MOST_TASKS", 70)
    check_jk(molecule(), backend="cuda-host")


def test_every_task_list_can_be_empty():
    mol = molecule(basis="6-31g")
    j, k = rcgc.JKEngine(mol, "cuda-host").get_jk(1e-30 * random_density(mol))
    assert not j.any() and not k.any()


def test_shells_beyond_g_go_to_the_cpu():
    mol = gto.M(atom="He", basis=[[0, [1.0, 1]], [5, [1.0, 1]]], verbose=0)
    assert Settings("cuda-host").backend_for(mol).name == "cpu"


BARRIERS = {
    "off chip": (TIERS[1], "__syncthreads();", 99),
    "after the contraction": ("default", "\n  meet();", 1),
    "between tables": (
        "factorize-vrr,legalize-tier{policy=shared}",
        "\n    meet();\n    EACH(n",
        1,
    ),
}


@pytest.mark.parametrize("barrier", BARRIERS)
def test_a_missing_barrier_gives_a_wrong_answer(barrier, empty_cache, monkeypatch):
    (pipeline, text, count), original = BARRIERS[barrier], store.Recipe.source
    without = text.replace("meet();", "").replace("__syncthreads();", "")
    monkeypatch.setattr(
        store.Recipe, "source", lambda *given: original(*given).replace(text, without, count)
    )
    mol = four_shells((2, 1, 1, 1))
    # Memory that no thread has written yet is NaN, which the engine would refuse.
    monkeypatch.setattr("rcgc.engine.integrals.check_finite", lambda _: None)
    found = integral_block(mol, FOUR_SHELLS, open_host(pipeline, True))
    assert not np.allclose(found, mol.intor("int2e", shls_slice=FOUR_SHELLS))


def test_the_verifier_needs_every_barrier():
    text = rcgc.compile_quartet((2, 2, 2, 1)).ir
    places = [match.start() for match in re.finditer("recurrence.barrier", text)]
    assert len(places) == 6
    for place in places:
        dropped = text[:place] + text[place + len("recurrence.barrier") :]
        with pytest.raises(VerifyException, match="needs a barrier"):
            Parser(make_context(), dropped).parse_module().verify()


@pytest.mark.parametrize("omega", [0, -0.4])
def test_general_contractions_share_their_primitives(omega):
    """Three contractions of s and two of p, which no class takes in one pass."""
    rows = [[9.0, 0.3, 0.2, 0.1], [2.0, 0.5, -0.4, 0.3], [0.4, 0.4, 0.8, -0.9]]
    basis = [[0, *rows], [1, *(row[:3] for row in rows)]]
    mol = gto.M(atom="He 0 0 0; He 0.2 0.3 1.1", basis=basis, verbose=0)
    with mol.with_range_coulomb(omega):
        engine = check_jk(mol, backend="cuda-host")
    assert len(engine._prepared().basis.shells) == 4


def test_screening_leaves_hopeless_runs_early():
    mol = molecule("water10", "sto-3g")
    engine = rcgc.JKEngine(mol, "cuda-host", tol=1e-4, precision="double")
    engine.get_jk(scf.RHF(mol).get_init_guess())
    prepared = engine._prepared()
    pairs, survivors = (
        sum(map(len, prepared.groups)),
        sum(w.quartets for w in prepared.last_work.values()),
    )
    assert survivors <= prepared.pairs.builder.candidates < pairs**2 / 4
