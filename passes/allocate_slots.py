"""allocate-slots: give each tensor of a Tier 2 kernel its place in the buffer.

The stages form a chain, so a tensor is alive only beside the one before and the one after it.
The tensor that dies last is placed first, and each goes into the smallest gap that holds it.
The buffer then needs no more than its fullest moment.
"""

from dataclasses import dataclass

from xdsl.context import Context
from xdsl.dialects.builtin import IntegerAttr, ModuleOp, i64
from xdsl.passes import ModulePass
from xdsl.rewriter import Rewriter

from rcgc.dialects.eri.contraction_ops import FactoredVrrOp
from rcgc.dialects.eri.kernel import KernelOp, kernels_in
from rcgc.dialects.errors import PipelineError
from rcgc.dialects.slots import BarrierOp, BufferedOp, Lifetime, fullest_moment
from rcgc.passes.analyses.work import phases_of
from rcgc.passes.lower_hrr import lower_stages
from rcgc.passes.manager.phases import Phase


@dataclass(frozen=True)
class AllocateSlotsPass(ModulePass):
    """Pack a Tier 2 kernel's tensors into its buffer: latest death first, each by best fit.

    Only sweeps have storage, so this runs `lower-hrr` on stages that are left. Where threads
    share the slots, it also places their barriers.
    """

    name = "allocate-slots"
    PHASE = Phase.PLACE

    def apply(self, ctx: Context, op: ModuleOp) -> None:
        for kernel in kernels_in(op):
            self._apply_to(kernel)

    def _apply_to(self, kernel: KernelOp) -> None:
        if kernel.tier_number is None:
            raise PipelineError(f"{self.name} needs a tier: run legalize-tier before it")
        lower_stages(kernel)
        if kernel.tier_number == 2:
            for lifetime, slot in _pack(kernel.lifetimes()).items():
                lifetime.op.slot = IntegerAttr(slot, i64)
        if kernel.team:
            _place_barriers(kernel)


def _place_barriers(kernel: KernelOp) -> None:
    """After each stage that writes slots, and wherever a loop reads what is newer than the last."""
    for old in [op for op in kernel.walk() if isinstance(op, BarrierOp)]:
        Rewriter.erase_op(old)
    for op in list(kernel.body.ops):
        if isinstance(op, BufferedOp):
            kernel.body.block.insert_op_after(BarrierOp(), op)
    if not isinstance(vrr := kernel.contract.whole_vrr, FactoredVrrOp):
        return
    vrr.add_tiles()
    assert vrr.tiles is not None
    for phase in phases_of(vrr.loops):
        vrr.tiles.block.insert_op_before(BarrierOp(), phase[0])


def _pack(lifetimes: list[Lifetime]) -> dict[Lifetime, int]:
    """Every tensor meets only its neighbours in the chain, so the fullest moment sets the size.

    Placing against either wall of a buffer of that size then leaves no hole too small to use.
    """
    capacity = fullest_moment(lifetimes)
    slots: dict[Lifetime, int] = {}
    for lifetime in sorted(lifetimes, key=lambda life: (-life.death, -life.birth)):
        size = lifetime.op.slot_count
        taken = sorted(
            (slot, slot + other.op.slot_count)
            for other, slot in slots.items()
            if other.overlaps(lifetime)
        )
        gaps, start = [], 0
        for low, high in [*taken, (capacity, capacity)]:
            if low - start >= size:
                gaps.append((low - start, start, low))
            start = max(start, high)
        _, low, high = min(gaps)
        slots[lifetime] = high - size if low and high == capacity else low
    return slots
