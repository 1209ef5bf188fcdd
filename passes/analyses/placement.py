"""Choosing, by the model, where a quartet's values live and how many threads share it."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

from rcgc.dialects.eri.kernel import KernelOp
from rcgc.dialects.slots import LARGEST_TEAM, Team
from rcgc.dialects.warps import WARP
from rcgc.passes.analyses.even_split import LoopCost
from rcgc.passes.analyses.registers import REGISTER_BUDGET
from rcgc.passes.analyses.shared_memory import shared_budget
from rcgc.passes.analyses.traffic import gpu_register_budget
from rcgc.passes.analyses.warp_estimate import Estimate, Estimator

# A barrier costs more than the model knows where warps reach it far apart.
_MOST_IMBALANCE = 1.2
# In one thread. Beyond this, ptxas spills far more than the estimate says.
_MOST_BYTES_OF_SUMS = 1500
# The driver reserves a thread's stack for every thread that the GPU can hold.
_MOST_BYTES_ON_STACK = 1024
# The model cannot rank teams that are this close, and it is least sure of what spills cost.
_TIE = 1.05
_TEAM_QUARTETS = (32, 16, 8, 4, 2, 1)


class Placement(NamedTuple):
    memory: str
    team: Team | None
    runs: list[range] | None
    """The outputs of each loop over the primitives, if the contraction is to be split."""
    estimate: Estimate


def _teams(bytes_for_a_quartet: int, arch: str) -> Iterator[Team]:
    for quartets in _TEAM_QUARTETS:
        if quartets * bytes_for_a_quartet <= shared_budget(arch):
            for threads in range(WARP, LARGEST_TEAM + 1, WARP):
                yield Team(quartets, threads // quartets)


def _suits_one_thread(kernel: KernelOp, loop: LoopCost) -> bool:
    on_stack = loop.values - gpu_register_budget(kernel)
    return (
        loop.sums * kernel.element_bytes <= _MOST_BYTES_OF_SUMS
        and on_stack * kernel.element_bytes <= _MOST_BYTES_ON_STACK
    )


def _candidates(kernel: KernelOp, arch: str) -> Iterator[Placement]:
    estimator = Estimator(kernel)
    teams = list(_teams(estimator.slots * kernel.element_bytes, arch))
    loops = estimator.present_loops()
    if len(loops) != 1:
        yield Placement("global", None, None, estimator.estimate("global", None, loops))
        yield from (
            Placement("shared", t, None, estimator.estimate("shared", t, loops)) for t in teams
        )
        return
    if _suits_one_thread(kernel, loops[0]):
        yield Placement("registers", None, None, estimator.estimate("registers", None, loops))
    (splitter,), needed = estimator.splitters, -(-loops[0].sums // REGISTER_BUDGET)
    # The parts of one warp would run their loops one after another.
    widest = [team for team in teams if team.quartets == teams[0].quartets]
    for team in (None, *widest):
        parts = team.parts if team else 1
        fewest = -(-needed // parts)
        for loops_for_a_part in sorted({max(1, fewest - 1), fewest, fewest + 1}):
            runs = splitter.runs(parts * loops_for_a_part)
            memory, costs = "shared" if team else "global", [*map(splitter.cost, runs)]
            yield Placement(memory, team, runs, estimator.estimate(memory, team, costs))


def best_placement(kernel: KernelOp, arch: str) -> Placement:
    """For a kernel whose stages are lowered."""
    even = (p for p in _candidates(kernel, arch) if p.estimate.counts.imbalance <= _MOST_IMBALANCE)
    ranked = sorted(even, key=lambda placement: placement.estimate.cycles(arch))
    best = ranked[0]
    tied = (p for p in ranked if p.estimate.cycles(arch) <= _TIE * best.estimate.cycles(arch))
    unspilled = (p for p in tied if p.team and not p.estimate.footprint.spill_store_bytes)
    return next(unspilled, best) if best.team else best
