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
from rcgc.dialects.slots import TeamAttr, fullest_moment
from rcgc.passes.analyses.occupancy import choose_team
from rcgc.passes.analyses.registers import fits_in_registers
from rcgc.passes.lower_hrr import lower_stages
from rcgc.passes.manager.context import current_arch

PAPER_TIER1_LIMIT = 6
"""The largest sum of l that the paper keeps in Tier 1."""


@dataclass(frozen=True)
class LegalizeTierPass(ModulePass):
    """Choose between one fused kernel in registers (Tier 1) and one with slots (Tier 2).

    `shared` is `pressure`, but keeps the slots on chip where the architecture has room. It runs
    `lower-hrr` first.
    """

    name = "legalize-tier"

    policy: Literal["pressure", "shared", "paper", "tier1", "tier2"] = "pressure"

    def apply(self, ctx: Context, op: ModuleOp) -> None:
        for kernel in kernels_in(op):
            self.apply_to(kernel)

    def apply_to(self, kernel: KernelOp) -> None:
        if kernel.slot_count:
            raise PipelineError(f"{self.name} must run before allocate-slots")
        tier, in_buffer = self._choose(kernel)
        kernel.tier = IntegerAttr(tier, i64)
        kernel.contract.in_buffer, kernel.shared = unit_if(in_buffer), None
        if self.policy == "shared" and tier == 2:
            lower_stages(kernel)
            size, contract = fullest_moment(kernel.lifetimes()), kernel.contract
            loops = None if contract.whole_vrr else len(contract.loops)
            if team := choose_team(size * kernel.element_bytes, loops, current_arch()):
                kernel.shared = TeamAttr(team)

    def _choose(self, kernel: KernelOp) -> tuple[int, bool]:
        if self.policy in ("pressure", "shared"):
            contract = kernel.contract
            if isinstance(contract.whole_vrr, VrrOp):
                raise PipelineError(
                    f"{self.name}{{policy={self.policy}}} measures a graph: "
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
