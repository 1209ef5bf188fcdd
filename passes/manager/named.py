"""The pipelines that have names."""

from rcgc.dialects.eri.classes import MOST_SUMS_IN_A_THREAD

UNROLL_LIMIT = 500
"""Accumulators. Beyond this a factorised VRR runs as fast, and compiles far sooner."""


PAPER = "lower-axis-priority,schedule-dsa,fuse-spherical,legalize-tier{policy=paper},allocate-slots"
FOR_A_TEAM = "regroup-tiles,split-table"
"""These give every warp of a team work in a factored VRR."""

AFTER_THE_TIER = "rematerialize{where=crowded},allocate-slots"
"""`hoist-factors` saves arithmetic, but makes a crowded thread spill more. This wins that back."""

DEFAULTS_BY_SLOT = {
    "c": {
        "traces": "drop-traces",
        "lowering": f"factorize-vrr{{above={UNROLL_LIMIT}}},lower-axis-priority{{rule=cheapest}}",
        "order": "schedule-dsa,schedule-depth-first",
        "rewrite": "hoist-factors,share-products",
        "sides": "fuse-spherical,reorder-hrr",
        "sweeps": "lower-hrr",
        "boys": "",
        "digest": "",
    },
    "cuda": {
        "traces": "drop-traces",
        "lowering": f"factorize-vrr{{above={MOST_SUMS_IN_A_THREAD}}},{FOR_A_TEAM},"
        "lower-axis-priority{rule=reuse}",
        "order": "schedule-dsa,schedule-depth-first",
        "rewrite": "hoist-factors",
        "sides": "fuse-spherical,reorder-hrr",
        "sweeps": "split-sweeps",
        "placement": f"legalize-tier{{policy=model}},{AFTER_THE_TIER}",
        "boys": "",
        "digest": "",
    },
}
"""`rcgc tune` tries other passes in each slot. An empty one is left to the finishing passes."""
DEFAULTS = {
    target: ",".join(filter(None, slots.values())) for target, slots in DEFAULTS_BY_SLOT.items()
}
