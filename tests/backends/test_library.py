"""`rcgc build`, and running from what it writes."""

import json
import shutil
from functools import partial

import pytest

import rcgc
from rcgc.backends.kernels.library import Library
from rcgc.commands.main import main
from support import ROOT, assert_one_line_error, call, check_jk, molecule


@pytest.fixture
def build(capsys, tmp_path):
    return lambda *flags: call(main, capsys, "build", "-o", tmp_path / "lib", *flags)


def test_cuda_manifest_and_resuming(build, tmp_path):
    teams = "lower-axis-priority,schedule-axis-major,split-contract,legalize-tier{policy=shared}"
    build = partial(build, "--pipeline", teams)
    assert "compiled 2 files" in build("--lmax", "0").stdout
    assert "compiled 5 files, kept 2" in build("--lmax", "1").stdout
    manifest = json.loads((tmp_path / "lib/manifest.json").read_text())
    entry = manifest["kernels"]["1111"]
    assert (manifest["version"], manifest["arch"], entry["tier"]) == (1, "sm_80", 2)
    assert min(entry[name] for name in ("registers", "shared_bytes", "flops")) > 0
    assert (entry["memory"], entry["buffer_bytes"]) == ("shared", 0)
    assert (
        entry["spill_stores"] == 0
        and "__global__" in (tmp_path / "lib" / entry["source"]).read_text()
    )
    (tmp_path / "lib" / entry["binary"]).write_bytes(b"cut short")
    (tmp_path / "lib/manifest.json").unlink()
    assert "compiled 1 files, kept 6" in build("--lmax", "1").stdout
    assert_one_line_error(build("--arch", "sm_90"), "holds a library with arch sm_80")


def test_cpu_library_needs_no_compiler(build, tmp_path, empty_cache, monkeypatch):
    assert build("--target", "cpu", "--lmax", "1").returncode == 0
    monkeypatch.setenv(
        "RCGC_KERNEL_LIBRARY", str(shutil.move(tmp_path / "lib", tmp_path / "moved"))
    )
    monkeypatch.setenv("CC", "/missing/cc")
    check_jk(molecule(basis="6-31g"))
    with pytest.raises(rcgc.Error, match=r"lacks class 2222.*no C compiler"):
        check_jk(molecule())
    # Unlinked first, because this process has the file mapped.
    (tmp_path / "moved/rcgc_1010.so").unlink()
    (tmp_path / "moved/rcgc_1010.so").write_bytes(b"altered")
    with pytest.raises(rcgc.Error, match=r"rcgc_1010\.so is missing or damaged"):
        check_jk(molecule(basis="6-31g"))


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--lmax", "5"], "0 to 4"),
        (["--arch", "sm_11"], "not supported"),
        (["--target", "cpu", "--arch", "sm_80"], "a CPU target is one of"),
        (["--pipeline", "papr"], "did you mean paper"),
    ],
)
def test_bad_flags(build, flags, cause):
    assert_one_line_error(build(*flags), cause)


@pytest.mark.parametrize("content", ["{", "[]", '{"name": "another program"}', '{"version": 99}'])
def test_a_foreign_manifest_is_left_alone(build, tmp_path, content):
    (tmp_path / "lib").mkdir()
    (tmp_path / "lib/manifest.json").write_text(content)
    assert_one_line_error(build("--lmax", "0"), "manifest.json")
    assert (tmp_path / "lib/manifest.json").read_text() == content


def test_a_stored_manifest_still_opens():
    assert Library.open(ROOT / "tests/stored/version1").manifest["kernels"]["0000"]["tier"] == 1
