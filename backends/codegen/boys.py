"""A Boys function as C, for both targets. Their headers supply the primitives and `line_of`."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from xdsl.ir import Block, Operation, SSAValue

from rcgc.backends.codegen.printer import Printer, braced
from rcgc.dialects.boys import ARGUMENTS, KEPT, RESULTS, BoysFunctionOp, CallOp, ColumnOp
from rcgc.dialects.boys_table import line_length
from rcgc.dialects.nodes import LoadOp

_PARAMETERS = ", ".join(["const scalar *table", *(f"real {name}" for name in ARGUMENTS)])


def boys_macros(function: BoysFunctionOp, is_single: bool) -> list[str]:
    table = function.table.data
    macros = {
        "BOYS_TABLE": ", ".join(map(str, table)),
        "BOYS_ROWS_PER_UNIT": table.rows_per_unit,
        "BOYS_ROW_LENGTH": table.row_length(is_single),
        "BOYS_KEPT": max(1, function.count_of(KEPT)),
        "EACH_BOYS_STAGE(DO)": " ".join(f"DO({name})" for name in _stage_names(function)),
    }
    return [f"#define {name} {value}" for name, value in macros.items()]


def _stage_names(function: BoysFunctionOp) -> list[str]:
    return [f"boys_stage{number}" for number in range(len(function.stages))]


def boys_stages(function: BoysFunctionOp, printer: Printer) -> list[str]:
    lines = []
    for name, block in zip(_stage_names(function), function.blocks, strict=True):
        signature = f"INLINE void {name}({_PARAMETERS}, real *{KEPT}, real *{RESULTS})"
        lines += [*braced(signature, _statements(block, printer)), ""]
    return lines


def boys_in_one_go(function: BoysFunctionOp, printer: Printer) -> list[str]:
    """The stages, and `boys_values`, which runs them all for one set of arguments."""
    arguments = ", ".join(["table", *ARGUMENTS, KEPT, RESULTS])
    calls = [f"{name}({arguments});" for name in _stage_names(function)]
    signature = f"INLINE void boys_values({_PARAMETERS}, real *{RESULTS})"
    body = [f"real {KEPT}[BOYS_KEPT];", *calls]
    return [*boys_stages(function, printer), *braced(signature, body), ""]


def _statements(block: Block, printer: Printer) -> Iterator[str]:
    names: dict[SSAValue, str] = {}
    lines: dict[tuple[SSAValue, int], str] = {}

    def where(op: ColumnOp) -> tuple[tuple[SSAValue, int], int]:
        line, column = divmod(op.number.value.data, line_length(printer.is_single))
        return (op.operands[0], line), column

    def load_line(op: Operation) -> Iterator[str]:
        if isinstance(op, ColumnOp) and (key := where(op)[0]) not in lines:
            lines[key], (row, line) = f"line{len(lines)}", key
            # The CPU reads each lane's row from memory, where an earlier stage has left it.
            address = names[row]
            if isinstance(row.owner, LoadOp):
                yield f"(void){address};"
                address = str(row.owner.place.data)
            yield f"const table_line {lines[key]} = line_of(table, &{address}, {line});"

    def value(op: Any) -> str:
        if isinstance(op, CallOp):
            return f"{op.callee.data}_of({', '.join(names[each] for each in op.operands)})"
        if isinstance(op, ColumnOp):
            key, column = where(op)
            return f"{lines[key]}.columns[{column}]"
        return str(op.place.data.tensor if op.place.data.tensor in ARGUMENTS else op.place.data)

    def put(op: Any, name: str) -> str:
        return f"{op.place.data} = {name};"

    return printer.graph(block, put, value, names=names, before=load_line)
