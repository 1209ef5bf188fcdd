"""Rows of figures as CSV, JSON and JUnit XML."""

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
    is_formula = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{value}" if is_formula else value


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
