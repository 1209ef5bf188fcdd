"""Several ranks under a real mpiexec."""

import json
import os
import textwrap

import numpy as np
import pytest
from pyscf import scf

from rcgc.engine.ranks import rebalanced, share_of
from support import WATER, molecule, run, run_script

WORLD = "import rcgc.engine.ranks\nfrom mpi4py import MPI\nworld = MPI.COMM_WORLD\n"


def on_ranks(count, script, variables=None):
    launcher = ["mpiexec", "-n", count]
    return run_script(WORLD + textwrap.dedent(script), variables, launcher, timeout=400)


SAME_AS_ALONE = """
    from rcgc.adapters.steps.forces import two_electron_gradient
    rcgc.engine.ranks.MESSAGE_BYTES = 1000
    for mol in ({large}, gto.M(atom="He", basis="sto-3g")):
        dm = random_density(mol)
        alone, shared = (rcgc.accelerate(scf.RHF(mol), "{backend}", comm=c) for c in (None, world))
        for _ in range(2):
            assert_close(shared.get_jk(mol, dm), alone.get_jk(mol, dm), 1e-11)
        assert_close(*(two_electron_gradient(mf, mol, dm) for mf in (shared, alone)), 1e-11)
        if mol.nao > 1:
            works = (mf._rcgc._latest.last_work.values() for mf in (shared, alone))
            own, whole = (sum(each.quartets for each in work) for work in works)
            assert world.allreduce(own) == whole and (own < whole or world.size == 1)
"""


@pytest.mark.parametrize("count", [1, 2, 3])
def test_ranks_agree_with_one_process(count):
    on_ranks(count, SAME_AS_ALONE.format(backend="cpu", large='molecule("water5", "6-31g")'))


def test_ranks_share_the_grid_and_the_hessian():
    script = """
        from pyscf import dft
        results = []
        for comm in (None, world):
            mf = rcgc.accelerate(dft.RKS(molecule(basis="6-31g"), xc="b3lyp"), "cpu", comm=comm)
            mf.grids.level = 0
            energy, gradient = mf.run(conv_tol=1e-12).e_tot, mf.Gradients().kernel()
            results.append(np.concatenate([energy, gradient, mf.Hessian().kernel()], axis=None))
        assert_close(*results, 1e-6)
        own = len(mf._numint._rcgc_grids.engine(mf.mol, mf.grids).order)
        assert own < world.allreduce(own) == mf.grids.size
    """
    on_ranks(2, script)


def test_ranks_share_excited_states_in_a_solvent_and_vv10():
    script = """
        results = []
        for comm in (None, world):
            plain = molecule(basis="6-31g").RKS(xc="b97m_v").PCM()
            plain.grids.level = plain.nlcgrids.level = 0
            plain.with_solvent.lebedev_order = 7
            mf = rcgc.accelerate(plain, "cpu", comm=comm).run(conv_tol=1e-12)
            # Rounding that differs between the ranks must not part their solvers.
            mf.mo_energy = mf.mo_energy * (1 + 1e-15 * world.rank)
            results.append(np.append(mf.TDA().run().e, [mf.e_tot, *mf.Gradients().kernel().flat]))
        assert_close(*results, 1e-6)
    """
    on_ranks(2, script)


def test_two_gpus_one_for_each_rank(stand_in):
    script = SAME_AS_ALONE.format(backend="cuda", large='molecule(basis="6-31g")')
    script += """
    import stand_in_driver
    rcgc.JKEngine(mol, "cuda", comm=world)
    assert stand_in_driver.counts()["device"] == world.rank
    """
    on_ranks(2, script, stand_in | {"STAND_IN_DEVICES": "2"})


def test_ranks_whose_pyscf_tables_are_laid_out_differently():
    """PySCF orders its elements by hash, which varies between processes."""
    script = """
        basis = dict([("O", "6-31g"), ("H", "6-31g")][:: [1, -1][world.rank]])
        mol = molecule(basis=basis)
        assert len(set(world.allgather(mol._env.tobytes()))) == 2
        check_jk(mol, comm=world)
    """
    on_ranks(2, script)


def test_ranks_with_different_vector_widths():
    script = """
        os.environ["RCGC_ISA"] = ["native", "portable"][world.rank]
        check_jk(molecule("water5", "6-31g"), comm=world)
    """
    on_ranks(2, script)


def test_rank_zero_decides_the_density_and_convergence():
    script = """
        mol = molecule(basis="6-31g")
        found = rcgc.JKEngine(mol, "cpu", comm=world).get_jk(random_density(mol, seed=world.rank))
        assert_close(found, reference_jk(mol, random_density(mol, seed=0)), 1e-10)
        mf = rcgc.accelerate(scf.RHF(mol), "cpu", comm=world)
        mf.run(conv_tol=[1e-11, 1e-3][world.rank])
        assert abs(mf.e_tot - converged(scf.RHF(mol)).e_tot) < 1e-9
    """
    on_ranks(2, script)


