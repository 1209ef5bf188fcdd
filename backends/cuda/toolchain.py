"""CUDA compilers, their reports, and the host compiler that builds the same source for checking."""

from __future__ import annotations

import os
import re
import sys
import tempfile
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

from rcgc.backends.kernels.cache import checksum
from rcgc.backends.kernels.tools import find_compiler, run_tool, words_in, write_source
from rcgc.dialects.errors import BackendError

NATIVE_SOURCES = Path(__file__).parent / "native"

# These follow the user's flags, so that none of those can change a number.
_FLAGS = ("-std=c++17", "--ftz=false", "--prec-div=true", "--prec-sqrt=true", "--fmad=true")
# nvcc would put these last, so they move into the command.
_FLAG_VARIABLES = ("NVCC_PREPEND_FLAGS", "NVCC_APPEND_FLAGS")
# No later flag undoes this one.
_FAST_MATH = ("--use_fast_math", "-use_fast_math")
# The host build is for checking, so compile time matters more than speed.
_HOST_FLAGS = ("-std=c++17", "-O0", "-fno-fast-math", "-shared", "-fPIC", "-include", "host.h")
_NVRTC = ("NVRTC",)


class Resources(NamedTuple):
    """What ptxas reports for a kernel and its subroutines. Sizes are bytes."""

    registers: int
    spill_stores: int
    spill_loads: int
    stack_bytes: int
    shared_bytes: int

    @staticmethod
    def from_report(report: str) -> Resources:
        """Each figure at its worst over the kernels."""
        every = [Resources(0, 0, 0, 0, 0), *Resources.by_kernel(report).values()]
        return Resources(*map(max, zip(*every, strict=True)))

    @staticmethod
    def by_kernel(report: str) -> dict[str, Resources]:
        def of_kernel(text: str) -> Resources:
            kinds = ("spill stores", "spill loads", "stack frame", "smem")
            stores, loads, stack, shared = (_numbers(f"bytes {kind}", text) for kind in kinds)
            registers = max(_numbers("registers", text))
            return Resources(registers, sum(stores), sum(loads), max(stack), max(shared))

        _, *parts = re.split(r"Compiling entry function '(\w+)'", report)
        return dict(zip(parts[::2], map(of_kernel, parts[1::2]), strict=True))


def _numbers(unit: str, report: str) -> list[int]:
    return [int(each) for each in re.findall(rf"(\d+) {unit}", report)] or [0]


def spills_of_worst_function(report: str) -> int:
    """The most stores and the most loads of a kernel alone, or of one subroutine."""
    return sum(max(_numbers(f"bytes spill {kind}", report)) for kind in ("stores", "loads"))


@dataclass(frozen=True)
class Nvcc:
    label = "cuda"
    command: tuple[str, ...]
    version: str
    arch: str

    @property
    def identity(self) -> tuple[str, ...]:
        return (*self.command, *_FLAGS, self.version, self.arch)

    @property
    def major(self) -> int:
        return int(found[1]) if (found := re.search(r"V(\d+)\.", self.version)) else 0

    def build_with_report(
        self, source: str, folder: Path, *options: str
    ) -> tuple[bytes, Resources]:
        binary, report = self.compile(source, folder, *options)
        return binary, Resources.from_report(report)

    def compile(self, source: str, folder: Path, *options: str) -> tuple[bytes, str]:
        write_source(folder / "kernel.cu", source)
        flags = ["-cubin", f"-arch={self.arch}", *_FLAGS, *options, "-Xptxas=-v"]
        command = [*self.command, *flags, "kernel.cu", "-o", "kernel.cubin"]
        report = run_tool(command, folder, dict.fromkeys(_FLAG_VARIABLES, ""))
        return (folder / "kernel.cubin").read_bytes(), report

    def build(self, source: str, folder: Path) -> bytes:
        return self.compile(source, folder)[0]


