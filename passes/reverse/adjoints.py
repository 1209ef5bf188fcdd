"""Reverse mode for any graph: one rule for each kind of op, and one for the factors' formulas.

The *adjoint* of a value is the derivative of the one result by it. Going through a graph backwards,
each node gathers its adjoint from its users, and its rule says what that gives its own inputs.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from xdsl.ir import Block, Operation, SSAValue

from rcgc.dialects.factors import Factors
from rcgc.dialects.labels import Place, Term, identifier
from rcgc.dialects.nodes import CombineOp, MultiplyOp, NodeOp, OneOp, SinkOp, StepOp

Factor = str | Place


class Linear(NamedTuple):
    """scale * factor * value"""

    scale: float
    factor: Factor
    value: SSAValue


class Product(NamedTuple):
    """scale * adjoint * value, where the value is one of the forward graph's."""

    scale: float
    adjoint: SSAValue
    value: SSAValue


Share = tuple[SSAValue | Factor, Linear | Product]
"""What a node gives to the adjoint of one of its operands or factors."""


def _of_a_step(op: StepOp, adjoint: SSAValue) -> Iterator[Share]:
    for (scale, factor, _), operand in zip(op.terms(), op.operands, strict=True):
        yield operand, Linear(scale, factor, adjoint)
        yield factor, Product(scale, adjoint, operand)


def _of_a_product(op: MultiplyOp, adjoint: SSAValue) -> Iterator[Share]:
    one, other, *rest = op.operands
    yield one, Product(1, adjoint, other)
    yield other, Product(1, adjoint, one)
    yield from ((addend, Linear(1, "", adjoint)) for addend in rest)


RULES: dict[type, Callable[[Any, SSAValue], Iterator[Share]]] = {
    StepOp: _of_a_step,
    MultiplyOp: _of_a_product,
}

Partials = Mapping[str, Sequence[tuple[str, float, str]]]
"""For each name, users first: the names that it depends on, each with the scale and the factor of
the derivative by it."""


