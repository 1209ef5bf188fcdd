"""What was written against a release, or by it, still works."""

import json
import os
import shutil
import sys
from importlib import import_module
from pathlib import Path

import pytest

import rcgc
from benchmarks.release import RELEASES, install_release
from rcgc.commands import main, opt
from rcgc.passes.manager import plugins
from support import ROOT, WATER, call, check_jk, molecule, run, run_script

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

    def command(*arguments, variables=None):
        environment = os.environ | {"PYTHONPATH": str(folder)} | (variables or {})
        done = run(
            sys.executable, "-m", "rcgc.commands.main", *arguments, env=environment, cwd=folder
        )
        assert done.returncode == 0, done.stderr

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
