"""Factors: named formulas over a kernel's inputs, written once for every backend."""

from __future__ import annotations

import ast
import math
import operator
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from fractions import Fraction
from functools import cache
from typing import Any, NamedTuple, Protocol, cast

from rcgc.dialects.errors import InputError

FUNCTIONS = ("exp", "sqrt")
HIGHEST_BOYS_ORDER = 24
_OPERATORS: dict[type, tuple[str, Callable[[Any, Any], Any]]] = {
    ast.Add: ("+", operator.add),
    ast.Sub: ("-", operator.sub),
    ast.Mult: ("*", operator.mul),
    ast.Div: ("/", operator.truediv),
}
_LONGEST_FORMULA = 500


class Arithmetic(Protocol):
    def number(self, value: float) -> Any: ...

    def reduced(self, values: Any) -> Any: ...

    def inverse(self, values: Any) -> Any: ...

    def function(self, name: str, values: Any) -> Any: ...

    def boys(self, order: int, values: Any) -> Any: ...


class Monomial(NamedTuple):
    """A factor that is a number times a product of other factors, which are not products."""

    scale: Fraction
    powers: Counter[str]


@cache
def _parsed(formula: str) -> ast.expr:
    """Nothing but arithmetic passes, so a formula is safe to print as code."""

    def check(node: ast.expr) -> None:
        match node:
            case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
                check(left)
                check(right)
            case ast.UnaryOp(ast.USub(), operand):
                check(operand)
            case ast.Call(ast.Name(name), [argument], []) if name in FUNCTIONS:
                check(argument)
            case ast.Call(ast.Name("boys"), [ast.Constant(order), argument], []):
                if type(order) is not int or order > HIGHEST_BOYS_ORDER:
                    raise SyntaxError
                check(argument)
            case ast.Constant(value) if type(value) in (int, float) and abs(value) < 1e300:  # type: ignore[arg-type]
                pass
            case ast.Name():
                pass
            case _:
                raise SyntaxError

    try:
        if len(formula) > _LONGEST_FORMULA:
            raise SyntaxError
        check(tree := ast.parse(formula.strip(), mode="eval").body)
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise InputError(
            f"the formula {formula[:80]!r} may hold only names, numbers, + - * /, exp, sqrt "
            f"and boys(m, T) with m from 0 to {HIGHEST_BOYS_ORDER}"
        ) from None
    return tree


def _calls(formula: str) -> list[Any]:
    return [node for node in ast.walk(_parsed(formula)) if isinstance(node, ast.Call)]


def calls_a_function(formula: str) -> bool:
    return bool(_calls(formula))


@cache
def _names(formula: str) -> list[str]:
    called = [call.func for call in _calls(formula)]
    nodes = ast.walk(_parsed(formula))
    return [node.id for node in nodes if isinstance(node, ast.Name) and node not in called]


def _value(formula: ast.expr, values: Mapping[str, Any], arithmetic: Arithmetic) -> Any:
    def value(node: Any) -> Any:
        match node:
            case ast.BinOp(left, ast.Div(), right):
                return arithmetic.reduced(value(left) * arithmetic.inverse(value(right)))
            case ast.BinOp(left, op, right):
                return arithmetic.reduced(_OPERATORS[type(op)][1](value(left), value(right)))
            case ast.UnaryOp(_, operand):
                return -value(operand)
            case ast.Call(ast.Name(name), [argument]):
                return arithmetic.function(name, value(argument))
            case ast.Call(_, [ast.Constant() as order, argument]):
                return arithmetic.boys(cast(int, order.value), value(argument))
            case ast.Name(name):
                return values[name]
        return arithmetic.number(node.value)

    return value(formula)


def _derivative(node: Any, by: str) -> str | None:
    """As a formula, or None for zero."""

    def times(one: str | None, other: str) -> str | None:
        return one and (f"({other})" if one == "1" else f"({one}) * ({other})")

    def total(one: str | None, sign: str, other: str | None) -> str | None:
        return one if other is None else f"{one or ''} {sign} ({other})".removeprefix(" + ")

    def whole(part: Any) -> str:
        return f"({ast.unparse(part)})"

    match node:
        case ast.BinOp(left, op, right):
            first, second = _derivative(left, by), _derivative(right, by)
            if isinstance(op, ast.Mult):
                return total(times(first, whole(right)), "+", times(second, whole(left)))
            if isinstance(op, ast.Div):
                above = total(first, "-", times(second, whole(node)))
                return above and f"({above}) / {whole(right)}"
            return total(first, _OPERATORS[type(op)][0], second)
        case ast.UnaryOp(_, operand):
            return total(None, "-", _derivative(operand, by))
        case ast.Call(ast.Name(name), [argument]):
            outer = whole(node) if name == "exp" else f"0.5 / {whole(node)}"
            return times(_derivative(argument, by), outer)
        case ast.Call(_, [order, argument]):
            following = f"-boys({ast.literal_eval(order) + 1}, {ast.unparse(argument)})"
            return times(_derivative(argument, by), following)
    return "1" if isinstance(node, ast.Name) and node.id == by else None


class _Constants:
    """Python's floats, in which NaN stands for all that is not known."""

    def number(self, value: float) -> float:
        return float(value)

    def reduced(self, values: float) -> float:
        return values

    def inverse(self, values: float) -> float:
        return 1 / values

    def function(self, name: str, values: float) -> float:
        return math.nan

    def boys(self, order: int, values: float) -> float:
        return math.nan


