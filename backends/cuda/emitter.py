"""`-t cuda`: a kernel as CUDA C, with one quartet to a thread or to a team of them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from math import prod
from typing import IO

from xdsl.context import Context
from xdsl.dialects.builtin import ModuleOp
from xdsl.ir import Block, Operation
from xdsl.utils.target import Target

from rcgc.backends.codegen.boys import boys_in_one_go, boys_macros
from rcgc.backends.codegen.digestion import digest_functions
from rcgc.backends.codegen.document import (
    banner,
    class_macros,
    inline_headers,
    lowered_unit,
    marked,
    printer_for,
)
from rcgc.backends.codegen.printer import Printer, braced, indented
from rcgc.backends.codegen.reverse_sweeps import reverse_transforms
from rcgc.backends.codegen.stages import (
    factored_statements,
    factored_tables,
    sweep_factors,
    sweep_statements,
    vertex_statements,
)
from rcgc.backends.codegen.vrr_function import vrr_function
from rcgc.backends.cuda.functions import emit_function
from rcgc.backends.cuda.toolchain import NATIVE_SOURCES
from rcgc.dialects.eri.contraction_ops import ContractOp, FactoredVrrOp
from rcgc.dialects.eri.digestion import NestOp, Sizes
from rcgc.dialects.eri.kernel import KernelOp, storage_of
from rcgc.dialects.eri.terms import Vertex, output_position
from rcgc.dialects.eri.transform_ops import SweepOp
from rcgc.dialects.function import FunctionOp
from rcgc.dialects.labels import identifier
from rcgc.dialects.nodes import AccumulateOp
from rcgc.dialects.slots import BarrierOp, BufferedOp
from rcgc.dialects.target import target_of
from rcgc.dialects.warps import MOST_REGISTERS
from rcgc.passes.analyses.work import first_parts
from rcgc.passes.manager.finishing import digests_in_one_thread

# A Tier 1 tensor stays in registers only if its loops are unrolled. Past this size none could.
_UNROLLED_ELEMENTS = 400
# The sums that a thread can hold for general contractions, beside a small class's other values.
_GENERAL_SUMS = 54


@dataclass(frozen=True)
class CudaTarget(Target):
    name = "cuda"

    def emit(self, ctx: Context, module: ModuleOp, output: IO[str]) -> None:
        output.write(emit_cuda(module))


def emit_cuda(module: ModuleOp, with_lines: bool = False) -> str:
    kernel = lowered_unit(module, "cuda")
    printer = printer_for(kernel, with_lines)
    if isinstance(kernel, FunctionOp):
        return emit_function(kernel, printer)
    boys, team = kernel.boys_function, kernel.team
    result, vrr = storage_of(kernel.integrals), kernel.contract.whole_vrr
    assert isinstance(result, BufferedOp) and boys is not None
    macros = {
        "TIER": kernel.tier_number,
        "SLOTS": kernel.slot_count,
        "SUMS": kernel.contract.layout.size,
        "KET_ROW": kernel.contract.layout.vertices.shape[1],
        "KET_WEIGHTS": 1 + kernel.contract.layout.ket.derivatives.centres,
        "SUMS_SLOT": kernel.contract.first_slot or 0,
        "RESULT_SLOT": result.first_slot or 0,
        "QUARTETS": team.quartets if team else 0,
        "PARTS": team.parts if team else 1,
        "IN_STEP": int(bool(team and vrr)),
        "COMBINATIONS": _combinations(kernel),
        "HAS_FORCES": int(kernel.kernel_class.is_derivative),
    }
    if (cap := target_of(kernel).max_registers) < MOST_REGISTERS:
        macros["MAX_REGISTERS"] = cap
    stages = _reversed(kernel, printer) if kernel.is_reversed else _stages(kernel, result, printer)
    headers = ["prologue.cuh"]
    if kernel.is_reversed:
        stages += digest_functions(kernel.nesting[0], printer)
        headers.append("digest_site.cuh")
    elif kernel.digests and digests_in_one_thread(kernel):
        digest = kernel.digests[0]
        stages += digest_functions(digest, printer, frame=partial(_with_own_sums, digest.sizes))
        headers.append("digest_site.cuh")
    lines = [
        *banner(kernel, "cuda"),
        *class_macros(kernel),
        *(f"#define {name} {value}" for name, value in macros.items()),
        *boys_macros(boys, printer.is_single),
        *(f'#include "{header}"' for header in headers),
        "",
        *marked([*boys_in_one_go(boys, printer), *stages]),
        "",
        f'#include "{_entry_points(kernel)}.cuh"',
        '#include "describe.cuh"',
    ]
    return inline_headers("\n".join(lines) + "\n", NATIVE_SOURCES)


def _with_own_sums(sizes: Sizes, nest: NestOp, statements: list[str]) -> list[str]:
    """A nest adds to sums of its thread's own, which go to the matrix afterwards."""
    declarations, additions = [], []
    for tensor in nest.outputs:
        indices = tensor.removeprefix(f"{nest.matrix}_")
        count = prod(sizes[index] for index in indices)
        add = "add_run_of_bra" if indices == "ab" else "add_run"
        declarations.append(f"real {tensor}[{count}] = {{}};")
        additions.append(f"{add}<{count}>(at, at.{indices}, {tensor});")
    return [*declarations, *statements, *additions]


def _entry_points(kernel: KernelOp) -> str:
    if kernel.kernel_class.is_derivative:
        return "reverse" if kernel.is_reversed else "derivatives"
    return "shared" if kernel.team else f"tier{kernel.tier_number}"


