"""CUDA compilers, their reports, and the host compiler that builds the same source for checking."""

from __future__ import annotations

import ctypes
import os
import re
import sys
import tempfile
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import NamedTuple

from rcgc.backends.kernels.tools import find_compiler, open_library, run_tool
from rcgc.dialects.errors import BackendError

NATIVE_SOURCES = Path(__file__).parent / "native"


class Resources(NamedTuple):
    """What ptxas reports for a kernel, or at its worst over several. Sizes are bytes."""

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

    @staticmethod
    def by_kernel(report: str) -> dict[str, Resources]:
        _, *parts = re.split(r"Compiling entry function '(\w+)'", report)
        return dict(zip(parts[::2], map(Resources.from_report, parts[1::2]), strict=True))


@dataclass(frozen=True)
class Nvcc:
    command: tuple[str, ...]
    version: str
    arch: str

    @property
    def identity(self) -> tuple[str, ...]:
        return (*self.command, self.version, self.arch)

    @property
    def major(self) -> int:
        return int(found[1]) if (found := re.search(r"V(\d+)\.", self.version)) else 0

    def build_with_report(self, source: str, folder: Path) -> tuple[bytes, Resources]:
        binary, report = self.compile(source, folder)
        return binary, Resources.from_report(report)

    def resources(self, source: str) -> dict[str, Resources]:
        """Of each kernel in the source."""
        with tempfile.TemporaryDirectory() as folder:
            return Resources.by_kernel(self.compile(source, Path(folder))[1])

    def compile(self, source: str, folder: Path) -> tuple[bytes, str]:
        (folder / "kernel.cu").write_text(source, encoding="utf-8")
        flags = ["-cubin", f"-arch={self.arch}", "-std=c++17", "-Xptxas=-v"]
        report = run_tool([*self.command, *flags, "kernel.cu", "-o", "kernel.cubin"], folder)
        return (folder / "kernel.cubin").read_bytes(), report

    def build(self, source: str, folder: Path) -> bytes:
        return self.build_with_report(source, folder)[0]


@dataclass(frozen=True)
class Nvrtc(Nvcc):
    """CUDA 12's wheels have no nvcc, but they have its compiler as a library."""

    def compile(self, source: str, folder: Path) -> tuple[bytes, str]:
        library, program = open_library(Path(self.command[0])), ctypes.c_void_p()
        flags = [f"-arch={self.arch}", "-std=c++17", "-default-device", "--ptxas-options=-v"]

        def fetched(what: str) -> bytes:
            getattr(library, f"nvrtcGet{what}Size")(
                program, ctypes.byref(size := ctypes.c_size_t())
            )
            getattr(library, f"nvrtcGet{what}")(
                program, data := ctypes.create_string_buffer(size.value)
            )
            return data.raw

        library.nvrtcCreateProgram(
            ctypes.byref(program), source.encode(), b"kernel.cu", 0, None, None
        )
        try:
            options = (ctypes.c_char_p * len(flags))(*map(str.encode, flags))
            failed = library.nvrtcCompileProgram(program, len(flags), options)
            log = fetched("ProgramLog").decode(errors="replace")
            if failed:
                cause = next((line for line in log.splitlines() if "error" in line), log[:200])
                raise BackendError(f"NVRTC failed: {cause}")
            return fetched("CUBIN"), log
        finally:
            library.nvrtcDestroyProgram(ctypes.byref(program))


def _candidates() -> list[tuple[str, ...]]:
    """NVCC alone if it is set. Else every nvcc, a system's before a wheel's, and then NVRTC."""
    if os.environ.get("NVCC", "").strip():
        return [tuple(find_compiler("NVCC", ["nvcc"], "CUDA"))]
    homes = [os.environ[name] for name in ("CUDA_HOME", "CUDA_PATH") if os.environ.get(name)]
    folders = [*os.get_exec_path(), *(f"{home}/bin" for home in [*homes, "/usr/local/cuda"])]
    paths = [Path(folder, "nvcc") for folder in folders if os.access(Path(folder, "nvcc"), os.X_OK)]
    for pattern in ("nvidia/cu*/bin/nvcc", "nvidia/cu*/lib/libnvrtc.so.*"):
        paths += [path for root in sys.path if root for path in sorted(Path(root).glob(pattern))]
    return list(dict.fromkeys((os.path.abspath(path),) for path in paths))


@cache
def _probe(command: tuple[str, ...]) -> tuple[type[Nvcc], str, list[str]]:
    """The kind of compiler, its version, and the architectures that it builds for."""
    if "libnvrtc" not in command[0]:
        supported = run_tool([*command, "--list-gpu-code"]).split()
        return Nvcc, run_tool([*command, "--version"]), supported
    library, (major, minor, count) = (
        open_library(Path(command[0])),
        (ctypes.c_int() for _ in range(3)),
    )
    library.nvrtcVersion(ctypes.byref(major), ctypes.byref(minor))
    library.nvrtcGetNumSupportedArchs(ctypes.byref(count))
    library.nvrtcGetSupportedArchs(archs := (ctypes.c_int * count.value)())
    return Nvrtc, f"NVRTC V{major.value}.{minor.value}", [f"sm_{arch}" for arch in archs]


def _suitable(command: tuple[str, ...], arch: str, driver_version: int | None) -> Nvcc:
    kind, version, supported = _probe(command)
    compiler = kind(command, version, arch)
    if arch not in supported:
        raise BackendError(
            f"architecture {arch!r} is not supported by {command[0]}, "
            f"which builds for {', '.join(supported)}"
        )
    if driver_version is not None and compiler.major > driver_version // 1000:
        newest = driver_version // 1000
        raise BackendError(
            f"{command[0]} is CUDA {compiler.major}, but the driver runs at most CUDA {newest}"
        )
    return compiler


@cache
def _try_out(compiler: Nvcc) -> None:
    """An nvcc can answer for its version and still refuse this machine's gcc, or C++17."""
    with tempfile.TemporaryDirectory() as folder:
        compiler.build("__global__ void probe() { if constexpr (true) return; }", Path(folder))


def find_nvcc(arch: str, driver_version: int | None = None) -> Nvcc:
    """The first compiler that works, and whose cubins this GPU and driver can run."""
    candidates, objections = _candidates(), []
    for command in candidates:
        try:
            compiler = _suitable(command, arch, driver_version)
            if command != candidates[-1]:
                _try_out(compiler)
            return compiler
        except BackendError as error:
            objections.append(str(error))
    is_old = (driver_version or 13000) < 13000 or arch in ("sm_60", "sm_61", "sm_70", "sm_72")
    raise BackendError(
        f"no CUDA compiler: {'; '.join(objections) or 'nvcc was not found'}. "
        f"Install rcgc[cuda{12 if is_old else 13}], or set NVCC"
    )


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
