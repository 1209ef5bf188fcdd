"""Nodes, of any family: one op for each number of a graph. Their order is the schedule."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator, Sequence
from typing import ClassVar, cast

from xdsl.dialects.builtin import UnitAttr, f64
from xdsl.ir import Attribute, Block, Data, Operation, SSAValue
from xdsl.irdl import (
    IRDLOperation,
    irdl_op_definition,
    operand_def,
    opt_prop_def,
    prop_def,
    result_def,
    traits_def,
    var_operand_def,
)
from xdsl.traits import MemoryReadEffect, Pure
from xdsl.utils.exceptions import VerifyException

from rcgc.dialects.labels import Label, Place, Term, identifier, label_text
from rcgc.dialects.node_attributes import LABEL_ATTRIBUTES, NameAttr, PlaceAttr, WeightsAttr


class OpError(VerifyException):
    """A verifier's complaint about one op, which may lie deeper than the op being verified."""

    def __init__(self, op: Operation, message: str) -> None:
        super().__init__(message)
        self.op = op


def unit_if(condition: bool) -> UnitAttr | None:
    return UnitAttr() if condition else None


class NodeOp(IRDLOperation, ABC):
    """One number of a graph. `f64` stands for the element type of the kernel around it."""

    result = result_def(f64)

    def __init__(self, inputs: Sequence[SSAValue] | None, **properties: Attribute | None) -> None:
        # IRDL's constructor would work out segments that a node lacks, and take twice as long.
        Operation.__init__(
            self,
            operands=[SSAValue.get(each) for each in inputs or ()],
            result_types=[f64],
            properties={name: value for name, value in properties.items() if value is not None},
        )
        name = identifier(self.label)
        self.result.name_hint = name if name[0].isalpha() else f"v{name}"

    @property
    @abstractmethod
    def label(self) -> Label: ...

    def terms(self) -> list[Term]:
        """One term for each operand, in order. Their sum is the result of a step."""
        return []

    def reject(self, problem: str) -> VerifyException:
        return OpError(self, f"{self.name} {label_text(self.label)} {problem}")


def label_of(value: SSAValue) -> Label | None:
    return value.owner.label if isinstance(value.owner, NodeOp) else None


class StepOp(NodeOp, ABC):
    """A node computed from other nodes. A subclass needs only `label` and `terms`."""

    inputs = var_operand_def(f64)
    traits = traits_def(Pure())

    IS_CLAIMED: ClassVar[bool] = False
    """Whether it may stand only in the graphs that list it."""

    def obstacle(self) -> str | None:
        """Why no such step leads to this label, if none does."""
        return None

    def verify_(self) -> None:
        if obstacle := self.obstacle():
            raise self.reject(obstacle)
        terms = self.terms()
        if len(terms) != len(self.operands) or not terms:
            raise self.reject(f"needs {len(terms) or 'some'} operands, not {len(self.operands)}")
        for position, (term, operand) in enumerate(zip(terms, self.operands, strict=True)):
            found = label_of(operand)
            if found != term.operand:
                raise self.reject(
                    f"needs {label_text(term.operand)} as operand {position}, "
                    f"not {'a value without a label' if found is None else label_text(found)}"
                )


class UnitOp(NodeOp, ABC):
    """The number 1."""

    traits = traits_def(Pure())


class SinkOp(IRDLOperation, ABC):
    """Takes a node out of its graph, by default to the place that the node's label names."""

    value = operand_def(f64)
    assembly_format = "$value attr-dict"

    def __init__(self, value: SSAValue, **properties: Attribute) -> None:
        Operation.__init__(self, operands=[SSAValue.get(value)], properties=properties)

    @property
    def label(self) -> Label | None:
        return label_of(self.value)


@irdl_op_definition
class AccumulateOp(SinkOp):
    """Adds a node to the sum that has its label."""

    name = "recurrence.accumulate"


@irdl_op_definition
class WriteOp(SinkOp):
    """Sets the component that has the node's label."""

    name = "recurrence.write"


class PlacedSinkOp(SinkOp, ABC):
    """A sink that names its place."""

    place = prop_def(PlaceAttr)
    assembly_format = "$value $place attr-dict"

    def __init__(self, value: SSAValue, place: Place) -> None:
        super().__init__(value, place=PlaceAttr(place))


@irdl_op_definition
class PutOp(PlacedSinkOp):
    """Sets an element of a tensor."""

    name = "recurrence.put"


@irdl_op_definition
class AddOp(PlacedSinkOp):
    """Adds to an element of a tensor."""

    name = "recurrence.add"


class NamedOp(NodeOp, ABC):
    """A node whose label is just a name."""

    title = prop_def(NameAttr)

    @property
    def label(self) -> Label:
        return self.title.data


