"""schedule-dsa: the paper's list scheduler.

A node's score is the sum, over all nodes that it reaches, of their users less their operands. Of
the nodes whose operands are done, the one with the highest score runs next.
"""

import heapq
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

from xdsl.context import Context
from xdsl.dialects.builtin import ModuleOp
from xdsl.ir import Block
from xdsl.passes import ModulePass

from rcgc.dialects.nodes import NodeOp
from rcgc.passes.analyses.graph import apply_order, inputs_of, nodes_of, users_in
from rcgc.passes.analyses.selection import (
    SWEEP_KINDS,
    VERTEX_KINDS,
    blocks_for,
)
from rcgc.passes.manager.phases import Phase

_Edges = Mapping[NodeOp, Sequence[NodeOp]]


@dataclass(frozen=True)
class ScheduleDsaPass(ModulePass):
    """The paper's Eq. 7: of the ready nodes, take the one whose reach has most out minus in edges.

    `backward` does the same on the reversed graph, from the outputs.
    """

    name = "schedule-dsa"
    PHASE = Phase.SCHEDULE

    direction: Literal["forward", "backward"] = "forward"
    graphs: Literal["usual", "all"] = "usual"

    def apply(self, ctx: Context, op: ModuleOp) -> None:
        for block in blocks_for(self, op, VERTEX_KINDS + SWEEP_KINDS):
            schedule_dsa(block, backward=self.direction == "backward")


def schedule_dsa(block: Block, backward: bool = False) -> None:
    nodes = nodes_of(block)
    inputs, users = {node: inputs_of(node) for node in nodes}, users_in(nodes)
    if backward:
        apply_order(block, _schedule(nodes[::-1], users, inputs)[::-1])
    else:
        apply_order(block, _schedule(nodes, inputs, users))


def _scores(nodes: Sequence[NodeOp], before: _Edges, after: _Edges) -> dict[NodeOp, int]:
    """Reach sets are bit masks, so a score is one population count per distinct weight."""
    masks: dict[int, int] = defaultdict(int)
    reach: dict[NodeOp, int] = {}
    unread = {node: len(before[node]) for node in nodes}
    scores = {}
    for position, node in enumerate(reversed(nodes)):
        bits = 1 << position
        masks[len(after[node]) - len(before[node])] |= bits
        for successor in after[node]:
            bits |= reach[successor]
            unread[successor] -= 1
            if not unread[successor]:
                del reach[successor]
        reach[node] = bits
        scores[node] = sum(weight * (bits & mask).bit_count() for weight, mask in masks.items())
    return scores


def _schedule(nodes: Sequence[NodeOp], before: _Edges, after: _Edges) -> list[NodeOp]:
    scores = _scores(nodes, before, after)
    rank = {node: (-scores[node], position) for position, node in enumerate(nodes)}
    waiting = {node: len(before[node]) for node in nodes}
    ready = sorted(rank[node] for node in nodes if not waiting[node])
    order = []
    while ready:
        node = nodes[heapq.heappop(ready)[1]]
        order.append(node)
        for successor in after[node]:
            waiting[successor] -= 1
            if not waiting[successor]:
                heapq.heappush(ready, rank[successor])
    return order
