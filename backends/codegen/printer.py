"""C statements for graphs and loops of any family: one for each node, in the order of the IR.

The target's header supplies `real`, `splat`, `address`, `tensor` (indexed like a pointer), `sums`
with `add`, `CONSTANT`, and `EACH`, which opens a loop whose iterations are independent.
"""

from __future__ import annotations

import textwrap
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

from xdsl.ir import Block, SSAValue

from rcgc.dialects.factors import Factors
from rcgc.dialects.labels import Place, identifier
from rcgc.dialects.loops import LoopOp, SummingOp
from rcgc.dialects.nodes import (
    AccumulateOp,
    AddOp,
    LoadOp,
    NamedOp,
    NodeOp,
    SinkOp,
    StepOp,
    UnitOp,
    factors_in,
    is_open_step,
)


def indented(lines: Iterable[str]) -> list[str]:
    return [f"  {line}" if line else line for line in lines]


def braced(opening: str, lines: Iterable[str]) -> list[str]:
    return [f"{opening} {{".lstrip(), *indented(lines), "}"]


class Printer(NamedTuple):
    """Named factors are members of `g`. Names that a user chose get a prefix."""

    is_single: bool = False

    def number(self, value: float) -> str:
        return repr(float(value)) + "f" * self.is_single

    def factors(
        self, name: str, known: Factors, wanted: Iterable[Any], inputs: Mapping[str, str]
    ) -> dict[str, str]:
        """The value of each wanted member of the structure `name`, and of those that they need."""
        needed = known.needed_for(each for each in wanted if isinstance(each, str))
        member = f"{name}.{{}}".format
        return {each: inputs.get(each) or known.as_c(each, member, self.number) for each in needed}

    def graph(
        self, block: Block, sink: Callable[[Any, str], str], source: Callable[[Any], str]
    ) -> Iterator[str]:
        """`sink` prints a sink op with its value's name, and `source` a node without operands."""
        names: dict[SSAValue, str] = {}
        used: set[str] = set()
        places = Counter(each for each in factors_in(block) if isinstance(each, Place))
        loaded = {place: f"factor{i}" for i, place in enumerate(p for p in places if places[p] > 1)}
        yield from (f"const real {name} = {place};" for place, name in loaded.items())
        for op in block.ops:
            if isinstance(op, SinkOp):
                yield sink(op, names[op.value])
                continue
            assert isinstance(op, NodeOp)
            if isinstance(op, StepOp):
                value = self._sum(op, [names[operand] for operand in op.operands], loaded)
            else:
                value = "splat(1)" if isinstance(op, UnitOp) else source(op)
            name = "v_" * (isinstance(op, NamedOp) or is_open_step(op)) + identifier(op.label)
            while name in used:
                name += f"_{len(names)}"
            used.add(name)
            names[op.result] = name
            yield f"const real {name} = {value};"

    def _sum(self, op: StepOp, operands: list[str], loaded: Mapping[Place, str]) -> str:
        text = ""
        for (scale, factor, _), operand in zip(op.terms(), operands, strict=True):
            parts = [self.number(abs(scale))] * (abs(scale) != 1)
            if isinstance(factor, Place):
                parts.append(loaded.get(factor, str(factor)))
            elif factor:
                parts.append(f"g.{factor}")
            text += f" {'-' if scale < 0 else '+'} {' * '.join([*parts, operand])}"
        return text.removeprefix(" + ").strip()

    def series(self, op: SummingOp, operator: str) -> list[str]:
        """One run of an op's sum, whose totals are set or added to by `operator`."""
        return list(self.graph(op.blocks[0], lambda s, v: f"{_total(s)} {operator} {v};", _source))

    def body(self, op: SummingOp, put: Callable[[Place, str], str] | None = None) -> list[str]:
        def sink(each: Any, name: str) -> str:
            place = each.place.data
            if isinstance(each, AddOp):
                return f"add({place.tensor}, {place.address}, {name});"
            return put(place, name) if put else f"{place} = {name};"

        return list(self.graph(op.body.block, sink, _source))

    def loop(self, loop: LoopOp, table: str, first_part: int = 0) -> list[str]:
        """Where threads share a loop, its first row goes to `first_part`."""
        columns = range(len(loop.rows.data[0]))
        lines = [f"const address {', '.join(f'r{c} = {table}[n][{c}]' for c in columns)};"]
        if loop.series is not None:
            lines += [f"real {', '.join(totals_of(loop))};"] if totals_of(loop) else []
            lines += braced("", ["enum { k = 0 };", *self.series(loop, "=")])
            if any(row[0] for row in loop.rows.data):
                lines += braced("ROLLED for (address k = r0; k; k--)", self.series(loop, "+="))
            else:
                lines.append("(void)r0;")
        return braced(f"EACH(n, {len(loop.rows.data)}, {first_part})", lines + self.body(loop))


def declaration(name: str, members: Iterable[str]) -> list[str]:
    listed = ", ".join(members)
    return ["struct {", *indented(textwrap.wrap(f"real {listed};", 92)), f"}} {name};"] * bool(
        listed
    )


def structure(name: str, values: Mapping[str, str]) -> list[str]:
    return [*declaration(name, values), *(f"{name}.{m} = {value};" for m, value in values.items())]


def _total(op: Any) -> str:
    return f"total_{identifier(op.label)}"


def totals_of(op: SummingOp) -> list[str]:
    sinks = op.series.ops if op.series is not None else ()
    return [_total(each) for each in sinks if isinstance(each, AccumulateOp)]


def rows_table(loop: LoopOp, name: str) -> list[str]:
    rows = loop.rows.data
    kind = "unsigned short" if max(map(max, rows)) < 1 << 16 else "int"
    text = " ".join("{" + ", ".join(map(str, row)) + "}," for row in rows)
    opening = f"CONSTANT {kind} {name}[{len(rows)}][{len(rows[0])}] = {{"
    return [opening, *indented(textwrap.wrap(text, 96)), "};"]


def _source(op: NodeOp) -> str:
    return str(op.place.data) if isinstance(op, LoadOp) else _total(op)
