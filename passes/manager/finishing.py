"""What every emitter needs of a kernel, whatever its pipeline did."""

from __future__ import annotations

from xdsl.dialects.builtin import ModuleOp

from rcgc.dialects.eri.kernel import kernels_in
from rcgc.dialects.eri.stage_ops import FactoredVrrOp, VrrOp
from rcgc.dialects.recurrence import make_context
from rcgc.passes.allocate_slots import AllocateSlotsPass
from rcgc.passes.factorize_vrr import FactorizeVrrPass
from rcgc.passes.legalize_tier import LegalizeTierPass
from rcgc.passes.lower_axis_priority import LowerAxisPriorityPass
from rcgc.passes.lower_hrr import LowerHrrPass
from rcgc.passes.manager.named import UNROLL_LIMIT


def finish_lowering(module: ModuleOp, target: str) -> None:
    """Lower whatever a pipeline has left, as far as the target's emitter needs."""
    context = make_context()
    kernels = kernels_in(module)
    for kernel in kernels:
        if isinstance(vrr := kernel.contract.whole_vrr, FactoredVrrOp):
            vrr.add_tiles()
    if any(isinstance(kernel.contract.whole_vrr, VrrOp) for kernel in kernels):
        for kernel in kernels:
            # Factorising changes what the buffer must hold.
            for lifetime in kernel.lifetimes():
                lifetime.op.slot = None
        FactorizeVrrPass(UNROLL_LIMIT).apply(context, module)
        LowerAxisPriorityPass().apply(context, module)
    LowerHrrPass().apply(context, module)
    for kernel in kernels:
        if target == "cuda" and kernel.tier is None:
            LegalizeTierPass().apply_to(kernel)
        if kernel.tier is not None and not kernel.slot_count:
            AllocateSlotsPass().apply_to(kernel)
