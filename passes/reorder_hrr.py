"""reorder-hrr: choose which side's HRR runs first.

The first side's graph runs once for each unfinished component of the other, and the second for
each finished one. The pass counts the terms of both orders, and takes the smaller.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Literal

from xdsl.context import Context
from xdsl.dialects.builtin import ModuleOp
from xdsl.passes import ModulePass

from rcgc.dialects.eri.kernel import kernels_in
from rcgc.dialects.eri.layouts import Layout
from rcgc.dialects.eri.quartets import Side
from rcgc.dialects.eri.stage_ops import layout_of
from rcgc.dialects.eri.transform_ops import HrrOp
from rcgc.passes.analyses.stage_order import Stage, movable_stages, reorder_stages, side_of
from rcgc.passes.analyses.sweep_plan import plan_sweep


@dataclass(frozen=True)
class ReorderHrrPass(ModulePass):
    """Run the two sides' HRRs in whichever order takes less work, or with `first` at the front.

    Transforms that `fuse-spherical` has moved up to their HRR go with it. Others stay at the end.
    """

    name = "reorder-hrr"

    first: Literal["cheaper", "bra", "ket"] = "cheaper"

    def apply(self, ctx: Context, op: ModuleOp) -> None:
        for kernel in kernels_in(op):
            stages = movable_stages(kernel, self.name)
            hrrs = [stage for stage in stages if isinstance(stage, HrrOp)]
            is_fused = sum(side_of(a) is not side_of(b) for a, b in pairwise(stages)) <= 1
            moving: Sequence[Stage] = stages if is_fused else hrrs
            work = partial(_work, kernel.contract.layout, layout_of(moving[-1].result))
            first = min(Side, key=work) if self.first == "cheaper" else Side(self.first)
            front = sorted(moving, key=lambda stage: side_of(stage) is not first)
            reorder_stages(kernel, [*front, *(stage for stage in stages if stage not in moving)])


def _work(start: Layout, end: Layout, first: Side) -> int:
    def terms(side: Side) -> int:
        plan = plan_sweep(start.side(side), end.side(side))
        return sum(len(step.terms) + 1 for step in plan.values())

    second = first.other
    return terms(first) * start.shape[second.position] + terms(second) * end.shape[first.position]
