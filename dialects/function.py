"""A family of recurrences other than electron repulsion, and the op that holds its kernels."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from xdsl.dialects.builtin import (
    AnyFloat,
    ArrayAttr,
    DictionaryAttr,
    ModuleOp,
    StringAttr,
    f32,
    f64,
)
from xdsl.ir import Block, Region, SSAValue
from xdsl.irdl import irdl_op_definition, opt_prop_def, prop_def, traits_def
from xdsl.traits import IsolatedFromAbove
from xdsl.utils.exceptions import VerifyException

from rcgc.dialects.boys import BoysUser
from rcgc.dialects.errors import InputError
from rcgc.dialects.factors import Factors
from rcgc.dialects.labels import Label, Place, Term, identifier
from rcgc.dialects.loops import SummingOp, writes_of
from rcgc.dialects.node_attributes import NameAttr
from rcgc.dialects.nodes import AccumulateOp, CombineOp, NodeOp, OneOp, PutOp, TotalOp
from rcgc.dialects.own_factors import FactorsOp

ONE = "one"
"""The label of the number 1. A term with it for operand is just its factor."""


class Total(NamedTuple):
    """The label of a value summed over the function's terms."""

    summand: Label


@irdl_op_definition
class FunctionOp(BoysUser, SummingOp, FactorsOp):
    """Computes `out[0]`, `out[1]` and so on at each of many points.

    Its inputs are `points`, which differ from point to point; `constants`, which do not; and
    `terms`, which take new values in each run of the sum and are known only there.
    """

    name = "recurrence.function"
    family = prop_def(NameAttr)
    points = prop_def(ArrayAttr[StringAttr])
    constants = prop_def(ArrayAttr[StringAttr])
    terms = prop_def(ArrayAttr[StringAttr])
    element = opt_prop_def(AnyFloat)
    traits = traits_def(IsolatedFromAbove())
    assembly_format = (
        "$family (`element` $element^)? `points` $points `constants` $constants `terms` $terms "
        "(`factors` $formulas^)? (`sum` $series^)? $body attr-dict"
    )

    @property
    def inputs(self) -> tuple[list[str], ...]:
        """The names of the points' inputs, of the constants and of the terms' inputs."""
        return tuple([n.data for n in kind] for kind in (self.points, self.constants, self.terms))

    @property
    def given_factors(self) -> Factors:
        return Factors((name for kind in self.inputs for name in kind), {})

    @property
    def outside_sum(self) -> list[str]:
        """The factors that do not depend on a term."""
        factors, varying = self.factors, set(self.inputs[2])
        return [name for name in factors.names if varying.isdisjoint(factors.needed_for([name]))]

    @property
    def boys_order(self) -> int | None:
        return self.factors.highest_boys_order()

    @property
    def output_count(self) -> int:
        return len(writes_of(self.body.block))

    def verify_(self) -> None:
        if not self.points:
            raise VerifyException(f"{self.name} needs an input that differs from point to point")
        if self.element not in (None, f32, f64):
            raise VerifyException(f"the element type is f64 or f32, not {self.element}")
        self.check_graphs((OneOp,), [self.checked_factors().names, self.outside_sum])
        outputs = writes_of(self.body.block)
        expected = {Place("out", position) for position in range(len(outputs))}
        if not outputs or {place for op, place in outputs if isinstance(op, PutOp)} != expected:
            raise VerifyException(f"{self.name} must put out[0], out[1] and so on, each once")


def functions_in(module: ModuleOp) -> list[FunctionOp]:
    return [op for op in module.ops if isinstance(op, FunctionOp)]


@dataclass(frozen=True)
class Family:
    """A recurrence over labels of your own. See `FunctionOp` for the kinds of input."""

    name: str
    recurrence: Callable[[Label], Sequence[Term]]
    """The terms that give a label. They must lead down to `ONE`."""
    points: Sequence[str]
    factors: Mapping[str, str]
    """Formulas, with + - * /, exp, sqrt and boys(m, T), over the inputs and other factors."""
    constants: Sequence[str] = ()
    terms: Sequence[str] = ()

    def build(self, outputs: Iterable[Label]) -> ModuleOp:
        """A module with one function, whose outputs are these labels, in depth-first order."""
        series = _Graph(self, None)
        body = _Graph(self, series)
        try:
            for position, label in enumerate(outputs):
                body.block.add_op(PutOp(body.value(label), Place("out", position)))
        except RecursionError:
            raise InputError(
                f"family {self.name}: the recurrence for {label!r} does not lead down to ONE"
            ) from None
        kinds = {"points": self.points, "constants": self.constants, "terms": self.terms}
        function = FunctionOp.build(
            properties={
                "family": NameAttr(self.name),
                "formulas": DictionaryAttr({n: StringAttr(f) for n, f in self.factors.items()}),
                **{kind: ArrayAttr(map(StringAttr, names)) for kind, names in kinds.items()},
            },
            regions=[Region(series.block) if series.values else None, Region(body.block)],
        )
        module = ModuleOp([function])
        try:
            module.verify()
        except VerifyException as error:
            raise InputError(f"family {self.name}: {error}") from None
        return module


class _Graph:
    def __init__(self, family: Family, series: _Graph | None) -> None:
        self._family, self._series, self.block = family, series, Block()
        self.values: dict[tuple[type, Label], SSAValue] = {}
        self._begun: set[tuple[type, Label]] = set()
        self._names = {ONE}

    def value(self, label: Label) -> SSAValue:
        # Named tuples of different types compare equal.
        if (key := (type(label), label)) not in self.values:
            if key in self._begun:
                raise InputError(
                    f"family {self._family.name}: the recurrence is cyclic: {label!r} needs itself"
                )
            self._begun.add(key)
            node = self._node(label)
            self.block.add_op(node)
            self.values[key] = node.result
        return self.values[key]

    def _node(self, label: Label) -> NodeOp:
        if label == ONE:
            return OneOp()
        if isinstance(label, Total):
            if self._series is None:
                raise InputError(f"family {self._family.name}: a sum cannot hold another")
            summand = self._series.value(label.summand)
            self._series.block.add_op(AccumulateOp(summand))
            assert isinstance(summand.owner, NodeOp)
            return TotalOp(summand.owner.label)
        terms = [term for term in self._family.recurrence(label) if term.scale] or [
            Term(0, "", ONE)
        ]
        operands = [self.value(term.operand) for term in terms]
        return CombineOp(self._new_name(label), terms, operands)

    def _new_name(self, label: Label) -> str:
        """Labels such as `a+` and `a-` have one identifier."""
        name = identifier(label)
        name = name if name[:1].isalpha() else f"v{name}"
        while name in self._names:
            name += f"_{len(self._names)}"
        self._names.add(name)
        return name
