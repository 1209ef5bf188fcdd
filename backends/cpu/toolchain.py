"""The C compiler, and the instruction set that it builds for."""

from __future__ import annotations

import os
import platform
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from rcgc.backends.kernels.tools import find_compiler, run_tool
from rcgc.dialects.errors import BackendError

NATIVE_SOURCES = Path(__file__).parent / "native"

# No -ffast-math: the Boys function rounds by addition, and sums keep the order of the IR.
FLAGS = (
    "-std=gnu11",
    "-O2",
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
_GCC_FLAGS = ("-fno-tree-ter", "-fno-tree-vectorize")

_ISA_FLAGS = {
    "avx512": ("-mavx512f", "-mavx512dq", "-mavx512vl", "-mfma"),
    "avx2": ("-mavx2", "-mfma"),
    "portable": (),
}
_IS_X86 = platform.machine().lower() in ("x86_64", "amd64")
_PORTABLE = f"portable-{platform.system()}-{platform.machine()}".lower()


def isa_name(isa: str) -> str:
    """As a manifest records it. `native` is the widest that this CPU runs."""
    if isa not in ("native", *_ISA_FLAGS):
        raise BackendError(f"a CPU target is one of native, {', '.join(_ISA_FLAGS)}, not {isa!r}")
    return {"native": runnable_isas()[0], "portable": _PORTABLE}.get(isa, isa)


def runnable_isas() -> list[str]:
    """Widest first. NumPy has already asked the CPU, and needs no compiler for it."""
    from numpy._core._multiarray_umath import __cpu_features__ as has

    needs = {"avx512": "AVX512_SKX", "avx2": "AVX2"}
    return [*(isa for isa, need in needs.items() if has.get(need) and has.get("FMA3")), _PORTABLE]


@dataclass(frozen=True)
class Toolchain:
    command: tuple[str, ...]
    macros: str
    """Everything predefined under `command`: the compiler's version and the CPU's features."""

    @property
    def identity(self) -> tuple[str, ...]:
        return (*self.command, self.macros)

    def build(self, source: str, folder: Path) -> bytes:
        (folder / "kernel.c").write_text(source, encoding="utf-8")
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
    flags = ("-march=native",) * _IS_X86 if isa is None else _ISA_FLAGS.get(isa, ())
    listing = run_tool([*compiler, *flags, "-dM", "-E", "-x", "c", os.devnull])
    macros = "\n".join(sorted(listing.splitlines()))
    own = () if "__clang__" in macros else _GCC_FLAGS
    return Toolchain((compiler[0], *FLAGS, *own, *flags, *compiler[1:]), macros)
