"""What every recurrence is made of: labelled values, the terms of a step, and places in memory."""

from __future__ import annotations

import re
from functools import singledispatch
from typing import Any, NamedTuple

Label = Any
"""What a node stands for: text, or a tuple such as a family's own `NamedTuple` of indices."""


class Place(NamedTuple):
    """An element of a tensor. Inside a loop, the address may depend on the iteration."""

    tensor: str
    offset: int
    column: int | None = None
    """This column of the loop's present row is added."""
    stepping: bool = False
    """The counter of the loop's sum is added."""

    def at(self, rows: Any, counters: Any) -> Any:
        """The address in each of many runs, from arrays of their rows and their counters."""
        by_row = 0 if self.column is None else rows[:, self.column]
        return self.offset + by_row + self.stepping * counters

    @property
    def address(self) -> str:
        parts = [f"r{self.column}"] * (self.column is not None) + ["k"] * self.stepping
        return " + ".join([*parts, str(self.offset)])

    def __str__(self) -> str:
        return f"{self.tensor}[{self.address}]"


class Term(NamedTuple):
    """`scale * factor * operand`. The factor is one of the family's, a place, or empty."""

    scale: float
    factor: str | Place
    operand: Label


@singledispatch
def identifier(label: Label) -> str:
    """A label as a name, in IR and in generated code."""
    parts = map(identifier, label) if isinstance(label, tuple) else [str(label)]
    kind = [type(label).__name__.lower()] * hasattr(label, "_fields")
    return re.sub(r"\W", "n", "_".join([*kind, *parts]), flags=re.ASCII)


@singledispatch
def label_text(label: Label) -> str:
    """A label as the assembly writes it."""
    return f"<{identifier(label)}>"
