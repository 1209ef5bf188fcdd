"""Building a kernel library.

A kernel's files never replace those that the manifest lists, and the manifest is replaced last. So
a working library keeps working wherever a build stops. Each finished kernel leaves a record, from
which the build resumes.
"""

from __future__ import annotations

import json
import shutil
import tempfile
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from rcgc.backends.cpu.toolchain import Toolchain, find_toolchain, isa_name
from rcgc.backends.cuda.toolchain import Nvcc, find_nvcc
from rcgc.backends.kernels.cache import checksum, generator_identity, key_of
from rcgc.backends.kernels.library import KERNEL_ABI, MANIFEST, MANIFEST_VERSION, Library
from rcgc.backends.kernels.parallel import build_in_parallel
from rcgc.backends.kernels.store import Generated, Recipe, uses_plugins
from rcgc.backends.system.files import check_writable, locked, write_whole, writing
from rcgc.dialects.errors import InputError
from rcgc.passes.manager.tables import as_in_a_manifest, resolved, warn_if_tuned_for_another

Entry = dict[str, Any]
_FILES = {"source": "source_checksum", "binary": "checksum"}
"""The keys under which an entry names its files, and those of their checksums."""


class Settings(NamedTuple):
    """What all kernels of a library share, under the manifest's keys."""

    target: str
    arch: str
    pipeline: str
    spherical: bool


