"""Writing a Boys function's graph with Python's operators."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence

from xdsl.ir import Block, SSAValue

from rcgc.dialects.boys import ARGUMENTS, KEPT, RESULTS, BoysFunctionOp, CallOp, ColumnOp
from rcgc.dialects.boys_table import BoysTable
from rcgc.dialects.labels import Place, Term
from rcgc.dialects.node_attributes import NameAttr
from rcgc.dialects.nodes import CombineOp, LoadOp, MultiplyOp, NamedOp, OneOp, PutOp


class Value:
    """A node. `+`, `-` and `*`, with other values or with numbers, append further ones."""

    def __init__(self, writer: BoysWriter, node: NamedOp | Place) -> None:
        self._writer = writer
        self.node = None if isinstance(node, Place) else node
        self.place = node if isinstance(node, Place) else None
        self.name = node.tensor if isinstance(node, Place) else node.label

    def named(self, name: str) -> Value:
        """For readers of the IR and of generated code."""
        assert self.node is not None
        self.name = self.node.result.name_hint = name
        self.node.title = NameAttr(name)
        return self

    def __add__(self, other: Value | float) -> Value:
        return self._writer.sum((1, self), (1, other))

    def __sub__(self, other: Value | float) -> Value:
        return self._writer.sum((1, self), (-1, other))

    def __rsub__(self, other: float) -> Value:
        return self._writer.sum((1, other), (-1, self))

    def __mul__(self, other: Value | float) -> Value:
        return self._writer.multiply(self, other)

    __radd__, __rmul__ = __add__, __mul__


class BoysWriter:
    """Ops stand in the order of the calls. A value is handed on to any later stage that uses it."""

    def __init__(self, table: BoysTable) -> None:
        self._table, self._stages = table, [Block()]
        self._counts: Counter[str] = Counter()
        self._one: SSAValue | None = None
        self.width, self.squared_distance, self.scale = (
            Value(self, Place(name, 0)) for name in ARGUMENTS
        )

    def next_stage(self) -> None:
        self._stages.append(Block())
        self._one = None

    def _new(self, kind: str) -> int:
        self._counts[kind] += 1
        return self._counts[kind] - 1

    def _added(self, node: NamedOp) -> Value:
        self._stages[-1].add_op(node)
        return Value(self, node)

    def _here(self, value: Value | float) -> SSAValue:
        if not isinstance(value, Value):
            return self._here(self.sum((1, value)))
        if value.node is None or value.node.parent is not self._stages[-1]:
            if value.place is None:
                assert value.node is not None and value.node.parent is not None
                value.place = Place(KEPT, self._new(KEPT))
                value.node.parent.insert_op_after(PutOp(value.node.result, value.place), value.node)
            value.node = LoadOp(value.name, value.place)
            self._stages[-1].add_op(value.node)
        return value.node.result

    def _unit(self) -> SSAValue:
        if self._one is None:
            self._stages[-1].add_op(one := OneOp())
            self._one = one.result
        return self._one

    def sum(self, *parts: tuple[float, Value | float]) -> Value:
        """Of each scale times its value."""
        terms, operands = [], []
        for scale, value in parts:
            is_node = isinstance(value, Value)
            terms.append(Term(scale if isinstance(value, Value) else scale * value, "", None))
            operands.append(self._here(value) if is_node else self._unit())
        return self._added(CombineOp(f"sum{self._new('sum')}", terms, operands))

    def multiply(self, one: Value | float, other: Value | float, plus: Value | float = 0) -> Value:
        """one * other + plus"""
        rest = [plus] if isinstance(plus, Value) or plus else []
        for number, value in ((one, other), (other, one)):
            if not isinstance(number, Value):
                return self.sum(*((1, each) for each in rest), (number, value))
        operands = [self._here(each) for each in (one, other, *rest)]
        return self._added(MultiplyOp(f"product{self._new('product')}", operands))

    def call(self, primitive: str, *operands: Value | float) -> Value:
        name = f"{primitive}{self._new(primitive)}"
        return self._added(CallOp(name, primitive, [*map(self._here, operands)]))

    def column(self, row: Value, number: int) -> Value:
        return self._added(ColumnOp(f"column{number}", number, self._here(row)))

    def polynomial(self, coefficients: Sequence[Value | float], x: Value) -> Value:
        """By Horner's rule. The constant term comes first."""
        *lower, total = coefficients
        for coefficient in reversed(lower):
            total = self.multiply(total, x, coefficient)
        return total if isinstance(total, Value) else self.sum((1, total))

    def put(self, m: int, value: Value) -> None:
        """The result of order m."""
        operand = self._here(value)
        self._stages[-1].add_op(PutOp(operand, Place(RESULTS, m)))

    def function(self) -> BoysFunctionOp:
        return BoysFunctionOp(self._table, self._stages)
