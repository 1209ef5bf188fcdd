"""One C statement for each node, in the order of the IR."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from typing import Any

from xdsl.ir import Block, SSAValue

from rcgc.dialects.node_ops import BoysOp, FactorUnitOp, NodeOp, ReadOp, SinkOp
from rcgc.dialects.shells import Layout, Product, Side, positions
from rcgc.dialects.stage_ops import SweepOp
from rcgc.dialects.terms import Term, identifier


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


def sweep_statements(sweep: SweepOp) -> list[str]:
    """The body for component `i` of the other side, from tensor `in` to tensor `out`."""
    side = sweep.side.data

    def element(tensor: str, layout: Layout, product: Product) -> str:
        position, columns = positions(layout.side(side))[product], layout.shape[1]
        if side is Side.BRA:
            return f"{tensor}[{position * columns} + i]"
        return f"{tensor}[{columns} * i + {position}]"

    return list(
        graph_statements(
            sweep.body.block,
            sink=lambda product, name: f"{element('out', sweep.target, product)} = {name};",
            read=lambda product: element("in", sweep.source, product),
        )
    )