class LibraryBuilder:
    def __init__(self, folder: Path, settings: Settings, with_lines: bool = False) -> None:
        target, arch, pipeline, spherical = settings
        is_cuda, pipeline = target == "cuda", resolved(pipeline)
        self._recipe = Recipe("cuda" if is_cuda else "c", pipeline, spherical, arch)
        warn_if_tuned_for_another(pipeline, self._recipe.target, arch)
        self._has_plugins = uses_plugins(pipeline, self._recipe.target)
        arch = arch if is_cuda else isa_name(arch)
        self._compiler: Nvcc | Toolchain = find_nvcc(arch) if is_cuda else find_toolchain(arch)
        self._with_lines = with_lines
        self._suffixes = (".cu", ".cubin") if is_cuda else (".c", ".so")
        self._settings = Settings(target, arch, as_in_a_manifest(pipeline), spherical)
        parts = generator_identity(), *self._compiler.identity, repr(self._settings)
        self._identity = key_of([*parts, repr(with_lines)])
        self._folder, self._records = folder, folder / ".records"
        self._listed = self._listed_entries(self._existing())
        with writing(folder):
            self._records.mkdir(parents=True, exist_ok=True)
        check_writable(folder / MANIFEST)

    def _existing(self) -> Library | None:
        if not (self._folder / MANIFEST).exists():
            return None
        library = Library.open(self._folder)
        for key, value in self._settings._asdict().items():
            if library.manifest[key] != value:
                raise InputError(
                    f"{self._folder} holds a library with {key} {library.manifest[key]}, "
                    f"not {value}; choose another folder"
                )
        return library

    @staticmethod
    def _listed_entries(library: Library | None) -> dict[str, Entry]:
        return {} if library is None else dict(library.manifest["kernels"])

    def unusable(self) -> list[str]:
        """The kernels that the library has, but that must be built again to stay in it."""
        if (library := self._existing()) is None:
            return []
        return [n for n in self._listed if not (library.is_current and library.is_intact(n))]

    def _holds(self, file_name: str, expected: str) -> bool:
        try:
            return checksum((self._folder / file_name).read_bytes()) == expected
        except OSError:
            return False

    def _finished(self, name: str) -> Entry | None:
        """What this rcgc and this compiler have built, in this run or an earlier one."""
        try:
            record = json.loads((self._records / f"{name}.json").read_bytes())
            entry: Entry = record["entry"]
            is_intact = all(self._holds(entry[file], entry[own]) for file, own in _FILES.items())
            return entry if is_intact and record["identity"] == self._identity else None
        except (OSError, ValueError, KeyError, TypeError):
            return None

    def _is_current(self, name: str) -> bool:
        entry = self._finished(name)
        if entry is None or not self._has_plugins:
            return entry is not None
        return bool(entry["source_checksum"] == checksum(self._recipe.source(name).encode()))

    def build(self, names: Sequence[str]) -> int:
        """Returns how many of them had to be compiled."""
        missing = [name for name in names if not self._is_current(name)]
        generate = partial(self._recipe.for_library, with_lines=self._with_lines)
        build_in_parallel(missing, generate, self._compile, is_portable=not self._has_plugins)
        return len(missing)

    def _compile(self, name: str, generated: Generated) -> None:
        from rcgc.backends.codegen.line_info import with_line_directives, without_tags

        entry, source = generated.counts, generated.source
        self._add_file(entry, name, "source", self._suffixes[0], without_tags(source).encode())
        if generated.ir:
            # Its name is its own, so that no binary in the manifest loses the IR that it points at.
            ir = self._folder.absolute() / f"rcgc_{name}.{checksum(generated.ir.encode())[:8]}.mlir"
            write_whole(ir, generated.ir.encode())
            own_path = str(self._folder.absolute() / entry["source"])
            source = with_line_directives(source, str(ir), own_path, is_saved=False)
        self._add_file(entry, name, "binary", self._suffixes[1], self._binary(source, entry))
        record = {"identity": self._identity, "entry": entry}
        write_whole(self._records / f"{name}.json", json.dumps(record).encode())

    def _binary(self, source: str, entry: Entry) -> bytes:
        """For CUDA, the entry gains the kernel's resources."""
        compiler = self._compiler
        with tempfile.TemporaryDirectory() as scratch:
            if isinstance(compiler, Toolchain):
                command = (*compiler.command, *["-g"] * self._with_lines)
                return replace(compiler, command=command).build(source, Path(scratch))
            options = ["-lineinfo"] * self._with_lines
            binary, resources = compiler.build_with_report(source, Path(scratch), *options)
        entry |= resources._asdict()
        entry["shared_bytes"] += entry.get("team_bytes", 0)
        return binary

    def _add_file(self, entry: Entry, name: str, file: str, suffix: str, content: bytes) -> None:
        """It takes the mode of the file that it will stand for."""
        old, file_name = self._listed.get(name, {}), f"rcgc_{name}{suffix}"
        if old.get(_FILES[file]) == checksum(content):
            file_name = old[file]
        elif old.get(file) == file_name:
            file_name = f"rcgc_{name}.{checksum(content)[:8]}{suffix}"
        write_whole(self._folder / file_name, content)
        if old:
            with suppress(OSError):
                shutil.copymode(self._folder / old[file], self._folder / file_name)
        entry[file], entry[_FILES[file]] = file_name, checksum(content)

    def write_manifest(self) -> None:
        """Lists every finished kernel, and keeps all others that the library has."""
        # Another build may have added to the library meanwhile.
        with locked(self._folder):
            existing = self._existing()
            old = self._listed_entries(existing)
            names = (path.stem for path in self._records.glob("*.json"))
            new = {name: entry for name in names if (entry := self._finished(name))}
            manifest = {"version": MANIFEST_VERSION, "abi": KERNEL_ABI, **self._settings._asdict()}
            if isinstance(self._compiler, Nvcc):
                kept = existing.manifest.get("cuda", 0) if existing and old.keys() - new else 0
                manifest["cuda"] = max(self._compiler.major, kept)
            manifest["kernels"] = dict(sorted((old | new).items()))
            write_whole(self._folder / MANIFEST, (json.dumps(manifest, indent=1) + "\n").encode())
            for name, file in ((name, file) for name in old.keys() & new for file in _FILES):
                if old[name][file] != new[name][file]:
                    (self._folder / old[name][file]).unlink(missing_ok=True)
