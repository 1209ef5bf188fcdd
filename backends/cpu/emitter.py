"""`-t c`: a kernel as C, with one quartet in each vector lane."""

from __future__ import annotations

import operator
from dataclasses import dataclass
from math import prod
from typing import IO

from xdsl.context import Context
from xdsl.dialects.builtin import ModuleOp
from xdsl.ir import Block, Operation
from xdsl.utils.target import Target

from rcgc.backends.codegen.boys import boys_macros, boys_stages
from rcgc.backends.codegen.digestion import Prelude, digest_functions
from rcgc.backends.codegen.document import (
    banner,
    class_macros,
    inline_headers,
    lowered_unit,
    marked,
    printer_for,
)
from rcgc.backends.codegen.printer import Printer, braced
from rcgc.backends.codegen.reverse_sweeps import reverse_transforms
from rcgc.backends.codegen.stages import (
    sweep_factors,
    sweep_statements,
)
from rcgc.backends.codegen.vrr_function import vrr_function
from rcgc.backends.cpu.functions import emit_function
from rcgc.backends.cpu.toolchain import NATIVE_SOURCES
from rcgc.dialects.eri.digestion import INTEGRAL, NestOp
from rcgc.dialects.eri.kernel import KernelOp, kernels_in
from rcgc.dialects.eri.stage_ops import layout_of
from rcgc.dialects.eri.transform_ops import SweepOp
from rcgc.dialects.function import FunctionOp
from rcgc.dialects.nodes import LoadOp
from rcgc.passes.lower_digest import LowerDigestPass
from rcgc.passes.manager.pipelines import run_passes

# Code of up to this many statements is inlined and unrolled, so its values stay in registers.
_SMALL = 160
# Larger tensors go to the heap, as a thread's stack may be small.
_STACK_ELEMENTS = 256
# In integrals. A small stored block is fetched ahead at once, and others a few at a time.
_SMALL_BLOCK, _FETCHED = 15, 18


@dataclass(frozen=True)
class CTarget(Target):
    name = "c"

    def emit(self, ctx: Context, module: ModuleOp, output: IO[str]) -> None:
        output.write(emit_c(module))


def emit_c(module: ModuleOp, with_lines: bool = False) -> str:
    """A CPU has caches in place of a buffer, so tiers and slots do not change this code."""
    kernel = lowered_unit(module, "c")
    printer = printer_for(kernel, with_lines)
    if isinstance(kernel, FunctionOp):
        return emit_function(kernel, printer)
    assert kernel.boys_function is not None
    vrr_lines, vrr_work = _vrr(kernel, printer)
    if kernel.is_reversed:
        transform_lines, transform_work = reverse_transforms(kernel, printer, _is_unrolled)
    else:
        transform_lines, transform_work = _transform(kernel, printer)
    boys_lines = boys_stages(kernel.boys_function, printer)
    lines = [
        *banner(kernel, "c"),
        *class_macros(kernel),
        *boys_macros(kernel.boys_function, printer.is_single),
        f"#define WORK {max(vrr_work, transform_work)}",
        '#include "prologue.h"',
        "",
        *marked([*boys_lines, *vrr_lines, "", *transform_lines, *_digestion(kernel, printer)]),
        "",
        f'#include "{"reverse" if kernel.is_reversed else "entry"}_points.h"',
    ]
    return inline_headers("\n".join(lines) + "\n", NATIVE_SOURCES)


def emit_stored_digest(module: ModuleOp) -> str:
    """The entry point for stored blocks alone. Of the kernel, only its digestion is needed."""
    run_passes(module, [LowerDigestPass()])
    (kernel,) = kernels_in(module)
    lines = [
        *class_macros(kernel),
        '#include "digest.h"',
        *marked(_digestion(kernel, printer_for(kernel, with_lines=False))),
        '#include "digest_stored.h"',
    ]
    return inline_headers("\n".join(lines) + "\n", NATIVE_SOURCES)


def _digestion(kernel: KernelOp, printer: Printer) -> list[str]:
    if not kernel.nesting:
        return []
    digest = kernel.nesting[0]
    loads = {nest: [*filter(_loads_an_integral, nest.body.ops)] for nest in digest.nests}
    size = prod(digest.sizes.values())
    walks = max(1, sum(nest.runs * len(own) for nest, own in loads.items()) // size)

    def prefetches(nest: NestOp) -> Prelude:
        own = loads[nest] if size > _SMALL_BLOCK else []
        counts = {op: min(_FETCHED, len(own) - n) for n, op in enumerate(own) if n % _FETCHED == 0}
        return lambda op: [f"fetch_ahead(at.ahead, {counts[op]}, {walks});"] if op in counts else []

    lines = [f"#define FETCHES_AHEAD {int(size > _SMALL_BLOCK)}"]
    return digest_functions(digest, printer, prefetches) + lines


def _loads_an_integral(op: Operation) -> bool:
    return isinstance(op, LoadOp) and op.place.data.tensor == INTEGRAL


def _vrr(kernel: KernelOp, printer: Printer) -> tuple[list[str], int]:
    tables, parameters, body, work = vrr_function(kernel.contract, printer, "out.from")
    is_small = not work and sum(len(block.ops) for block in kernel.contract.blocks) < _SMALL
    signature = (
        f"{'INLINE' if is_small else 'OUTLINE'} void vrr(const bra_primitive *bra, "
        f"const ket_primitive *ket, {parameters})"
    )
    return [*tables, *braced(signature, body)], work


def _is_unrolled(sweep: SweepOp, graph: Block | None = None) -> bool:
    return sweep.repeats * len((graph or sweep.body.block).ops) <= _SMALL


def _transform(kernel: KernelOp, printer: Printer) -> tuple[list[str], int]:
    """Sweeps that only shrink the tensor overwrite it, which keeps far more of it in cache."""
    sweeps = kernel.sweeps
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
