"""lower-precision: make a kernel compute in FP32.

Nodes have no type of their own, so only the kernel's element type changes.
"""

from dataclasses import dataclass

from xdsl.context import Context
from xdsl.dialects.builtin import ModuleOp, f32
from xdsl.passes import ModulePass

from rcgc.dialects.eri.kernel import kernels_in
from rcgc.dialects.function import functions_in


@dataclass(frozen=True)
class LowerPrecisionPass(ModulePass):
    """Make the element type f32: twice the lanes in C, and the faster units of a GPU.

    Differences of coordinates are still formed from doubles, and J and K are still doubles.
    """

    name = "lower-precision"

    def apply(self, ctx: Context, op: ModuleOp) -> None:
        for kernel in kernels_in(op):
            kernel.element = f32
        for function in functions_in(op):
            function.element = f32
