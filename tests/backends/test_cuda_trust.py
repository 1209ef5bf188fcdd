"""`auto` checks a GPU before it relies on it."""

import os

import pytest
from pyscf import gto

import rcgc
from rcgc.engine.gpu_trust import PLACEMENTS
from support import run, run_script, spoiling_compiler

CHECKS = """
    from rcgc.engine import gpu_trust
    checks = spy_on(pytest.MonkeyPatch(), gpu_trust, "check_gpu")
    engine = check_jk(molecule(basis="6-31g"), backend="auto")
    print(engine.backend, bool(checks))
"""


def test_each_pipeline_places_its_class_as_it_says():
    found = [rcgc.assess((1, 1, 1, 1), each, "cuda")["memory"] for each in PLACEMENTS.values()]
    assert found == ["registers", "shared", "global"]


def test_a_sound_gpu_is_checked_once(stand_in):
    # A number of its own makes it a device that no other test has met.
    variables = stand_in | {"STAND_IN_CUDA": str(14_000 + int.from_bytes(os.urandom(3)))}
    assert run_script(CHECKS, variables).stdout.split() == ["cuda", "True"]
    assert run_script(CHECKS, variables).stdout.split() == ["cuda", "False"]


def test_auto_refuses_a_gpu_with_a_wrong_kernel(stand_in, tmp_path):
    """Only the global buffer's digestion is wrong, which this job itself would never meet."""
    spoiling = "s/, own.scale \\* total)/, 1.000001 * own.scale * total)/"
    variables = stand_in | {"NVCC": spoiling_compiler(tmp_path, stand_in["NVCC"], spoiling)}
    for is_first in (True, False):
        done = run_script(CHECKS, variables)
        assert done.stdout.split() == ["cpu", str(is_first)]
        assert "using the CPU" in done.stderr and "in the global buffer" in done.stderr
    done = run("rcgc", "doctor", env=os.environ | variables)
    assert done.returncode == 1 and "WRONG" in done.stdout and "chooses cpu" in done.stdout


@pytest.mark.parametrize("backend", ["cpu", "cuda-host"])
def test_a_library_with_wrong_boys_values_is_not_loaded(backend, tmp_path, monkeypatch):
    variable, spoiling = {
        "cpu": ("CC", "s/return t + ROW_ROUNDER;/return t * 0.5 + ROW_ROUNDER;/"),
        "cuda-host": ("CXX", "s/0.5 + e \\* (0.375/0.5001 + e * (0.375/"),
    }[backend]
    monkeypatch.setenv(variable, spoiling_compiler(tmp_path, "gcc -lstdc++", spoiling))
    with pytest.raises(rcgc.Error, match="gives wrong Boys values"):
        rcgc.JKEngine(gto.M(atom="He", basis="6-31g"), backend)
