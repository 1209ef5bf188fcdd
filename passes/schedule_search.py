"""schedule-search"""

from __future__ import annotations

import math
import random
from dataclasses import dataclass, field
from typing import Literal

from xdsl.context import Context
from xdsl.dialects.builtin import ModuleOp
from xdsl.ir import Block
from xdsl.passes import ModulePass

from rcgc.passes.analyses.bounds import Dag, optimal_order
from rcgc.passes.analyses.graph import apply_order, nodes_of
from rcgc.passes.analyses.selection import VERTEX_KINDS, blocks_for
from rcgc.passes.schedule_axis_major import schedule_axis_major
from rcgc.passes.schedule_depth_first import schedule_depth_first
from rcgc.passes.schedule_dsa import schedule_dsa

# A position costs this many times more for each extra live value, so peaks dominate.
_STEEPNESS = 1.5
_LONGEST_MOVE = 60


@dataclass(frozen=True)
class ScheduleSearchPass(ModulePass):
    """Start from the best heuristic, solve small graphs exactly, and anneal the rest."""

    name = "schedule-search"

    seed: int = 0
    moves: int = field(default=40_000, metadata={"range": (0, 10**9)})
    graphs: Literal["usual", "all"] = "usual"

    def apply(self, ctx: Context, op: ModuleOp) -> None:
        for block in blocks_for(self, op, VERTEX_KINDS):
            _apply_best_heuristic(block)
            nodes, dag = nodes_of(block), Dag.of(block)
            order, is_optimal = optimal_order(dag, list(range(len(nodes))))
            if not is_optimal:
                order = _anneal(dag, order, random.Random(self.seed), self.moves)
            apply_order(block, [nodes[number] for number in order])


def _apply_best_heuristic(block: Block) -> None:
    nodes, dag = nodes_of(block), Dag.of(block)
    numbers = {node: number for number, node in enumerate(nodes)}
    orders = [list(numbers.values())]
    for schedule in (schedule_axis_major, schedule_dsa, lambda b: schedule_dsa(b, backward=True)):
        apply_order(block, numbers)
        for step in (schedule, schedule_depth_first):
            step(block)
            orders.append([numbers[node] for node in nodes_of(block)])
    apply_order(block, [nodes[number] for number in min(orders, key=dag.peak)])


class _Schedule:
    """An order with its live counts, kept current as neighbours swap."""

    def __init__(self, dag: Dag, order: list[int]) -> None:
        self._dag, self.order, self.counts = dag, list(order), dag.live_counts(order)
        self._last_user = {source: node for node in order for source in dag.inputs[node]}

    def swap(self, place: int) -> bool:
        """Exchange this node with the next, unless that one needs it."""
        inputs, (early, late) = self._dag.inputs, self.order[place : place + 2]
        if early in inputs[late]:
            return False
        live = (self.counts[place - 1] if place else 0) + bool(self._dag.users[late])
        for source in inputs[late]:
            if self._last_user[source] == late:
                if source in inputs[early]:
                    self._last_user[source] = early
                else:
                    live -= 1
        self.order[place : place + 2], self.counts[place] = (late, early), live
        return True


def _anneal(dag: Dag, start: list[int], rng: random.Random, moves: int) -> list[int]:
    """Each move slides one node along the order, and stops it at a place drawn by its cost."""
    schedule, best, peak = _Schedule(dag, start), start, dag.peak(start)
    for move in range(moves):
        temperature = 0.5 * (1 - move / moves) + 0.01
        place, step = rng.randrange(len(start) - 1), rng.choice((-1, 1))
        path: list[int] = []
        cost, choices = 0.0, [(temperature * math.log(rng.expovariate(1) + 1e-300), 0)]
        while len(path) < _LONGEST_MOVE and 0 <= place < len(start) - 1:
            before = schedule.counts[place]
            if not schedule.swap(place):
                break
            cost += _STEEPNESS ** (schedule.counts[place] - peak) - _STEEPNESS ** (before - peak)
            path.append(place)
            choices.append((cost + temperature * math.log(rng.expovariate(1) + 1e-300), len(path)))
            place += step
        for place in reversed(path[min(choices)[1] :]):
            schedule.swap(place)
        if move % 16 == 0 and max(schedule.counts) < peak:
            best, peak = list(schedule.order), max(schedule.counts)
    return best
