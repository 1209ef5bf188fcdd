"""Who runs a step changes nothing but the time. Right values are plain PySCF's."""

import errno
import os
import re
import shutil
import tempfile
from functools import partial

import numpy as np
import pytest
from pyscf import gto, lib, scf

import rcgc
from rcgc.engine.cache import PairCache
from support import (
    assert_close,
    molecule,
    only_our_integrals,
    random_density,
    reference_jk,
    run_script,
)

DIMER = (
    "O 0 0 0; H 0 .7572 .5865; H 0 -.7572 .5865;"
    "O 4 0 0; H 4.8449 -.0813 .4438; H 3.4071 .3351 .6734"
)
ROUTES = {
    "default": {},
    "exact": {"backend": "cpu", "surrogate": "none"},
    "fitted": {"backend": "cpu", "surrogate": "fitted"},
    "screened": {"backend": "cpu", "surrogate": "screened"},
}


@pytest.fixture(params=ROUTES)
def fast(request, defaults):
    return lambda mf: rcgc.accelerate(mf, **ROUTES[request.param])


def water(basis="6-31g"):
    return gto.M(atom="O 0 0 0; H 0 .7572 .5865; H 0 -.7572 .5865", basis=basis, verbose=0)


def outcome(mf):
    return mf._rcgc.planner.outcome


def counted_iterates(mf):
    """A list that grows with each iterate. A callback would rule the surrogates out."""
    seen, get_grad = [], mf.get_grad
    mf.get_grad = lambda *given: seen.append(1) or get_grad(*given)
    return seen


@pytest.mark.parametrize("memory", [4000, 1], ids=["in core", "direct"])
def test_atoms_moved_in_place(fast, memory):
    mf = fast(water().RHF().set(max_memory=memory)).run()
    mf.mol.set_geom_("O 0 0 0; H 0 .80 .62; H 0 -.80 .62")
    assert mf.kernel() == pytest.approx(-75.978002, abs=1e-6)
    if memory > 1:
        assert_close(mf._eri, mf.mol.intor("int2e", aosym="s8"), 1e-11)


def test_the_array_follows_the_atoms_too(fast):
    mf = fast(water().RHF()).run()
    mf.mol.set_geom_("O 0 0 0; H 0 .80 .62; H 0 -.80 .62")
    assert_close(mf._eri, mf.mol.intor("int2e", aosym="s8"), 1e-11)


def test_a_matrix_that_is_not_symmetric(fast):
    mf = fast(water().RHF())
    dm = random_density(mf.mol, symmetric=False)
    assert_close(mf.get_jk(dm=dm), reference_jk(mf.mol, dm, hermi=0), 1e-10)


def test_the_matrices_of_another_molecule(fast):
    mf, other = fast(water().RHF()).run(), water().set_geom_("O 0 0 0; H 0 1 1; H 0 -1 1")
    dm = random_density(other)
    assert_close(mf.get_jk(other, dm), reference_jk(other, dm), 1e-10)
    assert_close(mf.get_jk(mf.mol, dm), reference_jk(mf.mol, dm), 1e-10)


class WithATerm(scf.hf.RHF):
    def get_veff(self, mol=None, dm=None, *given, **named):
        overlap = self.get_ovlp()
        term = 0.02 * (overlap - overlap @ dm @ overlap / 2)
        return super().get_veff(mol, dm, *given, **named) + term


def test_a_subclass_that_adds_to_the_potential(fast):
    mf = fast(WithATerm(molecule("water5", "6-31g*"))).run()
    assert mf.converged and mf.e_tot == pytest.approx(-380.085275, abs=1e-6)


@pytest.fixture(scope="module")
def checkpoint_of_a_cation(tmp_path_factory):
    mol = gto.M(atom=DIMER, basis="aug-cc-pvdz", charge=1, spin=1, verbose=0)
    path = str(tmp_path_factory.mktemp("cation") / "chk")
    rough = rcgc.accelerate(mol.UKS(xc="pbe"), "cpu").run(level_shift=0.5, max_cycle=12)
    assert rough.newton().run(level_shift=0, chkfile=path, conv_tol=1e-11, max_cycle=50).converged
    return mol, path


def test_a_hard_restart(fast, checkpoint_of_a_cation, tmp_path):
    mol, path = checkpoint_of_a_cation
    mf = fast(mol.UKS(xc="pbe")).run(chkfile=shutil.copy(path, str(tmp_path)), init_guess="chk")
    assert (mf.converged, mf.cycles) == (True, 1)
    assert mf.e_tot == pytest.approx(-152.319672, abs=1e-6)
    assert lib.chkfile.load(mf.chkfile, "scf/e_tot") == pytest.approx(mf.e_tot, abs=1e-9)


