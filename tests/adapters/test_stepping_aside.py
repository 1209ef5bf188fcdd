"""With `backend="auto"`, PySCF keeps the steps that it would finish sooner."""

import json
import shlex
import sys
import threading

import numpy as np
import pytest
from pyscf import gto, lib, scf
from threadpoolctl import threadpool_info, threadpool_limits

import rcgc
from rcgc.adapters.steps.cphf import CPHF
from rcgc.adapters.steps.forces import FORCES
from rcgc.adapters.steps.hessian import HESSIAN
from rcgc.adapters.steps.jk import JK
from rcgc.backends.kernels import cache
from rcgc.commands.main import main
from rcgc.engine.planning import plan
from rcgc.engine.planning.ledger import Ledger
from support import WATER, assert_close, assert_one_line_error, call, molecule, run_script

FREE = {"RCGC_STEP_ASIDE": ""}


def test_a_small_job_compiles_nothing(empty_cache):
    script = """
        import sys
        from pyscf import dft
        mf = rcgc.accelerate(dft.RKS(molecule(basis="sto-3g"), "b3lyp")).run()
        assert_close(mf.Gradients().kernel(), mf.undo_rcgc().Gradients().kernel(), 1e-12)
        mf.Hessian().kernel()
        (ours,) = [row for row in rcgc.explain(mf).splitlines() if "  rcgc  " in row]
        assert "exact products alone" in ours and "too small" in rcgc.explain(mf)
        mf.TDA().kernel()
        assert "xdsl" not in sys.modules
    """
    run_script(script, FREE)
    assert not cache.cache_folders()


@pytest.mark.parametrize("choice", ["backend='cpu'", "pipeline='paper'", "surrogate='screened'"])
def test_a_choice_binds(choice):
    script = f"""
        with only_our_integrals():
            rcgc.accelerate(scf.RHF(gto.M(atom="He", basis="6-31g")), {choice}).kernel()
    """
    run_script(script, FREE)


def test_the_command_always_uses_our_kernels():
    script = f"""
        from rcgc.commands.main import main
        with only_our_integrals():
            assert main(["scf", {str(WATER)!r}, "--basis=sto-3g"]) == 0
    """
    run_script(script, FREE)


def test_loading_is_counted_once_in_a_process():
    """Aspirin's usual grid repays loading the first kernels. A coarse one repays only its own."""
    script = """
        from pyscf import dft
        from rcgc.adapters.steps import partition
        from rcgc.backends.cpu.partition import PartitionDriver
        PartitionDriver("becke"), PartitionDriver("stratmann")
        usual, coarse = (rcgc.accelerate(dft.RKS(molecule("aspirin", "sto-3g"))) for _ in "ab")
        coarse.grids.set(level=1, becke_scheme=dft.gen_grid.stratmann)
        assert partition.obstacle(usual) is None
        assert "too small" in str(partition.obstacle(coarse))
        usual.grids.build()
        assert partition.obstacle(coarse) is None
    """
    run_script(script, FREE)


def test_an_engine_pays_for_loading_too():
    """A surrogate's SCF makes its pairs in the same way, before it builds its grid."""
    script = """
        from pyscf import dft
        from rcgc.adapters.steps import partition
        from rcgc.backends.cpu.partition import PartitionDriver
        PartitionDriver("becke")
        mf = rcgc.accelerate(dft.RKS(molecule("aspirin", "sto-3g")))
        mf.grids.level = 1
        assert "too small" in str(partition.obstacle(mf))
        rcgc.JKEngine(gto.M(atom="He"), "cpu").get_jk(np.eye(1))
        assert partition.obstacle(mf) is None
    """
    run_script(script, FREE)


# With these rates, PySCF seems to take seconds for two helium atoms.
DEAR_HELIUM = """
        from rcgc.engine.planning import rates
        rates.CPU = rates.CPU._replace(pyscf_primitive_quartet=QUARTET, starting_to_compile=START)
        mol = gto.M(atom="He 0 0 0; He 0 0 1", basis="6-31g", verbose=0)
        mf = rcgc.accelerate(scf.RHF(mol), threads=1)
"""


def dear_helium(rest, quartet=7e-4, start=3):
    script = DEAR_HELIUM.replace("QUARTET", str(quartet)).replace("START", str(start))
    return run_script(f"{script}        {rest}", FREE)


def test_losses_add_up_across_runs_until_compiling_pays(empty_cache):
    rows = []
    while len(rows) < 6 and not cache.cache_folders():
        rows.append(dear_helium("mf.kernel(); rcgc.explain(mf)").stdout.splitlines()[0].split())
    assert 1 < len(rows) < 6 and "repaid;" in rows[0]
    assert (rows[0][:2], rows[-1][:2]) == (["jk", "PySCF"], ["jk", "rcgc"])
    assert json.loads((empty_cache / "stepped-aside.json").read_text())["version"] == 1


