"""The graphs of a reversed kernel as C. `seed` and `gradient` are tensors of its caller's."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from xdsl.ir import Block

from rcgc.backends.codegen.printer import Printer, braced, columns_in_use, rows_table, total_of
from rcgc.backends.codegen.stages import table_factor_lines, vertex_statements
from rcgc.dialects.eri.contraction_ops import FactoredVrrOp
from rcgc.dialects.eri.layouts import Layout, positions
from rcgc.dialects.eri.node_ops import ReadOp
from rcgc.dialects.eri.quartets import Side
from rcgc.dialects.eri.reverse_ops import (
    ADJOINT,
    ADJOINT_TENSORS,
    BY_FACTOR,
    GRADIENT,
    MOVING,
    PROJECTION,
    PROJECTIONS,
    ReverseLoopOp,
    ReverseVrrOp,
)
from rcgc.dialects.eri.terms import AXES
from rcgc.dialects.eri.tiles import table_of
from rcgc.dialects.eri.transform_ops import SweepOp
from rcgc.dialects.nodes import AccumulateOp, AddOp, LoadOp


def reverse_sweep_statements(sweep: SweepOp, block: Block, printer: Printer) -> list[str]:
    """For component `i` of the other side. A forward input is in the tensor `in`."""
    side, sources = sweep.side.data, positions(sweep.source.side(sweep.side.data))

    def element(tensor: str, layout: Layout, position: int) -> str:
        if side is Side.BRA:
            return f"{tensor}[{position * layout.shape[1]} + i]"
        return f"{tensor}[{layout.shape[1]} * i + {position}]"

    def source(op: Any) -> str:
        if isinstance(op, ReadOp):
            return element("in", sweep.source, sources[op.label])
        return element(ADJOINT, sweep.target, op.place.data.offset)

    def sink(op: Any, name: str) -> str:
        tensor, offset, *_ = op.place.data
        if tensor == GRADIENT:
            return f"{op.place.data} += {name};"
        return f"{element(tensor, sweep.source, offset)} = {name};"

    return list(printer.graph(block, sink, source))


def reverse_tables(reverse: ReverseVrrOp) -> list[str]:
    loops = enumerate(reverse.loop_ops)
    return [line for n, loop in loops for line in rows_table(loop.rows.data, f"back_rows{n}")]


def reverse_vrr_statements(
    vrr: FactoredVrrOp, reverse: ReverseVrrOp, printer: Printer
) -> list[str]:
    """After the forward statements."""
    loops = enumerate(reverse.loop_ops)
    lines = [line for n, loop in loops for line in _loop(loop, f"back_rows{n}", printer)]
    if vrr.raised:
        lines.insert(0, f"real {PROJECTION}[{len(PROJECTIONS)}] = {{0}};")
    else:
        lines = _back_through_tables(vrr, reverse, lines, printer)
    ending = vertex_statements(printer, [reverse.ending.block], lambda vertex, name: "")
    return lines + braced("", ending)


def _back_through_tables(
    vrr: FactoredVrrOp, reverse: ReverseVrrOp, loops: list[str], printer: Printer
) -> list[str]:
    """The adjoints of the tables follow them in `work`."""
    d_work, d_boys = ADJOINT_TENSORS["work"], ADJOINT_TENSORS["boys"]
    orders = sum(span.high for span in vrr.layout.spans) + 1
    lines = [
        f"const tensor {d_work} = work + {vrr.slot_count};",
        f"real {d_boys}[{orders}] = {{0}}, {BY_FACTOR}[{len(AXES) * len(MOVING)}];",
        f"clear({d_work}, {vrr.slot_count});",
        *loops,
    ]
    table = [
        *table_factor_lines(vrr, reverse.table.block, printer),
        f"const tensor {ADJOINT} = {d_work} + axis * {len(table_of(vrr.layout))};",
        *printer.graph(
            reverse.table.block,
            lambda op, name: (
                f"{BY_FACTOR}[axis * {len(MOVING)} + {op.place.data.offset}] = {name};"
            ),
            lambda op: str(op.place.data),
        ),
    ]
    return lines + braced(f"EACH(axis, {len(AXES)}, 0)", table)


def _loop(loop: ReverseLoopOp, table: str, printer: Printer) -> list[str]:
    def source(op: Any) -> str:
        return str(op.place.data) if isinstance(op, LoadOp) else total_of(op)

    def sink(operator: str) -> Callable[[Any, str], str]:
        def statement(op: Any, name: str) -> str:
            if not isinstance(op, AddOp):
                return f"{total_of(op)} {operator} {name};"
            place = op.place.data
            is_sum = place.tensor == "out"
            return f"add(out, {place.address}, {name});" if is_sum else f"{place} += {name};"

        return statement

    def graph(block: Block, operator: str) -> list[str]:
        return list(printer.graph(block, sink(operator), source, preloads=False))

    columns = columns_in_use(loop.blocks, has_sum=len(loop.blocks) > 1)
    lines = [f"const address r{column} = {table}[n][{column}];" for column in columns]
    totals = [total_of(op) for b in loop.blocks for op in b.ops if isinstance(op, AccumulateOp)]
    lines += [f"real {total} = splat(0);" for total in totals]
    for block in loop.blocks:
        if loop.is_a_sum(block):
            lines += braced("ROLLED for (address k = 0; k <= r0; k++)", graph(block, "+="))
        else:
            lines += braced("", graph(block, "="))
    return braced(f"EACH(n, {len(loop.rows.data)}, 0)", lines)
