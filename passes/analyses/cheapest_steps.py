"""A local search for the VRR's steps, by the instructions that the rewrites will leave.

The search sees what `hoist-factors` and `share-products` will make as nodes too. It takes one
vertex after another, releases all that only its present step needs, and gives it the step that
costs least to bring back. Circuit design knows this as exact area recovery.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import NamedTuple

from rcgc.dialects.eri.terms import Vertex
from rcgc.dialects.labels import Term

# A multiply-add costs 10. Adding a product that exists needs no multiplier, and is often free.
_MULTIPLY, _ADD = 10, 3
_SWEEPS = 2
# Each of these has a partner with the next order, and the two become one bracket.
_BRACKETS, _PARTNERS = ("half_p", "half_q"), ("half_pp", "half_qq")


class _Node:
    __slots__ = ("cost", "needs", "steps", "users", "vertex")

    def __init__(self, cost: int, needs: Sequence[_Node], vertex: Vertex | None = None) -> None:
        self.cost, self.needs, self.vertex, self.users = cost, needs, vertex, 0
        self.steps: list[_Choice] = []


class _Choice(NamedTuple):
    cost: int
    needs: Sequence[_Node]
    number: int
    """Among the steps to its vertex."""


class StepSearch:
    def __init__(self, terms_of_steps: Callable[[Vertex], Iterable[list[Term]]]) -> None:
        self._terms_of_steps = terms_of_steps
        self._nodes: dict[Hashable, _Node] = {}
        self._chosen: dict[_Node, _Choice] = {}

    def _vertex(self, vertex: Vertex) -> _Node:
        if vertex not in self._nodes:
            self._nodes[vertex] = _Node(0, (), vertex if vertex.level else None)
        return self._nodes[vertex]

    def _product(self, term: Term) -> _Node:
        if term not in self._nodes:
            operand = self._vertex(term.operand)
            if term.factor in _BRACKETS:
                partner = self._vertex(term.operand._replace(m=term.operand.m + 1))
                bracket = _Node(_MULTIPLY, (operand, partner))
                operand = self._nodes.setdefault((term.factor, term.operand), bracket)
            self._nodes[term] = _Node(_MULTIPLY - _ADD, (operand,))
        return self._nodes[term]

    def _steps(self, node: _Node) -> list[_Choice]:
        if not node.steps and node.vertex is not None:
            for number, terms in enumerate(self._terms_of_steps(node.vertex)):
                shared = [t for t in terms if str(t.factor).startswith("half")]
                own = [self._vertex(t.operand) for t in terms[: len(terms) - len(shared)]]
                products = [self._product(t) for t in shared if t.factor not in _PARTNERS]
                cost = _MULTIPLY * len(own) + _ADD * len(products)
                node.steps.append(_Choice(cost, own + products, number))
        return node.steps

    def _choose(self, node: _Node, step: _Choice) -> None:
        self._chosen[node], node.cost, node.needs = step, step.cost, step.needs

    def _hold(self, nodes: Iterable[_Node]) -> int:
        """The cost of all that was not needed before."""
        cost = 0
        for node in nodes:
            node.users += 1
            if node.users == 1:
                if node.vertex is not None and not node.needs:
                    self._choose(node, min(self._steps(node), key=_guessed_cost))
                cost += node.cost + self._hold(node.needs)
        return cost

    def _release(self, nodes: Iterable[_Node]) -> None:
        for node in nodes:
            node.users -= 1
            if not node.users:
                self._release(node.needs)

    def _cost_of(self, step: _Choice) -> int:
        cost = step.cost + self._hold(step.needs)
        self._release(step.needs)
        return cost

    def best(
        self, outputs: Sequence[Vertex], starts: Iterable[dict[Vertex, int]]
    ) -> dict[Vertex, int]:
        """For each vertex, the number of its step. The search begins at the cheapest start."""
        everything = _Choice(0, [*map(self._vertex, outputs)], 0)

        def cost_from(start: dict[Vertex, int]) -> int:
            for vertex, number in start.items():
                self._choose(node := self._vertex(vertex), self._steps(node)[number])
            return self._cost_of(everything)

        cost_from(min(starts, key=cost_from))
        self._hold(everything.needs)
        for _ in range(_SWEEPS):
            held = {n.vertex: n for n in self._chosen if n.users and n.vertex and len(n.steps) > 1}
            for vertex in sorted(held, key=lambda each: (each.level, each)):
                self._improve(held[vertex])
        return {n.vertex: step.number for n, step in self._chosen.items() if n.users and n.vertex}

    def _improve(self, node: _Node) -> None:
        if not node.users:
            return
        self._release(node.needs)
        # A tie goes to another step, which lets the search drift off a plateau.
        present = self._chosen[node]
        self._choose(node, min(node.steps, key=lambda s: (self._cost_of(s), s is present)))
        self._hold(node.needs)


def _guessed_cost(step: _Choice) -> int:
    return step.cost + 3 * _MULTIPLY * sum(not node.users for node in step.needs)
