"""schedule-optimal: the order with the least peak of live values, and a proof of that.

From the best heuristic order, it asks again and again for one whose peak is lower by one. An
exhaustive search that finds none is the proof. `analyses/exact_search.py` has that search.
"""

from __future__ import annotations

import sys
from dataclasses import dataclass, field
from typing import Literal

from xdsl.context import Context
from xdsl.dialects.builtin import ModuleOp
from xdsl.passes import ModulePass

from rcgc.passes.analyses.bounds import lower_bound
from rcgc.passes.analyses.dag import Dag
from rcgc.passes.analyses.exact_search import LARGEST_GRAPH, optimal_order
from rcgc.passes.analyses.graph import apply_order, nodes_of
from rcgc.passes.analyses.selection import KINDS, VERTEX_KINDS, graphs_for
from rcgc.passes.manager.phases import Phase
from rcgc.passes.schedule_search import best_heuristic_order


@dataclass(frozen=True)
class ScheduleOptimalPass(ModulePass):
    """Find the least peak of live values, and say on stderr whether that is proved.

    `states` is the budget for each graph. A million take a few seconds.
    """

    name = "schedule-optimal"
    PHASE = Phase.SCHEDULE

    states: int = field(default=20_000_000, metadata={"range": (0, 10**10)})
    graphs: Literal["usual", "all"] = "usual"

    def apply(self, ctx: Context, op: ModuleOp) -> None:
        every = self.graphs == "all"
        for kind, block, quartet in graphs_for(self, op, KINDS if every else VERTEX_KINDS, every):
            nodes, dag = nodes_of(block), Dag.of(block)
            order, is_proved = optimal_order(
                dag, best_heuristic_order(block, dag.peak), self.states
            )
            apply_order(block, [nodes[number] for number in order])
            where = f"the {kind} of class {quartet.name}" if quartet else "the function"
            verdict = self._verdict(dag, dag.peak(order), is_proved)
            print(f"remark: {self.name}: {where}: {verdict}", file=sys.stderr)

    def _verdict(self, dag: Dag, peak: int, is_proved: bool) -> str:
        if is_proved or (bound := lower_bound(dag)) == peak:
            return f"peak {peak}, proved optimal"
        is_large = len(dag.inputs) > LARGEST_GRAPH
        why = f"beyond {LARGEST_GRAPH:,} nodes" if is_large else f"in {self.states:,} states"
        return f"peak {peak}, not proved {why}; the optimum is at least {bound}"
