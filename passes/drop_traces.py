"""drop-traces: leave out the VRR terms that the spherical transform would cancel.

On a side (l, 0), the terms that lower that side twice add only multiples of r^2 to its polynomial.
A solid harmonic has no such part, so a spherical side can do without them.
"""

from dataclasses import dataclass

from xdsl.context import Context
from xdsl.dialects.builtin import ModuleOp
from xdsl.passes import ModulePass
from xdsl.rewriter import Rewriter

from rcgc.dialects.eri.contraction_ops import VrrOp
from rcgc.dialects.eri.kernel import kernels_in
from rcgc.dialects.eri.quartets import Side
from rcgc.dialects.errors import PipelineError


@dataclass(frozen=True)
class DropTracesPass(ModulePass):
    """On a spherical side (l, 0), leave out the VRR terms that the transform would cancel."""

    name = "drop-traces"

    def apply(self, ctx: Context, op: ModuleOp) -> None:
        for kernel in kernels_in(op):
            if not isinstance(vrr := kernel.contract.whole_vrr, VrrOp):
                raise PipelineError(
                    f"{self.name} must run before lower-axis-priority and factorize-vrr"
                )
            sides = [s for s in Side if kernel.may_drop_traces(s) and kernel.quartet.pair(s)[0] > 1]
            Rewriter.replace_op(vrr, VrrOp(sides))
