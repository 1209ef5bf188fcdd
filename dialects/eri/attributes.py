"""Attributes and types of electron repulsion kernels."""

from __future__ import annotations

from xdsl.dialects.utils import EnumAttribute
from xdsl.ir import Data, SpacedOpaqueSyntaxAttribute, TypeAttribute
from xdsl.irdl import irdl_attr_definition
from xdsl.parser import AttrParser
from xdsl.printer import Printer
from xdsl.utils.str_enum import StrEnum

from rcgc.dialects.eri.layouts import TAGS, Derivatives, Layout, Product, ShellPair, Span
from rcgc.dialects.eri.quartets import MAX_L, Quartet, Side
from rcgc.dialects.eri.shells import Component, Harmonic, Powers, Shell
from rcgc.dialects.eri.terms import AXES, Coefficient, Vertex
from rcgc.dialects.labels import label_text
from rcgc.dialects.node_attributes import LABEL_ATTRIBUTES, parse_bounded


class Axis(StrEnum):
    X = "x"
    Y = "y"
    Z = "z"

    @property
    def position(self) -> int:
        return AXES.index(self)


class Index(StrEnum):
    """One of the four shells of (ab|cd)."""

    A = "a"
    B = "b"
    C = "c"
    D = "d"

    @property
    def side(self) -> Side:
        return Side.BRA if self in (Index.A, Index.B) else Side.KET

    @property
    def position_in_pair(self) -> int:
        return int(self in (Index.B, Index.D))


@irdl_attr_definition
class SideAttr(EnumAttribute[Side], SpacedOpaqueSyntaxAttribute):  # type: ignore[type-var]
    """`Side` is the standard library's kind of StrEnum, since cached runs use it without xDSL."""

    name = "recurrence.side"


@irdl_attr_definition
class AxisAttr(EnumAttribute[Axis], SpacedOpaqueSyntaxAttribute):
    name = "recurrence.axis"


@irdl_attr_definition
class IndexAttr(EnumAttribute[Index], SpacedOpaqueSyntaxAttribute):
    name = "recurrence.index"


def _parse_powers(parser: AttrParser) -> Powers:
    return tuple(parse_bounded(parser, 2 * MAX_L + 2) for _ in AXES)


def _parse_component(parser: AttrParser) -> Component:
    if parser.parse_optional_keyword("sph") is None:
        return _parse_powers(parser)
    l = parse_bounded(parser, MAX_L, low=2)
    return Harmonic(l, parse_bounded(parser, l, low=-l))


def _component_text(component: Component) -> str:
    return ("sph " if isinstance(component, Harmonic) else "") + " ".join(map(str, component))


@label_text.register
def _(label: Vertex) -> str:
    return f"<{_component_text(label.e)} | {_component_text(label.f)}, m {label.m}>"


@label_text.register
def _(label: Coefficient) -> str:
    return f"<{label.e} | {label.f}, k {label.k}>"


@label_text.register
def _(label: Product) -> str:
    parts = [*map(_component_text, label.components), TAGS[label.tag]]
    return f"<{', '.join(filter(None, parts))}>"


@irdl_attr_definition
class VertexAttr(Data[Vertex]):
    """`<1 0 0 | 0 0 1, m 2>`"""

    name = "recurrence.vertex"

    @classmethod
    def parse_parameter(cls, parser: AttrParser) -> Vertex:
        with parser.in_angle_brackets():
            e = _parse_powers(parser)
            parser.parse_punctuation("|")
            f = _parse_powers(parser)
            parser.parse_punctuation(",")
            parser.parse_keyword("m")
            return Vertex(e, f, parse_bounded(parser, 4 * MAX_L + 2))

    def print_parameter(self, printer: Printer) -> None:
        printer.print_string(label_text(self.data))


@irdl_attr_definition
class CoefficientAttr(Data[Coefficient]):
    """`<2 | 1, k 3>`"""

    name = "recurrence.coefficient"

    @classmethod
    def parse_parameter(cls, parser: AttrParser) -> Coefficient:
        with parser.in_angle_brackets():
            e = parse_bounded(parser, 2 * MAX_L + 2)
            parser.parse_punctuation("|")
            f = parse_bounded(parser, 2 * MAX_L + 2)
            parser.parse_punctuation(",")
            parser.parse_keyword("k")
            return Coefficient(e, f, parse_bounded(parser, e + f))

    def print_parameter(self, printer: Printer) -> None:
        printer.print_string(label_text(self.data))


@irdl_attr_definition
class ProductAttr(Data[Product]):
    """`<2 0 0, 0 1 0>` or `<sph 2 -1, 0 1 0, dax>`"""

    name = "recurrence.product"

    @classmethod
    def parse_parameter(cls, parser: AttrParser) -> Product:
        with parser.in_angle_brackets():
            first = _parse_component(parser)
            parser.parse_punctuation(",")
            second = _parse_component(parser)
            if parser.parse_optional_punctuation(",") is None:
                return Product(first, second)
            if (tag := parser.parse_identifier()) not in TAGS:
                parser.raise_error(f"expected one of {', '.join(TAGS[1:9])}, or two joined by _")
            return Product(first, second, TAGS.index(tag))

    def print_parameter(self, printer: Printer) -> None:
        printer.print_string(label_text(self.data))


@irdl_attr_definition
class QuartetAttr(Data[Quartet]):
    """`<2, 2, 1, 1>`"""

    name = "recurrence.quartet"

    @classmethod
    def parse_parameter(cls, parser: AttrParser) -> Quartet:
        start = parser.pos
        momenta = parser.parse_comma_separated_list(
            parser.Delimiter.ANGLE, lambda: parse_bounded(parser, MAX_L)
        )
        if len(momenta) != 4:
            parser.raise_error("a quartet has four angular momenta", start)
        return Quartet(*momenta)

    def print_parameter(self, printer: Printer) -> None:
        printer.print_string(f"<{', '.join(map(str, self.data))}>")


def _parse_shell(parser: AttrParser) -> Shell:
    spherical = parser.parse_optional_keyword("sph") is not None
    if not spherical:
        parser.parse_keyword("cart", " or 'sph'")
    return Shell(parse_bounded(parser, MAX_L), spherical)


def _parse_side(parser: AttrParser) -> Span | ShellPair:
    named = (each for each in Derivatives if each and parser.parse_optional_keyword(each.keyword))
    derivatives = next(named, Derivatives.NONE)
    if parser.parse_optional_keyword("span") is not None:
        low = parse_bounded(parser, MAX_L)
        parser.parse_keyword("to")
        return Span(low, parse_bounded(parser, low + MAX_L, low=low), derivatives)
    first = _parse_shell(parser)
    parser.parse_punctuation(",")
    return ShellPair(first, _parse_shell(parser), derivatives)


@irdl_attr_definition
class TensorType(Data[Layout], TypeAttribute):
    """`!recurrence.tensor<sph 2, cart 1 | span 1 to 2>`"""

    name = "recurrence.tensor"

    @classmethod
    def parse_parameter(cls, parser: AttrParser) -> Layout:
        with parser.in_angle_brackets():
            bra = _parse_side(parser)
            parser.parse_punctuation("|")
            return Layout(bra, _parse_side(parser))

    def print_parameter(self, printer: Printer) -> None:
        printer.print_string(f"<{self.data}>")


LABEL_ATTRIBUTES[Vertex] = VertexAttr
LABEL_ATTRIBUTES[Coefficient] = CoefficientAttr
LABEL_ATTRIBUTES[Product] = ProductAttr
