"""schedule-depth-first: finish one output after another.

An output's missing operands are computed just before it, recursively, so values die young. After
each node, any ready node that is an output or frees an operand runs at once, which costs nothing.
"""

from dataclasses import dataclass
from typing import Literal

from xdsl.context import Context
from xdsl.dialects.builtin import ModuleOp
from xdsl.ir import Block
from xdsl.passes import ModulePass

from rcgc.dialects.nodes import NodeOp
from rcgc.passes.analyses.graph import apply_order, inputs_of, nodes_of, outputs_of, users_in
from rcgc.passes.analyses.selection import (
    SWEEP_KINDS,
    VERTEX_KINDS,
    blocks_for,
)
from rcgc.passes.manager.phases import Phase


@dataclass(frozen=True)
class ScheduleDepthFirstPass(ModulePass):
    """Finish the outputs in their present order, computing each node when it is first needed.

    A ready node that would not raise the number of live values goes at once.
    """

    name = "schedule-depth-first"
    PHASE = Phase.SCHEDULE

    graphs: Literal["usual", "all"] = "usual"

    def apply(self, ctx: Context, op: ModuleOp) -> None:
        for block in blocks_for(self, op, VERTEX_KINDS + SWEEP_KINDS):
            schedule_depth_first(block)


def schedule_depth_first(block: Block) -> None:
    nodes = nodes_of(block)
    inputs, users = {node: inputs_of(node) for node in nodes}, users_in(nodes)
    uses_left = {node: len(users[node]) for node in nodes}
    done: dict[NodeOp, None] = {}

    def is_free(node: NodeOp) -> bool:
        if node in done or not all(source in done for source in inputs[node]):
            return False
        return not users[node] or any(uses_left[source] == 1 for source in inputs[node])

    def place(first: NodeOp) -> None:
        pending = [first]
        while pending:
            if (node := pending.pop()) in done:
                continue
            done[node] = None
            affected = list(users[node])
            for source in inputs[node]:
                uses_left[source] -= 1
                if uses_left[source] == 1:
                    affected += users[source]
            pending += filter(is_free, reversed(affected))

    def demand(node: NodeOp) -> None:
        if node not in done:
            for source in inputs[node]:
                demand(source)
            place(node)

    for node in outputs_of(block) + nodes:
        demand(node)
    apply_order(block, done)
