"""The C compiler, and the instruction set that it builds for."""

from __future__ import annotations

import os
import platform
import re
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from rcgc.backends.kernels.tools import find_compiler, run_tool, write_source
from rcgc.dialects.errors import BackendError

NATIVE_SOURCES = Path(__file__).parent / "native"

OLDEST_COMPILERS = {"gcc": 9, "clang": 10}

# These follow the user's flags, and so undo any that would reorder arithmetic: the Boys function
# rounds by addition, and sums keep the order of the IR.
FLAGS = (
    "-std=gnu11",
    "-O2",
    "-fno-fast-math",
    "-fno-unsafe-math-optimizations",
    "-fno-pack-struct",
    "-fPIC",
    "-fvisibility=hidden",
    "-ffp-contract=fast",
    "-fno-math-errno",
    "-fno-signed-zeros",
    "-fno-trapping-math",
    "-fno-stack-protector",
    "-Wno-psabi",
)
# gcc otherwise moves each expression to its use, which undoes the schedule.
_GCC_FLAGS: tuple[str, ...] = (
    "-fno-tree-ter",
    "-fno-tree-vectorize",
    "-fno-single-precision-constant",
)
# These passes find nothing in our kernels, and take up to a third of gcc's time.
_GCC_FLAGS += ("-fno-gcse", "-fno-tree-pre", "-fno-code-hoisting", "-fno-tree-vrp", "-fno-dse")
_GCC_FLAGS += ("-fno-rerun-cse-after-loop",)

_IS_X86 = platform.machine().lower() in ("x86_64", "amd64")
_PORTABLE = f"portable-{platform.system()}-{platform.machine()}".lower()
# Each forbids wider vectors too, since kernels of one instruction set must share their width.
_ISA_FLAGS = {
    "avx512": ("-mavx512f", "-mavx512dq", "-mavx512vl", "-mfma"),
    "avx2": ("-mavx2", "-mfma", "-mno-avx512f"),
    _PORTABLE: ("-mno-avx",) * _IS_X86,
}


def isa_name(isa: str) -> str:
    """As a manifest records it. `native` is the widest that this CPU runs."""
    name = {"native": runnable_isas()[0], "portable": _PORTABLE}.get(isa, isa)
    if name not in _ISA_FLAGS:
        raise BackendError(f"a CPU target is one of native, avx512, avx2, portable, not {isa!r}")
    return name


def runnable_isas() -> list[str]:
    """Widest first. NumPy has already asked the CPU, and needs no compiler for it."""
    from numpy._core._multiarray_umath import __cpu_features__ as has

    needs = {"avx512": "AVX512_SKX", "avx2": "AVX2"}
    return [*(isa for isa, need in needs.items() if has.get(need) and has.get("FMA3")), _PORTABLE]


@dataclass(frozen=True)
class Toolchain:
    label = "cpu"
    command: tuple[str, ...]
    macros: str
    """Everything predefined under `command`: the compiler's version and the CPU's features."""

    @property
    def identity(self) -> tuple[str, ...]:
        return (*self.command, self.macros)

    def build(self, source: str, folder: Path) -> bytes:
        write_source(folder / "kernel.c", source)
        run_tool([*self.command, "-shared", "kernel.c", "-o", "kernel.so"], folder)
        return (folder / "kernel.so").read_bytes()


def find_toolchain(isa: str | None = None) -> Toolchain:
    """For an `isa_name`, or else for this CPU as far as RCGC_ISA allows."""
    compiler = find_compiler("CC", ("gcc", "clang", "cc"), "C")
    wanted = os.environ.get("RCGC_ISA") or "native"
    if isa is None and wanted != "native" and (isa := isa_name(wanted)) not in runnable_isas():
        raise BackendError(f"RCGC_ISA asks for {wanted}, which this CPU does not have")
    return _toolchain(tuple(compiler), isa)


def has_compiler() -> bool:
    try:
        return bool(find_toolchain())
    except BackendError:
        return False


@cache
def _toolchain(compiler: tuple[str, ...], isa: str | None) -> Toolchain:
    program, *users_flags = compiler
    if isa is None:
        names_one = any(flag.startswith("-march=") for flag in users_flags)
        for_cpu: tuple[str, ...] = ("-march=native",) * (_IS_X86 and not names_one)
    else:
        for_cpu = _ISA_FLAGS[isa]
    command = (program, *users_flags, *for_cpu, *("-mfpmath=sse",) * _IS_X86, *FLAGS)
    listing = run_tool([*command, "-dM", "-E", "-x", "c", os.devnull])
    macros = "\n".join(sorted(listing.splitlines()))
    _check_compiler(program, macros)
    return Toolchain(command if "__clang__" in macros else command + _GCC_FLAGS, macros)


def _check_compiler(program: str, macros: str) -> None:
    family, macro = ("clang", "__clang_major__") if "__clang__" in macros else ("gcc", "__GNUC__")
    found = re.search(rf"#define {macro} (\d+)", macros)
    if found is None or int(found[1]) < OLDEST_COMPILERS[family]:
        kind = f"{family} {found[1]}" if found else "neither gcc nor clang"
        wanted = " or ".join(f"{name} {oldest}" for name, oldest in OLDEST_COMPILERS.items())
        raise BackendError(
            f"no usable C compiler: {program} is {kind}. Set CC to {wanted}, or a later one"
        )
    if re.search("__FAST_MATH__|__ASSOCIATIVE_MATH__", macros):
        raise BackendError(
            f"no usable C compiler: {program} reorders arithmetic in spite of -fno-fast-math, "
            "which gives wrong integrals. Set CC to one that does not"
        )
