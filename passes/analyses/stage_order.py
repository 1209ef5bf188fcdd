"""Reordering a kernel's HRR and cart2sph stages."""

from collections.abc import Sequence

from xdsl.ir import SSAValue

from rcgc.dialects.eri.kernel import KernelOp
from rcgc.dialects.eri.quartets import Side
from rcgc.dialects.eri.transform_ops import Cart2SphOp, HrrOp
from rcgc.dialects.errors import PipelineError

Stage = HrrOp | Cart2SphOp


def side_of(stage: Stage) -> Side:
    return stage.side.data if isinstance(stage, HrrOp) else stage.index.data.side


def movable_stages(kernel: KernelOp, pass_name: str) -> list[Stage]:
    stages = [op for op in kernel.transforms if isinstance(op, Stage)]
    if len(stages) != len(kernel.transforms):
        raise PipelineError(f"{pass_name} must run before lower-hrr and allocate-slots")
    return stages


def moved_stage(stage: Stage, value: SSAValue) -> Stage:
    if isinstance(stage, HrrOp):
        return HrrOp(stage.side.data, value)
    return Cart2SphOp(stage.index.data, value)


def reorder_stages(kernel: KernelOp, order: Sequence[Stage]) -> None:
    """Rebuild the chain in this order, since every tensor between the ends changes type."""
    block, previous = kernel.body.block, kernel.transforms
    value: SSAValue = kernel.contract.result
    for stage in order:
        moved = moved_stage(stage, value)
        block.insert_op_before(moved, previous[0])
        value = moved.result
    previous[-1].result.replace_all_uses_with(value)
    for old in reversed(previous):
        block.erase_op(old)
