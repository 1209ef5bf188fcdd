"""Errors in IR text with their places, and the `expected-` comments that foretell them."""

from __future__ import annotations

import re
from itertools import count
from typing import Any, NamedTuple

from xdsl.context import Context
from xdsl.dialects.builtin import ModuleOp
from xdsl.ir import Operation
from xdsl.parser import Parser
from xdsl.utils.exceptions import DiagnosticException, ParseError
from xdsl.utils.lexer import Span

from rcgc.dialects.errors import InputError
from rcgc.dialects.recurrence import make_context
from rcgc.formats.files import decode, read_bytes
from rcgc.passes.manager.plugins import load_plugin_ops

_DIRECTIVE = r"//.*?expected-(?P<severity>error|warning|remark|note)\b"
_EXPECTATION = re.compile(
    _DIRECTIVE + r"(?P<re>-re)?\s*(?:@\s*(?P<place>[+-]\d{1,6}|above|below|unknown))?"
    r"\s*\{\{(?P<text>.*)\}\}"
)


class Diagnostic(InputError):
    severity = "error"

    def __init__(self, file: str, line: int, column: int, message: str, stage: str) -> None:
        super().__init__(f"{file}:{line}:{column}: {message}")
        self.line, self.message, self.stage = line, message, stage


class _PlacingParser(Parser):
    def __init__(self, context: Context, text: str, spans: dict[Operation, Span]) -> None:
        super().__init__(context, text)
        self._spans = spans

    def parse_operation(self) -> Operation:
        span = self._current_token.span
        self._spans[op := super().parse_operation()] = span
        return op


class Source:
    """One part of an input file, which begins after `offset` lines."""

    def __init__(self, file: str, text: str, offset: int) -> None:
        self.file, self.text, self._offset = file, text, offset
        self._spans: dict[Operation, Span] = {}

    def diagnostic(self, span: Span[Any] | None, message: object, stage: str) -> Diagnostic:
        _, line, column = ("", 1, 1) if span is None else span.get_location()
        cause = (str(message).strip().splitlines() or [""])[0]
        return Diagnostic(self.file, line + self._offset, column, cause, stage)

    def parse(self, context: Context, implicit_module: bool) -> ModuleOp:
        parser = None
        try:
            parser = _PlacingParser(context, self.text, self._spans)
            return parser.parse_module(implicit_module)
        except ParseError as error:
            raise self.diagnostic(error.span, error.msg, "parsing") from None
        except (
            DiagnosticException,
            ValueError,
            LookupError,
            AssertionError,
            RecursionError,
        ) as error:
            span = None if parser is None else parser._current_token.span
            raise self.diagnostic(span, f"malformed IR: {error}", "verifying") from None

    def verify(self, module: ModuleOp) -> None:
        """Inner ops first, as xDSL does, so that the op which complains is known."""
        for op in module.walk(region_first=True):
            try:
                op.verify(verify_nested_ops=False)
            except DiagnosticException as error:
                span = self._spans.get(getattr(error, "op", op))
                raise self.diagnostic(span, error, "verifying") from None

    def at_start(self, error: object) -> Diagnostic:
        """For what a pass says: the place of the first op other than the module."""
        spans = (span for op, span in self._spans.items() if not isinstance(op, ModuleOp))
        return self.diagnostic(
            min(spans, key=lambda span: span.start, default=None), error, "passes"
        )

    def check_expectations(self, error: Diagnostic | None, said: str) -> None:
        """`said` is what the passes wrote on stderr, where warnings and remarks go."""
        found = [error] if error else []
        for severity, message in re.findall(r"^(warning|remark|note): (.*)", said, re.MULTILINE):
            found.append(self.at_start(message))
            found[-1].severity = severity
        expected = self._expectations()
        if error and not any(each.is_met_by(error) for each in expected):
            raise error
        for each in expected:
            if not any(map(each.is_met_by, found)):
                raise InputError(
                    f"{self.file}:{each.written_on}:1: "
                    f"expected {each.severity} {each.text!r} was not produced"
                )

    def _expectations(self) -> list[_Expectation]:
        lines = dict(enumerate(self.text.split("\n"), start=1 + self._offset))
        lines = {number: text for number, text in lines.items() if has_expectations(text)}
        expected = []
        for number, text in lines.items():
            if not (match := _EXPECTATION.search(text)):
                raise InputError(
                    f"{self.file}:{number}:1: an expectation is written as expected-error "
                    "{{text}}, perhaps with @+1, @above, @below or @unknown before the text"
                )
            place, line = match["place"] or "0", None
            if step := {"above": -1, "below": 1}.get(place):
                line = next(each for each in count(number, step) if each not in lines)
            elif place != "unknown":
                line = number + int(place)
            wanted = match["severity"], match["text"], bool(match["re"])
            expected.append(_Expectation(number, line, *wanted))
        return expected


def read_module(path: str) -> ModuleOp:
    load_plugin_ops(context := make_context())
    source = Source(path, decode(read_bytes(path)).replace("\r\n", "\n"), 0)
    source.verify(module := source.parse(context, implicit_module=True))
    return module


def has_expectations(text: str) -> bool:
    return "expected-" in text and bool(re.search(_DIRECTIVE, text))


class _Expectation(NamedTuple):
    written_on: int
    line: int | None
    """None stands for any."""
    severity: str
    text: str
    has_patterns: bool
    """With `expected-error-re`, whatever stands in double braces is a regular expression."""

    def is_met_by(self, found: Diagnostic) -> bool:
        if found.severity != self.severity or self.line not in (None, found.line):
            return False
        parts = re.split(r"\{\{(.*?)\}\}", self.text) if self.has_patterns else [self.text]
        pattern = "".join(part if i % 2 else re.escape(part) for i, part in enumerate(parts))
        try:
            return bool(re.search(pattern, found.message))
        except re.error as error:
            raise InputError(f"line {self.written_on}: bad pattern: {error}") from None
