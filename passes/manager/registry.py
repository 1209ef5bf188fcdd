"""Every pass by name. A pass is imported when it is first used."""

from collections.abc import Callable

from xdsl.passes import ModulePass

PASSES: dict[str, Callable[[], type[ModulePass]]] = {}


def _registered(load: Callable[[], type[ModulePass]]) -> None:
    PASSES[load.__name__.replace("_", "-")] = load


@_registered
def allocate_slots() -> type[ModulePass]:
    from rcgc.passes.allocate_slots import AllocateSlotsPass

    return AllocateSlotsPass


@_registered
def apply_order() -> type[ModulePass]:
    from rcgc.passes.apply_order import ApplyOrderPass

    return ApplyOrderPass


@_registered
def differentiate() -> type[ModulePass]:
    from rcgc.passes.differentiate import DifferentiatePass

    return DifferentiatePass


@_registered
def drop_traces() -> type[ModulePass]:
    from rcgc.passes.drop_traces import DropTracesPass

    return DropTracesPass


@_registered
def factorize_vrr() -> type[ModulePass]:
    from rcgc.passes.factorize_vrr import FactorizeVrrPass

    return FactorizeVrrPass


@_registered
def fuse_spherical() -> type[ModulePass]:
    from rcgc.passes.fuse_spherical import FuseSphericalPass

    return FuseSphericalPass


@_registered
def hoist_factors() -> type[ModulePass]:
    from rcgc.passes.hoist_factors import HoistFactorsPass

    return HoistFactorsPass


@_registered
def legalize_tier() -> type[ModulePass]:
    from rcgc.passes.legalize_tier import LegalizeTierPass

    return LegalizeTierPass


@_registered
def lower_axis_priority() -> type[ModulePass]:
    from rcgc.passes.lower_axis_priority import LowerAxisPriorityPass

    return LowerAxisPriorityPass


@_registered
def lower_boys() -> type[ModulePass]:
    from rcgc.passes.lower_boys import LowerBoysPass

    return LowerBoysPass


@_registered
def lower_digest() -> type[ModulePass]:
    from rcgc.passes.lower_digest import LowerDigestPass

    return LowerDigestPass


@_registered
def lower_hrr() -> type[ModulePass]:
    from rcgc.passes.lower_hrr import LowerHrrPass

    return LowerHrrPass


@_registered
def lower_precision() -> type[ModulePass]:
    from rcgc.passes.lower_precision import LowerPrecisionPass

    return LowerPrecisionPass


@_registered
def regroup_tiles() -> type[ModulePass]:
    from rcgc.passes.regroup_tiles import RegroupTilesPass

    return RegroupTilesPass


@_registered
def rematerialize() -> type[ModulePass]:
    from rcgc.passes.rematerialize import RematerializePass

    return RematerializePass


@_registered
def reorder_hrr() -> type[ModulePass]:
    from rcgc.passes.reorder_hrr import ReorderHrrPass

    return ReorderHrrPass


@_registered
def schedule_axis_major() -> type[ModulePass]:
    from rcgc.passes.schedule_axis_major import ScheduleAxisMajorPass

    return ScheduleAxisMajorPass


@_registered
def schedule_depth_first() -> type[ModulePass]:
    from rcgc.passes.schedule_depth_first import ScheduleDepthFirstPass

    return ScheduleDepthFirstPass


@_registered
def schedule_dsa() -> type[ModulePass]:
    from rcgc.passes.schedule_dsa import ScheduleDsaPass

    return ScheduleDsaPass


@_registered
def schedule_optimal() -> type[ModulePass]:
    from rcgc.passes.schedule_optimal import ScheduleOptimalPass

    return ScheduleOptimalPass


@_registered
def schedule_search() -> type[ModulePass]:
    from rcgc.passes.schedule_search import ScheduleSearchPass

    return ScheduleSearchPass


@_registered
def share_products() -> type[ModulePass]:
    from rcgc.passes.share_products import ShareProductsPass

    return ShareProductsPass


@_registered
def split_contract() -> type[ModulePass]:
    from rcgc.passes.split_contract import SplitContractPass

    return SplitContractPass


@_registered
def split_sweeps() -> type[ModulePass]:
    from rcgc.passes.split_sweeps import SplitSweepsPass

    return SplitSweepsPass


@_registered
def split_table() -> type[ModulePass]:
    from rcgc.passes.split_table import SplitTablePass

    return SplitTablePass
