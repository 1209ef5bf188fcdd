"""Errors in IR text with their places, and the `expected-error` comments that foretell them."""

from __future__ import annotations

import re
from typing import Any, NamedTuple

from xdsl.context import Context
from xdsl.dialects.builtin import ModuleOp
from xdsl.ir import Operation
from xdsl.parser import Parser
from xdsl.utils.exceptions import DiagnosticException, ParseError
from xdsl.utils.lexer import Span

from rcgc.dialects.errors import InputError

_EXPECTATION = re.compile(
    r"//.*?expected-error(-re)?\s*(?:@\s*([+-]\d{1,6}|above|below))?\s*\{\{(.*)\}\}"
)


class Diagnostic(InputError):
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

    def at_start(self, error: Exception) -> Diagnostic:
        """For a pass that refuses the input: the place of its first op other than the module."""
        spans = (span for op, span in self._spans.items() if not isinstance(op, ModuleOp))
        return self.diagnostic(
            min(spans, key=lambda span: span.start, default=None), error, "passes"
        )

    def check_expectations(self, found: Diagnostic | None) -> None:
        expected = self._expectations()
        met = [each for each in expected if found is not None and each.is_met_by(found)]
        if found is not None and not met:
            raise found
        for each in expected:
            if each not in met:
                raise InputError(
                    f"{self.file}:{each.written_on}:1: expected {each.text!r} was not produced"
                )

    def _expectations(self) -> list[_Expectation]:
        lines = dict(enumerate(self.text.split("\n"), start=1 + self._offset))
        matches = {
            n: m
            for n, text in lines.items()
            if "expected-error" in text and (m := _EXPECTATION.search(text))
        }
        expected = []
        for number, match in matches.items():
            step = {"above": -1, "below": 1}.get(match[2], 0)
            target = number + (step or int(match[2] or 0))
            while step and target in matches:
                target += step
            expected.append(_Expectation(number, target, match[3], bool(match[1])))
        return expected


def has_expectations(text: str) -> bool:
    return "expected-error" in text


class _Expectation(NamedTuple):
    written_on: int
    line: int
    text: str
    has_patterns: bool
    """With `expected-error-re`, whatever stands in double braces is a regular expression."""

    def is_met_by(self, found: Diagnostic) -> bool:
        parts = re.split(r"\{\{(.*?)\}\}", self.text) if self.has_patterns else [self.text]
        pattern = "".join(part if i % 2 else re.escape(part) for i, part in enumerate(parts))
        try:
            return found.line == self.line and bool(re.search(pattern, found.message))
        except re.error as error:
            raise InputError(
                f"line {self.written_on}: bad pattern in expected-error-re: {error}"
            ) from None
