"""The instructions that graphs and loops take on a GPU, and how a team's warps share the loops."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from xdsl.ir import Block, Operation

from rcgc.dialects.loops import LoopOp, reads_of
from rcgc.dialects.nodes import AccumulateOp, AddOp, MultiplyOp, NodeOp, PutOp, StepOp, WriteOp
from rcgc.dialects.slots import Team
from rcgc.dialects.warps import WARP
from rcgc.passes.analyses.liveness import table_step


def arithmetic_of(op: Operation) -> int:
    """A term is one multiply-add. The first is free if it only takes its operand."""
    if isinstance(op, StepOp):
        terms = op.terms()
        return len(terms) - any(not term.factor and abs(term.scale) == 1 for term in terms)
    return int(isinstance(op, MultiplyOp | AccumulateOp | AddOp))


def graph_work(block: Block, sums: int = 1) -> np.ndarray:
    """Arithmetic, and accesses to tensors. An addition to memory goes to this many sums."""
    reads = sum(isinstance(op, NodeOp) and not op.operands for op in block.ops)
    if isinstance(block.parent_op(), LoopOp):
        # The Boys values are in registers.
        reads = sum(place.tensor == "work" for place in reads_of(block))
    writes = sum(isinstance(op, WriteOp | PutOp) for op in block.ops)
    additions = sum(isinstance(op, AddOp) for op in block.ops)
    arithmetic = sum(map(arithmetic_of, block.ops)) + (sums - 1) * additions
    return np.array([arithmetic, reads + writes + 2 * sums * additions], float)


def by_warp(steps: np.ndarray, warps: int, first: int = 0) -> np.ndarray:
    """Sums the rows of `steps`, which go to the warps in turn."""
    totals = np.zeros((warps, steps.shape[1]))
    np.add.at(totals, (first + np.arange(len(steps))) % warps, steps)
    return totals


class Dealer:
    """Loops between two barriers. Each begins at the warp that leaves the busiest one least."""

    def __init__(self, loops: Sequence[LoopOp], sums: int) -> None:
        self._terms = [np.array(loop.rows.data)[:, 0] + 1 for loop in loops]
        self._bodies = [graph_work(loop.body.block, sums) for loop in loops]
        self._series = [
            graph_work(loop.series.block) if loop.series else np.zeros(2) for loop in loops
        ]

    def _steps(self, number: int, rows_at_once: int) -> np.ndarray:
        """A warp takes as long as the longest sum among its rows."""
        terms = self._terms[number]
        longest = np.maximum.reduceat(terms, np.arange(0, len(terms), rows_at_once))
        return np.asarray(self._bodies[number] + np.outer(longest, self._series[number]))

    def deal(self, team: Team) -> tuple[list[int], np.ndarray]:
        """Each loop's first warp, and each warp's work as in `graph_work`."""
        warps = team.threads // WARP
        steps = [self._steps(number, WARP // team.quartets) for number in range(len(self._terms))]
        firsts, totals = [0] * len(steps), np.zeros((warps, 2))
        for number in sorted(range(len(steps)), key=lambda each: -steps[each][0].sum()):
            own = by_warp(steps[number], warps)
            shifted = own[(np.arange(warps) - np.arange(warps)[:, None]) % warps]
            firsts[number] = int(((totals + shifted).sum(axis=2) ** 2).sum(axis=1).argmin())
            totals += shifted[firsts[number]]
        return firsts, totals


def phases_of(loops: Sequence[LoopOp]) -> list[list[LoopOp]]:
    """Runs of loops, within which none reads what another sets."""
    phases: list[list[LoopOp]] = [[]]
    recent: set[tuple[str, int]] = set()
    for loop in loops:
        written, read = table_step(loop)
        if not recent.isdisjoint(read):
            phases.append([])
            recent = set()
        phases[-1].append(loop)
        recent.update(written)
    return phases


def first_parts(loops: Sequence[LoopOp], sums: int, team: Team) -> dict[LoopOp, int]:
    """The part that takes each loop's first row."""
    return {
        loop: warp * (WARP // team.quartets)
        for phase in phases_of(loops)
        for loop, warp in zip(phase, Dealer(phase, sums).deal(team)[0], strict=True)
    }
