"""The text of a pipeline: xDSL's `a,b{x=1}`, with MLIR's nesting, blanks and numbers.

xDSL's own parser takes none of those three, nor a path without quotes.
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator
from typing import NoReturn

from xdsl.utils.arg_spec import ArgSpec

from rcgc.dialects.errors import PipelineError

_LONGEST_PIPELINE, _DEEPEST_NESTING = 10_000, 20
_ANCHORS = ("builtin.module", "recurrence.kernel", "recurrence.function", "any")
_NAME = r"[\w.-]+"
_QUOTED = r'"(?:[^"\\]|\\.)*"' + r"|'[^']*'"
_WORD, _PATH = r"""[^\s,"'{}]+""", r"""[^\s"{}]+"""

Value = str | int | float | bool


class _Reader:
    def __init__(self, text: str) -> None:
        self._text, self._place = text, 0

    def _take(self, pattern: str) -> str:
        """Skips blanks. Empty if the pattern does not come next."""
        found = re.compile(rf"\s*({pattern})").match(self._text, self._place)
        self._place = found.end() if found else self._place
        return found[1] if found else ""

    def _fail(self, wanted: str) -> NoReturn:
        rest = self._text[self._place :].strip()
        where = f"at {rest[:40]!r}" if rest else "at its end"
        raise PipelineError(
            f"cannot parse the pipeline {self._text[:200]!r}: expected {wanted} {where}"
        )

    def whole(self) -> list[ArgSpec]:
        specs = list(self._passes(0))
        if self._text[self._place :].strip():
            self._fail("a comma and a pass")
        return specs

    def _passes(self, depth: int) -> Iterator[ArgSpec]:
        """Nesting is dropped, since every pass finds its own ops in the module."""
        while name := self._take(_NAME):
            if not self._take(r"\("):
                yield ArgSpec(name, self._options(0) if self._take(r"\{") else {})
            elif name not in _ANCHORS or depth > _DEEPEST_NESTING:
                raise PipelineError(f"a pipeline nests in {', '.join(_ANCHORS)}, not in {name!r}")
            else:
                yield from self._passes(depth + 1)
                if not self._take(r"\)"):
                    self._fail("a closing parenthesis")
            if not self._take(","):
                return

    def _options(self, depth: int) -> dict[str, tuple[Value, ...]]:
        options: dict[str, tuple[Value, ...]] = {}
        while not self._take(r"\}"):
            if not (name := self._take(_NAME)) or depth > _DEEPEST_NESTING:
                self._fail("an option or }")
            if name in options:
                raise PipelineError(f"the pipeline gives the option {name} twice")
            values = [self._value(name, depth)] if self._take("=") else []
            while values and self._take(","):
                if self._take(f"(?={_NAME}=)."):
                    raise PipelineError("a blank parts the options of a pass, not a comma")
                values.append(self._value(name, depth))
            options[name] = tuple(values)
        return options

    def _value(self, option: str, depth: int) -> Value:
        if quoted := self._take(_QUOTED):
            return re.sub(r'\\(["\\])', r"\1", quoted[1:-1])
        if not (word := self._take(_PATH if option == "file" else _WORD)):
            self._fail(f"a value for {option}")
        if self._take(r"\{"):
            # A pass with options of its own, which replaces one of a named pipeline's.
            return pipeline_text([ArgSpec(word, self._options(depth + 1))])
        return word if option == "file" else _typed(word)


def _typed(word: str) -> Value:
    if re.fullmatch(r"[+-]?\d{1,100}", word):
        return int(word)
    if re.fullmatch(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", word):
        return float(word)
    return {"true": True, "false": False}.get(word, word)


def specs_in(text: str) -> list[ArgSpec]:
    if len(text) > _LONGEST_PIPELINE:
        raise PipelineError(f"the pipeline exceeds the limit of {_LONGEST_PIPELINE:,} characters")
    return _Reader(text).whole()


def pipeline_text(specs: Iterable[ArgSpec]) -> str:
    """What `specs_in` reads back."""

    def escaped(value: Value) -> Value:
        return re.sub(r'["\\]', r"\\\g<0>", value) if isinstance(value, str) else value

    return ",".join(
        str(ArgSpec(spec.name, {n: tuple(map(escaped, v)) for n, v in spec.parameters.items()}))
        for spec in specs
    )
