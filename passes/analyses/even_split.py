"""Cutting a VRR's outputs into runs that take equally long, for the parts of a team."""

from __future__ import annotations

from collections import defaultdict
from functools import cache, reduce
from operator import or_
from typing import NamedTuple

from xdsl.ir import Block

from rcgc.dialects.nodes import NodeOp
from rcgc.passes.analyses.graph import inputs_of, nodes_of, outputs_of
from rcgc.passes.analyses.traffic import REGISTERS, accesses_of, evictions
from rcgc.passes.analyses.work import arithmetic_of


class LoopCost(NamedTuple):
    """Of one primitive quartet."""

    arithmetic: int
    sums: int
    values: int
    """In registers at once, with the sums."""
    spill_stores: int
    spill_loads: int


class Splitter:
    """A set of nodes is a mask of bits."""

    def __init__(self, block: Block, weights: int, registers: int = REGISTERS["cuda"]) -> None:
        nodes, self._weights, self._registers = nodes_of(block), weights, registers
        self._accesses = accesses_of(nodes)
        self._by_cost: dict[int, int] = defaultdict(int)
        ancestors: dict[NodeOp, int] = {}
        for place, node in enumerate(nodes):
            ancestors[node] = reduce(or_, (ancestors[s] for s in inputs_of(node)), 1 << place)
            self._by_cost[arithmetic_of(node)] |= 1 << place
        self._needs = [ancestors[node] for node in outputs_of(block)]
        self.whole = range(len(self._needs))
        self.cost = cache(self._cost)

    def _arithmetic(self, needed: int, outputs: int) -> int:
        steps = sum(cost * (needed & mask).bit_count() for cost, mask in self._by_cost.items())
        return steps + self._weights * outputs

    def _cost(self, run: range) -> LoopCost:
        needed, sums = reduce(or_, (self._needs[i] for i in run), 0), self._weights * len(run)
        own = (each for place, each in enumerate(self._accesses) if needed >> place & 1)
        loads, stores, in_use = evictions((v for each in own for v in each), self._registers)
        in_memory = max(0, sums + in_use - self._registers)
        values, arithmetic = sums + in_use, self._arithmetic(needed, len(run))
        return LoopCost(arithmetic, sums, values, stores + in_memory, loads + in_memory)

    def _runs_within(self, limit: int) -> list[range]:
        runs, start, needed = [], 0, 0
        for end, own in enumerate(self._needs):
            if end > start and self._arithmetic(needed | own, end + 1 - start) > limit:
                runs.append(range(start, end))
                start, needed = end, 0
            needed |= own
        return [*runs, range(start, len(self._needs))]

    def runs(self, count: int) -> list[range]:
        """At most this many, with the longest as short as it can be."""
        low, high = 0, self.cost(self.whole).arithmetic
        while low < high:
            middle = (low + high) // 2
            low, high = (
                (low, middle) if len(self._runs_within(middle)) <= count else (middle + 1, high)
            )
        return self._runs_within(high)
