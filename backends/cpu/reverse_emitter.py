"""The sweeps of a reversed kernel, in C: back to the seeds, and their own parts of the gradient.

The *tape* of a quartet holds the adjoint of each sweep's result. The last is the pair density.
"""

from __future__ import annotations

from itertools import accumulate

from xdsl.ir import Block

from rcgc.backends.codegen.printer import Printer, braced
from rcgc.backends.codegen.reverse import reverse_sweep_statements
from rcgc.backends.codegen.stages import sweep_factors, sweep_statements
from rcgc.dialects.eri.kernel import KernelOp
from rcgc.dialects.eri.stage_ops import SweepOp

# A sweep of up to this many statements is unrolled.
_SMALL = 160
_PAIRS = "const separation *bra_pair, const double *ket_pair"
_OPENING = "const separation bra = *bra_pair, ket = separation_of(ket_pair);"


def reverse_transforms(kernel: KernelOp, printer: Printer) -> tuple[list[str], int]:
    """The lines, and how much `work` they need."""
    sweeps = kernel.sweeps
    places = [0, *accumulate(op.target.size for op in sweeps)]
    adjoints = {op: f"tape + {place}" for op, place in zip(sweeps, places, strict=False)}
    own_lines, work = _own_parts(sweeps, adjoints, printer)
    back = []
    for op, seed in reversed(list(zip(sweeps, ["seeds", *adjoints.values()], strict=False))):
        tensors = f"real *restrict adjoint = {adjoints[op]}, *restrict seed = {seed};"
        back += _over_the_other_side(op, op.reverse[0].block, tensors, printer)
    macros = {
        "TAPE": places[-1],
        "DENSITY_AT(seeds, tape)": f"({adjoints[sweeps[-1]] if sweeps else 'seeds'})",
        "NEEDS_SUMS": int(bool(own_lines)),
    }
    own_signature = f"({_PAIRS}, real *contracted, real *tape, real *restrict gradient, real *work)"
    return [
        *(f"#define {name} {value}" for name, value in macros.items()),
        *braced(f"INLINE void transposed({_PAIRS}, real *tape, real *seeds)", [_OPENING, *back]),
        "",
        *braced(f"INLINE void own_parts{own_signature}", [_OPENING, *own_lines]),
    ], work


def _own_parts(
    sweeps: list[SweepOp], adjoints: dict[SweepOp, str], printer: Printer
) -> tuple[list[str], int]:
    """A sweep runs forwards only if a later one has an own part."""
    lines, source, work = [], "contracted", 0
    for number, op in enumerate(sweeps):
        if op.own_part is not None:
            tensors = f"const real *in = {source}, *adjoint = {adjoints[op]};"
            lines += _over_the_other_side(op, op.own_part, tensors, printer)
        if any(later.own_part is not None for later in sweeps[number + 1 :]):
            tensors = f"real *restrict in = {source}, *restrict out = work + {work};"
            lines += _over_the_other_side(op, op.body.block, tensors, printer)
            source, work = f"work + {work}", work + op.target.size
    return lines, work


def _over_the_other_side(op: SweepOp, block: Block, tensors: str, printer: Printer) -> list[str]:
    if block is op.body.block:
        statements = sweep_statements(op, None, printer)
    else:
        statements = reverse_sweep_statements(op, block, printer)
    form = "UNROLLED" if op.repeats * len(block.ops) <= _SMALL else "ROLLED"
    loop = braced(f"{form} for (int i = 0; i < {op.repeats}; i++)", statements)
    factors = sweep_factors(op, printer, op.side.data, block)
    return braced(f"/* {op.target} */", [*factors, tensors, *loop])
