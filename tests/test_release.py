"""What a release has stored still opens, and gives its numbers."""

import json
import os
import pickle
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest

import rcgc
from benchmarks.release import RELEASES, install_release
from rcgc import pickles
from rcgc.backends.kernels.library import KERNEL_ABI
from rcgc.commands import main, opt
from support import (
    ROOT,
    WATER,
    assert_close,
    assert_one_line_error,
    call,
    check_jk,
    molecule,
    reference_jk,
    run,
    run_script,
    swept,
)

STORED = ROOT / "tests/stored/version1"


@pytest.mark.parametrize("target", ["c", "cuda"])
@pytest.mark.parametrize("name", ["nodes", "stages", "derivative", "factored"])
def test_ir_is_right_and_compiles(name, target, capsys):
    done = call(opt.main, capsys, STORED / f"{name}.mlir", "--verify-numerics=both", "-t", target)
    assert done.returncode == 0 and "Generated code begins" in done.stdout


def test_a_checkpoint(tmp_path, capsys):
    flags = "--basis=sto-3g", "--json", "--checkpoint", shutil.copy(STORED / "water.chk", tmp_path)
    assert json.loads(call(main.main, capsys, "scf", WATER, *flags).stdout)["iterations"] <= 2


def test_a_baseline_with_a_factored_class(tmp_path, capsys):
    path = shutil.copy(STORED / "baseline-c.json", tmp_path)
    # Today's `default` keeps more values live in one class, to save arithmetic.
    compared = call(main.main, capsys, "regress", "--baseline", path, "--kind=plain").stdout
    assert "2 kernels: 1 figures worse, 2 better" in compared and "peak_live  25 " in compared
    for flags in (["--update"], ["--kind=plain"]):
        assert call(main.main, capsys, "regress", "--baseline", path, *flags).returncode == 0
    assert json.loads(Path(path).read_text())["version"] == 3


every_release = pytest.mark.parametrize("release", RELEASES, indirect=True)


@pytest.fixture(scope="module")
def release(request, tmp_path_factory):
    """Runs the release's own `rcgc`, from git: binaries cannot be kept in the repository."""
    folder = tmp_path_factory.mktemp("release")
    try:
        install_release(folder, request.param)
    except rcgc.Error as error:
        pytest.skip(str(error))

    def command(*arguments, variables=None, start=("-m", "rcgc.commands.main")):
        environment = os.environ | {"PYTHONPATH": str(folder)} | (variables or {})
        done = run(sys.executable, *start, *arguments, env=environment, cwd=folder)
        assert done.returncode == 0, done.stderr
        return done.stdout

    command.commit = request.param
    return command


USES_A_LIBRARY = """
    basis = [[0, [3, 1, 1], [1, 1, -1], [0.3, 1, 2]]]
    mol = gto.M(atom="He 0 0 0; He 0 0.3 1; He 0 0 5", basis=basis)
    check_jk(mol, backend=BACKEND)
    found = converged(rcgc.accelerate(scf.RHF(mol), BACKEND))
    expected = converged(scf.RHF(mol))
    assert_close(found.Gradients().kernel(), expected.Gradients().kernel(), 1e-7)
    assert_close(found._eri, expected._eri, 1e-12)
"""


def check_library(folder, backend, variables, compiler):
    """It runs as it is if its ABI is today's. Otherwise it is compiled again, or says how."""
    variables = variables | {"RCGC_KERNEL_LIBRARY": str(folder)}
    bare, script = variables | {compiler: "/missing/cc"}, USES_A_LIBRARY.replace("BACKEND", backend)
    before = json.loads((folder / "manifest.json").read_text())
    if before["abi"] < KERNEL_ABI:
        advice = f"rcgc build --upgrade {folder}"
        command = "rcgc", "scf", WATER, "--basis=sto-3g", f"--backend={backend[1:-1]}"
        assert_one_line_error(run(*command, env=os.environ | bare), advice)
        assert run_script(script, variables).stderr.count(advice) == 1
        assert run(*advice.split(), env=os.environ | variables).returncode == 0
        after = json.loads((folder / "manifest.json").read_text())
        assert after["abi"] == KERNEL_ABI
        # Forces are now in reverse mode.
        assert after["kernels"].keys() == {*before["kernels"], "0000r"}
    assert "upgrade" not in run_script(script, bare).stderr
    # Beside classes that it lacks.
    run_script(f"check_jk(molecule(basis='sto-3g'), backend={backend})", variables)


