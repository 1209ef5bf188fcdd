"""reorder-hrr: choose which side's HRR runs first.

The first side's graph runs once for each unfinished component of the other, and the second for
each finished one. The pass counts the terms of both orders, and takes the smaller.
"""

from dataclasses import dataclass
from functools import partial
from typing import Literal

from xdsl.context import Context
from xdsl.dialects.builtin import ModuleOp
from xdsl.passes import ModulePass

from rcgc.dialects.eri.kernel import KernelOp, kernels_in
from rcgc.dialects.eri.quartets import Side
from rcgc.dialects.eri.stage_ops import layout_of
from rcgc.passes.analyses.stage_order import movable_stages, reorder_stages, side_of
from rcgc.passes.analyses.sweep_plan import plan_sweep


@dataclass(frozen=True)
class ReorderHrrPass(ModulePass):
    """Finish one side before starting the other, in whichever order takes less work.

    `first` names the side instead.
    """

    name = "reorder-hrr"

    first: Literal["cheaper", "bra", "ket"] = "cheaper"

    def apply(self, ctx: Context, op: ModuleOp) -> None:
        for kernel in kernels_in(op):
            stages = movable_stages(kernel, self.name)
            is_free = self.first == "cheaper"
            first = min(Side, key=partial(_work, kernel)) if is_free else Side(self.first)
            sides = (first, first.other)
            reorder_stages(kernel, [s for side in sides for s in stages if side_of(s) is side])


def _work(kernel: KernelOp, first: Side) -> int:
    start, end = kernel.contract.layout, layout_of(kernel.integrals)

    def terms(side: Side) -> int:
        plan = plan_sweep(start.side(side), end.side(side))
        return sum(len(step.terms) + 1 for step in plan.values())

    second = first.other
    return terms(first) * start.shape[second.position] + terms(second) * end.shape[first.position]
