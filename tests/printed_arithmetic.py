"""How much of the printed arithmetic is in the IR."""

from __future__ import annotations

import re
from collections.abc import Iterator

from xdsl.ir import Block

from rcgc.backends.kernels.store import emitter_for
from rcgc.dialects.eri.classes import KernelClass
from rcgc.dialects.eri.factors import VRR_FACTORS, along
from rcgc.dialects.eri.kernel import KernelOp, kernels_in
from rcgc.dialects.eri.quartets import Quartet
from rcgc.dialects.eri.terms import AXES
from rcgc.dialects.loops import LoopOp
from rcgc.dialects.nodes import AccumulateOp, AddOp, MultiplyOp, StepOp, factors_in
from rcgc.passes.analyses.selection import graphs_in
from rcgc.passes.manager.pipelines import compile_class

# What lies between the target's prologue and its entry points.
_GENERATED = re.compile(
    r"^// Generated code begins.*?^// Generated code ends", re.DOTALL | re.MULTILINE
)
_HEADINGS = r"const tensor|real \*|#|//|INLINE|each_primitive|.*(?:for |EACH)\("
_ELEMENTS = r"add\(out, [^,]*|\b(?:integral|D_..|add_._..)\([^)]*"
_ADDRESSING = re.compile(rf"\[[^\]]*\]|{_ELEMENTS}|^ *(?:{_HEADINGS}).*", re.MULTILINE)


def printed_operations(source: str) -> int:
    """Operators on values in the text. Each `add` is one."""
    text = "".join(_GENERATED.findall(source))
    return len(re.findall(r"\badd(?:_._..)?\(", text)) + len(
        re.findall(r" (?:[-+*/]|\+=) ", _ADDRESSING.sub("", text))
    )


def _graph_operations(block: Block) -> int:
    terms = [op.terms() for op in block.ops if isinstance(op, StepOp)]
    products = sum(bool(term.factor) + (abs(term.scale) != 1) for each in terms for term in each)
    products += sum(len(op.operands) - 1 for op in block.ops if isinstance(op, MultiplyOp))
    return products + sum(len(each) - 1 for each in terms)


def _factor_operations(kernel: KernelOp, block: Block) -> int:
    axes = AXES if kernel.contract.whole_vrr else AXES[0]
    used = (along(axis, str(name)) for name in factors_in(block) for axis in axes)
    return sum(map(VRR_FACTORS.operation_count, VRR_FACTORS.needed_for(used)))


def _ir_operations(kernel: KernelOp, kinds_and_blocks: list[tuple[str, Block]]) -> Iterator[int]:
    for kind, block in kinds_and_blocks:
        own, loop = _graph_operations(block), block.parent_op()
        sums = sum(isinstance(op, AccumulateOp | AddOp) for op in block.ops)
        if isinstance(loop, LoopOp) and block is not loop.body.block:
            # A sum is printed once for its first term, and again if it has others.
            yield own + (own + sums) * any(row[0] for row in loop.rows.data)
        else:
            has_factors = kind in ("vrr", "table") and not isinstance(loop, LoopOp)
            yield own + sums + (_factor_operations(kernel, block) if has_factors else 0)


def counts(quartet: Quartet, target: str) -> tuple[int, int]:
    """Operations in the IR's graphs and factors, and in the text."""
    module = compile_class(KernelClass(quartet), True, "default", target)
    printed = printed_operations(emitter_for(target)(module))
    graphs = [(graph.kind, graph.block) for graph in graphs_in(module)]
    return sum(_ir_operations(kernels_in(module)[0], graphs)), printed