@dataclass(frozen=True)
class Nvrtc(Nvcc):
    """CUDA 12's wheels have no nvcc, but they have its compiler as a library."""

    def compile(self, source: str, folder: Path, *options: str) -> tuple[bytes, str]:
        nvrtc = _nvrtc()
        flags = [f"-arch={self.arch}", *_FLAGS, *options, "-default-device", "--ptxas-options=-v"]
        _, program = nvrtc.nvrtcCreateProgram(source.encode(), b"kernel.cu", 0, [], [])
        try:
            (status,) = nvrtc.nvrtcCompileProgram(program, len(flags), [*map(str.encode, flags)])
            log = bytearray(nvrtc.nvrtcGetProgramLogSize(program)[1])
            nvrtc.nvrtcGetProgramLog(program, log)
            report = log.decode(errors="replace")
            if status != nvrtc.nvrtcResult.NVRTC_SUCCESS:
                cause = next(
                    (line for line in report.splitlines() if "error" in line), report[:200]
                )
                raise BackendError(f"NVRTC failed: {cause}")
            cubin = bytearray(nvrtc.nvrtcGetCUBINSize(program)[1])
            nvrtc.nvrtcGetCUBIN(program, cubin)
            return bytes(cubin), report
        finally:
            nvrtc.nvrtcDestroyProgram(program)


def _nvrtc() -> Any:
    try:
        from cuda.bindings import nvrtc

        # The first call loads the library.
        nvrtc.nvrtcVersion()
    except (ImportError, RuntimeError):
        raise BackendError("NVRTC was not found") from None
    return nvrtc


def _candidates() -> list[tuple[str, ...]]:
    """NVCC alone if it is set. Else every nvcc, a system's before a wheel's, and then NVRTC."""
    if words_in("NVCC"):
        return [_with_users_flags(find_compiler("NVCC", ["nvcc"], "CUDA"))]
    homes = [os.environ[name] for name in ("CUDA_HOME", "CUDA_PATH") if os.environ.get(name)]
    folders = [*os.get_exec_path(), *(f"{home}/bin" for home in [*homes, "/usr/local/cuda"])]
    paths = [Path(folder, "nvcc") for folder in folders if os.access(Path(folder, "nvcc"), os.X_OK)]
    for root in filter(None, sys.path):
        paths += sorted(Path(root).glob("nvidia/cu*/bin/nvcc"))
    return [*dict.fromkeys(_with_users_flags([os.path.abspath(path)]) for path in paths), _NVRTC]


def _with_users_flags(command: list[str]) -> tuple[str, ...]:
    words = [*command, *(word for name in _FLAG_VARIABLES for word in words_in(name))]
    return tuple(word for word in words if word not in _FAST_MATH)


@cache
def _probe(command: tuple[str, ...]) -> tuple[type[Nvcc], str, list[str]]:
    """The kind of compiler, its version, and the architectures that it builds for."""
    if command != _NVRTC:
        supported = run_tool([*command, "--list-gpu-code"]).split()
        return Nvcc, run_tool([*command, "--version"]), supported
    _, major, minor = _nvrtc().nvrtcVersion()
    _, archs = _nvrtc().nvrtcGetSupportedArchs()
    return Nvrtc, f"NVRTC V{major}.{minor}", [f"sm_{arch}" for arch in archs]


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
    candidates = _candidates()
    objections = ["nvcc was not found"] if candidates == [_NVRTC] else []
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
        f"no CUDA compiler: {'; '.join(objections)}. "
        f"Install rcgc[cuda{12 if is_old else 13}], or set NVCC"
    )


@dataclass(frozen=True)
class HostCompiler:
    label = "cuda-host"
    command: tuple[str, ...]
    version: str

    @property
    def identity(self) -> tuple[str, ...]:
        return (*self.command, *_HOST_FLAGS, self.version, native_checksum("host.h"))

    def build(self, source: str, folder: Path) -> bytes:
        write_source(folder / "kernel.cu", source)
        flags = [*_HOST_FLAGS, f"-I{NATIVE_SOURCES}", "-x", "c++"]
        run_tool([*self.command, *flags, "kernel.cu", "-o", "kernel.so"], folder)
        return (folder / "kernel.so").read_bytes()


@cache
def native_checksum(*names: str) -> str:
    """Of files that a compiler reads beside the source that it is given."""
    return checksum(b"".join((NATIVE_SOURCES / name).read_bytes() for name in names))


def find_host_compiler() -> HostCompiler:
    command = tuple(find_compiler("CXX", ("g++", "clang++", "c++"), "C++"))
    machine = run_tool([*command, "-dumpmachine"])
    return HostCompiler(command, run_tool([*command, "--version"]) + machine)
