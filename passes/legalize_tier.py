"""legalize-tier: decide where a quartet's values live on a GPU.

In Tier 1 one thread holds them all, in registers or spilled. In Tier 2 they have slots: in shared
memory, for a team of threads, or in a global buffer. The policy `model` estimates what the warps
would do under each placement and each shape of team, and takes the one with the fewest cycles. For
a team, it cuts an unrolled VRR into loops that take the parts equally long.
"""

from dataclasses import dataclass
from typing import Literal

from xdsl.context import Context
from xdsl.dialects.builtin import IntegerAttr, ModuleOp, i64
from xdsl.ir import Block
from xdsl.passes import ModulePass

from rcgc.dialects.eri.classes import Use
from rcgc.dialects.eri.contraction_ops import VrrOp
from rcgc.dialects.eri.kernel import KernelOp, kernels_in
from rcgc.dialects.errors import PipelineError
from rcgc.dialects.nodes import unit_if
from rcgc.dialects.slots import TeamAttr, fullest_moment
from rcgc.dialects.target import target_of
from rcgc.passes.analyses.occupancy import choose_team
from rcgc.passes.analyses.placement import best_placement
from rcgc.passes.analyses.registers import fits_in_registers
from rcgc.passes.analyses.subgraphs import Subgraphs
from rcgc.passes.lower_hrr import lower_stages
from rcgc.passes.manager.phases import Phase

PAPER_TIER1_LIMIT = 6
"""The largest sum of l that the paper keeps in Tier 1."""


@dataclass(frozen=True)
class LegalizeTierPass(ModulePass):
    """Choose between one fused kernel in registers (Tier 1) and one with slots (Tier 2).

    `shared` is `pressure`, but keeps the slots on chip where the architecture has room. `model`
    takes what a model finds fastest. These two run `lower-hrr` first.
    """

    name = "legalize-tier"
    PHASE = Phase.PLACE

    policy: Literal["pressure", "shared", "model", "paper", "tier1", "tier2"] = "pressure"

    def apply(self, ctx: Context, op: ModuleOp) -> None:
        for kernel in kernels_in(op):
            self._apply_to(kernel)

    def _apply_to(self, kernel: KernelOp) -> None:
        if kernel.slot_count:
            raise PipelineError(f"{self.name} must run before allocate-slots")
        if kernel.kernel_class.use is Use.GRADIENT:
            # The runs of a reverse loop add to the same adjoints, so threads cannot share them.
            kernel.tier = IntegerAttr(1, i64)
            return
        is_measured = self.policy in ("pressure", "shared", "model")
        if is_measured and isinstance(kernel.contract.whole_vrr, VrrOp):
            raise PipelineError(
                f"{self.name}{{policy={self.policy}}} measures a graph: "
                "run lower-axis-priority before it"
            )
        if self.policy == "model":
            _place_by_model(kernel)
            return
        tier, in_buffer = self._choose(kernel)
        kernel.tier = IntegerAttr(tier, i64)
        kernel.contract.in_buffer, kernel.shared = unit_if(in_buffer), None
        if self.policy == "shared" and tier == 2:
            lower_stages(kernel)
            size, contract = fullest_moment(kernel.lifetimes()), kernel.contract
            loops = None if contract.whole_vrr else len(contract.loops)
            if team := choose_team(size * kernel.element_bytes, loops, target_of(kernel).arch):
                kernel.shared = TeamAttr(team)

    def _choose(self, kernel: KernelOp) -> tuple[int, bool]:
        if self.policy in ("pressure", "shared"):
            contract = kernel.contract
            weights = contract.layout.weights
            if contract.whole_vrr or not all(
                fits_in_registers(b, weights) for b in contract.blocks
            ):
                return 2, True
            return (1 if len(contract.loops) == 1 else 2), False
        small = sum(kernel.quartet) <= PAPER_TIER1_LIMIT
        fused = self.policy == "tier1" or (self.policy == "paper" and small)
        return (1, False) if fused else (2, True)


def _place_by_model(kernel: KernelOp) -> None:
    lower_stages(kernel)
    contract = kernel.contract
    contract.in_buffer = unit_if(contract.whole_vrr is not None)
    memory, team, runs, _ = best_placement(kernel, target_of(kernel).arch)
    kernel.tier = IntegerAttr(1 if memory == "registers" else 2, i64)
    kernel.shared = TeamAttr(team) if team else None
    if runs is not None:
        graph = Subgraphs(contract.blocks[0])
        contract.replace_loops([Block(graph.copy(run)) for run in runs])
