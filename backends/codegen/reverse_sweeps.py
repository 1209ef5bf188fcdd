"""The sweeps of a reversed kernel, in C: back to the seeds, and their own parts of the gradient.

The *tape* of a quartet holds the adjoint of each sweep's result. The last is the pair density.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from itertools import accumulate

from xdsl.ir import Block

from rcgc.backends.codegen.printer import Printer, braced
from rcgc.backends.codegen.reverse import reverse_sweep_statements
from rcgc.backends.codegen.stages import sweep_factors, sweep_statements
from rcgc.dialects.eri.kernel import KernelOp
from rcgc.dialects.eri.transform_ops import SweepOp

_PAIRS = "const separation bra, const separation ket"

Unrolls = Callable[[SweepOp, Block], bool]
"""Whether the loop that runs one of a sweep's graphs is unrolled."""


def reverse_transforms(
    kernel: KernelOp, printer: Printer, unrolls: Unrolls
) -> tuple[list[str], int]:
    """The lines, and how much `work` they need."""
    sweeps = kernel.sweeps
    places = [0, *accumulate(op.target.size for op in sweeps)]
    adjoints = {op: f"tape + {place}" for op, place in zip(sweeps, places, strict=False)}
    loop = partial(_over_the_other_side, printer, unrolls)
    own_lines, work = _own_parts(sweeps, adjoints, loop)
    back = []
    for op, seed in reversed(list(zip(sweeps, ["seeds", *adjoints.values()], strict=False))):
        tensors = f"real *restrict adjoint = {adjoints[op]}, *restrict seed = {seed};"
        back += loop(op, op.reverse[0].block, tensors)
    macros = {
        "TAPE": places[-1],
        "DENSITY_AT(seeds, tape)": f"({adjoints[sweeps[-1]] if sweeps else 'seeds'})",
        "NEEDS_SUMS": int(bool(own_lines)),
    }
    own_signature = f"({_PAIRS}, real *contracted, real *tape, real *restrict gradient, real *work)"
    return [
        *(f"#define {name} {value}" for name, value in macros.items()),
        *braced(f"INLINE void transposed({_PAIRS}, real *tape, real *seeds)", back),
        "",
        *braced(f"INLINE void own_parts{own_signature}", own_lines),
    ], work


def _own_parts(
    sweeps: list[SweepOp],
    adjoints: dict[SweepOp, str],
    loop: Callable[[SweepOp, Block, str], list[str]],
) -> tuple[list[str], int]:
    """A sweep runs forwards only if a later one has an own part."""
    lines, source, work = [], "contracted", 0
    for number, op in enumerate(sweeps):
        if op.own_part is not None:
            tensors = f"const real *in = {source}, *adjoint = {adjoints[op]};"
            lines += loop(op, op.own_part, tensors)
        if any(later.own_part is not None for later in sweeps[number + 1 :]):
            tensors = f"real *restrict in = {source}, *restrict out = work + {work};"
            lines += loop(op, op.body.block, tensors)
            source, work = f"work + {work}", work + op.target.size
    return lines, work


def _over_the_other_side(
    printer: Printer, unrolls: Unrolls, op: SweepOp, block: Block, tensors: str
) -> list[str]:
    if block is op.body.block:
        statements = sweep_statements(op, None, printer)
    else:
        statements = reverse_sweep_statements(op, block, printer)
    unrolled = f"UNROLLED for (int i = 0; i < {op.repeats}; i++)"
    loop = braced(unrolled if unrolls(op, block) else f"EACH(i, {op.repeats}, 0)", statements)
    factors = sweep_factors(op, printer, op.side.data, block)
    return braced(f"/* {op.target} */", [*factors, tensors, *loop])
