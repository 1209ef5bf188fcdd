"""rematerialize: compute a value again, instead of keeping it through a long wait.

A step is copied to just before a user that comes long after the last one, and serves the users
from there on. That is done only if each operand is still alive there anyway, or is a source such
as a Boys value, which can be read again. So no other value lives longer for it.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from itertools import pairwise
from typing import Literal

from xdsl.context import Context
from xdsl.dialects.builtin import ModuleOp
from xdsl.ir import Block, Operation, SSAValue
from xdsl.passes import ModulePass
from xdsl.pattern_rewriter import PatternRewriter, RewritePattern, op_type_rewrite_pattern
from xdsl.rewriter import InsertPoint

from rcgc.dialects.nodes import NodeOp
from rcgc.passes.analyses.graph import inputs_of, rewrite_graph
from rcgc.passes.analyses.pressure import pressure_counts
from rcgc.passes.analyses.selection import VERTEX_KINDS, blocks_for
from rcgc.passes.analyses.traffic import register_budget
from rcgc.passes.manager.phases import Phase


class Rematerialize(RewritePattern):
    def __init__(self, graph: Block, gap: int, terms: int) -> None:
        self._gap, self._terms = gap, terms
        # A copy has the place of the user that it stands before.
        self._places = {op: place for place, op in enumerate(graph.ops)}

    def _users(self, node: NodeOp) -> list[Operation]:
        users = dict.fromkeys(use.operation for use in node.result.uses)
        return sorted(users, key=self._places.__getitem__)

    def _is_alive(self, node: NodeOp, place: int) -> bool:
        return self._places[self._users(node)[-1]] >= place

    @op_type_rewrite_pattern
    def match_and_rewrite(self, op: NodeOp, rewriter: PatternRewriter) -> None:
        if len(op.operands) > self._terms:
            return
        for earlier, user in reversed(list(pairwise(self._users(op)))):
            place = self._places[user]
            dead = [source for source in inputs_of(op) if not self._is_alive(source, place)]
            is_long = place - self._places[earlier] > self._gap
            if is_long and not any(source.operands for source in dead):
                self._copy([*dict.fromkeys(dead), op], user, rewriter)

    def _copy(self, nodes: list[NodeOp], user: Operation, rewriter: PatternRewriter) -> None:
        """The last of these nodes is needed from `user` on."""
        place, original = self._places[user], nodes[-1].result
        first = user
        while first.prev_op is not None and self._places[first.prev_op] == place:
            first = first.prev_op
        copies: dict[SSAValue, SSAValue] = {}
        for node in nodes:
            self._places[rewriter.insert(node.clone(copies), InsertPoint.before(first))] = place
        rewriter.replace_uses_with_if(
            original, copies[original], lambda use: self._places[use.operation] >= place
        )


def _is_crowded(graph: Block) -> bool:
    return max(pressure_counts(graph)) > register_budget(graph)


@dataclass(frozen=True)
class RematerializePass(ModulePass):
    """Recompute a step of at most `terms` terms where its next use is over `gap` ops away.

    It keeps the order, so it comes after the scheduler. With `where=crowded`, it leaves alone a
    graph whose values, sums and factors all fit in the target's registers.
    """

    name = "rematerialize"
    PHASE = Phase.SCHEDULE

    gap: int = field(default=24, metadata={"range": (1, 10**9)})
    terms: int = field(default=2, metadata={"range": (0, 10**9)})
    graphs: Literal["usual", "all"] = "usual"
    where: Literal["everywhere", "crowded"] = "everywhere"

    def apply(self, ctx: Context, op: ModuleOp) -> None:
        for graph in blocks_for(self, op, VERTEX_KINDS):
            if self.where == "everywhere" or _is_crowded(graph):
                rewrite_graph(graph, Rematerialize(graph, self.gap, self.terms))
