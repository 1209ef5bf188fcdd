"""fuse-spherical: transform each side to solid harmonics as soon as its HRR is done.

The transforms of one side commute with the HRR of the other. They shrink the tensor, so the second
HRR runs over fewer rows, and `lower-hrr` can make one graph of a side's HRR and transforms.
"""

from dataclasses import dataclass

from xdsl.context import Context
from xdsl.dialects.builtin import ModuleOp
from xdsl.passes import ModulePass

from rcgc.dialects.eri.kernel import kernels_in
from rcgc.dialects.eri.transform_ops import HrrOp
from rcgc.passes.analyses.stage_order import movable_stages, reorder_stages, side_of


@dataclass(frozen=True)
class FuseSphericalPass(ModulePass):
    """Move each cart2sph up to the HRR that makes its index, so later stages see less data."""

    name = "fuse-spherical"

    def apply(self, ctx: Context, op: ModuleOp) -> None:
        for kernel in kernels_in(op):
            stages = movable_stages(kernel, self.name)
            sides = [side_of(stage) for stage in stages if isinstance(stage, HrrOp)]
            reorder_stages(kernel, [s for side in sides for s in stages if side_of(s) is side])
