"""A release, taken from git, as a peer in a process of its own."""

from __future__ import annotations

import io
import os
import pickle
import shutil
import subprocess
import sys
import tarfile
from pathlib import Path
from typing import Any

import rcgc

RELEASES = ("9c5a018", "141dd4e", "7e8f33a")
LATEST = RELEASES[-1]
_ROOT = Path(__file__).resolve().parents[2]
_LAYERS = ("dialects", "passes", "backends")
_SERVER = """
import pickle, sys
answers, sys.stdout, names = sys.stdout.buffer, sys.stderr, {}
exec("import rcgc, pyscf; from pyscf import dft, gto, lib, scf", names)
while sys.stdin.buffer.peek(1):
    code, values = pickle.load(sys.stdin.buffer)
    names.update(values, result=None)
    exec(code, names)
    pickle.dump(names["result"], answers)
    answers.flush()
"""


def install_release(folder: Path, commit: str) -> None:
    """With `folder` on PYTHONPATH, `import rcgc` then gives the release."""
    if not shutil.which("git"):
        raise rcgc.Error("a release is taken from git, which is not installed")
    done = subprocess.run(
        ["git", "archive", commit, "rcgc", *_LAYERS], cwd=_ROOT, capture_output=True
    )
    if done.returncode:
        raise rcgc.Error(f"this checkout does not have commit {commit}")
    with tarfile.open(fileobj=io.BytesIO(done.stdout)) as archive:
        archive.extractall(folder, [each for each in archive if each.isfile()], filter="data")
    for layer in _LAYERS:
        shutil.move(folder / layer, folder / "rcgc" / layer)


def latest_release(scratch: Path) -> Path:
    if not (folder := scratch / f"release-{LATEST}").exists():
        install_release(folder, LATEST)
    return folder


class Release:
    """Call it with Python text and the values that it uses. It returns what is put in `result`."""

    def __init__(self, scratch: Path, threads: int, is_old: bool = True) -> None:
        """Unless it `is_old`, the process runs this checkout, on equal terms with a release."""
        folder = latest_release(scratch) if is_old else _ROOT
        self._process = subprocess.Popen(
            [sys.executable, "-c", _SERVER],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            cwd=folder,
            env=os.environ | {"PYTHONPATH": str(folder), "OMP_NUM_THREADS": str(threads)},
        )

    def __call__(self, code: str, **values: Any) -> Any:
        assert self._process.stdin is not None and self._process.stdout is not None
        pickle.dump((code, values), self._process.stdin)
        self._process.stdin.flush()
        return pickle.load(self._process.stdout)
