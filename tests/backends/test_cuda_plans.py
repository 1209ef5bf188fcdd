"""The host's part of a CUDA build: its lists are long enough, and its plan is made once."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from threadpoolctl import threadpool_info, threadpool_limits

import rcgc
from rcgc.adapters.steps import surrogate
from rcgc.backends.cuda import builder
from rcgc.backends.cuda.pieces import Census, pieces
from rcgc.backends.layouts import PAIR, PairGroup, PairKind
from rcgc.dialects.eri.shells import Shell
from support import assert_close, coarse, molecule, random_density, reference_jk


def made_up_group(random, size):
    pairs = np.zeros(size, PAIR)
    # Whole powers of two lie just on the edges of the levels.
    pairs["bound"] = 2.0 ** (random.integers(-240, 24, size) / random.choice([4, 4.3]))
    pairs["primitive_count"] = random.integers(1, 30, size)
    return PairGroup(PairKind(Shell(1, True), Shell(0, True), 1, 1), pairs, np.zeros((0, 11)))


@given(st.integers(0, 2**32), st.booleans(), st.sampled_from([0, 2.0**-50, 1e-9, 1e9]))
def test_pieces_hold_every_survivor_once(seed, is_one_group, floor):
    random = np.random.default_rng(seed)
    bras, kets = (made_up_group(random, random.integers(1, 400)) for _ in range(2))
    kets, census = bras if is_one_group else kets, Census(bras)
    survives = np.outer(bras.pairs["bound"], kets.pairs["bound"]) >= floor
    survives = np.tril(survives) if is_one_group else survives
    times_listed, capacity = np.zeros(survives.shape, int), random.integers(32, 40_000)
    for piece in pieces(census, census if is_one_group else Census(kets), floor, capacity):
        own = np.s_[piece.first_bra : piece.end_bra, piece.first_ket : piece.end_ket]
        times_listed[own] += 1
        assert survives[own].sum() <= piece.most_tasks
        assert piece.most_tasks <= capacity or piece.end_bra - piece.first_bra <= 32
    assert (times_listed[survives] == 1).all()


def test_lists_are_sized_by_what_screening_can_leave():
    bras, kets = (made_up_group(np.random.default_rng(seed), 3000) for seed in (0, 1))
    survivors = (np.outer(bras.pairs["bound"], kets.pairs["bound"]) >= 1e-15).sum()
    found = list(pieces(Census(bras), Census(kets), 1e-15, 50_000))
    assert sum(piece.most_tasks for piece in found) < 1.05 * survivors < 0.6 * 3000**2
    assert len(found) < 1.2 * survivors / 50_000


@pytest.fixture
def plans(monkeypatch):
    made, plain = [], builder.Plan
    monkeypatch.setattr(builder, "Plan", lambda *given: made.append(given) or plain(*given))
    return made


@pytest.mark.parametrize(
    ("method", "surrogate", "conv_tol"),
    [("RHF", "none", 1e-12), ("RHF", "screened", 1e-9), ("UKS", "screened", 1e-11)],
)
def test_an_scf_makes_its_plan_once(method, surrogate, conv_tol, plans):
    mol = molecule(basis="6-31g")
    plain = mol.RHF() if method == "RHF" else coarse(mol.UKS(xc="camb3lyp"))
    ours = rcgc.accelerate(plain, "cuda-host", surrogate=surrogate).run(conv_tol=conv_tol)
    assert ours.e_tot == pytest.approx(plain.run(conv_tol=1e-12).e_tot, abs=1e-9)
    assert len(plans) == 1


def test_a_huge_density_gets_longer_lists(plans):
    """The guard pages behind the first plan's lists would end the process."""
    mol = molecule("water5", "sto-3g")
    engine, dm = rcgc.JKEngine(mol, "cuda-host", precision="double"), random_density(mol)
    for scale in (1e-6, 1, 1e9, 1):
        assert_close(np.divide(engine.get_jk(scale * dm), scale), reference_jk(mol, dm), 1e-5)
    assert len(plans) == 2


@pytest.mark.parametrize(
    ("backend", "is_large", "users", "expected"),
    [("cuda-host", False, 2, 1), ("cpu", False, 2, 1), ("cpu", True, 6, 4), ("cpu", True, 3, 3)],
)
def test_an_scf_holds_the_blas_back(monkeypatch, backend, is_large, users, expected):
    if is_large:
        monkeypatch.setattr(surrogate, "_AOS_FOR_A_THREADED_BLAS", 0)
    seen = set()

    def note_threads(_):
        own = (each for each in threadpool_info() if "scipy" in each["filepath"])
        seen.update(each["num_threads"] for each in own)

    with threadpool_limits(users, "blas"):
        mf = rcgc.accelerate(molecule(basis="sto-3g").RHF(), backend, threads=2)
        mf.run(callback=note_threads, max_cycle=1)
    assert seen == {expected}
