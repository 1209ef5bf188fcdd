"""legalize-tier"""

from dataclasses import dataclass
from typing import Literal

from xdsl.context import Context
from xdsl.dialects.builtin import IntegerAttr, ModuleOp, i64
from xdsl.passes import ModulePass

from rcgc.dialects.eri.kernel import KernelOp, kernels_in
from rcgc.dialects.eri.stage_ops import VrrOp
from rcgc.dialects.errors import PipelineError
from rcgc.dialects.nodes import unit_if
from rcgc.passes.analyses.registers import fits_in_registers

PAPER_TIER1_LIMIT = 6
"""The largest sum of l that the paper keeps in Tier 1."""


@dataclass(frozen=True)
class LegalizeTierPass(ModulePass):
    """Choose between one fused kernel in registers (Tier 1) and a buffered pair (Tier 2)."""

    name = "legalize-tier"

    policy: Literal["pressure", "paper", "tier1", "tier2"] = "pressure"

    def apply(self, ctx: Context, op: ModuleOp) -> None:
        for kernel in kernels_in(op):
            self.apply_to(kernel)

    def apply_to(self, kernel: KernelOp) -> None:
        if kernel.slot_count:
            raise PipelineError(f"{self.name} must run before allocate-slots")
        tier, in_buffer = self._choose(kernel)
        kernel.tier = IntegerAttr(tier, i64)
        kernel.contract.in_buffer = unit_if(in_buffer)

    def _choose(self, kernel: KernelOp) -> tuple[int, bool]:
        if self.policy == "pressure":
            contract = kernel.contract
            if isinstance(contract.whole_vrr, VrrOp):
                raise PipelineError(
                    f"{self.name}{{policy=pressure}} measures a graph: "
                    "run lower-axis-priority before it"
                )
            weights = contract.layout.weights
            if contract.whole_vrr or not all(
                fits_in_registers(b, weights) for b in contract.blocks
            ):
                return 2, True
            return (1 if len(contract.loops) == 1 else 2), False
        small = sum(kernel.quartet) <= PAPER_TIER1_LIMIT
        fused = self.policy == "tier1" or (self.policy == "paper" and small)
        return (1, False) if fused else (2, True)
