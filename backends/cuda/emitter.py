"""`-t cuda`: a kernel as CUDA C, with one quartet in each thread."""

from __future__ import annotations

from dataclasses import dataclass
from typing import IO

from xdsl.context import Context
from xdsl.dialects.builtin import ModuleOp
from xdsl.ir import Block, Operation
from xdsl.utils.target import Target

from rcgc.backends.codegen.document import (
    banner,
    class_macros,
    inline_headers,
    lowered_kernel,
    marked,
)
from rcgc.backends.codegen.stages import (
    factored_statements,
    factored_tables,
    sweep_statements,
    vertex_statements,
)
from rcgc.backends.codegen.statements import Printer, braced, indented
from rcgc.backends.cuda.toolchain import NATIVE_SOURCES
from rcgc.dialects.eri.kernel import KernelOp, storage_of
from rcgc.dialects.eri.shells import TAGS
from rcgc.dialects.eri.stage_ops import ContractOp, FactoredVrrOp, SweepOp
from rcgc.dialects.eri.terms import Vertex, output_position
from rcgc.dialects.labels import identifier
from rcgc.dialects.nodes import AccumulateOp
from rcgc.dialects.slots import BufferedOp

# A Tier 1 tensor stays in registers only if its loops are unrolled. Past this size none could.
_UNROLLED_ELEMENTS = 400


@dataclass(frozen=True)
class CudaTarget(Target):
    name = "cuda"

    def emit(self, ctx: Context, module: ModuleOp, output: IO[str]) -> None:
        output.write(emit_cuda(module))


def emit_cuda(module: ModuleOp) -> str:
    kernel = lowered_kernel(module, "cuda")
    result, vrr = storage_of(kernel.integrals), kernel.contract.whole_vrr
    assert isinstance(result, BufferedOp)
    target = "real *block" if kernel.tier_number == 1 else "const tensor buffer"
    entry_points = "forces" if kernel.kernel_class.centres else f"tier{kernel.tier_number}"
    lines = [
        *banner(kernel, "cuda"),
        *class_macros(kernel),
        f"#define TIER {kernel.tier_number}",
        f"#define SLOTS {kernel.slot_count}",
        f"#define RESULT_SLOT {result.first_slot or 0}",
        '#include "prologue.cuh"',
        "",
        *(factored_tables(vrr) if isinstance(vrr, FactoredVrrOp) else []),
        *marked(
            braced(
                f"INLINE void integrals(const launch &job, const task own, {target})",
                _stages(kernel, result),
            )
        ),
        "",
        f'#include "{entry_points}.cuh"',
        '#include "describe.cuh"',
    ]
    return inline_headers("\n".join(lines) + "\n", NATIVE_SOURCES)


def _stages(kernel: KernelOp, result: Operation) -> list[str]:
    def declare(name: str, op: BufferedOp) -> str:
        if op.first_slot is not None:
            return f"const tensor {name} = buffer + {op.first_slot};"
        return f"real *const {name} = block;" if op is result else f"real {name}[{op.slot_count}];"

    contract = kernel.contract
    lines = [declare("contracted", contract)]
    if isinstance(vrr := contract.whole_vrr, FactoredVrrOp):
        body = factored_statements(vrr)
        lines += [declare("work", vrr), *_primitive_loop([_SUMS_IN_MEMORY, *body])]
    else:
        for block in contract.blocks:
            lines += braced("/* One loop over primitives */", _vertex_loop(contract, block))
    source = "contracted"
    for number, sweep in enumerate(op for op in kernel.transforms if isinstance(op, SweepOp)):
        side, stage = sweep.side.data, f"stage{number}"
        unrolled = kernel.tier_number == 1 and sweep.source.size <= _UNROLLED_ELEMENTS
        loop = f"{'UNROLLED' if unrolled else 'ROLLED'} for (int i = 0; i < {sweep.repeats}; i++)"
        body = [
            f"const separation g = separation_of(job.{side}s.pairs[own.{side}]);",
            f"const tensor in = {source}, out = {stage};",
            *braced(loop, sweep_statements(sweep)),
        ]
        lines += [declare(stage, sweep), *braced(f"/* {sweep.target} */", body)]
        source = stage
    return lines


_SUMS_IN_MEMORY = "const sums out{contracted, bra, fresh};"


def _primitive_loop(body: list[str]) -> list[str]:
    parameters = (
        "const primitive_pair &bra, const primitive_pair &ket, const real *boys, bool fresh"
    )
    return [f"each_primitive(job, own, [&]({parameters}) {{", *indented(body), "});"]


def _vertex_loop(contract: ContractOp, block: Block) -> list[str]:
    layout = contract.layout
    if contract.in_buffer is not None:
        statements = vertex_statements(
            Printer(),
            [block],
            lambda vertex, name: f"add(out, {output_position(layout, vertex)}, {name});",
        )
        return _primitive_loop([_SUMS_IN_MEMORY, *statements])
    labels = (op.label for op in block.ops if isinstance(op, AccumulateOp))
    weights = range(layout.weights)
    sums = {
        (label, w): f"sum_{identifier(label)}_{TAGS[w]}".rstrip("_")
        for label in labels
        if isinstance(label, Vertex)
        for w in weights
    }

    def accumulate(vertex: Vertex, name: str) -> str:
        values = [name, *(f"weight_of(bra, {w}) * {name}" for w in weights[1:])]
        return " ".join(f"{sums[vertex, w]} += {values[w]};" for w in weights)

    return [
        *(f"real {name} = 0;" for name in sums.values()),
        *_primitive_loop(vertex_statements(Printer(), [block], accumulate)),
        *(
            f"contracted[{w * layout.vertices.size + output_position(layout, vertex)}] = {name};"
            for (vertex, w), name in sums.items()
        ),
    ]
