"""schedule-search: start from the best heuristic order, and improve it by local search.

For the peak of live values, an exact search comes first, and settles small graphs. The rest are
annealed: one node at a time slides along the order, at a cost that grows steeply with the live
count. For traffic, short runs of nodes move next to others that use the same values.
"""

from __future__ import annotations

import random
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Literal

from xdsl.context import Context
from xdsl.dialects.builtin import ModuleOp
from xdsl.ir import Block
from xdsl.passes import ModulePass

from rcgc.passes.analyses.annealing import lower_peak, lower_traffic
from rcgc.passes.analyses.dag import Dag
from rcgc.passes.analyses.exact_search import optimal_order
from rcgc.passes.analyses.graph import apply_order, nodes_of
from rcgc.passes.analyses.pressure import sums_of
from rcgc.passes.analyses.selection import VERTEX_KINDS, blocks_for
from rcgc.passes.analyses.traffic import FEWEST_REGISTERS, accesses_of, register_budget, spills
from rcgc.passes.manager.phases import Phase
from rcgc.passes.schedule_axis_major import schedule_axis_major
from rcgc.passes.schedule_depth_first import schedule_depth_first
from rcgc.passes.schedule_dsa import schedule_dsa

_MOVES_FOR_A_NODE = 50


@dataclass(frozen=True)
class ScheduleSearchPass(ModulePass):
    """Search for an order with a low peak of live values, or with little traffic.

    `registers` is the K of the traffic; 0 stands for the target's. The search for traffic makes at
    most 50 `moves` for each node.
    """

    name = "schedule-search"
    PHASE = Phase.SCHEDULE

    seed: int = 0
    moves: int = field(default=40_000, metadata={"range": (0, 10**9)})
    graphs: Literal["usual", "all"] = "usual"
    objective: Literal["peak", "traffic"] = "peak"
    registers: int = field(default=0, metadata={"range": (0, 10**6)})

    def apply(self, ctx: Context, op: ModuleOp) -> None:
        for block in blocks_for(self, op, VERTEX_KINDS):
            nodes = nodes_of(block)
            order = self._for_peak(block) if self.objective == "peak" else self._for_traffic(block)
            apply_order(block, [nodes[number] for number in order])

    def _for_peak(self, block: Block) -> list[int]:
        dag = Dag.of(block)
        order, is_optimal = optimal_order(dag, best_heuristic_order(block, dag.peak))
        return order if is_optimal else lower_peak(dag, order, random.Random(self.seed), self.moves)

    def _for_traffic(self, block: Block) -> list[int]:
        dag, accesses = Dag.of(block), accesses_of(nodes_of(block))
        registers = max(self.registers or register_budget(block), FEWEST_REGISTERS)
        sums = sums_of(block)

        def spilled(order: list[int]) -> int:
            return spills((accesses[node] for node in order), sums, registers).total

        start = best_heuristic_order(block, spilled)
        moves = min(self.moves, _MOVES_FOR_A_NODE * len(start))
        return lower_traffic(dag, accesses, start, spilled, random.Random(self.seed), moves)


def best_heuristic_order(block: Block, cost: Callable[[list[int]], int]) -> list[int]:
    """As places in the present order, which competes too, and which the block keeps."""
    numbers = {node: number for number, node in enumerate(nodes_of(block))}
    orders = [list(numbers.values())]
    for schedule in (schedule_axis_major, schedule_dsa, partial(schedule_dsa, backward=True)):
        for step in (schedule, schedule_depth_first):
            step(block)
            orders.append([numbers[node] for node in nodes_of(block)])
        apply_order(block, numbers)
    return min(orders, key=cost)
