"""lower-precision: make a kernel compute in FP32.

Nodes have no type of their own, so only the kernel's element type changes.
"""

from dataclasses import dataclass

from xdsl.context import Context
from xdsl.dialects.builtin import ModuleOp, f32
from xdsl.passes import ModulePass

from rcgc.dialects.units import units_in


@dataclass(frozen=True)
class LowerPrecisionPass(ModulePass):
    """Make the element type f32: twice the lanes in C, and the faster units of a GPU.

    Differences of coordinates are still formed from doubles, and J and K are still doubles.
    A Boys function that was made for FP64 is dropped, so `lower-boys` comes after this pass.
    """

    name = "lower-precision"

    def apply(self, ctx: Context, op: ModuleOp) -> None:
        for unit in units_in(op):
            if unit.element != f32:
                unit.element = f32
                # Its table and its degree were chosen for FP64.
                unit.drop_boys_function()
