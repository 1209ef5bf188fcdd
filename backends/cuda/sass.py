"""SASS, a GPU's machine code: where in a kernel each instruction lies, and what it is for.

nvcc's line table ties an instruction to the source, and does not change the code.
"""

from __future__ import annotations

import os
import re
import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import NamedTuple

import networkx as nx

from rcgc.backends.cuda.source_map import Origin, SourceMap
from rcgc.backends.cuda.toolchain import Nvcc, Resources, spills_of_worst_function
from rcgc.backends.kernels.tools import run_tool
from rcgc.dialects.errors import BackendError

PLACES = ("before_loop", "in_loop", "after_loop")
"""With respect to the loops over primitives."""

_INSTRUCTION = re.compile(r"\s+/\*[0-9a-f]{4,}\*/\s+(@!?U?P\w+\s+)?([A-Z][\w.]*)(.*);")
_LABEL, _TARGET = re.compile(r"(\.L_x_\d+|\$\S+):"), re.compile(r"\.L_x_\d+")
# The slow path of a division is a subroutine too, but hardly ever runs.
_OWN_SUBROUTINE = re.compile(r"\$(?!__internal)\w+\$\w+")
_LINE = re.compile(r'\s+//## File "[^"]*kernel\.cu", line (\d+)')
_FP64 = ("DFMA", "DMUL", "DADD", "DSETP", "DMNMX", "MUFU.RSQ64H", "MUFU.RCP64H")
_FP32 = ("FFMA", "FMUL", "FADD", "FSETP", "FMNMX", "MUFU")
_BYTES = {"128": 16, "64": 8, "U16": 2, "S16": 2, "U8": 1, "S8": 1}


class Instruction(NamedTuple):
    opcode: str
    is_spill: bool
    origin: Origin
    place: str
    loop: int | None
    """Which of the loops over primitives holds it."""
    is_repeated: bool
    """Whether an inner loop holds it, so that it runs `origin.trips` times."""

    @property
    def is_fp64(self) -> bool:
        return self.opcode.startswith(_FP64)

    @property
    def is_fp32(self) -> bool:
        return self.opcode.startswith(_FP32) and not self.is_fp64

    @property
    def is_store(self) -> bool:
        return self.opcode.startswith("ST")

    @property
    def stack_bytes(self) -> int:
        """That it moves: a spill's, or those of an array that is not in registers."""
        name, *modifiers = self.opcode.split(".")
        if name not in ("STL", "LDL"):
            return 0
        return next((_BYTES[each] for each in modifiers if each in _BYTES), 4)

    @property
    def spill_bytes(self) -> int:
        return self.stack_bytes if self.is_spill else 0


class MachineCode(NamedTuple):
    """Of one kernel."""

    resources: Resources
    instructions: list[Instruction]
    """Empty without nvdisasm."""
    worst_function: int
    """The bytes spilt by the function of the file that spills most."""

    @property
    def loops(self) -> list[list[Instruction]]:
        """Those over primitives, in the order of the source."""
        found: dict[int, list[Instruction]] = {}
        for each in self.instructions:
            if each.loop is not None:
                found.setdefault(each.loop, []).append(each)
        return sorted(found.values(), key=lambda own: max(each.origin.line for each in own))


class _Parsed(NamedTuple):
    opcode: str
    operands: str
    is_conditional: bool
    lines: tuple[int, ...]


def _parsed(listing: str) -> tuple[list[_Parsed], dict[str, int]]:
    """The instructions, and where each label points. A line holds until the next is named."""
    code: list[_Parsed] = []
    labels, lines, is_fresh = {}, list[int](), True
    for text in listing.splitlines():
        if found := _INSTRUCTION.match(text):
            code.append(_Parsed(found[2], found[3], bool(found[1]), tuple(lines)))
            is_fresh = True
        elif found := _LINE.match(text):
            lines, is_fresh = [*([] if is_fresh else lines), int(found[1])], False
        elif found := _LABEL.match(text):
            labels[found[1]] = len(code)
    return code, labels


def _successors(code: list[_Parsed], labels: dict[str, int], place: int) -> Iterator[int]:
    opcode, operands, is_conditional, _ = code[place]
    name, targets = opcode.partition(".")[0], _TARGET.findall(operands)
    # ptxas leaves a long loop by a call to a label, which never returns.
    is_jump = name in ("BRA", "BRX") or (name == "CALL" and bool(targets))
    if is_jump:
        yield from (labels[label] for label in targets if label in labels)
    # Some branches have their condition among their operands.
    is_conditional |= name == "BRA" and (opcode != name or "," in operands)
    if is_conditional or not (is_jump or name in ("EXIT", "RET")):
        yield place + 1