@pytest.mark.parametrize("xc", ["hf", "b3lyp"])
def test_an_easy_restart(fast, xc, tmp_path):
    def make():
        return fast(molecule("water5", "6-31g").RKS(xc=xc).set(chkfile=str(tmp_path / "chk")))

    first, again = make().run(conv_tol=1e-11), make().run(init_guess="chk")
    assert (again.converged, again.cycles) == (True, 1)
    assert again.e_tot == pytest.approx(first.e_tot, abs=1e-9)


def test_a_restart_whose_extra_cycle_fails_is_not_done_again(fast):
    mol = gto.M(atom="N 0 0 0; N 0 0 2.1", basis="6-31g", verbose=0)
    start = mol.UKS(xc="b3lyp").run().make_rdm1()
    plain, ours = mol.UKS(xc="b3lyp"), fast(mol.UKS(xc="b3lyp"))
    iterates = [counted_iterates(mf) for mf in (plain, ours)]
    assert ours.kernel(start) == pytest.approx(plain.kernel(start), abs=1e-8)
    assert len(iterates[1]) == len(iterates[0])


@pytest.mark.parametrize(
    "options",
    [
        {"conv_tol_grad": 0, "max_cycle": 20},
        {"diis": False, "level_shift": 1.5, "max_cycle": 25},
        {"conv_tol": -1, "max_cycle": 20},
        {"conv_tol": 1e-3, "conv_tol_grad": 1e-7},
        {"conv_tol_grad": 1e-2},
        {"conv_tol": 1e-2},
        {"max_cycle": 0},
    ],
    ids=str,
)
def test_criteria_mean_what_they_do_in_pyscf(fast, options):
    mol = molecule("water5", "6-31g")
    # PySCF's own default for the gradient is the root of `conv_tol`.
    with np.errstate(invalid="ignore"):
        plain, ours = mol.RHF().run(**options), fast(mol.RHF()).run(**options)
    assert ours.converged == plain.converged and ours.cycles <= ours.max_cycle
    assert ours.e_tot == pytest.approx(plain.e_tot, abs=1e-8)
    if not plain.converged:
        assert ours.cycles == plain.cycles
    elif "conv_tol_grad" in options:
        gradient = np.linalg.norm(plain.get_grad(ours.mo_coeff, ours.mo_occ))
        assert gradient < options["conv_tol_grad"]


def test_a_run_that_cannot_converge_is_run_once(fast):
    mf = fast(gto.M(atom=DIMER, basis="6-31g", verbose=0).RKS(xc="r2scan"))
    iterates = counted_iterates(mf)
    mf.run(conv_tol=1e-12, conv_tol_grad=1e-13, max_cycle=20)
    assert (mf.converged, mf.cycles, len(iterates)) == (False, 20, 20)


@pytest.mark.parametrize("cycle", [2, 5, 8])
def test_an_interrupted_run_leaves_no_false_checkpoint(fast, cycle, tmp_path):
    mol = gto.M(atom=DIMER, basis="6-31g", verbose=0)
    plain = mol.RKS(xc="b3lyp").run(chkfile=str(tmp_path / "chk"), max_cycle=1)
    mf, calls = fast(mol.RKS(xc="b3lyp").set(chkfile=plain.chkfile, conv_tol=1e-12)), []

    def get_occ(*given):
        calls.append(1)
        if len(calls) == cycle:
            raise KeyboardInterrupt
        return plain.get_occ(*given)

    with pytest.raises(KeyboardInterrupt):
        mf.run(get_occ=get_occ)
    saved = lib.chkfile.load(mf.chkfile, "scf")
    density = plain.make_rdm1(saved["mo_coeff"], saved["mo_occ"])
    assert saved["e_tot"] == pytest.approx(plain.energy_tot(density), abs=1e-9)


@pytest.mark.parametrize("xc", [None, "pbe"])
def test_an_unrestricted_run_from_a_restricted_density(fast, xc):
    mol = water() if xc else molecule("water5", "6-31g*")
    closed = rcgc.accelerate(mol.RHF(), "cpu").run().make_rdm1()
    mf = fast(mol.UHF() if xc is None else mol.UKS(xc=xc)).run(closed)
    expected = -380.085275 if xc is None else mol.RKS(xc=xc).kernel(closed)
    assert mf.converged and mf.e_tot == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("surrogate", ["none", "fitted"])
@pytest.mark.parametrize("xc", ["hf", "camb3lyp"])
def test_the_exact_builds_that_happen_are_counted(surrogate, xc, monkeypatch):
    builds, get_jk = [], PairCache.get_jk
    monkeypatch.setattr(PairCache, "get_jk", lambda *a, **k: builds.append(1) or get_jk(*a, **k))
    mf = rcgc.accelerate(water().RKS(xc=xc), "cpu", surrogate=surrogate).run()
    assert outcome(mf).exact_builds + outcome(mf).exact_checks == len(builds)
    if surrogate == "fitted":
        assert outcome(mf).exact_builds == (1 if xc == "hf" else 2)


