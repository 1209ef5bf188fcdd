"""Tying generated statements to the lines of the IR, for profilers and debuggers."""

from __future__ import annotations

import io
import os
import re

from xdsl.ir import Operation
from xdsl.printer import Printer

from rcgc.backends.codegen.printer import LINE_TAG


class _LineRecorder(Printer):
    def __init__(self) -> None:
        super().__init__(io.StringIO())
        self.lines: dict[Operation, int] = {}

    def print_op(self, op: Operation) -> None:
        self.lines[op] = self._current_line + 1
        super().print_op(op)


def lines_of_ops(unit: Operation) -> dict[Operation, int]:
    """In the text of the module around `unit`."""
    recorder = _LineRecorder()
    recorder.print_op(unit.parent_op() or unit)
    return recorder.lines


def _quoted(path: str) -> str:
    """As a string of C, in which no character of a user's path can mean anything."""
    plain = set(range(32, 127)) - set(b'"\\?')
    return '"' + "".join(chr(b) if b in plain else f"\\{b:03o}" for b in os.fsencode(path)) + '"'


def without_tags(source: str) -> str:
    return re.sub(rf"{LINE_TAG}\d+$", "", source, flags=re.MULTILINE)


def with_line_directives(source: str, ir_path: str, own_path: str, is_saved: bool = True) -> str:
    """Each statement that the printer has tagged gets its op's line in `ir_path`.

    The others get their lines in `own_path`, which holds the result if that `is_saved`, and else
    the source without directives.
    """
    lines: list[str] = []
    is_own = False
    for own_number, text in enumerate(source.splitlines(), start=1):
        statement, is_tagged, number = text.partition(LINE_TAG)
        if is_tagged:
            lines.append(f"#line {number} {_quoted(ir_path)}")
        elif not is_own:
            lines.append(f"#line {len(lines) + 2 if is_saved else own_number} {_quoted(own_path)}")
        lines.append(statement)
        is_own = not is_tagged
    return "\n".join(lines) + "\n"
