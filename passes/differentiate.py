"""differentiate"""

from dataclasses import dataclass
from typing import Literal

from xdsl.context import Context
from xdsl.dialects.builtin import ModuleOp
from xdsl.ir import Block, Operation, Region
from xdsl.passes import ModulePass
from xdsl.rewriter import Rewriter

from rcgc.dialects.eri.consumers import ForcesOp
from rcgc.dialects.eri.kernel import KernelOp, kernels_in
from rcgc.dialects.eri.shells import Side
from rcgc.dialects.eri.stage_ops import ContractOp, VrrOp
from rcgc.dialects.errors import PipelineError
from rcgc.passes.analyses.stage_order import Stage, moved_stage


@dataclass(frozen=True)
class DifferentiatePass(ModulePass):
    """Differentiate by the bra's first centre, or by both, and contract straight to forces.

    A quartet needs `ab` on (ab|cd) and `a` on (cd|ab). The fourth centre follows from
    translational invariance.
    """

    name = "differentiate"

    centres: Literal["a", "ab"] = "ab"

    def apply(self, ctx: Context, op: ModuleOp) -> None:
        for kernel in kernels_in(op):
            vrr, layout = kernel.contract.whole_vrr, kernel.contract.layout
            stages = [stage for stage in kernel.transforms if isinstance(stage, Stage)]
            if layout.bra.derivatives:
                raise PipelineError(f"{self.name} gives first derivatives only")
            if not isinstance(vrr, VrrOp) or stages != kernel.transforms or kernel.tier is not None:
                raise PipelineError(f"{self.name} must run before lowering and legalize-tier")
            layout = layout._replace(bra=layout.bra._replace(derivatives=len(self.centres)))
            # The derivative of a harmonic shell has traces.
            loop = Region(Block([VrrOp(vrr.traceless_sides - {Side.BRA})]))
            ops: list[Operation] = [ContractOp(layout, [loop])]
            for stage in stages:
                ops.append(moved_stage(stage, ops[-1].results[0]))
            ops.append(ForcesOp(ops[-1].results[0]))
            derivative = KernelOp(kernel.quartet, Region(Block(ops)))
            derivative.element = kernel.element
            Rewriter.replace_op(kernel, derivative)
