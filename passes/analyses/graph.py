"""Building node graphs, rewriting them, and putting them in order."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import cast

from xdsl.ir import Block, SSAValue
from xdsl.pattern_rewriter import PatternRewriter, RewritePattern

from rcgc.dialects.labels import Label, Term
from rcgc.dialects.nodes import NodeOp, SinkOp


def nodes_of(block: Block) -> list[NodeOp]:
    return [op for op in block.ops if isinstance(op, NodeOp)]


def inputs_of(node: NodeOp | SinkOp) -> list[NodeOp]:
    return [cast(NodeOp, operand.owner) for operand in node.operands]


def outputs_of(block: Block) -> list[NodeOp]:
    return [inputs_of(op)[0] for op in block.ops if isinstance(op, SinkOp)]


def users_in(nodes: Sequence[NodeOp]) -> dict[NodeOp, list[NodeOp]]:
    """In the order of `nodes`, which keeps every schedule reproducible."""
    users: dict[NodeOp, list[NodeOp]] = {node: [] for node in nodes}
    for node in nodes:
        for source in inputs_of(node):
            users[source].append(node)
    return users


def apply_order(block: Block, order: Iterable[NodeOp]) -> None:
    """Rewrite a block in this order. Each output leaves as soon as it is computed."""
    sinks: dict[NodeOp, list[SinkOp]] = {}
    for op in list(block.ops):
        block.detach_op(op)
        if isinstance(op, SinkOp):
            sinks.setdefault(inputs_of(op)[0], []).append(op)
    for node in order:
        block.add_op(node)
        block.add_ops(sinks.get(node, ()))


def rewrite_graph(block: Block, pattern: RewritePattern) -> None:
    """Offers each op of the graph to the pattern once, in order."""
    for op in list(block.ops):
        if op.parent is block:
            pattern.match_and_rewrite(op, PatternRewriter(op))


class GraphBuilder:
    """Appends nodes to a block, finding each one's operands by label."""

    def __init__(self, outputs: Iterable[Label], sink: Callable[[SSAValue], SinkOp]) -> None:
        self.block = Block()
        self.values: dict[Label, SSAValue] = {}
        self._outputs = set(outputs)
        self._sink = sink

    def operands(self, terms: Iterable[Term]) -> list[SSAValue]:
        return [self.values[term.operand] for term in terms]

    def add(self, node: NodeOp) -> None:
        self.block.add_op(node)
        self.values[node.label] = node.result
        if node.label in self._outputs:
            self.block.add_op(self._sink(node.result))
