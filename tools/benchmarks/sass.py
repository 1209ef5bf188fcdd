"""What a kernel's machine code does for one primitive quartet."""

from __future__ import annotations

import re
import sysconfig
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from rcgc.backends.cuda.toolchain import Nvcc
from rcgc.backends.cuda.traffic import Traffic, kernel_counts, slot_traffic
from rcgc.backends.kernels.store import emitter_for
from rcgc.backends.kernels.tools import find_compiler, run_tool
from rcgc.dialects.eri.kernel import kernels_in
from rcgc.dialects.eri.shells import KernelClass, Quartet
from rcgc.passes.analyses.occupancy import resident_warps
from rcgc.passes.manager.context import compiling_for
from rcgc.passes.manager.pipelines import compile_class

_INSTRUCTION = re.compile(r"/\*([0-9a-f]{4,})\*/\s+(?:@!?U?P\w+\s+)?([A-Z][\w.]*)([^;]*);")
_FP64 = ("DFMA", "DMUL", "DADD", "DSETP", "DMNMX", "MUFU.RSQ64H", "MUFU.RCP64H")


class ClassCost(NamedTuple):
    figures: dict[str, Any]
    fp64: float
    """Instructions for one primitive quartet. A factored class's are half of the IR's flops."""
    loads: int | None
    """From global memory, for one primitive quartet."""
    shared: Traffic
    warps: int
    combinations: int


def cuobjdump(*arguments: str) -> str:
    """It needs nvdisasm, which lies beside it."""
    wheel = Path(sysconfig.get_path("purelib")) / "nvidia/cu13/bin/cuobjdump"
    command = find_compiler("CUOBJDUMP", [str(wheel), "cuobjdump"], "CUDA")
    return run_tool(["env", f"NVDISASM_PATH={Path(command[0]).parent}", *command, *arguments])


def primitive_loops(listing: str) -> Iterator[list[str]]:
    """The opcodes of the innermost loop around each reciprocal root, which is a Boys function's."""
    code = [(int(at, 16), opcode, rest) for at, opcode, rest in _INSTRUCTION.findall(listing)]
    jumps = [
        (re.search(r"0x([0-9a-f]+)", rest), at) for at, op, rest in code if op.startswith("BRA")
    ]
    loops = [(start, end) for match, end in jumps if match and (start := int(match[1], 16)) <= end]
    for root in (at for at, opcode, _ in code if opcode == "MUFU.RSQ64H"):
        start = max(start for start, end in loops if start <= root <= end)
        end = min(end for first, end in loops if first == start and root <= end)
        yield [opcode for at, opcode, _ in code if start <= at <= end]


def class_cost(quartet: Quartet, nvcc: Nvcc, pipeline: str = "default") -> ClassCost:
    with compiling_for("cuda", nvcc.arch), tempfile.TemporaryDirectory() as folder:
        module = compile_class(KernelClass(quartet), True, pipeline, "cuda")
        source = emitter_for("cuda")(module)
        cubin, resources = nvcc.build_with_report(source, Path(folder))
        (path := Path(folder, "class.cubin")).write_bytes(cubin)
        listing = cuobjdump("-sass", "-fun", "evaluate", str(path))
    (kernel,) = kernels_in(module)
    figures: dict[str, Any] = kernel_counts(kernel) | resources._asdict()
    fp64, loads = figures["primitive_flops"] / 2, None
    if kernel.contract.whole_vrr is None:
        opcodes = [opcode for loop in primitive_loops(listing) for opcode in loop]
        fp64 = sum(opcode.startswith(_FP64) for opcode in opcodes)
        loads = sum(opcode.startswith(("LDG", "LD.")) for opcode in opcodes)
    warps = resident_warps(
        figures["threads"], resources.registers, figures["team_bytes"], nvcc.arch
    )
    shared = slot_traffic(kernel) if kernel.team else Traffic(0, 0)
    combinations = int(re.findall(r"#define COMBINATIONS (\d+)", source)[0])
    return ClassCost(figures, fp64, loads, shared, warps, combinations)


def gpu4pyscf_resources(library: str, arch: str) -> dict[str, str]:
    """Registers and stack of its unrolled exchange kernels, at their worst over variants."""
    listing = cuobjdump("-res-usage", "-arch", arch, library)
    found: dict[str, tuple[int, int]] = {}
    for name, registers, stack in re.findall(r"rys_k_(\d{4})\S*\s+REG:(\d+) STACK:(\d+)", listing):
        found[name] = max(found.get(name, (0, 0)), (int(registers), int(stack)))
    return {name: f"{registers} / {stack}" for name, (registers, stack) in found.items()}