def _in_order_of_use(formulas: Mapping[str, str]) -> dict[str, str]:
    """As given, but each after those that it uses. MLIR's tools sort a dictionary by name."""
    ordered: dict[str, str] = {}
    waiting = dict(formulas)
    while waiting:
        count = len(waiting)
        for name, formula in list(waiting.items()):
            if not any(used in waiting for used in _names(formula)):
                ordered[name] = waiting.pop(name)
        if len(waiting) == count:
            raise InputError(f"the factor {next(iter(waiting))[:40]} is defined in a circle")
    return ordered


class Factors:
    """Each formula may use the inputs and the other factors. An input is a factor too."""

    def __init__(self, inputs: Iterable[str], formulas: Mapping[str, str]) -> None:
        self.inputs, self.formulas = tuple(inputs), _in_order_of_use(formulas)
        self.names = [*self.inputs, *self.formulas]
        counts = Counter(self.names)
        for name in self.names:
            if not (name.isascii() and name.isidentifier()) or counts[name] > 1:
                raise InputError(f"{name[:40]!r} is no name for a factor, or is used twice")
            for used in _names(self.formulas[name]) if name in self.formulas else ():
                if used not in counts:
                    raise InputError(f"the factor {name} uses {used}, which is not defined")

    def extended(self, formulas: Mapping[str, str]) -> Factors:
        for name in formulas.keys() & set(self.names):
            raise InputError(f"there is a factor {name} already")
        return Factors(self.inputs, self.formulas | dict(formulas)) if formulas else self

    def highest_boys_order(self) -> int | None:
        """None if no formula calls the Boys function."""
        calls = (call for formula in self.formulas.values() for call in _calls(formula))
        return max((call.args[0].value for call in calls if call.func.id == "boys"), default=None)

    def monomial(self, name: str) -> Monomial:
        """A factor that is no product stands for itself. The empty name is 1."""

        def expanded(node: Any) -> Monomial | None:
            match node:
                case ast.BinOp(left, ast.Mult(), right):
                    if (one := expanded(left)) and (other := expanded(right)):
                        return Monomial(one.scale * other.scale, one.powers + other.powers)
                case ast.UnaryOp(_, operand):
                    if inner := expanded(operand):
                        return Monomial(-inner.scale, inner.powers)
                case ast.Name(used):
                    return self.monomial(used)
                case ast.Constant():
                    return Monomial(Fraction(cast(float, node.value)), Counter())
            return None

        product = expanded(_parsed(self.formulas[name])) if name in self.formulas else None
        return product or Monomial(Fraction(1), Counter([name] if name else []))

    def used_by(self, name: str) -> list[str]:
        return list(dict.fromkeys(_names(self.formulas[name])))

    def depending_on(self, inputs: Iterable[str]) -> set[str]:
        """These, and all factors that change with them."""
        found = set(inputs)
        for name in self.formulas:
            if not found.isdisjoint(self.used_by(name)):
                found.add(name)
        return found

    def derivative(self, name: str, by: str) -> str:
        """Of a formula by a name in it, while the other names stay as they are."""
        return ast.unparse(
            ast.parse((_derivative(_parsed(self.formulas[name]), by) or "0").strip())
        )

    def needed_for(self, wanted: Iterable[str]) -> list[str]:
        """These and all that they use, in an order in which they can be computed."""
        needed = set(wanted)
        for name in reversed(self.formulas):
            if name in needed:
                needed.update(_names(self.formulas[name]))
        return [name for name in self.names if name in needed]

    def operation_count(self, name: str) -> int:
        nodes = ast.walk(_parsed(self.formulas[name])) if name in self.formulas else ()
        return sum(isinstance(node, ast.BinOp) for node in nodes)

    def division_count(self, name: str) -> int:
        nodes = ast.walk(_parsed(self.formulas[name])) if name in self.formulas else ()
        return sum(isinstance(node, ast.Div) for node in nodes)

    def check_constants(self) -> None:
        """Refuses a division by zero that no input can avert."""
        values = dict.fromkeys(self.inputs, math.nan)
        for name, formula in self.formulas.items():
            try:
                values[name] = _value(_parsed(formula), values, _Constants())
            except ZeroDivisionError:
                raise InputError(f"the factor {name} divides by zero") from None

    def evaluate(self, inputs: Mapping[str, Any], arithmetic: Arithmetic) -> dict[str, Any]:
        values = dict(inputs)
        for name, formula in self.formulas.items():
            values[name] = _value(_parsed(formula), values, arithmetic)
        return values

    def as_c(self, name: str, spell: Callable[[str], str], number: Callable[[float], str]) -> str:
        """Functions become `exp_of` and so on, which the target's header supplies."""

        def text(node: Any, is_whole: bool = False) -> str:
            match node:
                case ast.BinOp(left, op, right):
                    inner = f"{text(left)} {_OPERATORS[type(op)][0]} {text(right)}"
                    return inner if is_whole else f"({inner})"
                case ast.UnaryOp(_, operand):
                    return f"(-{text(operand)})"
                case ast.Call(ast.Name(function), [argument]):
                    return f"{function}_of({text(argument, True)})"
                case ast.Call(_, [order, argument]):
                    return f"boys_of({ast.unparse(order)}, {text(argument, True)})"
                case ast.Name(used):
                    return spell(used)
            return f"splat({number(node.value)})"

        return text(_parsed(self.formulas[name]), True)