def _flow(code: list[_Parsed], labels: dict[str, int]) -> nx.DiGraph:
    """nvcc leaves a very long VRR as a subroutine, which then belongs to the loop that calls it."""
    flow = nx.DiGraph((a, b) for a in range(len(code)) for b in _successors(code, labels, a))
    for place, each in enumerate(code):
        if each.opcode.startswith("CALL") and (called := _OWN_SUBROUTINE.search(each.operands)):
            body = nx.descendants(flow, start := labels[called[0]]) - {len(code)}
            flow.add_edge(place, start)
            flow.add_edges_from((end, place + 1) for end in body if code[end].opcode[:3] == "RET")
    return flow


def _loops(code: list[_Parsed], labels: dict[str, int]) -> list[set[int]]:
    """The natural loops, smallest first. ptxas may move a loop's rare branches far from it."""
    flow = _flow(code, labels)
    dominators = nx.immediate_dominators(flow, 0)

    def dominates(head: int, place: int) -> bool:
        while place not in (head, 0):
            place = dominators[place]
        return place == head

    bodies: dict[int, set[int]] = {}
    for end, head in flow.edges:
        if head <= end and end in dominators and dominates(head, end):
            body, pending = bodies.setdefault(head, {head}), [end]
            while pending:
                if (place := pending.pop()) not in body and place in dominators:
                    body.add(place)
                    pending += flow.pred[place]
    return sorted(bodies.values(), key=len)


def _instructions(listing: str, source_map: SourceMap) -> list[Instruction]:
    code, labels = _parsed(listing)
    loops = _loops(code, labels)
    # The innermost loop around a Boys function's reciprocal root runs once for each primitive.
    roots = [place for place, each in enumerate(code) if each.opcode.startswith("MUFU.RSQ")]
    around = (next((loop for loop in loops if root in loop), None) for root in roots)
    primitive_loops = [loop for loop in around if loop]
    numbers = {place: min(loop) for loop in primitive_loops for place in loop}
    inner = (loop for loop in loops if not any(root in loop for root in roots))
    repeated, first = set[int]().union(*inner), min(numbers, default=0)
    return [
        Instruction(
            each.opcode,
            "SpillRefill" in each.operands,
            source_map.origin_of(each.lines),
            PLACES[1 if place in numbers else 0 if place < first else 2],
            numbers.get(place),
            place in repeated,
        )
        for place, each in enumerate(code)
        if each.opcode != "NOP"
    ]


def _disassemblers(nvcc: Nvcc) -> list[str]:
    """NVDISASM alone if it is set. Else nvcc's own, a wheel's, and the path's."""
    if named := os.environ.get("NVDISASM"):
        return [named]
    beside = Path(nvcc.command[0]).resolve().with_name("nvdisasm")
    wheels = (path for root in sys.path for path in Path(root).glob("nvidia/cu*/bin/nvdisasm"))
    return [found for each in (beside, *wheels, "nvdisasm") if (found := shutil.which(str(each)))]


@cache
def _first_that_reads(nvcc: Nvcc, programs: tuple[str, ...]) -> str | None:
    """CUDA 13's no longer reads the older architectures."""
    with tempfile.TemporaryDirectory() as folder:
        cubin = nvcc.build("__global__ void probe() {}", Path(folder))
        Path(folder, "probe.cubin").write_bytes(cubin)
        for program in programs:
            with suppress(BackendError):
                run_tool([program, "-c", "probe.cubin"], Path(folder))
                return program
    return None


def find_disassembler(nvcc: Nvcc) -> str:
    if found := _first_that_reads(nvcc, tuple(_disassemblers(nvcc))):
        return found
    raise BackendError(
        f"no nvdisasm that reads {nvcc.arch} was found. "
        "Install nvidia-cuda-nvdisasm, or set NVDISASM"
    )


def machine_code(source: str, nvcc: Nvcc) -> dict[str, MachineCode]:
    """Of each kernel in the source. Without nvdisasm, only the resources are known."""
    with tempfile.TemporaryDirectory() as folder:
        cubin, report = nvcc.compile(source, Path(folder), "-lineinfo")
        Path(folder, "kernel.cubin").write_bytes(cubin)
        program = _first_that_reads(nvcc, tuple(_disassemblers(nvcc)))
        listing = run_tool([program, "-c", "-gi", "kernel.cubin"], Path(folder)) if program else ""
    _, *parts = re.split(r"^\.text\.(\w+):$", listing, flags=re.MULTILINE)
    listings, source_map = dict(zip(parts[::2], parts[1::2], strict=True)), SourceMap(source)
    worst = spills_of_worst_function(report)
    return {
        name: MachineCode(own, _instructions(listings[name], source_map) if listings else [], worst)
        for name, own in Resources.by_kernel(report).items()
    }