def test_an_error_on_one_rank_is_raised_on_all():
    script = """
        mol = molecule(basis="6-31g")
        engine, dm = rcgc.JKEngine(mol, "cpu", comm=world), random_density(mol)
        with pytest.raises(rcgc.Error, match="NaN"):
            engine.get_jk(dm * [1, np.nan][world.rank])
        with pytest.raises(rcgc.Error, match="different requests"):
            engine.get_jk(dm, with_k=bool(world.rank))
        own = molecule(basis="6-31g", unit=["bohr", "angstrom"][world.rank])
        with pytest.raises(rcgc.Error, match="different molecules"):
            rcgc.JKEngine(own, "cpu", comm=world)
        assert_close(engine.get_jk(dm), reference_jk(mol, dm), 1e-10)
    """
    on_ranks(2, script)


def test_the_command_prints_once_and_compiles_once(tmp_path, empty_cache):
    counting = tmp_path / "cc"
    counting.write_text(
        f'#!/bin/sh\ncase "$*" in *-shared*) echo >> {tmp_path}/log;; esac\nexec cc "$@"\n'
    )
    counting.chmod(0o755)
    flags = [WATER, "--basis=sto-3g", "--json", "--backend=cpu"]
    done = run(
        "mpiexec",
        "-n",
        3,
        "rcgc",
        "scf",
        *flags,
        env=os.environ | {"CC": str(counting)},
        timeout=400,
    )
    result = json.loads(done.stdout)
    assert result["ranks"] == 3 and done.stderr.count("Converged") == 1
    assert abs(result["energy"] - scf.RHF(molecule(basis="sto-3g")).kernel()) < 1e-8
    assert len((tmp_path / "log").read_text()) == len(list(empty_cache.glob("*/*.so"))) > 6


@pytest.mark.parametrize(
    "flags",
    [["--basis=nonsense"], ["--basis=sto-3g", "--checkpoint=/missing/x"]],
    ids=["everyone", "rank-0"],
)
def test_a_failing_command_ends_every_rank(flags):
    done = run("mpiexec", "-n", 2, "rcgc", "scf", WATER, "--backend=cpu", *flags, timeout=200)
    assert (
        done.returncode and done.stderr.count("rcgc: error") == 1 and "Traceback" not in done.stderr
    )


def test_a_library_is_built_across_ranks(tmp_path):
    flags = ["--target=cpu", "--lmax=0", "--gradients", "-o", tmp_path]
    assert "(2 + 1 by rank)" in run("mpiexec", "-n", 2, "rcgc", "build", *flags, timeout=400).stdout
    kernels = json.loads((tmp_path / "manifest.json").read_text())["kernels"]
    assert set(kernels) == {"common", "0000", "0000r"}


@pytest.mark.sweep
def test_messages_over_two_gigabytes():
    script = """
        ranks, size = rcgc.engine.ranks.Ranks(world), 2**28 + 5
        array = ranks.from_root(np.arange(size, dtype=float) if world.rank == 0 else None)
        ranks.sum(array)
        assert array[-1] == 2 * (size - 1) and array[7] == 14
    """
    on_ranks(2, script)


def test_shares_follow_measured_speed():
    speeds, widths = np.array([1.0, 1.0, 3.0]), np.full(3, 1 / 3)
    for _ in range(10):
        widths = rebalanced(widths, widths / speeds)
    np.testing.assert_allclose(widths, speeds / speeds.sum(), rtol=0.01)
    owners = sum(share_of(widths, rank).owns(3, np.arange(9999)).astype(int) for rank in range(3))
    assert (owners == 1).all()


def test_the_screened_surrogate_on_two_ranks():
    script = """
        mol = molecule("water5", "6-31g")
        mf = rcgc.accelerate(scf.RHF(mol), "cpu", comm=world, surrogate="screened").run()
        assert mf.converged and mf._rcgc.planner.outcome.surrogate == "screened"
        assert_close(world.allgather(mf.e_tot), [converged(scf.RHF(mol)).e_tot] * 2, 1e-9)
    """
    on_ranks(2, script)


def test_what_only_rank_zero_has(tmp_path):
    script = f"""
        from pyscf import dft
        mol, is_root = molecule("water5", "6-31g"), world.rank == 0
        expected = world.bcast(coarse(dft.RKS(mol, "pbe")).kernel() if is_root else None)
        for options in (
            dict(chkfile={str(tmp_path / "chk")!r}),
            dict(chkfile={str(tmp_path / "chk")!r}, init_guess="chk"),
            dict(callback=len),
            dict(diis_file={str(tmp_path / "diis")!r}),
        ):
            mf = rcgc.accelerate(coarse(dft.RKS(mol, "pbe")), "cpu", comm=world)
            if is_root or "init_guess" in options:
                mf.set(**options)
            assert_close(mf.kernel(), expected, 1e-8)
            assert mf.cycles == 1 or "init_guess" not in options
    """
    on_ranks(2, script)