@irdl_op_definition
class OneOp(UnitOp):
    """The number 1, from which a family's recurrence starts."""

    name = "recurrence.one"
    assembly_format = "attr-dict"

    def __init__(self) -> None:
        super().__init__(None)

    @property
    def label(self) -> str:
        return "one"


@irdl_op_definition
class LoadOp(NamedOp):
    """Reads an element of a tensor."""

    name = "recurrence.load"
    place = prop_def(PlaceAttr)
    traits = traits_def(MemoryReadEffect())
    assembly_format = "$title $place attr-dict"

    def __init__(self, title: str, place: Place) -> None:
        super().__init__(None, title=NameAttr(title), place=PlaceAttr(place))


@irdl_op_definition
class TotalOp(NamedOp):
    """What the sum before this graph has accumulated under this name."""

    name = "recurrence.total"
    traits = traits_def(Pure())
    assembly_format = "$title attr-dict"

    def __init__(self, title: str) -> None:
        super().__init__(None, title=NameAttr(title))


@irdl_op_definition
class CombineOp(NamedOp, StepOp):
    """A step that spells out the scale and the factor of each operand.

    Its label is a name, or any other that it `stands_for`, so it can replace any step.
    """

    name = "recurrence.combine"
    stands_for = opt_prop_def()
    weights = prop_def(WeightsAttr)
    assembly_format = "$title (`for` $stands_for^)? $weights ` ` `(` $inputs `)` attr-dict"

    def __init__(self, title: Label, terms: Sequence[Term], inputs: Sequence[SSAValue]) -> None:
        weights = WeightsAttr(tuple((float(term.scale), term.factor) for term in terms))
        if isinstance(title, str):
            super().__init__(inputs, title=NameAttr(title), weights=weights)
            return
        if type(title) not in LABEL_ATTRIBUTES:
            kinds = ", ".join(kind.__name__ for kind in LABEL_ATTRIBUTES)
            raise TypeError(f"the label of a combine is one of {kinds}, not {title!r}")
        label = LABEL_ATTRIBUTES[type(title)](title)
        name = NameAttr(identifier(title))
        super().__init__(inputs, title=name, stands_for=label, weights=weights)

    @property
    def label(self) -> Label:
        is_label = isinstance(self.stands_for, tuple(LABEL_ATTRIBUTES.values()))
        return cast(Data[Label], self.stands_for).data if is_label else self.title.data

    def obstacle(self) -> str | None:
        count = len(self.weights.data)
        return None if count == len(self.operands) else f"needs {count} operands"

    def terms(self) -> list[Term]:
        pairs = zip(self.weights.data, self.operands, strict=True)
        return [Term(scale, factor, label_of(operand)) for (scale, factor), operand in pairs]


@irdl_op_definition
class MultiplyOp(NamedOp):
    """The product of two nodes, plus a third if it has one. Any graph may hold it."""

    name = "recurrence.multiply"
    inputs = var_operand_def(f64)
    traits = traits_def(Pure())
    assembly_format = "$title ` ` `(` $inputs `)` attr-dict"

    def __init__(self, title: str, inputs: Sequence[SSAValue]) -> None:
        super().__init__(inputs, title=NameAttr(title))

    def verify_(self) -> None:
        if len(self.operands) not in (2, 3):
            raise self.reject(f"needs 2 or 3 operands, not {len(self.operands)}")


def is_open_step(op: Operation) -> bool:
    """Whether this is a step that any graph takes: one that no family of rcgc's has claimed."""
    return isinstance(op, StepOp) and not op.IS_CLAIMED


def check_contents(
    owner: Operation,
    block: Block,
    allowed: tuple[type[Operation], ...],
    factors: Collection[str] | None = None,
    places_are_factors: bool = False,
) -> None:
    """Only `allowed` ops, and every operand defined earlier in the same block.

    A graph names its `factors`, and then also takes products, and any step that uses only those.
    """
    if block.args:
        raise VerifyException(f"{owner.name} takes no block arguments")
    defined: set[SSAValue] = set()
    is_graph = factors is not None
    for op in block.ops:
        if factors is not None and is_open_step(op):
            assert isinstance(op, StepOp)
            for _, factor, _ in op.terms():
                is_place = isinstance(factor, Place) and places_are_factors
                if factor and not is_place and factor not in factors:
                    raise op.reject(f"uses {str(factor)[:40]!r}, which is no factor of this graph")
        elif not isinstance(op, allowed) and not (is_graph and isinstance(op, MultiplyOp)):
            raise OpError(op, f"{op.name} cannot stand in this {owner.name}")
        for operand in op.operands:
            if operand not in defined:
                name = f"%{operand.name_hint}" if operand.name_hint else "a value"
                raise OpError(op, f"{op.name} uses {name} before its block defines it")
        defined.update(op.results)


def factors_in(block: Block) -> Iterator[str | Place]:
    """Once for each use."""
    for op in block.ops:
        if isinstance(op, StepOp):
            yield from (term.factor for term in op.terms() if term.factor)
