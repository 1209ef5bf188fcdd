"""nvcc, its resource reports, and the host compiler that builds the same source for checking."""

from __future__ import annotations

import os
import re
import sys
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import NamedTuple

from rcgc.backends.kernels.tools import find_compiler, run_tool
from rcgc.dialects.errors import BackendError

NATIVE_SOURCES = Path(__file__).parent / "native"


class Resources(NamedTuple):
    """What ptxas reports, at its worst over a file's kernels. Sizes are bytes."""

    registers: int
    spill_stores: int
    spill_loads: int
    stack_bytes: int
    shared_bytes: int

    @staticmethod
    def from_report(report: str) -> Resources:
        def largest(pattern: str) -> int:
            return max(map(int, re.findall(rf"(\d+) {pattern}", report)), default=0)

        kinds = ("spill stores", "spill loads", "stack frame", "smem")
        return Resources(largest("registers"), *(largest(f"bytes {kind}") for kind in kinds))


@dataclass(frozen=True)
class Nvcc:
    command: tuple[str, ...]
    version: str
    arch: str

    @property
    def identity(self) -> tuple[str, ...]:
        return (*self.command, self.version, self.arch)

    def build_with_report(self, source: str, folder: Path) -> tuple[bytes, Resources]:
        (folder / "kernel.cu").write_text(source, encoding="utf-8")
        flags = ["-cubin", f"-arch={self.arch}", "-std=c++17", "-Xptxas=-v"]
        report = run_tool([*self.command, *flags, "kernel.cu", "-o", "kernel.cubin"], folder)
        return (folder / "kernel.cubin").read_bytes(), Resources.from_report(report)

    def build(self, source: str, folder: Path) -> bytes:
        return self.build_with_report(source, folder)[0]


def _nvcc_candidates() -> list[str]:
    """A system toolkit comes before the wheel, since it is likelier to suit the driver."""
    homes = [os.environ[name] for name in ("CUDA_HOME", "CUDA_PATH") if os.environ.get(name)]
    wheels = [path for root in sys.path if root for path in Path(root).glob("nvidia/cu*/bin/nvcc")]
    return [
        "nvcc",
        *(f"{home}/bin/nvcc" for home in [*homes, "/usr/local/cuda"]),
        *map(str, wheels),
    ]


@cache
def _probe(command: tuple[str, ...]) -> tuple[str, list[str]]:
    return run_tool([*command, "--version"]), run_tool([*command, "--list-gpu-code"]).split()


def find_nvcc(arch: str) -> Nvcc:
    command = tuple(find_compiler("NVCC", _nvcc_candidates(), "CUDA"))
    version, supported = _probe(command)
    if arch not in supported:
        raise BackendError(
            f"architecture {arch!r} is not supported by {command[0]}, "
            f"which builds for {', '.join(supported)}"
        )
    return Nvcc(command, version, arch)


@dataclass(frozen=True)
class HostCompiler:
    command: tuple[str, ...]
    version: str

    @property
    def identity(self) -> tuple[str, ...]:
        return (*self.command, self.version)

    def build(self, source: str, folder: Path) -> bytes:
        (folder / "kernel.cu").write_text(source, encoding="utf-8")
        # This build is for checking, so compile time matters more than speed.
        flags = [
            "-std=c++17",
            "-O0",
            "-shared",
            "-fPIC",
            f"-I{NATIVE_SOURCES}",
            "-include",
            "host.h",
        ]
        program, *own_flags = self.command
        run_tool([program, *flags, *own_flags, "-x", "c++", "kernel.cu", "-o", "kernel.so"], folder)
        return (folder / "kernel.so").read_bytes()


def find_host_compiler() -> HostCompiler:
    command = tuple(find_compiler("CXX", ("g++", "clang++", "c++"), "C++"))
    machine = run_tool([*command, "-dumpmachine"])
    return HostCompiler(command, run_tool([*command, "--version"]) + machine)
