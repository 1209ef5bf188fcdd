"""A scheduler for CUDA: of a few orders, take the one that needs the fewest loads and stores."""

from collections.abc import Iterator
from itertools import permutations

import networkx as nx

import rcgc
from rcgc.plugin import score


def candidates(graph: nx.DiGraph) -> Iterator[list[str]]:
    """Each sorts the vertices by their powers, with the axes in another order."""
    for axes in permutations(range(3)):
        keys = {
            node: (*(powers[axis] for axis in axes for powers in (label.e, label.f)), label.m)
            for node, label in graph.nodes(data="label")
        }
        yield list(nx.lexicographical_topological_sort(graph, keys.get))


@rcgc.scheduler("schedule-by-axes")
def by_axes(graph: nx.DiGraph) -> list[str]:
    if score(graph).peak_pressure <= graph.graph["registers"]:
        return list(graph)
    return min(candidates(graph), key=lambda order: score(graph, order).traffic)