class ReverseSweep:
    """Appends adjoints to a block. Those of factors that do not `move` are never made."""

    def __init__(self, block: Block, moves: Callable[[Factor], bool]) -> None:
        self.block, self._moves = block, moves
        self._parts: dict[SSAValue | Factor, list[Linear | Product]] = defaultdict(list)
        self._running: dict[Factor, SSAValue] = {}

    def add(self, node: NodeOp) -> SSAValue:
        self.block.add_op(node)
        return node.result

    def give(self, to: SSAValue | Factor, part: Linear | Product) -> None:
        """A product for a factor is added at once, so that its two values can die."""
        if isinstance(to, SSAValue) or isinstance(part, Linear):
            self._parts[to].append(part)
        else:
            self._running[to] = self._plus(_name_for(to), part, self._running.get(to))

    def _plus(self, name: str, part: Product, so_far: SSAValue | None) -> SSAValue:
        adjoint = self.combined(f"{name}_scaled", [Linear(part.scale, "", part.adjoint)])
        return self.add(MultiplyOp(name, [adjoint, part.value, *filter(None, [so_far])]))

    def combined(self, name: str, parts: Sequence[Linear]) -> SSAValue:
        if len(parts) == 1 and parts[0][:2] == (1, ""):
            return parts[0].value
        if not parts:
            parts = [Linear(0, "", self.add(OneOp()))]
        # A term that only takes its operand goes first, since the next then multiplies and adds.
        parts = sorted(parts, key=lambda part: part[:2] != (1, ""))
        terms = [Term(scale, factor, None) for scale, factor, _ in parts]
        return self.add(CombineOp(name, terms, [part.value for part in parts]))

    def has(self, of: SSAValue | Factor) -> bool:
        return bool(self._parts.get(of)) or of in self._running

    def adjoint(self, of: SSAValue | Factor) -> SSAValue:
        """Once all has been given to it. It is zero if nothing has."""
        name = _name_for(of.owner.label if isinstance(of, SSAValue) else of)  # type: ignore[union-attr]
        parts = self._parts.pop(of, [])
        linear = [part for part in parts if isinstance(part, Linear)]
        if not isinstance(of, SSAValue) and of in self._running:
            linear.append(Linear(1, "", self._running.pop(of)))
        total = self.combined(name, linear) if linear or not parts else None
        for part in parts:
            if isinstance(part, Product):
                total = self._plus(name, part, total)
        assert total is not None
        return total

    @property
    def moved_factors(self) -> list[Factor]:
        """Those that have an adjoint so far."""
        return list(self._running)

    def run(
        self,
        forward: Sequence[Operation],
        seed: Callable[[Any], SSAValue],
        at_source: Callable[[Any, SSAValue], None],
    ) -> None:
        """`seed` gives the adjoint of a sink. `at_source` takes that of a node with no operands."""
        sinks: dict[SSAValue, list[SinkOp]] = defaultdict(list)
        for op in forward:
            if isinstance(op, SinkOp):
                sinks[op.value].append(op)
        # A product waits for its forward value's turn, whose own adjoint reads the same users.
        waiting: dict[SSAValue, list[tuple[Factor, Product]]] = defaultdict(list)
        for op in (each for each in reversed(forward) if isinstance(each, NodeOp)):
            for factor, product in waiting.pop(op.result, ()):
                self.give(factor, product)
            for sink in sinks.get(op.result, ()):
                self.give(op.result, Linear(1, "", seed(sink)))
            if not self.has(op.result):
                continue
            adjoint = self.adjoint(op.result)
            rule = next((rule for kind, rule in RULES.items() if isinstance(op, kind)), None)
            if rule is None:
                at_source(op, adjoint)
            for to, part in rule(op, adjoint) if rule else ():
                if isinstance(to, SSAValue):
                    self.give(to, part)
                elif self._moves(to) and isinstance(part, Product):
                    waiting[part.value].append((to, part))

    def chain(self, partials: Partials) -> None:
        """Hands each name's adjoint on to the names that it depends on."""
        for name, inputs in partials.items():
            if self.has(name):
                adjoint = self.adjoint(name)
                for used, scale, factor in inputs:
                    self.give(used, Linear(scale, factor, adjoint))

    def chain_through(
        self, factors: Factors, define: Callable[[str, str], str], moving: Iterable[str]
    ) -> None:
        """Down to the inputs. `define` makes a factor of any derivative that is none yet."""
        moving = set(moving)
        for name in reversed(factors.formulas):
            if self.has(name):
                used = [each for each in factors.used_by(name) if each in moving]
                self.chain({name: [(by, *_partial(factors, name, by, define)) for by in used]})


def _name_for(label: object) -> str:
    if isinstance(label, Place):
        return f"d_{label.tensor}{label.offset}"
    return f"d_{identifier(label)}"


def _partial(
    factors: Factors, name: str, by: str, define: Callable[[str, str], str]
) -> tuple[float, str]:
    formula, own_name = factors.derivative(name, by), f"d_{name}_by_{by}"
    scale, powers = factors.extended({own_name: formula}).monomial(own_name)
    if powers.total() <= 1 and own_name not in powers and float(scale) == scale:
        return float(scale), next(iter(powers), "")
    return 1, define(own_name, formula)


def copy_of(graph: Block) -> tuple[Block, list[Operation]]:
    """A block with copies of a graph's nodes, and those copies among copies of its sinks.

    The sinks stand in the block too, for the caller to keep or to `drop`.
    """
    copies: dict[SSAValue, SSAValue] = {}
    ops = [op.clone(copies) for op in graph.ops]
    return Block(ops), ops


def drop(ops: Iterable[Operation]) -> None:
    for op in list(ops):
        op.detach()
        op.erase()


def prune(block: Block) -> None:
    """Drops the nodes that lead to no sink."""
    for op in reversed(list(block.ops)):
        if isinstance(op, NodeOp) and op.result.first_use is None:
            block.erase_op(op)


def sink_after_its_value(sink: SinkOp) -> None:
    owner = sink.value.owner
    assert isinstance(owner, Operation) and owner.parent is not None
    owner.parent.insert_op_after(sink, owner)
