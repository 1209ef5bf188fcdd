"""How well traffic and the peak of live values rank the orders of a VRR, by Spearman's coefficient.

Orders are the stock schedulers', and random ones that stray from them by more and more.
"""

from __future__ import annotations

import argparse
import random
from statistics import median

import networkx as nx
from scipy.stats import spearmanr

import rcgc
from benchmarks import common

_CLASSES = ("1111", "2011", "2110", "2111", "2120", "2210", "2211", "3020", "3110", "3200")
_SCHEDULES = (
    "",
    "schedule-axis-major",
    "schedule-axis-major,schedule-depth-first",
    "schedule-dsa",
    "schedule-dsa{direction=backward}",
    "schedule-dsa,schedule-depth-first",
    "schedule-search{moves=2000}",
    "schedule-search{moves=2000 objective=traffic}",
)
_STRAYS = (5, 20, 80, 1000)


@rcgc.scheduler("stray")
def stray(graph: nx.DiGraph, *, places: int = 0) -> list[str]:
    rng = random.Random(places)
    keys = {node: place + rng.gauss(0, places) for place, node in enumerate(graph)}
    return list(nx.lexicographical_topological_sort(graph, keys.get))


def _pipelines() -> list[str]:
    strays = [
        f"{start},stray{{places={places}}}{end}"
        for start in ("schedule-axis-major", "schedule-dsa")
        for places in _STRAYS
        for end in ("", ",schedule-depth-first")
    ]
    parts = (
        ("lower-axis-priority{rule=reuse}", own, "fuse-spherical") for own in (*_SCHEDULES, *strays)
    )
    return [",".join(filter(None, each)) for each in parts]


def main(parser: argparse.ArgumentParser, flags: list[str]) -> int:
    parser.add_argument("--class", dest="classes", action="append", help="such as 2111; may repeat")
    pairs = [(measure, cost) for cost in ("spills", "ns") for measure in ("traffic", "peak_live")]
    classes, pipelines, table = parser.parse_args(flags).classes or _CLASSES, _pipelines(), []
    print(f"{common.describe_machine()}. {len(pipelines)} orders of each class.\n")
    common.print_heading("Class", *(f"{measure} and {cost}" for measure, cost in pairs))
    for name in classes:
        rows = rcgc.assess(map(int, name), pipelines)
        table.append(
            [spearmanr(*([row[key] for row in rows] for key in pair))[0] for pair in pairs]
        )
        common.print_row(name, *(f"{each:.2f}" for each in table[-1]))
    for summary in (median, min):
        common.print_row(
            summary.__name__, *(f"{summary(each):.2f}" for each in zip(*table, strict=True))
        )
    return 0
