"""How low the peak of live values can go: a bound for any graph, and the optimum for small ones."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from xdsl.ir import Block

from rcgc.dialects.liveness import live_after
from rcgc.passes.analyses.graph import inputs_of, nodes_of

_PROBED_NODES = 200


class Dag(NamedTuple):
    """Nodes are numbered in a valid order."""

    inputs: list[list[int]]
    users: list[list[int]]

    @staticmethod
    def of(block: Block) -> Dag:
        numbers = {node: number for number, node in enumerate(nodes_of(block))}
        return Dag.from_inputs([sorted({numbers[s] for s in inputs_of(node)}) for node in numbers])

    @staticmethod
    def from_inputs(inputs: list[list[int]]) -> Dag:
        users: list[list[int]] = [[] for _ in inputs]
        for node, sources in enumerate(inputs):
            for source in sources:
                users[source].append(node)
        return Dag(inputs, users)

    def live_counts(self, order: list[int]) -> list[int]:
        return live_after([([node], self.inputs[node]) for node in order])

    def peak(self, order: list[int]) -> int:
        return max(self.live_counts(order), default=0)


def lower_bound(dag: Dag) -> int:
    """No schedule has a lower peak than this.

    Just before and just after any node runs, its ancestors are done and its descendants are not.
    The fewest values that can be live at such a moment is a minimum cut.
    """
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import maximum_flow

    count = len(dag.inputs)
    source, sink, uncuttable = 2 * count, 2 * count + 1, count + 1
    # Node v pays 1, on its edge to v + count, if it is done and one of its users is not.
    edges = [(node, node + count, 1) for node in range(count)]
    for node, users in enumerate(dag.users):
        edges += [(node + count, user, uncuttable) for user in users]
        edges += [(user, node, uncuttable) for user in users]
    shared = np.array(edges, dtype=np.int32).reshape(-1, 3)
    best = max(map(len, dag.inputs), default=0)
    for node in range(0, count, max(1, count // _PROBED_NODES)):
        for done, waiting in (([node], dag.users[node]), (dag.inputs[node], [node])):
            if done and waiting:
                ends = [(source, each, uncuttable) for each in done]
                ends += [(each, sink, uncuttable) for each in waiting]
                tails, heads, room = np.concatenate([shared, np.array(ends, np.int32)]).T
                network = csr_array((room, (tails, heads)), shape=(sink + 1, sink + 1))
                best = max(best, int(maximum_flow(network, source, sink).flow_value))
    return best


class _TooManyStates(Exception):
    pass


def optimal_order(dag: Dag, start: list[int], states: int = 100_000) -> tuple[list[int], bool]:
    """The best order found by exhaustive search below `start`'s peak, and whether it is optimal."""
    count = len(dag.inputs)
    if count > 200:
        return start, False
    needs = [sum(1 << source for source in sources) for sources in dag.inputs]
    feeds = [sum(1 << user for user in users) for users in dag.users]
    hopeless: set[int] = set()

    def finish(done: int, live: int, limit: int) -> list[int] | None:
        if done == (1 << count) - 1:
            return []
        if done in hopeless:
            return None
        if len(hopeless) > states:
            raise _TooManyStates
        moves = []
        for node in range(count):
            if not done >> node & 1 and not needs[node] & ~done:
                after = done | 1 << node
                freed = sum(not feeds[source] & ~after for source in dag.inputs[node])
                moves.append((live + bool(feeds[node]) - freed, node))
        # The live count is submodular, so a step that does not raise it never hurts.
        for level, node in [min(moves)] if min(moves)[0] <= live else moves:
            if level <= limit and (rest := finish(done | 1 << node, level, limit)) is not None:
                return [node, *rest]
        hopeless.add(done)
        return None

    best = start
    try:
        while count and (better := finish(0, 0, dag.peak(best) - 1)) is not None:
            best = better
    except _TooManyStates:
        return best, False
    return best, True
