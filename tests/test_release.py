"""What was written against a release, or by it, still works."""

import json
import os
import pickle
import shutil
import sys
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest

import rcgc
from benchmarks.release import RELEASES, install_release
from rcgc.commands import main, opt
from rcgc.passes.manager import plugins
from support import (
    ROOT,
    WATER,
    assert_close,
    call,
    check_jk,
    molecule,
    reference_jk,
    run,
    run_script,
)

STORED = ROOT / "tests/stored/version1"
NAMES = {
    module: names
    for module, *names in map(str.split, (STORED / "names.txt").read_text().splitlines())
}


@pytest.mark.parametrize("module", NAMES)
def test_import_paths(module):
    loaded = import_module(module)
    assert [name for name in NAMES[module] if not hasattr(loaded, name)] == []


def test_a_plugin(monkeypatch):
    monkeypatch.setattr(plugins, "_registered", {})
    monkeypatch.setattr(plugins, "_loaded_sources", {})
    assert rcgc.load_pass_plugin(STORED / "plugin.py") == ["by-label", "boys-first"]
    pipeline = "factorize-vrr{above=30},lower-axis-priority,by-label,boys-first"
    check_jk(molecule(basis="6-31g"), pipeline=pipeline)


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
    for flags in ([], ["--update"], []):
        assert call(main.main, capsys, "regress", "--baseline", path, *flags).returncode == 0
    assert json.loads(Path(path).read_text())["version"] == 2


@pytest.fixture(scope="module", params=RELEASES)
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

    command.folder = folder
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


def test_a_cpu_library(release, tmp_path, empty_cache):
    release("build", "--target=cpu", "--lmax=0", "--gradients", "-o", tmp_path / "lib")
    variables = {"RCGC_KERNEL_LIBRARY": str(tmp_path / "lib")}
    run_script(USES_A_LIBRARY.replace("BACKEND", "'cpu'"), variables | {"CC": "/missing/cc"})
    run_script("check_jk(molecule(basis='6-31g'))", variables)


def test_a_cuda_library(release, stand_in, tmp_path, empty_cache):
    """The release's cubins, through its own twins, beside classes that it lacks."""
    release("build", "--lmax=0", "--gradients", "-o", tmp_path / "lib", variables=stand_in)
    variables = stand_in | {"RCGC_KERNEL_LIBRARY": str(tmp_path / "lib")}
    run_script(USES_A_LIBRARY.replace("BACKEND", "'cuda'"), variables | {"NVCC": "/missing/nvcc"})
    run_script("check_jk(molecule(basis='sto-3g'), backend='cuda')", variables)


def test_pickles(release, tmp_path):
    script = f"""if True:
        import pickle, pyscf, rcgc
        mol = pyscf.M(atom="He 0 0 0; He 0 0 1", basis="6-31g", verbose=0)
        found = [rcgc.accelerate(mf, "cpu").run() for mf in (mol.RHF(), mol.UKS(xc="b3lyp"))]
        pickle.dump((found, rcgc.JKEngine(mol, "cpu")), open({str(tmp_path / "old")!r}, "wb"))
    """
    release(script, start=["-c"])
    found, engine = pickle.loads((tmp_path / "old").read_bytes())
    for mf in found:
        before = mf.e_tot
        assert mf.kernel() == pytest.approx(before, abs=1e-9) and "rcgc " in rcgc.explain(mf)
        assert_close(mf.Gradients().kernel(), mf.undo_rcgc().Gradients().kernel(), 1e-9)
    assert_close(engine.get_jk(np.eye(4)), reference_jk(mf.mol, np.eye(4)), 1e-12)


def test_every_module_can_still_be_imported(release):
    paths = (path.relative_to(release.folder) for path in release.folder.glob("rcgc/**/*.py"))
    for name in sorted(".".join(path.with_suffix("").parts) for path in paths):
        import_module(name.removesuffix(".__init__"))