def test_one_call_stores_nothing(defaults):
    mf = rcgc.accelerate(molecule("water10", "6-31g").RHF(), "cpu")
    mf.get_jk(dm=(dm := mf.get_init_guess()))
    assert mf._rcgc.stored_bytes == 0
    mf.get_jk(dm=dm)
    assert mf._rcgc.stored_bytes > 0


def test_a_thread_that_outlives_the_main_one():
    script = """
        import threading
        def job():
            threading.main_thread().join()
            mf = molecule("water5", "6-31g*").RHF()
            print(rcgc.accelerate(mf, "cpu", threads=2).kernel())
        threading.Thread(target=job).start()
    """
    assert float(run_script(script).stdout) == pytest.approx(-380.085275, abs=1e-6)


# When our kernels cannot be had


@pytest.fixture
def helium(defaults, empty_cache, set_rates):
    """A job that is worth compiling for, by these rates."""
    set_rates(pyscf_primitive_quartet=1, pyscf_point_and_ao=1, shortest_single_build=0)
    return gto.M(atom="He 0 0 0; He 0 0 1; He 0 1 2", basis="6-31g", verbose=0)


def assert_right(mol):
    plain, ours = (each(mol.RKS(xc="b3lyp")).run() for each in (lambda mf: mf, rcgc.accelerate))
    assert ours.e_tot == pytest.approx(plain.e_tot, abs=1e-9)
    assert_close(ours.Gradients().kernel(), plain.Gradients().kernel(), 1e-6)
    assert_close(ours.Hessian().kernel(), plain.Hessian().kernel(), 1e-5)
    assert ours.MP2().kernel()[0] == pytest.approx(plain.MP2().kernel()[0], abs=1e-7)
    return rcgc.explain(ours).splitlines()[0]


def spoil_the_cache(monkeypatch, number):
    def refuse(*_, **__):
        raise OSError(number, os.strerror(number))

    monkeypatch.setattr(tempfile, "mkdtemp", refuse)


@pytest.mark.parametrize("compiler", ["/missing/cc", "false"])
def test_no_compiler(helium, compiler, monkeypatch):
    monkeypatch.setenv("CC", compiler)
    assert assert_right(helium).split()[1] == "PySCF"
    with pytest.raises(rcgc.Error, match=compiler):
        rcgc.accelerate(helium.RHF(), "cpu").kernel()


@pytest.mark.parametrize("number", [errno.EROFS, errno.ENOSPC], ids=errno.errorcode.get)
def test_a_cache_that_cannot_be_written(helium, number, monkeypatch):
    spoil_the_cache(monkeypatch, number)
    assert os.strerror(number) in assert_right(helium)


def test_such_a_cache_lacks_only_fp32(helium, fp32_for_any_size, monkeypatch):
    rcgc.accelerate(helium.RHF(), precision="double").kernel()
    spoil_the_cache(monkeypatch, errno.EROFS)
    expected = helium.RHF().kernel()
    with only_our_integrals():
        assert rcgc.accelerate(helium.RHF()).kernel() == pytest.approx(expected, abs=1e-9)


# What `explain` and the log say


def rows_of(mf):
    rows = [re.split(" {2,}", line) for line in rcgc.explain(mf).splitlines()]
    return {row[0]: row[1:] for row in rows}


def test_explain_lists_what_stays_pyscfs():
    fast = partial(rcgc.accelerate, backend="cpu")
    cases = {
        "solvent": water().RHF().ddCOSMO(),
        "solvent hessian": water().RHF().PCM(),
    }
    for part, mf in cases.items():
        assert rows_of(fast(mf))[part][0] == "PySCF"
    assert not cases.keys() & (rows := rows_of(fast(water().RHF()))).keys()
    assert rows["mp2 gradient"][0] == "PySCF"


def test_explain_says_when_fitting_is_slower():
    mf = rcgc.accelerate(molecule("aspirin", "def2-svp").RKS(xc="b3lyp").density_fit(), "cpu")
    assert "leave out density_fit()" in rows_of(mf)["density fitting"][1]
    assert "density fitting" not in rows_of(mf.undo_df())


def test_our_log_stays_out_of_geometrics():
    script = """
        from pyscf.geomopt.geometric_solver import optimize
        optimize(rcgc.accelerate(molecule(basis="6-31g").RHF()))
    """
    done = run_script(script, {"RCGC_STEP_ASIDE": ""})
    assert "Converged" in done.stderr and "PySCF runs this step" not in done.stderr + done.stdout
