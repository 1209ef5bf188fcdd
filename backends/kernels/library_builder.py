"""Building a kernel library. Each finished kernel leaves a record, so a stopped build resumes."""

from __future__ import annotations

import json
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from rcgc.backends.cpu.toolchain import find_toolchain, isa_name
from rcgc.backends.cuda.toolchain import Nvcc, find_nvcc
from rcgc.backends.kernels.cache import build_in_parallel, checksum, compiler_identity, uses_plugins
from rcgc.backends.kernels.library import KERNEL_ABI, MANIFEST, MANIFEST_VERSION, Library
from rcgc.backends.kernels.store import Compiler, Recipe
from rcgc.dialects.errors import InputError
from rcgc.passes.manager.tables import resolved


class LibraryBuilder:
    def __init__(
        self, folder: Path, target: str, arch: str, pipeline: str, spherical: bool
    ) -> None:
        pipeline = resolved(pipeline)
        self._recipe = Recipe("cuda" if target == "cuda" else "c", pipeline, spherical, arch)
        self._has_plugins = uses_plugins(pipeline, self._recipe.target)
        arch = arch if target == "cuda" else isa_name(arch)
        self._compiler: Compiler = find_nvcc(arch) if target == "cuda" else find_toolchain(arch)
        self._suffixes = (".cu", ".cubin") if target == "cuda" else (".c", ".so")
        self._settings = {
            "target": target,
            "arch": arch,
            "pipeline": pipeline,
            "spherical": spherical,
        }
        parts = [compiler_identity(), *self._compiler.identity, json.dumps(self._settings)]
        self._identity = checksum("\0".join(parts).encode())
        self._folder, self._records = folder, folder / ".records"
        if (folder / MANIFEST).exists():
            existing = Library.open(folder).manifest
            for key, value in self._settings.items():
                if existing[key] != value:
                    raise InputError(
                        f"{folder} holds a library with {key} {existing[key]}, not {value}; "
                        "choose another folder"
                    )
        self._records.mkdir(parents=True, exist_ok=True)

    def _finished(self, name: str) -> dict[str, Any] | None:
        try:
            record = json.loads((self._records / f"{name}.json").read_bytes())
            entry: dict[str, Any] = record["entry"]
            files = (("binary", "checksum"), ("source", "source_checksum"))
            intact = all(
                checksum((self._folder / entry[f]).read_bytes()) == entry[c] for f, c in files
            )
            return entry if intact and record["identity"] == self._identity else None
        except (OSError, ValueError, KeyError, TypeError):
            return None

    def _is_current(self, name: str) -> bool:
        entry = self._finished(name)
        if entry is None or not self._has_plugins:
            return entry is not None
        return bool(entry["source_checksum"] == checksum(self._recipe.source(name).encode()))

    def build(self, names: Sequence[str]) -> int:
        """Returns how many of them had to be compiled."""
        entries: dict[str, dict[str, Any]] = {}

        def generate(name: str) -> str:
            source, entries[name] = self._recipe.source_and_counts(name)
            return source

        missing = [name for name in names if not self._is_current(name)]
        build_in_parallel(missing, generate, lambda n, source: self._compile(n, source, entries[n]))
        return len(missing)

    def _replace(self, path: Path, content: bytes) -> None:
        """A running program may have the old file mapped, so it is never written in place."""
        partial = self._records / f"{path.name}.partial"
        partial.write_bytes(content)
        partial.replace(path)

    def _compile(self, name: str, source: str, entry: dict[str, Any]) -> Path:
        with tempfile.TemporaryDirectory() as scratch:
            if isinstance(self._compiler, Nvcc):
                binary, resources = self._compiler.build_with_report(source, Path(scratch))
                entry |= resources._asdict()
                entry["shared_bytes"] += entry.get("team_bytes", 0)
            else:
                binary = self._compiler.build(source, Path(scratch))
        source_name, binary_name = (f"rcgc_{name}{suffix}" for suffix in self._suffixes)
        self._replace(self._folder / source_name, source.encode())
        self._replace(self._folder / binary_name, binary)
        entry |= {"source": source_name, "source_checksum": checksum(source.encode())}
        entry |= {"binary": binary_name, "checksum": checksum(binary)}
        record = {"identity": self._identity, "entry": entry}
        self._replace(self._records / f"{name}.json", json.dumps(record).encode())
        return self._folder / binary_name

    def write_manifest(self) -> dict[str, Any]:
        """Lists every finished kernel, including those of earlier runs with other limits."""
        names = sorted(path.stem for path in self._records.glob("*.json"))
        kernels = {name: entry for name in names if (entry := self._finished(name))}
        manifest = {
            "version": MANIFEST_VERSION,
            "abi": KERNEL_ABI,
            **self._settings,
            **({"cuda": self._compiler.major} if isinstance(self._compiler, Nvcc) else {}),
            "kernels": kernels,
        }
        self._replace(self._folder / MANIFEST, (json.dumps(manifest, indent=1) + "\n").encode())
        return manifest
