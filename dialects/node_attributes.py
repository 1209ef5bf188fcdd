"""Attributes of the general ops."""

from __future__ import annotations

import math
import re
from typing import Any

from xdsl.ir import Data
from xdsl.irdl import irdl_attr_definition
from xdsl.parser import AttrParser
from xdsl.printer import Printer
from xdsl.utils.exceptions import VerifyException

from rcgc.dialects.labels import Place

_LARGEST_INDEX = 1 << 30


def parse_bounded(parser: AttrParser, high: int, low: int = 0) -> int:
    start = parser.pos
    value = parser.parse_integer(allow_boolean=False)
    if not low <= value <= high:
        parser.raise_error(f"{value} is outside the range {low} to {high}", start)
    return value


def _parse_address(parser: AttrParser, tensor: str) -> Place:
    """After the tensor's name: `[r1 + k + 3]`."""
    place = Place(tensor, 0)
    with parser.in_square_brackets():
        while (word := parser.parse_optional_identifier()) is not None:
            if not re.fullmatch(r"k|r\d{1,3}", word):
                parser.raise_error("expected k, a column such as r1, or an offset")
            place = (
                place._replace(stepping=True)
                if word == "k"
                else place._replace(column=int(word[1:]))
            )
            parser.parse_punctuation("+")
        return place._replace(offset=parse_bounded(parser, _LARGEST_INDEX))


@irdl_attr_definition
class NameAttr(Data[str]):
    """`<xy2>`"""

    name = "recurrence.name"

    @classmethod
    def parse_parameter(cls, parser: AttrParser) -> str:
        with parser.in_angle_brackets():
            return parser.parse_identifier()

    def print_parameter(self, printer: Printer) -> None:
        printer.print_string(f"<{self.data}>")

    def verify(self) -> None:
        if not (self.data.isascii() and self.data.isidentifier()):
            raise VerifyException(f"{self.data[:40]!r} is no name for a node")


LABEL_ATTRIBUTES: dict[type, type[Data[Any]]] = {str: NameAttr}
"""For each type of label, the attribute that holds one. A family with its own adds them."""


@irdl_attr_definition
class PlaceAttr(Data[Place]):
    """`<work[r2 + k + 3]>`"""

    name = "recurrence.place"

    @classmethod
    def parse_parameter(cls, parser: AttrParser) -> Place:
        with parser.in_angle_brackets():
            return _parse_address(parser, parser.parse_identifier())

    def print_parameter(self, printer: Printer) -> None:
        printer.print_string(f"<{self.data}>")


Weights = tuple[tuple[float, str | Place], ...]


def _parse_weight(parser: AttrParser) -> tuple[float, str | Place]:
    scale = parser.parse_number()
    if not -1e300 < scale < 1e300:
        parser.raise_error("a scale must be finite")
    if (factor := parser.parse_optional_identifier()) is None:
        return float(scale), ""
    is_place = parser.parse_optional_keyword("at") is not None
    return float(scale), _parse_address(parser, factor) if is_place else factor


def _weight_text(scale: float, factor: str | Place) -> str:
    # MLIR's numbers need a point before an exponent.
    number = re.sub(r"^(-?\d+)e", r"\1.0e", repr(scale)) if math.isfinite(scale) else str(scale)
    return f"{number.removesuffix('.0')} {str(factor).replace('[', ' at [')}".strip()


@irdl_attr_definition
class WeightsAttr(Data[Weights]):
    """`<2 half_p, -0.5, 1 work at [r1 + 0]>`: a scale and a factor for each operand."""

    name = "recurrence.weights"

    @classmethod
    def parse_parameter(cls, parser: AttrParser) -> Weights:
        angle = parser.Delimiter.ANGLE
        return tuple(parser.parse_comma_separated_list(angle, lambda: _parse_weight(parser)))

    def print_parameter(self, printer: Printer) -> None:
        printer.print_string(f"<{', '.join(_weight_text(*each) for each in self.data)}>")


Rows = tuple[tuple[int, ...], ...]


@irdl_attr_definition
class RowsAttr(Data[Rows]):
    """`<0 4 12, 1 5 9>`: the integers of each iteration of a loop."""

    name = "recurrence.rows"

    @classmethod
    def parse_parameter(cls, parser: AttrParser) -> Rows:
        def row() -> tuple[int, ...]:
            found = [parse_bounded(parser, _LARGEST_INDEX)]
            while (value := parser.parse_optional_integer(False, False)) is not None:
                found.append(min(value, _LARGEST_INDEX))
            return tuple(found)

        return tuple(parser.parse_comma_separated_list(parser.Delimiter.ANGLE, row))

    def print_parameter(self, printer: Printer) -> None:
        printer.print_string(f"<{', '.join(' '.join(map(str, row)) for row in self.data)}>")