@pytest.mark.parametrize(
    ("step", "most_left"), [(FORCES, 2), (HESSIAN, 0)], ids=["forces", "hessian"]
)
def test_derivatives_soon_repay_their_kernels(step, most_left, defaults, empty_cache, monkeypatch):
    """On two cores, PySCF's integrals took 10 s for this gradient and over 100 s for this Hessian.

    Their kernels compiled in 20 s and 65 s.
    """
    monkeypatch.setattr(plan, "usable_cores", lambda: 2)
    mf = rcgc.accelerate(molecule("uracil", "def2-svp").RHF(), threads=2)
    taken = [mf._rcgc.planner.takes(step.name, step.obstacle(mf)) for _ in range(most_left + 1)]
    assert taken[-1]


def test_a_response_repays_kernels_that_an_scf_does_not(defaults, empty_cache, set_rates, capsys):
    set_rates(starting_to_compile=100, response_saving=1e4, pyscf_primitive_quartet=1e-4)
    mol = gto.M(atom="He 0 0 0; He 0 0 1; He 0 1 2", basis="6-31g", verbose=0)
    plain = mol.RKS(xc="b3lyp").run(conv_tol=1e-12)
    mf = rcgc.accelerate(mol.RKS(xc="b3lyp"), threads=1).run(conv_tol=1e-12)
    assert CPHF.obstacle(mf) is None
    assert "not yet repaid" in str(JK.obstacle(mf)) and not cache.cache_folders()
    changed = mf.copy().set(init_direct_scf=lambda mol: None)
    assert "init_direct_scf" in CPHF.obstacle(changed)

    states = mf.TDA().set(verbose=4, stdout=sys.stdout).run(nstates=2)
    assert "the cheap operator takes" in capsys.readouterr().out
    assert_close(states.e, np.linalg.eigvalsh(plain.TDA().get_ab()[0].reshape(9, 9))[:2], 1e-7)
    assert_close(mf.Hessian().kernel(), plain.Hessian().kernel(), 1e-6)


def test_asking_books_nothing(empty_cache):
    assert "not yet repaid" in dear_helium("[rcgc.explain(mf) for _ in range(9)]").stdout
    assert not empty_cache.exists()


def test_a_first_run_names_the_cure_once(empty_cache, capsys):
    job = "mf.kernel(); mf.reset().kernel(); rcgc.explain(mf)"
    assert not dear_helium(job, quartet=1e-4, start=10_000).stderr
    done = dear_helium(job, quartet=1e-2, start=10_000)
    (line,) = done.stderr.splitlines()
    cure = shlex.split(line.split("`")[1])
    assert cure == ["rcgc", "cache", "--fill", "6-31g", "--elements", "He", "--gradients"]
    assert call(main, capsys, *cure[1:]).returncode == 0
    done = dear_helium(job, quartet=1e-2, start=10_000)
    rows = {line[:20].strip(): line[20:] for line in done.stdout.splitlines()}
    assert rows["jk"].split()[0] == rows["forces"].split()[0] == "rcgc"
    assert "--fill 6-31g --elements He --hessians" in rows["hessian"]


@pytest.mark.parametrize("text", ["", "[]", '{"version": 1, "seconds": {"a": "b"}}', "\0\xff"])
def test_a_damaged_ledger_is_empty(text, tmp_path):
    (path := tmp_path / "ledger.json").write_text(text)
    (ledger := Ledger(path)).add("a", 2)
    ledger.save()
    assert Ledger(path).lost("a") == 2


def test_one_pool_and_the_users_settings():
    with threadpool_limits(2, "blas"), lib.with_omp_threads(2):
        before = threadpool_info()
        rcgc.accelerate(molecule(basis="6-31g").RKS(xc="pbe"), "cpu").kernel()
        threads = set(threading.enumerate())
        rcgc.accelerate(scf.RHF(molecule("water5", "sto-3g")), "cpu").kernel()
        assert all(pool in threadpool_info() for pool in before) and lib.num_threads() == 2
        assert len(set(threading.enumerate()) - threads) <= 2


def test_filling_the_cache(empty_cache, capsys):
    flags = "cache", "--fill=6-31g", "--backend=cpu", "--gradients"
    assert_one_line_error(call(main, capsys, *flags, "--elements=H,Xx"), "Xx")
    assert call(main, capsys, *flags, "--elements=H,He").returncode == 0
    before = set(empty_cache.rglob("*.so"))
    script = """
        mol = gto.M(atom="H 0 0 0; H 0 0 0.8; He 0 1 0", basis="6-31g", verbose=0)
        for surrogate in ("fitted", "screened"):
            mf = rcgc.accelerate(mol.RKS(xc="b3lyp"), "cpu", surrogate=surrogate)
            mf.run().Gradients().kernel()
    """
    run_script(script)
    assert set(empty_cache.rglob("*.so")) == before
