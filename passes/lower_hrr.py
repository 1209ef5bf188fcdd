"""lower-hrr: turn the HRR and the spherical transforms into graphs.

Consecutive stages on one side become one sweep: a graph from that side's input components to its
outputs, which runs once for each component of the other side. It is ordered depth first.
"""

from dataclasses import dataclass
from itertools import groupby

from xdsl.context import Context
from xdsl.dialects.builtin import ModuleOp
from xdsl.ir import Region, SSAValue
from xdsl.passes import ModulePass

from rcgc.dialects.eri.attributes import Axis, Index
from rcgc.dialects.eri.kernel import KernelOp, kernels_in
from rcgc.dialects.eri.layouts import Layout, positions
from rcgc.dialects.eri.node_ops import Cart2SphStepOp, DerivativeStepOp, HrrStepOp, ReadOp
from rcgc.dialects.eri.quartets import Side
from rcgc.dialects.eri.stage_ops import layout_of
from rcgc.dialects.eri.transform_ops import RelabelOp, SweepOp
from rcgc.dialects.nodes import WriteOp
from rcgc.passes.analyses.graph import GraphBuilder
from rcgc.passes.analyses.stage_order import Stage, side_of
from rcgc.passes.analyses.sweep_plan import plan_sweep
from rcgc.passes.schedule_depth_first import schedule_depth_first


@dataclass(frozen=True)
class LowerHrrPass(ModulePass):
    """Turn each run of HRR and cart2sph stages on one side into one scheduled sweep."""

    name = "lower-hrr"

    def apply(self, ctx: Context, op: ModuleOp) -> None:
        for kernel in kernels_in(op):
            lower_stages(kernel)


def lower_stages(kernel: KernelOp) -> None:
    block = kernel.body.block
    runs = groupby(kernel.transforms, lambda op: side_of(op) if isinstance(op, Stage) else None)
    for side, run in runs:
        if side is None:
            continue
        stages = list(run)
        lowered = _sweep(side, stages[0].input, stages[-1].target)
        block.insert_op_before(lowered, stages[0])
        stages[-1].result.replace_all_uses_with(lowered.result)
        for stage in reversed(stages):
            block.erase_op(stage)


def _sweep(side: Side, value: SSAValue, target: Layout) -> SweepOp | RelabelOp:
    before, after = layout_of(value).side(side), target.side(side)
    if positions(before) == positions(after):
        return RelabelOp(side, value, target)
    indices = [index for index in Index if index.side is side]
    builder = GraphBuilder(positions(after), WriteOp)
    for product, step in plan_sweep(before, after).items():
        inputs = builder.operands(step.terms)
        if step.kind == "read":
            builder.add(ReadOp(product))
        elif step.kind == "hrr":
            builder.add(HrrStepOp(product, list(Axis)[step.along], inputs))
        elif step.kind == "derivative":
            builder.add(DerivativeStepOp(product, inputs))
        else:
            builder.add(Cart2SphStepOp(product, indices[step.along], inputs))
    schedule_depth_first(builder.block)
    return SweepOp(side, value, target, Region(builder.block))
