"""The C compiler, and the instruction set that it builds for."""

from __future__ import annotations

import os
import platform
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from rcgc.backends.tools import find_compiler, run_tool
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
_ISA_MACROS = {"avx512": "__AVX512VL__", "avx2": "__AVX2__", "portable": "__VERSION__"}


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
        include = f"-I{NATIVE_SOURCES}"
        run_tool([*self.command, include, "-shared", "kernel.c", "-o", "kernel.so"], folder)
        return (folder / "kernel.so").read_bytes()


def find_toolchain() -> Toolchain:
    compiler = find_compiler("CC", ("gcc", "clang", "cc"), "C")
    return _toolchain(tuple(compiler), os.environ.get("RCGC_ISA") or "native")


def _macros(command: tuple[str, ...]) -> str:
    return "\n".join(sorted(run_tool([*command, "-dM", "-E", "-x", "c", os.devnull]).splitlines()))


@cache
def _toolchain(compiler: tuple[str, ...], isa: str) -> Toolchain:
    is_x86 = platform.machine().lower() in ("x86_64", "amd64")
    native: tuple[str, ...] = ("-march=native",) if is_x86 else ()
    macros = _macros((*compiler, *native))
    if isa != "native":
        if isa not in _ISA_FLAGS:
            raise BackendError(f"RCGC_ISA is one of native, {', '.join(_ISA_FLAGS)}, not {isa!r}")
        if _ISA_MACROS[isa] not in macros:
            raise BackendError(f"RCGC_ISA asks for {isa}, which this CPU does not have")
        native = _ISA_FLAGS[isa]
    own = () if "__clang__" in macros else _GCC_FLAGS
    return Toolchain((compiler[0], *FLAGS, *own, *native, *compiler[1:]), macros)