def _stages(kernel: KernelOp, result: Operation, printer: Printer) -> list[str]:
    opening = "INLINE void {}(const launch &job, const task &own, tensor contracted, tensor {})"
    vrr, target = kernel.contract.whole_vrr, "block" if kernel.tier_number == 1 else "buffer"
    return [
        *(factored_tables(vrr) if isinstance(vrr, FactoredVrrOp) else []),
        "template <int N>",
        *braced(opening.format("contract", "buffer"), _contraction(kernel, printer)),
        "",
        *braced(opening.format("transform", target), _transforms(kernel, result, printer)),
    ]


def _reversed(kernel: KernelOp, printer: Printer) -> list[str]:
    tables, parameters, body, vrr_work = vrr_function(kernel.contract, printer, "out.to")
    sweeps, sweep_work = reverse_transforms(
        kernel, printer, lambda op, _: op.source.size <= _UNROLLED_ELEMENTS
    )
    signature = (
        f"INLINE void vrr(const primitive_pair &bra, const primitive_pair &ket, {parameters})"
    )
    work = f"#define WORK {max(vrr_work, sweep_work)}"
    return [work, *tables, *braced(signature, body), "", *sweeps]


def _combinations(kernel: KernelOp) -> int:
    """How many combinations of general contractions one pass over the primitives can serve.

    Two for each s shell is what the common basis sets need, and registers may allow fewer.
    """
    contract = kernel.contract
    if kernel.tier_number != 1 or contract.whole_vrr or kernel.kernel_class.is_derivative:
        return 1
    room = _GENERAL_SUMS // contract.layout.size
    return 2 ** max(0, min(kernel.quartet.count(0), room.bit_length() - 1))


def _contraction(kernel: KernelOp, printer: Printer) -> list[str]:
    contract, team = kernel.contract, kernel.team
    if isinstance(vrr := contract.whole_vrr, FactoredVrrOp):
        dealt = first_parts(vrr.loops, contract.layout.weights, team) if team else None
        body = factored_statements(vrr, printer, dealt)
        return [_declaration("work", vrr), *_primitive_loop([_SUMS_IN_MEMORY, *body])]
    lines = []
    for number, block in enumerate(contract.blocks):
        opening = (
            f"if (part() == {number % team.parts})" if team else "/* One loop over primitives */"
        )
        lines += braced(opening, _vertex_loop(contract, block, printer))
    return lines


def _declaration(name: str, op: BufferedOp) -> str:
    if op.first_slot is not None:
        return f"const tensor {name} = buffer + {op.first_slot};"
    return f"real {name}[{op.slot_count}];"


def _transforms(kernel: KernelOp, result: Operation, printer: Printer) -> list[str]:
    lines, source = [], "contracted"
    for number, op in enumerate(kernel.body.ops):
        if isinstance(op, BarrierOp):
            lines.append("meet();")
        if not isinstance(op, SweepOp):
            continue
        side, stage = op.side.data, f"stage{number}"
        unrolled = kernel.tier_number == 1 and op.source.size <= _UNROLLED_ELEMENTS
        loop = (
            f"UNROLLED for (int i = 0; i < {op.repeats}; i++)"
            if unrolled
            else f"EACH(i, {op.repeats}, 0)"
        )
        body = [
            *sweep_factors(op, printer, f"separation_of(job.{side}s.pairs[own.{side}])"),
            f"const tensor in = {source}, out = {stage};",
            *braced(loop, sweep_statements(op, None, printer)),
        ]
        is_block = op is result and kernel.tier_number == 1
        lines.append(f"const tensor {stage} = block;" if is_block else _declaration(stage, op))
        lines += braced(f"/* {op.target} */", body)
        source = stage
    if result is kernel.contract and kernel.tier_number == 1:
        lines.append("UNROLLED for (int i = 0; i < SUMS; i++) block[i] = contracted[i];")
    return lines


_SUMS_IN_MEMORY = "const sums out{contracted, bra, ket, fresh};"


def _primitive_loop(body: list[str]) -> list[str]:
    parameters = (
        "const primitive_pair &bra, const primitive_pair &ket, const real *boys, bool fresh"
    )
    opening = f"each_primitive(job, own, weights, [&]({parameters}) {{"
    return ["combinations<N> weights;", opening, *indented(body), "});"]


def _vertex_loop(contract: ContractOp, block: Block, printer: Printer) -> list[str]:
    layout = contract.layout
    if contract.in_buffer is not None:
        statements = vertex_statements(
            printer, [block], lambda v, name: f"add(out, {output_position(layout, v)}, {name});"
        )
        return _primitive_loop([_SUMS_IN_MEMORY, *statements])
    labels = (op.label for op in block.ops if isinstance(op, AccumulateOp))
    weights = range(layout.weights)
    sums = {
        (label, w): f"sum_{identifier(label)}" + f"_w{w}" * bool(w)
        for label in labels
        if isinstance(label, Vertex)
        for w in weights
    }

    def accumulate(vertex: Vertex, name: str) -> str:
        values = [name, *(f"weight_of(bra, ket, {w}) * {name}" for w in weights[1:])]
        return " ".join(f"{sums[vertex, w]} += {values[w]};" for w in weights)

    declaration, *loop = _primitive_loop(vertex_statements(printer, [block], accumulate))
    return [
        declaration,
        *(f"weighted_sum<N> {name}{{weights}};" for name in sums.values()),
        *loop,
        *(
            f"{name}.store(contracted, sum_at({w}, {output_position(layout, v)}));"
            for (v, w), name in sums.items()
        ),
    ]
