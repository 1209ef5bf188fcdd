"""Kernel libraries, which `rcgc build` writes and RCGC_KERNEL_LIBRARY names."""

from __future__ import annotations

import json
import os
import re
import shlex
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from rcgc.backends.kernels.cache import checksum
from rcgc.dialects.errors import BackendError
from rcgc.passes.manager.tables import as_in_a_manifest, warn_once

MANIFEST = "manifest.json"
MANIFEST_VERSION = 1
KERNEL_ABI = 6
"""Raise this when a structure or entry point under native/ changes. Only this one ever runs."""

_SETTINGS = {"target": str, "arch": str, "pipeline": str, "spherical": bool, "abi": int}


def _check_entries(manifest: dict[str, Any]) -> None:
    for key, kind in _SETTINGS.items():
        if not isinstance(manifest[key], kind):
            raise TypeError(f"its {key} is {manifest[key]!r}")
    for name, entry in manifest["kernels"].items():
        for file_name in (entry["binary"], entry["source"]):
            if not re.fullmatch(r"\w[\w.-]*", file_name, re.ASCII):
                raise ValueError(f"{file_name!r} is not the name of a file in its folder")
        if not entry["checksum"]:
            raise ValueError(f"{name} has no checksum")


@dataclass
class Library:
    folder: Path
    manifest: dict[str, Any]

    @staticmethod
    def open(folder: Path) -> Library:
        path = folder / MANIFEST
        try:
            manifest = json.loads(path.read_bytes())
            if type(version := manifest["version"]) is not int:
                raise TypeError(f"its version is {version!r}, not an integer")
            if version != MANIFEST_VERSION:
                raise BackendError(f"{path} has format {version}, and needs a newer rcgc")
            _check_entries(manifest)
        except OSError as error:
            raise BackendError(f"cannot read {path}: {error.strerror}") from None
        except (ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
            cause = f"it lacks {error}" if isinstance(error, KeyError) else error
            raise BackendError(f"{path} is not the manifest of a kernel library: {cause}") from None
        return Library(folder.absolute(), manifest)

    @property
    def is_current(self) -> bool:
        """Otherwise its binaries cannot run, but its manifest says how to make them again."""
        if self.manifest["abi"] > KERNEL_ABI:
            raise BackendError(f"{self.folder} needs a newer rcgc")
        return bool(self.manifest["abi"] == KERNEL_ABI)

    @property
    def upgrade_command(self) -> str:
        return f"`rcgc build --upgrade {shlex.quote(str(self.folder))}`"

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
                raise BackendError(f"{path} is missing or damaged; run {self.upgrade_command}")
        return found


@dataclass
class Libraries:
    """All that suit one backend. Each kernel comes from the first that has it."""

    current: list[Library]
    outdated: list[Library]

    def where(self, suits: Callable[[Library], bool]) -> Libraries:
        return Libraries([*filter(suits, self.current)], [*filter(suits, self.outdated)])

    def has(self, name: str) -> bool:
        return any(name in each.manifest["kernels"] for each in self.current)

    def find(self, names: Iterable[str], source_checksums: dict[str, str]) -> dict[str, Path]:
        found: dict[str, Path] = {}
        wanted = set(names)
        for library in self.current:
            found |= library.find(wanted - found.keys(), source_checksums)
        return found

    def why_lacking(self, name: str | None) -> str | None:
        """Why a compiler is needed in spite of them, if there are any."""
        for library in self.outdated:
            if name is None or name in library.manifest["kernels"]:
                return _needs_upgrade(library)
        if folders := " and ".join(str(each.folder) for each in self.current):
            return f"the kernel library in {folders} lacks class {name}"
        return None

    def announce_outdated(self) -> None:
        for library in self.outdated:
            warn_once(f"{_needs_upgrade(library)}, so its kernels are compiled into the cache")


def _needs_upgrade(library: Library) -> str:
    return f"the kernel library is of an older rcgc until you run {library.upgrade_command}"


def configured_libraries(target: str, pipeline: str, spherical: bool) -> Libraries:
    """Those folders in RCGC_KERNEL_LIBRARY that were built with these settings."""
    folders = filter(None, os.environ.get("RCGC_KERNEL_LIBRARY", "").split(os.pathsep))
    wanted = {"target": target, "pipeline": as_in_a_manifest(pipeline), "spherical": spherical}
    opened = [Library.open(Path(folder)) for folder in folders]
    suitable = [each for each in opened if wanted.items() <= each.manifest.items()]
    current = [each for each in suitable if each.is_current]
    return Libraries(current, [each for each in suitable if not each.is_current])