@every_release
def test_a_cpu_library(release, tmp_path):
    release("build", "--target=cpu", "--lmax=0", "--gradients", "-o", tmp_path / "lib")
    check_library(tmp_path / "lib", "'cpu'", {}, "CC")


@pytest.mark.parametrize("release", swept(RELEASES, *RELEASES[:-1]), indirect=True)
def test_a_cuda_library(release, stand_in, tmp_path):
    release("build", "--lmax=0", "--gradients", "-o", tmp_path / "lib", variables=stand_in)
    check_library(tmp_path / "lib", "'cuda'", stand_in, "NVCC")


@every_release
def test_text_baselines_and_checkpoints(release, tmp_path, capsys):
    quartet, paths = "--quartet=1,1,1,0", [tmp_path / name for name in ("ir", "baseline", "chk")]
    passes = "--pass-pipeline=default"
    paths[0].write_text(release(quartet, passes, start=["-m", "rcgc.commands.opt"]))
    assert call(opt.main, capsys, paths[0], "--verify-numerics=both", "-t", "c").returncode == 0
    # What `default` stands for changes from release to release, and with it the figures.
    release(
        "regress", quartet, "--target=c", "--pipeline=paper", "--baseline", paths[1], "--update"
    )
    assert call(main.main, capsys, "regress", "--baseline", paths[1]).returncode == 0
    (geometry := tmp_path / "he2.xyz").write_text("He 0 0 0\nHe 0 0 1\n")
    job = "scf", geometry, "--basis=6-31g", "--backend=cpu", "--json", "--checkpoint", paths[2]
    before, after = json.loads(release(*job)), json.loads(call(main.main, capsys, *job).stdout)
    assert after["energy"] == pytest.approx(before["energy"], abs=1e-9)
    assert after["iterations"] == 1 and before.keys() <= after.keys()


def test_a_tuned_table():
    check_jk(molecule(basis="sto-3g"), pipeline=str(STORED / "tuned.json"))


MAKES_PICKLES = """if True:
    import pickle, sys, pyscf, rcgc
    mol = pyscf.M(atom="He 0 0 0; He 0 0 1", basis="6-31g", verbose=0)
    found = [rcgc.accelerate(mf, "cpu").run() for mf in (mol.RHF(), mol.UKS(xc="b3lyp"))]
    later = found[0].nuc_grad_method().run(), found[0].MP2().run(), found[0].newton()
    pickle.dump((found, later, rcgc.JKEngine(mol, "cpu")), open(sys.argv[1], "wb"))
"""


def check_pickles(found, later, engine):
    for mf in found:
        before = mf.e_tot
        assert mf.kernel() == pytest.approx(before, abs=1e-9) and "rcgc " in rcgc.explain(mf)
        assert_close(mf.Gradients().kernel(), mf.undo_rcgc().Gradients().kernel(), 1e-9)
    gradients, mp2, newton = later
    assert_close(gradients.de.copy(), gradients.kernel(), 1e-6)
    assert_close(mp2.e_corr, mp2.kernel()[0], 1e-7)
    assert newton.kernel() == pytest.approx(found[0].e_tot, abs=1e-9)
    assert_close(engine.get_jk(np.eye(4)), reference_jk(mf.mol, np.eye(4)), 1e-12)


@every_release
def test_pickles(release, tmp_path):
    script = MAKES_PICKLES
    if release.commit == "9c5a018":
        # It could not pickle its own gradient objects.
        script = script.replace("found[0].nuc_grad_method()", "mol.RHF().run().nuc_grad_method()")
    release(script, tmp_path / "old", start=["-c"])
    migrated = pickle.loads((tmp_path / "old").read_bytes())
    check_pickles(*migrated)
    check_pickles(*pickle.loads(pickle.dumps(migrated)))


def test_new_pickles_name_one_function_of_ours(tmp_path):
    names = set()

    class Noting(pickle.Unpickler):
        def find_class(self, module, name):
            names.add(f"{module}.{name}")
            return super().find_class(module, name)

    assert run(sys.executable, "-c", MAKES_PICKLES, tmp_path / "new").returncode == 0
    with (tmp_path / "new").open("rb") as file:
        check_pickles(*Noting(file).load())
    assert {name for name in names if name.startswith("rcgc")} == {"rcgc.pickles.restored"}
    with pytest.raises(rcgc.Error, match="newer rcgc"):
        pickles.restored({"version": pickles.VERSION + 1})
