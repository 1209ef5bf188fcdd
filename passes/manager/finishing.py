"""The passes that end every pipeline whose result is emitted, where it has left work for them."""

from __future__ import annotations

from collections.abc import Iterator

from xdsl.dialects.builtin import ModuleOp
from xdsl.passes import ModulePass

from rcgc.dialects.eri.classes import Use
from rcgc.dialects.eri.contraction_ops import VrrOp
from rcgc.dialects.eri.kernel import KernelOp
from rcgc.dialects.target import target_of
from rcgc.dialects.units import Unit, units_in
from rcgc.passes.allocate_slots import AllocateSlotsPass
from rcgc.passes.analyses.stage_order import Stage
from rcgc.passes.differentiate import DifferentiatePass
from rcgc.passes.factorize_vrr import FactorizeVrrPass
from rcgc.passes.legalize_tier import LegalizeTierPass
from rcgc.passes.lower_axis_priority import LowerAxisPriorityPass
from rcgc.passes.lower_boys import LowerBoysPass
from rcgc.passes.lower_digest import LowerDigestPass
from rcgc.passes.lower_hrr import LowerHrrPass
from rcgc.passes.manager.named import UNROLL_LIMIT
from rcgc.passes.manager.phases import Phase, phase_of

_LOWERING_THE_VRR = FactorizeVrrPass(UNROLL_LIMIT), LowerAxisPriorityPass()
FINISHING = (
    *_LOWERING_THE_VRR,
    LowerHrrPass(),
    DifferentiatePass(mode="reverse"),
    LegalizeTierPass(),
    AllocateSlotsPass(),
    LowerBoysPass(),
    LowerDigestPass(),
)


def _is_needed(each: ModulePass, unit: Unit) -> bool:
    if isinstance(each, LowerBoysPass):
        return unit.lacks_boys_function
    return isinstance(unit, KernelOp) and _kernel_needs(each, unit)


def _kernel_needs(each: ModulePass, kernel: KernelOp) -> bool:
    is_cuda = target_of(kernel).name == "cuda"
    match each:
        case FactorizeVrrPass():
            return each.changes(kernel)
        case LowerAxisPriorityPass():
            return isinstance(kernel.contract.whole_vrr, VrrOp)
        case LowerHrrPass():
            return any(isinstance(op, Stage) for op in kernel.transforms)
        case DifferentiatePass():
            return awaits_reversing(kernel)
        case LegalizeTierPass():
            return is_cuda and kernel.tier is None
        case LowerDigestPass():
            is_printed = not is_cuda or digests_in_one_thread(kernel)
            return is_printed and not all(consumer.nests for consumer in kernel.nesting)
    return kernel.tier_number == 2 and not kernel.slot_count


def awaits_reversing(kernel: KernelOp) -> bool:
    return kernel.kernel_class.use is Use.GRADIENT and not kernel.is_reversed


def with_reverse_mode(passes: list[ModulePass]) -> list[ModulePass]:
    """For a kernel that ends with `gradient`, unless the pipeline says where it is reversed.

    That comes after the last pass that builds. Schedulers that follow it run on the forward graphs,
    whose order the reverse ones inherit, and then on the reverse graphs too.
    """
    phases = [*map(phase_of, passes)]
    if Phase.DIFFERENTIATE in phases:
        return passes
    built = max((n + 1 for n, phase in enumerate(phases) if phase is Phase.BUILD), default=0)
    placed = next((n for n in range(built, len(passes)) if phases[n] is Phase.PLACE), len(passes))
    if built == placed:
        return passes
    is_lowered = any(isinstance(each, LowerAxisPriorityPass) for each in passes[:placed])
    lowering = () if is_lowered else _LOWERING_THE_VRR
    return [*passes[:placed], *lowering, DifferentiatePass(mode="reverse"), *passes[built:]]


def digests_in_one_thread(kernel: KernelOp) -> bool:
    """On CUDA. Teams, buffers and forward derivatives have their own loops, and read no nests."""
    return kernel.tier_number == 1 and not kernel.kernel_class.centres


def finishing_passes(module: ModuleOp) -> Iterator[ModulePass]:
    """For a module of one kernel. Each must have run before the next is asked for."""
    for each in FINISHING:
        if any(_is_needed(each, unit) for unit in units_in(module)):
            yield each
