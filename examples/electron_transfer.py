"""A rewrite with factors of its own: reach the ket by moving angular momentum from the bra.

[e|f+1] = (QC + p/q PA) [e|f] + e/2q [e-1|f] + f/2q [e|f-1] - p/q [e+1|f]

It needs no higher order m, so far fewer vertices. But it loses digits where p is far above q.
"""

from dataclasses import dataclass

from xdsl.context import Context
from xdsl.dialects.builtin import ModuleOp
from xdsl.ir import Block, SSAValue
from xdsl.passes import ModulePass
from xdsl.pattern_rewriter import PatternRewriter, RewritePattern, op_type_rewrite_pattern

from rcgc.plugin import (
    BoysOp,
    CombineOp,
    NodeOp,
    Side,
    Term,
    Vertex,
    VrrStepOp,
    define_factor,
    graphs_in,
    rewrite_graph,
    vrr_terms,
)


def moved(powers: tuple[int, ...], axis: int, step: int) -> tuple[int, ...]:
    return tuple(power + step * (i == axis) for i, power in enumerate(powers))


def terms_for(vertex: Vertex) -> list[Term]:
    e, f, _ = vertex
    i = next(i for i, power in enumerate(f if any(f) else e) if power)
    if not any(f):
        return vrr_terms(vertex, Side.BRA, i, False)
    f = moved(f, i, -1)
    terms = [
        Term(1, f"shift_{'xyz'[i]}", Vertex(e, f, 0)),
        Term(e[i], "half_q", Vertex(moved(e, i, -1), f, 0)),
        Term(f[i], "half_q", Vertex(e, moved(f, i, -1), 0)),
        Term(-1, "p_over_q", Vertex(moved(e, i, 1), f, 0)),
    ]
    return [term for term in terms if term.scale]


class Transfer(RewritePattern):
    def __init__(self, graph: Block) -> None:
        define_factor(graph, "p_over_q", "over_q / over_p")
        for axis in "xyz":
            define_factor(graph, f"shift_{axis}", f"QC_{axis} + p_over_q * PA_{axis}")
        self.made: dict[Vertex, NodeOp] = {}

    def value(self, vertex: Vertex, rewriter: PatternRewriter) -> SSAValue:
        if vertex not in self.made:
            terms = terms_for(vertex) if vertex.level else []
            operands = [self.value(term.operand, rewriter) for term in terms]
            node = CombineOp(vertex, terms, operands) if terms else BoysOp(vertex)
            self.made[vertex] = rewriter.insert(node)
        return self.made[vertex].result

    @op_type_rewrite_pattern
    def match_and_rewrite(self, op: VrrStepOp, rewriter: PatternRewriter) -> None:
        if op.label.m == 0:
            rewriter.replace(op, [], [self.value(op.label, rewriter)])


@dataclass(frozen=True)
class ElectronTransfer(ModulePass):
    """Run it after lower-axis-priority, and then dce, which removes the old vertices."""

    name = "electron-transfer"

    def apply(self, ctx: Context, op: ModuleOp) -> None:
        for graph in graphs_in(op, ["vrr"]):
            rewrite_graph(graph.block, Transfer(graph.block))
