"""A graph as lists of integers, for searches that look at it many times."""

from __future__ import annotations

from typing import NamedTuple

from xdsl.ir import Block

from rcgc.dialects.liveness import live_after
from rcgc.passes.analyses.graph import inputs_of, nodes_of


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
