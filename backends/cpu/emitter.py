"""`-t c`: a kernel as C, with one quartet in each vector lane."""

from __future__ import annotations

import operator
from dataclasses import dataclass
from typing import IO

from xdsl.context import Context
from xdsl.dialects.builtin import ModuleOp
from xdsl.utils.target import Target

from rcgc.backends.codegen.document import (
    banner,
    class_macros,
    inline_headers,
    lowered_kernel,
    marked,
)
from rcgc.backends.codegen.printer import Printer, braced
from rcgc.backends.codegen.stages import (
    factored_statements,
    factored_tables,
    sweep_factors,
    sweep_statements,
    vertex_statements,
)
from rcgc.backends.cpu.functions import emit_function
from rcgc.backends.cpu.toolchain import NATIVE_SOURCES
from rcgc.dialects.eri.kernel import KernelOp, kernels_in
from rcgc.dialects.eri.shells import KernelClass
from rcgc.dialects.eri.stage_ops import FactoredVrrOp, SweepOp, layout_of
from rcgc.dialects.eri.terms import output_position
from rcgc.dialects.function import functions_in
from rcgc.passes.manager.pipelines import textbook_module

# Code of up to this many statements is inlined and unrolled, so its values stay in registers.
_SMALL = 160
# Larger tensors go to the heap, as a thread's stack may be small.
_STACK_ELEMENTS = 256


@dataclass(frozen=True)
class CTarget(Target):
    name = "c"

    def emit(self, ctx: Context, module: ModuleOp, output: IO[str]) -> None:
        output.write(emit_c(module))


def emit_c(module: ModuleOp) -> str:
    """A CPU has caches in place of a buffer, so tiers and slots do not change this code."""
    if len(module.ops) == 1 and (functions := functions_in(module)):
        return emit_function(functions[0])
    kernel = lowered_kernel(module, "c")
    printer = Printer(kernel.kernel_class.is_single)
    vrr_lines, vrr_work = _vrr(kernel, printer)
    transform_lines, transform_work = _transform(kernel, printer)
    lines = [
        *banner(kernel, "c"),
        *class_macros(kernel),
        f"#define WORK {max(vrr_work, transform_work)}",
        '#include "prologue.h"',
        "",
        *marked([*vrr_lines, "", *transform_lines]),
        "",
        '#include "entry_points.h"',
    ]
    return inline_headers("\n".join(lines) + "\n", NATIVE_SOURCES)


def emit_stored_digest(wanted: KernelClass, spherical: bool) -> str:
    (kernel,) = kernels_in(textbook_module(wanted, spherical))
    lines = [*class_macros(kernel), '#include "digest_stored.h"']
    return inline_headers("\n".join(lines) + "\n", NATIVE_SOURCES)


def _vrr(kernel: KernelOp, printer: Printer) -> tuple[list[str], int]:
    contract = kernel.contract
    if isinstance(vrr := contract.whole_vrr, FactoredVrrOp):
        tables, work = factored_tables(vrr), vrr.slot_count
        body = factored_statements(vrr, printer)
    else:
        tables, work = [], 0
        body = vertex_statements(
            printer,
            contract.blocks,
            lambda vertex, name: f"add(out, {output_position(contract.layout, vertex)}, {name});",
        )
    is_small = not work and sum(len(block.ops) for block in contract.blocks) < _SMALL
    signature = (
        f"{'INLINE' if is_small else 'OUTLINE'} void vrr(const bra_primitive *bra, "
        "const ket_primitive *ket, const real *boys, sums out, tensor work)"
    )
    return [*tables, *braced(signature, body)], work


def _is_unrolled(sweep: SweepOp) -> bool:
    return sweep.repeats * len(sweep.body.block.ops) <= _SMALL


def _transform(kernel: KernelOp, printer: Printer) -> tuple[list[str], int]:
    """Sweeps that only shrink the tensor overwrite it, which keeps far more of it in cache."""
    sweeps = [op for op in kernel.transforms if isinstance(op, SweepOp)]
    small = all(map(_is_unrolled, sweeps))
    shrinking = all(max(map(operator.sub, s.target.shape, s.source.shape)) <= 0 for s in sweeps)
    in_place = shrinking and not small and not kernel.kernel_class.centres
    row = (kernel.contract.layout if in_place else layout_of(kernel.integrals)).shape[1]
    lines, source, work = [], "contracted", 0
    for number, sweep in enumerate(sweeps):
        if in_place:
            target = source
        elif sweep is sweeps[-1]:
            target = "block"
        elif sweep.target.size <= _STACK_ELEMENTS:
            lines.append(f"real {(target := f'stage{number}')}[{sweep.target.size}];")
        else:
            lines.append(f"real *const {(target := f'stage{number}')} = work + {work};")
            work += sweep.target.size
        pointer = "*" if in_place else "*restrict "
        form = "UNROLLED" if _is_unrolled(sweep) else "ROLLED"
        loop = f"{form} for (int i = 0; i < {sweep.repeats}; i++)"
        body = [
            *sweep_factors(sweep, printer, sweep.side.data),
            f"real {pointer}in = {source}, {pointer}out = {target};",
            *braced(loop, sweep_statements(sweep, row if in_place else None, printer)),
        ]
        lines += braced(f"/* {sweep.target} */", body)
        source = target
    signature = (
        f"{'INLINE' if small else 'OUTLINE'} const real *transform(real *contracted, "
        "const separation *bra_pair, const double *ket_pair, real *block, real *work)"
    )
    opening = "const separation bra = *bra_pair, ket = separation_of(ket_pair);"
    return [f"#define ROW {row}", *braced(signature, [opening, *lines, f"return {source};"])], work
