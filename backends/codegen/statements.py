"""One C statement for each node, in the order of the IR."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from xdsl.ir import Block, SSAValue

from rcgc.dialects.eri.node_ops import BoysOp, FactorUnitOp, NodeOp, ReadOp, SinkOp
from rcgc.dialects.eri.shells import Layout, Product, Side, positions
from rcgc.dialects.eri.stage_ops import SweepOp
from rcgc.dialects.eri.terms import Term, identifier


def indented(lines: Iterable[str]) -> list[str]:
    return [f"  {line}" if line else line for line in lines]


def braced(opening: str, lines: Iterable[str]) -> list[str]:
    return [f"{opening} {{", *indented(lines), "}"]


def _sum(terms: list[Term], operands: list[str]) -> str:
    text = ""
    for (scale, factor, _), operand in zip(terms, operands, strict=True):
        parts = [repr(float(abs(scale)))] * (abs(scale) != 1) + [f"g.{factor}"] * bool(factor)
        text += f" {'-' if scale < 0 else '+'} {' * '.join([*parts, operand])}"
    return text.removeprefix(" + ").strip()


def graph_statements(
    block: Block, sink: Callable[[Any, str], str], read: Callable[[Product], str] | None = None
) -> Iterator[str]:
    """Names come from labels, never from the text of the IR. Factors are members of `g`."""
    names: dict[SSAValue, str] = {}
    used: set[str] = set()
    for op in block.ops:
        if isinstance(op, SinkOp):
            yield sink(op.label, names[op.value])
            continue
        assert isinstance(op, NodeOp)
        if isinstance(op, BoysOp):
            value = f"boys[{op.label.m}]"
        elif isinstance(op, FactorUnitOp):
            value = "splat(1.0)"
        elif isinstance(op, ReadOp):
            assert read is not None
            value = read(op.label)
        else:
            value = _sum(op.terms(), [names[operand] for operand in op.operands])
        name = identifier(op.label)
        if name in used:
            name += f"_{len(names)}"
        used.add(name)
        names[op.result] = name
        yield f"const real {name} = {value};"


def sweep_statements(sweep: SweepOp, row: int | None = None) -> list[str]:
    """The body for component `i` of the other side, from tensor `in` to tensor `out`.

    With `row`, those are one tensor whose rows are that far apart. An element is then read ahead
    of the schedule if it is about to be overwritten.
    """
    side, block = sweep.side.data, sweep.body.block
    sources, targets = positions(sweep.source.side(side)), positions(sweep.target.side(side))
    unread = Counter(sources[op.label] for op in block.ops if isinstance(op, ReadOp))
    repeated = {position for position, count in unread.items() if count > 1}
    saved: set[int] = set()

    def element(tensor: str, layout: Layout, position: int) -> str:
        columns = row or layout.shape[1]
        if side is Side.BRA:
            return f"{tensor}[{position * columns} + i]"
        return f"{tensor}[{columns} * i + {position}]"

    def read(product: Product) -> str:
        unread[position := sources[product]] -= 1
        if position in saved:
            return f"saved{position}"
        value = element("in", sweep.source, position)
        return f"reread({value})" if position in repeated else value

    def write(product: Product, name: str) -> str:
        statement = f"{element('out', sweep.target, position := targets[product])} = {name};"
        if row is None or not unread[position]:
            return statement
        saved.add(position)
        return f"const real saved{position} = {element('in', sweep.source, position)}; {statement}"

    return list(graph_statements(block, write, read))
