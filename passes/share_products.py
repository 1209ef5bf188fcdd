"""share-products: multiply once where several steps have the same term.

Each of those steps then starts from the product, and its next term is a multiply-add in place of a
multiplication. In the VRR, half_pq [e|f]^(m+1) is such a term for the steps along x, y and z.
"""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field
from typing import Literal

from xdsl.context import Context
from xdsl.dialects.builtin import ModuleOp
from xdsl.ir import Block, SSAValue
from xdsl.passes import ModulePass
from xdsl.rewriter import Rewriter

from rcgc.dialects.labels import Place, Term, identifier
from rcgc.dialects.nodes import CombineOp, StepOp, label_of
from rcgc.passes.analyses.graph import nodes_of
from rcgc.passes.analyses.selection import VERTEX_KINDS, blocks_for

_Product = tuple[float, str | Place, int]
"""A scale, a factor, and the place of the operand in its graph."""


def share_products(graph: Block, least_users: int) -> None:
    places: dict[SSAValue, int] = {op.result: place for place, op in enumerate(nodes_of(graph))}
    products: dict[StepOp, list[_Product]] = {
        op: [
            (term.scale, term.factor, places[value])
            for term, value in zip(op.terms(), op.operands, strict=True)
        ]
        for op in graph.ops
        if isinstance(op, StepOp) and len(op.operands) > 1
    }
    users = Counter(each for own in products.values() for each in own if each[1])
    made: dict[_Product, SSAValue] = {}
    for op, own in products.items():
        first: list[SSAValue] = []
        rest: list[tuple[Term, SSAValue]] = []
        for product, term, value in zip(own, op.terms(), op.operands, strict=True):
            if users[product] < least_users:
                rest.append((term, value))
                continue
            if product not in made:
                name = f"times_{identifier(label_of(value))}_{len(made)}"
                graph.insert_op_before(node := CombineOp(name, [term], [value]), op)
                made[product] = node.result
            first.append(made[product])
        if first:
            terms = [*[Term(1, "", None)] * len(first), *(term for term, _ in rest)]
            operands = [*first, *(value for _, value in rest)]
            Rewriter.replace_op(op, CombineOp(op.label, terms, operands))


@dataclass(frozen=True)
class ShareProductsPass(ModulePass):
    """Make a node of each term that at least `users` steps have in common."""

    name = "share-products"

    users: int = field(default=3, metadata={"range": (2, 10**9)})
    graphs: Literal["usual", "all"] = "usual"

    def apply(self, ctx: Context, op: ModuleOp) -> None:
        for graph in blocks_for(self, op, VERTEX_KINDS):
            share_products(graph, self.users)
