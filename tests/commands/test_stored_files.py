"""A library, a table, a baseline or a checkpoint is replaced whole or not at all."""

import errno
import json
import os
import shutil
import signal
import subprocess
import zipfile
from pathlib import Path

import numpy as np
import pytest
from pyscf import gto

from rcgc.backends.kernels import library_builder
from rcgc.commands import tune
from rcgc.commands.main import main
from rcgc.engine.builds.energy import mean_field_energy
from support import (
    ROOT,
    WATER,
    assert_one_line_error,
    call,
    check_jk,
    processes_with,
    wait_until,
    write_script,
)

BUILD = "build", "--target=cpu", "-o", "lib"
SCF = "scf", WATER, "--basis=sto-3g", "--checkpoint"


@pytest.fixture
def command(capsys, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    return lambda *arguments: call(main, capsys, *arguments)


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    """A library to s, with its gradients."""
    folder = tmp_path_factory.mktemp("library")
    assert main(["build", "--target=cpu", "--lmax=0", "--gradients", "-o", str(folder)]) == 0
    return folder


@pytest.fixture
def library(built, command):
    """As `cp lib/* x/` leaves it."""
    return Path(shutil.copytree(built, "lib", ignore=shutil.ignore_patterns(".*")))


def listed(library):
    return json.loads((library / "manifest.json").read_text())["kernels"]


def use(*libraries):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("RCGC_KERNEL_LIBRARY", os.pathsep.join(map(str, libraries)))
        patch.setenv("CC", "/missing/cc")
        mol = gto.M(atom="He 0 0 0; He 0 0.3 1", basis="6-31g", verbose=0)
        check_jk(mol)._pairs.gradient(1e-13, mol, mean_field_energy(np.eye(4), True, 0.5))


def test_a_rebuild_keeps_the_other_classes_and_the_modes(library, command, monkeypatch):
    before = listed(library)
    for path in library.iterdir():
        path.chmod(0o640)
    monkeypatch.setenv("CC", "gcc -g")
    assert command(*BUILD, "--lmax=0").returncode == 0
    after = listed(library)
    assert after.keys() == before.keys() and after["0000"]["checksum"] != before["0000"]["checksum"]
    files = {each[key] for each in after.values() for key in ("source", "binary")}
    assert {path.name for path in library.glob("rcgc_*")} == files
    assert {path.stat().st_mode & 0o777 for path in library.glob("[!.]*")} == {0o640}
    use(library)


def test_an_interrupted_rebuild_leaves_a_working_library(library, command, monkeypatch):
    def interrupt(_):
        raise KeyboardInterrupt

    monkeypatch.setenv("CC", "gcc -g")
    with monkeypatch.context() as patch:
        patch.setattr(library_builder.LibraryBuilder, "write_manifest", interrupt)
        assert command(*BUILD, "--lmax=0").returncode == 130
    use(library)
    assert "compiled 0 files" in command(*BUILD, "--lmax=0").stdout


def test_two_libraries_serve_together(library):
    other = Path(shutil.copytree(library, "other"))
    for folder, dropped in ((library, "0000r"), (other, "0000")):
        manifest = json.loads((folder / "manifest.json").read_text())
        del manifest["kernels"][dropped]
        (folder / "manifest.json").write_text(json.dumps(manifest))
    use(library, other)
    use(other, library)


@pytest.mark.parametrize("name", ["a\0b", "../outside", ""])
def test_a_manifest_with_a_bad_file_name(name, library, command, monkeypatch):
    manifest = json.loads((path := library / "manifest.json").read_text())
    manifest["kernels"]["0000"]["binary"] = name
    path.write_text(json.dumps(manifest))
    monkeypatch.setenv("RCGC_KERNEL_LIBRARY", "lib")
    for arguments in (BUILD, SCF[:-1]):
        assert_one_line_error(command(*arguments), "manifest.json", "name of a file")


@pytest.mark.parametrize("arguments", [(*BUILD, "--lmax=0"), ("tune", "--lmax=0")], ids=str)
def test_a_full_disk_is_named(arguments, command, monkeypatch):
    script = """
        case "$*" in *-shared*)
        echo "ld: final link failed: No space left on device"
        echo "collect2: error: ld returned 1 exit status"; exit 1;; esac
        exec cc "$@" """
    monkeypatch.setenv("CC", write_script(Path("cc").absolute(), script))
    assert_one_line_error(command(*arguments), "cannot write in /", "No space left")


def test_a_failed_write_leaves_the_old_checkpoint(command, monkeypatch):
    def refuse(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    assert command(*SCF, "water.chk").returncode == 0
    before = Path("water.chk").read_bytes()
    monkeypatch.setattr(os, "fsync", refuse)
    assert_one_line_error(command(*SCF, "water.chk"), "water.chk", "No space left")
    assert os.listdir() == ["water.chk"] and Path("water.chk").read_bytes() == before


def test_a_checkpoint_keeps_its_mode_and_its_link(command):
    Path("private.chk").touch(0o600)
    Path("link.chk").symlink_to("private.chk")
    assert command(*SCF, "link.chk").returncode == 0
    status = Path("private.chk").stat()
    assert Path("link.chk").is_symlink() and status.st_size and status.st_mode & 0o777 == 0o600


@pytest.mark.parametrize(("offset", "value"), [(10, 99), (10, zipfile.ZIP_DEFLATED), (8, 1)])
def test_a_checkpoint_with_another_compression_or_encryption(offset, value, command):
    content = bytearray((ROOT / "tests/stored/version1/water.chk").read_bytes())
    content[content.index(b"PK\1\2") + offset] = value
    Path("water.chk").write_bytes(content)
    assert_one_line_error(command(*SCF, "water.chk"), "water.chk", "left untouched")
    assert Path("water.chk").read_bytes() == content


def test_a_checkpoint_with_a_nan(command):
    arrays = dict(np.load(ROOT / "tests/stored/version1/water.chk"))
    arrays["density"].flat[3] = np.nan
    np.savez("water.npz", **arrays)
    assert_one_line_error(command(*SCF, "water.npz"), "water.npz", "NaN")


@pytest.mark.parametrize(
    "arguments",
    [
        (*SCF, "missing/file"),
        (*SCF, "missing/file", "--dry-run"),
        ("regress", "--update", "--baseline", "missing/file"),
        ("report", "-o", "missing/file.csv"),
        ("tune", "-o", "missing/file.json"),
    ],
)
def test_a_missing_folder_is_found_before_the_work(arguments, command, monkeypatch):
    monkeypatch.setenv("CC", "/missing/cc")
    done = command(*arguments)
    assert_one_line_error(done, "missing/file", "folder is missing")
    assert done.stdout == ""


def test_a_baseline_whose_version_is_text(command):
    baseline = json.loads((ROOT / "rcgc-baseline.json").read_text())
    Path("old.json").write_text(json.dumps(baseline | {"version": "2"}))
    assert_one_line_error(command("regress", "--baseline=old.json"), "old.json", "not an integer")


def tuned_classes():
    return set(json.loads(Path("tuned.json").read_text())["classes"])


def test_two_runs_tune_into_one_table(command, monkeypatch):
    def tune_beside_another_run(_, case, further):
        if case.quartet.name == "1000":
            assert main(["tune", "--quartet=0,0,0,0"]) == 0
        return {"pipeline": "default", "candidates": 1, "trials": []}

    monkeypatch.setattr(tune.Tuner, "tune", tune_beside_another_run)
    assert "as 1000" in command("tune", "--quartet=0,0,0,1").stdout
    assert tuned_classes() == {"0000", "1000"}


@pytest.mark.parametrize("ending", [signal.SIGTERM, signal.SIGKILL])
def test_nothing_outlives_the_tuner(ending, command, tmp_path):
    (scratch := tmp_path / "scratch").mkdir()
    script = f'case "$*" in *-shared*) touch {tmp_path}/begun; sleep 600;; esac\nexec cc "$@"'
    variables = {"CC": write_script(tmp_path / "cc", script), "TMPDIR": scratch, "MARK": tmp_path}
    with subprocess.Popen(["rcgc", "tune", "--lmax=0"], env=os.environ | variables) as process:
        wait_until((tmp_path / "begun").exists)
        assert len(processes_with(f"MARK={tmp_path}")) > 2 and any(scratch.iterdir())
        process.send_signal(ending)
    wait_until(lambda: not processes_with(f"MARK={tmp_path}"))
    assert list(scratch.iterdir()) == []
