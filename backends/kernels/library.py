"""Kernel libraries, which `rcgc build` writes and RCGC_KERNEL_LIBRARY names."""

from __future__ import annotations

import json
import os
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from rcgc.backends.kernels.cache import checksum
from rcgc.dialects.errors import BackendError

MANIFEST = "manifest.json"
MANIFEST_VERSION = 1
KERNEL_ABI = 3
"""Raise this when a structure or entry point under native/ changes. Earlier ones must still run."""

_SETTINGS = {"target": str, "arch": str, "pipeline": str, "spherical": bool, "abi": int}


@dataclass
class Library:
    folder: Path
    manifest: dict[str, Any]

    @staticmethod
    def open(folder: Path) -> Library:
        path = folder / MANIFEST
        try:
            manifest = json.loads(path.read_bytes())
            if (version := manifest["version"]) != MANIFEST_VERSION:
                raise BackendError(f"{path} has format {version!r}, and needs a newer rcgc")
            if not all(isinstance(manifest[key], kind) for key, kind in _SETTINGS.items()):
                raise TypeError
            for entry in manifest["kernels"].values():
                if Path(entry["binary"]).name != entry["binary"] or not entry["checksum"]:
                    raise TypeError
        except OSError as error:
            raise BackendError(f"cannot read {path}: {error.strerror}") from None
        except (ValueError, KeyError, TypeError, AttributeError):
            raise BackendError(f"{path} is not the manifest of a kernel library") from None
        return Library(folder.absolute(), manifest)

    def is_intact(self, name: str) -> bool:
        entry = self.manifest["kernels"][name]
        try:
            return bool(checksum((self.folder / entry["binary"]).read_bytes()) == entry["checksum"])
        except OSError:
            return False

    def find(self, names: Iterable[str], source_checksums: dict[str, str]) -> dict[str, Path]:
        """A kernel whose source is known must have been built from that source."""
        kernels = self.manifest["kernels"]
        found = {
            name: self.folder / kernels[name]["binary"]
            for name in names
            if name in kernels
            and source_checksums.get(name) in (None, kernels[name].get("source_checksum"))
        }
        for name, path in found.items():
            if not self.is_intact(name):
                raise BackendError(f"{path} is missing or damaged; run rcgc build again")
        return found


def configured_libraries(target: str, pipeline: str, spherical: bool) -> list[Library]:
    """Those folders in RCGC_KERNEL_LIBRARY that were built with these settings."""
    folders = filter(None, os.environ.get("RCGC_KERNEL_LIBRARY", "").split(os.pathsep))
    wanted = {"target": target, "pipeline": pipeline, "spherical": spherical}
    libraries = [Library.open(Path(folder)) for folder in folders]
    suitable = [each for each in libraries if wanted.items() <= each.manifest.items()]
    for library in suitable:
        if not 1 <= library.manifest["abi"] <= KERNEL_ABI:
            raise BackendError(f"{library.folder} needs a newer rcgc")
    return suitable
