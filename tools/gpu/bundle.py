"""The wheels that a GPU node with no network needs, beyond what a typical PyTorch image has."""

from __future__ import annotations

import re
import shutil
import sys
import tempfile
from pathlib import Path

from rcgc.backends.kernels.tools import run_tool
from rcgc.backends.system.files import write_whole, writing
from rcgc.dialects.errors import InputError

ON_THE_NODE = {
    *("numpy", "scipy", "h5py", "networkx", "cuda_bindings", "matplotlib"),
    # What matplotlib needs.
    *("contourpy", "cycler", "fonttools", "kiwisolver", "packaging", "pillow", "pyparsing"),
    *("python_dateutil", "six"),
}
_ROOT = Path(__file__).resolve().parents[2]
_LAYERS = ("dialects", "passes", "backends")
# pip takes only the tags that it is given. These suit any glibc from 2.28 on.
_PLATFORMS = (
    *(f"manylinux{old}_x86_64" for old in ("1", "2010", "2014")),
    *(f"manylinux_2_{minor}_x86_64" for minor in range(5, 29)),
)


def _copy_sources(folder: Path) -> None:
    """setuptools would also pack whatever an earlier build has left in the checkout."""
    for name in ("rcgc", *_LAYERS):
        shutil.copytree(_ROOT / name, folder / name, ignore=shutil.ignore_patterns(*_LAYERS))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(_ROOT / name, folder)


def make_bundle(folder: Path, python_version: str) -> None:
    if not re.fullmatch(r"3\.\d+", python_version):
        raise InputError(f"--python-version is like 3.12, not {python_version!r}")
    with writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
    pip = [sys.executable, "-m", "pip", "--quiet"]
    with tempfile.TemporaryDirectory() as scratch:
        source, wheels = Path(scratch, "source"), Path(scratch, "wheels")
        _copy_sources(source)
        run_tool([*pip, "wheel", "--no-deps", "--wheel-dir", scratch, str(source)])
        (own,) = Path(scratch).glob("rcgc-*.whl")
        flags = ["--only-binary=:all:", f"--python-version={python_version}", f"--dest={wheels}"]
        flags += [f"--platform={each}" for each in _PLATFORMS]
        run_tool([*pip, "download", *flags, str(own)])
        kept = [w for w in wheels.iterdir() if w.name.partition("-")[0].lower() not in ON_THE_NODE]
        for wheel in kept:
            write_whole(folder / wheel.name, wheel.read_bytes())
        size = sum(wheel.stat().st_size for wheel in kept) / 2**20
    print(f"{len(kept)} wheels, {size:.1f} MiB. On the node:")
    print(f"  python3 -m pip install --no-index --find-links {folder} {folder / own.name}")
