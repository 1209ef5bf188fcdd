"""Rows of figures as text, CSV, JSON and JUnit XML."""

from __future__ import annotations

import csv
import io
import json
from collections.abc import Mapping, Sequence
from typing import Any
from xml.etree import ElementTree

VERSION = 1
Row = Mapping[str, Any]


def columns_of(rows: Sequence[Row]) -> list[str]:
    return list(dict.fromkeys(name for row in rows for name in row))


def _as_text(value: Any) -> Any:
    """A spreadsheet would run a cell that looks like a formula."""
    if isinstance(value, list):
        return " ".join(map(str, value))
    is_formula = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{value}" if is_formula else value


def text_table(rows: Sequence[Row]) -> str:
    """Numbers stand at the right of their columns, and text at the left."""
    columns = []
    for name in columns_of(rows):
        values = [row.get(name, "") for row in rows]
        cells = [name, *(f"{v:,.0f}" if isinstance(v, int | float) else v for v in values)]
        is_numeric = any(isinstance(value, int | float) for value in values)
        width = max(map(len, cells))
        columns.append([cell.rjust(width) if is_numeric else cell.ljust(width) for cell in cells])
    return "\n".join("  ".join(line).rstrip() for line in zip(*columns, strict=True))


def csv_text(rows: Sequence[Row]) -> str:
    writer = csv.DictWriter(text := io.StringIO(), columns_of(rows), lineterminator="\n")
    writer.writeheader()
    writer.writerows({name: _as_text(value) for name, value in row.items()} for row in rows)
    return text.getvalue()


def json_text(**content: Any) -> str:
    return json.dumps({"version": VERSION, **content}, indent=1) + "\n"


def junit_text(suite: str, failures: Mapping[tuple[str, str], str]) -> str:
    """For each test's class and name, why it failed, or nothing."""
    counts = {"tests": str(len(failures)), "failures": str(sum(map(bool, failures.values())))}
    root = ElementTree.Element("testsuites", counts)
    tests = ElementTree.SubElement(root, "testsuite", counts, name=suite)
    for (group, name), failure in failures.items():
        case = ElementTree.SubElement(tests, "testcase", classname=group, name=name)
        if failure:
            ElementTree.SubElement(case, "failure", message=failure)
    ElementTree.indent(root)
    return ElementTree.tostring(root, "unicode", xml_declaration=True) + "\n"
