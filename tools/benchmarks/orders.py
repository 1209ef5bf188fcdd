"""How well each measure ranks the orders of a VRR, by Spearman's coefficient.

Ten orders are the stock schedulers'. The others stray from two of those at random.
"""

from __future__ import annotations

import argparse
import random
import warnings
from collections import defaultdict
from collections.abc import Sequence
from itertools import product

import networkx as nx
import numpy as np
from scipy.stats import spearmanr

import rcgc
from benchmarks import common
from rcgc.backends.cuda.sass import machine_code
from rcgc.backends.cuda.toolchain import find_nvcc
from rcgc.passes.analyses.shared_memory import USUAL_ARCH
from rcgc.workbench.measure import compiler_name

# Each of these spills in Tier 1.
_CLASSES = ("1111", "2111", "2120", "2210", "2220", "3110")
_STOCK = (
    *(
        f"{start}{end}"
        for start in (
            "cse",
            "schedule-axis-major",
            "schedule-dsa",
            "schedule-dsa{direction=backward}",
        )
        for end in ("", ",schedule-depth-first")
    ),
    "schedule-search{moves=2000}",
    "schedule-search{moves=2000 objective=traffic}",
)
_STRAYS = tuple(
    f"{start},stray{{places={places}}}"
    for start, places in product(("schedule-axis-major", "schedule-dsa"), (5, 20, 80, 1000))
)
_MEASURES = ("peak_live", "peak_pressure", "traffic")
_COSTS = {
    "gcc's spills": ("c", "spills"),
    "CPU time": ("c", "ns"),
    "ptxas's spills in the loop": ("cuda", "spills_in_loop"),
    "all of ptxas's spills": ("cuda", "spills"),
}


@rcgc.scheduler("stray")
def stray(graph: nx.DiGraph, *, places: int = 0) -> list[str]:
    rng = random.Random(places)
    keys = {node: place + rng.gauss(0, places) for place, node in enumerate(graph)}
    return list(nx.lexicographical_topological_sort(graph, keys.get))


def _pipeline(order: str) -> str:
    return f"lower-axis-priority,{order},fuse-spherical,legalize-tier{{policy=tier1}}"


def _survival(name: str, order: str) -> float:
    """Between the place of each line of the VRR, and the median place of its FP64 instructions."""
    source = rcgc.compile_quartet(map(int, name), "cuda", _pipeline(order)).source
    (loop,) = machine_code(source, find_nvcc(USUAL_ARCH))["evaluate"].loops
    places = defaultdict(list)
    for place, each in enumerate(loop):
        if each.is_fp64 and each.origin.stage == "vrr":
            places[each.origin.line].append(place)
    return float(spearmanr(list(places), [*map(np.median, places.values())])[0])


def _spread(values: Sequence[float]) -> str:
    """A measure that is the same for all orders has no coefficient."""
    return f"{np.nanmedian(values):.2f} ({np.nanmin(values):.2f} to {np.nanmax(values):.2f})"


def main(parser: argparse.ArgumentParser, flags: list[str]) -> int:
    parser.add_argument("--class", dest="classes", action="append", help="such as 2111; may repeat")
    classes = parser.parse_args(flags).classes or _CLASSES
    pipelines = [*map(_pipeline, (*_STOCK, *_STRAYS))]
    print(f"{common.describe_machine()}; {compiler_name(find_nvcc(USUAL_ARCH))} for {USUAL_ARCH}.")
    print(f"The median over {', '.join(classes)}, and the range.\n")
    found = {
        target: [rcgc.assess(map(int, name), pipelines, target) for name in classes]
        for target in ("c", "cuda")
    }
    warnings.filterwarnings("ignore", "An input array is constant")
    common.print_heading("Orders", "Measure", *(f"With {cost}" for cost in _COSTS))
    for count, measure in product((len(_STOCK), len(pipelines)), _MEASURES):
        cells = []
        for target, cost in _COSTS.values():
            tables = ([(row[measure], row[cost]) for row in rows[:count]] for rows in found[target])
            cells.append(_spread([spearmanr(pairs)[0] for pairs in tables]))
        common.print_row(str(count), f"`{measure}`", *cells)
    print()
    common.print_heading("Order", "How much of it ptxas keeps")
    for order in _STOCK[:8:2]:
        survival = _spread([_survival(name, order) for name in classes])
        common.print_row("by levels" if order == "cse" else f"`{order}`", survival)
    return 0
