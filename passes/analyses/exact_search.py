"""The order with the least peak of live values, by a search that can prove it.

A *state* is the set of nodes that have run. It alone decides which values are live, so orders that
reach one state are merged. The search asks whether any order stays within a limit, and takes all
states of one size together, as arrays.

Two things keep it small. A ready node that does not raise the live count runs at once: the count
is submodular, so that never hurts. And only the `width` states with the fewest live values go on.
If none was ever dropped and no order is found, there is none.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from rcgc.passes.analyses.dag import Dag

LARGEST_GRAPH = 1000
"""Nodes. Beyond this the search neither proves nor improves anything in a useful time."""
_FIRST_WIDTH, _WIDENING = 24, 32
_STATES_AT_ONCE = 4096


class Attempt(NamedTuple):
    order: list[int] | None
    is_exhaustive: bool
    states: int


class Search:
    def __init__(self, dag: Dag) -> None:
        from scipy.sparse import csr_array

        self._count = count = len(dag.inputs)
        edges = [(node, source) for node, sources in enumerate(dag.inputs) for source in sources]
        self._kind = np.int8 if max(map(len, dag.inputs + dag.users), default=0) < 127 else np.int16
        places = tuple(np.array(edges, int).reshape(-1, 2).T)
        self._needs: Any = csr_array((np.ones(len(edges), self._kind), places), (count, count))
        self._feeds: Any = self._needs.T.tocsr()
        self._has_users = np.array([[bool(users)] for users in dag.users], self._kind)
        self._ranks = np.arange(count, 0, -1, dtype=np.int16)[:, None]
        bits = np.eye(count, -(-count // 64) * 64, dtype=bool)
        self._bits = np.packbits(bits, axis=1).view(np.uint64)
        self._hashes = np.random.default_rng(0).integers(1 << 63, size=count, dtype=np.uint64)

    def _moves(self, states: np.ndarray, live: np.ndarray, limit: int) -> np.ndarray:
        """Rows of: a state, the node that it may run, and the live count after that."""
        by_byte = np.ascontiguousarray(states.view(np.uint8).T)
        waiting = np.unpackbits(~by_byte, axis=0, count=self._count).astype(self._kind)
        is_ready = waiting.astype(bool) & (self._needs @ waiting == 0)
        is_last_use = (self._feeds @ waiting == 1).astype(self._kind)
        change = self._has_users - self._needs @ is_last_use
        first_free = self._count - ((is_ready & (change <= 0)) * self._ranks).max(axis=0)
        has_choice = first_free == self._count
        room = np.minimum(limit - live, 1).astype(self._kind)
        taken = is_ready & has_choice & (change <= room)
        taken[first_free[~has_choice], ~has_choice] = True
        node, state = np.divmod(np.flatnonzero(taken), len(states))
        return np.stack([state, node, live[state] + change[node, state]])

    def within(self, limit: int, width: int, budget: int) -> Attempt:
        """Looks for an order whose peak is at most `limit`, in about `budget` states."""
        states: Any = np.zeros_like(self._bits[:1])
        hashes: Any = np.zeros(1, np.uint64)
        live = np.zeros(1, int)
        history, visited, is_exhaustive = [], 0, True
        for _ in range(self._count):
            visited += len(states)
            if visited > budget:
                return Attempt(None, False, visited)
            parts = []
            for first in range(0, len(states), _STATES_AT_ONCE):
                chunk = slice(first, first + _STATES_AT_ONCE)
                parts.append(self._moves(states[chunk], live[chunk], limit))
                parts[-1][0] += first
            parents, nodes, live = np.concatenate(parts, axis=1)
            if not len(parents):
                return Attempt(None, is_exhaustive, visited)
            states = states.take(parents, axis=0) | self._bits.take(nodes, axis=0)
            hashes = hashes.take(parents) ^ self._hashes.take(nodes)
            kept = _distinct(states, hashes)
            if len(kept) > width:
                is_exhaustive = False
                kept = kept[np.argsort(live[kept], kind="stable")[:width]]
            states, live, hashes = states[kept], live[kept], hashes[kept]
            history.append((parents[kept].astype(np.int32), nodes[kept].astype(np.int16)))
        order, state = [], 0
        for parents, nodes in reversed(history):
            order.append(int(nodes[state]))
            state = parents[state]
        return Attempt(order[::-1], is_exhaustive, visited)


def _distinct(states: np.ndarray, hashes: np.ndarray) -> np.ndarray:
    """The hashes only bring equal states together. The states themselves are compared."""
    low_bits = np.uint64((1 << len(hashes).bit_length()) - 1)
    # With its place in its low bits, a plain sort does for the far slower argsort.
    keys = np.sort(hashes & ~low_bits | np.arange(len(hashes), dtype=np.uint64))
    order = (keys & low_bits).astype(int)
    is_new = np.zeros(len(order), bool)
    is_new[0] = True
    for words in states.take(order, axis=0).T:
        is_new[1:] |= words[1:] != words[:-1]
    return order[is_new]


def optimal_order(dag: Dag, start: list[int], states: int = 100_000) -> tuple[list[int], bool]:
    """The best order found below `start`'s peak, and whether it is proved optimal."""
    if len(dag.inputs) > LARGEST_GRAPH:
        return start, False
    best, width, search = start, _FIRST_WIDTH, Search(dag)
    while dag.peak(best) and states > 0:
        attempt = search.within(dag.peak(best) - 1, width, states)
        states -= attempt.states
        if attempt.order is not None:
            best = attempt.order
        elif attempt.is_exhaustive:
            return best, True
        else:
            width *= _WIDENING
    return best, not dag.peak(best)
