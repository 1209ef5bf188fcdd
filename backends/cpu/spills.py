"""The C compiler's real spills in a class's VRR, counted in its assembly."""

from __future__ import annotations

import re
import tempfile
from pathlib import Path

from rcgc.backends.codegen.document import END_OF_GENERATED
from rcgc.backends.cpu.toolchain import Toolchain
from rcgc.backends.kernels.tools import run_tool

# Nothing else is called, so nothing else is compiled.
_CALLER = """
#ifdef TAPE
#define vrr(...) vrr(__VA_ARGS__, work + WORK, work + WORK + ACCUMULATORS)
#endif
EXPORT void measured(const bra_primitive *bra, const ket_primitive *ket, const real *boys,
                     sums out, tensor work) { vrr(bra, ket, boys, out, work); }
"""
# Above rbp are only the arguments.
_ON_THE_STACK = re.compile(r"\(%rsp[,)]|-\d+\(%rbp[,)]|\[(sp|x29)\b")
_VECTOR = re.compile(r"%([xyz])mm\d|\b(q)\d")
_BYTES = {"x": 16, "y": 32, "z": 64, "q": 16}


def vrr_spills(source: str, toolchain: Toolchain) -> dict[str, int]:
    """Bytes of vectors that instructions store to the stack and load from it, as ptxas counts."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "vrr.c").write_text(source.partition(END_OF_GENERATED)[0] + _CALLER)
        # Without a frame pointer, rbp could hold any address.
        flags = "-S", "-fno-omit-frame-pointer", "vrr.c", "-o", "-"
        assembly = run_tool([*toolchain.command, *flags], Path(folder))
    stores = loads = 0
    for line in assembly.splitlines():
        instruction = re.split("#[ \t]|//", line)[0].strip()
        if _ON_THE_STACK.search(instruction) and (vectors := _VECTOR.findall(instruction)):
            size = _BYTES["".join(vectors[0])] * (
                2 if instruction.startswith(("stp", "ldp")) else 1
            )
            if instruction.endswith(")") or instruction.startswith("st"):
                stores += size
            else:
                loads += size
    return {"spill_stores": stores, "spill_loads": loads, "spills": stores + loads}


def vector_registers(toolchain: Toolchain) -> int:
    return 32 if re.search("__AVX512F__|__aarch64__", toolchain.macros) else 16
