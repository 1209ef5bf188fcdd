"""The pipelines that `rcgc tune` tries.

A pipeline is a row of slots, each of which holds a few passes. The search starts from the first
choice of each, which together are `default`, and settles one slot after another.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator

from rcgc.dialects.eri.classes import KernelClass, Use
from rcgc.dialects.eri.layouts import Derivatives, Layout
from rcgc.dialects.eri.quartets import Side
from rcgc.passes.analyses.axis_rules import PLUGIN_RULES
from rcgc.passes.manager.named import AFTER_THE_TIER, DEFAULTS_BY_SLOT, FOR_A_TEAM
from rcgc.passes.manager.plugins import outside_passes

# Sums. A larger VRR, unrolled, takes minutes to compile and cannot stay in any cache.
_MOST_UNROLLED = 1500
_RULES = ("cheapest", "reuse", "min-terms", "paper", "ket-first", "conventional")
# No measure of the IR says which order ptxas will like, so more are tried.
_ORDERS_FOR_CUDA = (
    "schedule-dsa",
    "schedule-dsa{direction=backward}",
    "schedule-dsa{direction=backward},schedule-depth-first",
)
_BOYS = {
    "c": ("scheme=estrin", "degree=6 single_degree=3", "degree=4"),
    "cuda": ("scheme=estrin", "degree=6 single_degree=3 scheme=estrin"),
}
_DIGESTS = {
    "c": (
        *("unroll=15", "unroll=135", "order=kjli", "blocks=3,1,0,0 unroll=135"),
        *("walk=matrix order=jlki unroll=135", "walk=contraction order=ijkl"),
    ),
    "cuda": ("walk=pairing", "order=klij"),
}


def _plug_ins() -> Iterator[str]:
    """Those that need no option."""
    for name, each in outside_passes().items():
        options = (field for field in dataclasses.fields(each) if field.init)
        missing = dataclasses.MISSING
        if not any(o.default is missing and o.default_factory is missing for o in options):
            yield name


def slots_for(wanted: KernelClass, target: str, registers: int) -> dict[str, list[str]]:
    quartet = wanted.quartet
    plug_ins = list(_plug_ins())
    search = f"schedule-search{{objective=traffic registers={registers} moves=8000"
    lowerings = ["factorize-vrr", f"factorize-vrr,{FOR_A_TEAM}"] if sum(quartet) > 2 else []
    if lowerings and wanted.use is Use.GRADIENT and not wanted.is_single:
        lowerings += [f"factorize-vrr{{raised={side}}}" for side in ("none", *Side)]
    if Layout.before_hrr(quartet, Derivatives(wanted.centres)).vertices.size <= _MOST_UNROLLED:
        lowerings += [f"lower-axis-priority{{rule={rule}}}" for rule in (*_RULES, *PLUGIN_RULES)]
    others = {
        "lowering": lowerings,
        "order": [
            "schedule-axis-major",
            "schedule-axis-major,schedule-depth-first",
            "schedule-dsa,schedule-depth-first",
            *(_ORDERS_FOR_CUDA if target == "cuda" else ()),
            f"{search}}}",
            *plug_ins,
        ],
        "rewrite": [
            "",
            "hoist-factors",
            "hoist-factors,share-products{users=2}",
            f"hoist-factors,{search}}}",
            "hoist-factors,rematerialize",
            *plug_ins,
        ],
        "sides": [f"fuse-spherical,reorder-hrr{{first={side}}}" for side in ("bra", "ket")],
        "sweeps": _sweeps(target, search, plug_ins),
        "placement": _placements(target),
        "boys": [f"lower-boys{{{options}}}" for options in _BOYS[target]],
        "digest": [
            f"lower-digest{{{options}}}" for options in _DIGESTS[target] if not wanted.is_derivative
        ],
    }
    return {
        slot: [usual, *others.get(slot, ())] for slot, usual in DEFAULTS_BY_SLOT[target].items()
    }


def _sweeps(target: str, search: str, plug_ins: list[str]) -> list[str]:
    if target == "cuda":
        return [f"split-sweeps{{budget={budget}}}" for budget in (48, 96)]
    return [f"lower-hrr,{search} graphs=all}}", *(f"lower-hrr,{name}" for name in plug_ins)]


def _placements(target: str) -> list[str]:
    policies = ("tier1", "shared") if target == "cuda" else ()
    return [f"legalize-tier{{policy={policy}}},{AFTER_THE_TIER}" for policy in policies]
