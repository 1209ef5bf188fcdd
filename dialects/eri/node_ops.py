"""The nodes of electron repulsion kernels. Each step takes its terms from `terms`."""

from __future__ import annotations

from abc import ABC
from collections.abc import Sequence
from typing import ClassVar

from xdsl.dialects.builtin import UnitAttr
from xdsl.ir import SSAValue
from xdsl.irdl import (
    irdl_op_definition,
    opt_prop_def,
    prop_def,
    traits_def,
)
from xdsl.traits import Pure

from rcgc.dialects.eri.attributes import (
    Axis,
    AxisAttr,
    CoefficientAttr,
    Index,
    IndexAttr,
    ProductAttr,
    SideAttr,
    VertexAttr,
)
from rcgc.dialects.eri.layouts import Product
from rcgc.dialects.eri.quartets import Side
from rcgc.dialects.eri.shells import Harmonic
from rcgc.dialects.eri.terms import (
    Coefficient,
    Vertex,
    cart2sph_terms,
    derivative_terms,
    factor_terms,
    hrr_terms,
    vrr_terms,
)
from rcgc.dialects.labels import Term
from rcgc.dialects.nodes import NodeOp, StepOp, UnitOp, unit_if


class ClaimedStepOp(StepOp, ABC):
    IS_CLAIMED: ClassVar[bool] = True


@irdl_op_definition
class BoysOp(NodeOp):
    """[0|0]^(m): the Boys function of order m, times the primitive quartet's prefactor."""

    name = "recurrence.boys"
    vertex = prop_def(VertexAttr)
    traits = traits_def(Pure())
    assembly_format = "$vertex attr-dict"

    def __init__(self, vertex: Vertex) -> None:
        super().__init__(None, vertex=VertexAttr(vertex))

    @property
    def label(self) -> Vertex:
        return self.vertex.data

    def verify_(self) -> None:
        if self.label.level:
            raise self.reject("must have no angular momentum")


@irdl_op_definition
class VrrStepOp(ClaimedStepOp):
    """Raises one side of a vertex along one axis."""

    name = "recurrence.vrr_step"
    vertex = prop_def(VertexAttr)
    side = prop_def(SideAttr)
    axis = prop_def(AxisAttr)
    traceless = opt_prop_def(UnitAttr)
    lone = opt_prop_def(UnitAttr)
    assembly_format = (
        "$vertex $side $axis (`traceless` $traceless^)? (`lone` $lone^)? "
        "` ` `(` $inputs `)` attr-dict"
    )

    def __init__(
        self,
        vertex: Vertex,
        side: Side,
        axis: Axis,
        traceless: bool,
        inputs: Sequence[SSAValue],
        lone: bool = False,
    ) -> None:
        super().__init__(
            inputs,
            vertex=VertexAttr(vertex),
            side=SideAttr(side),
            axis=AxisAttr(axis),
            traceless=unit_if(traceless),
            lone=unit_if(lone),
        )

    @property
    def label(self) -> Vertex:
        return self.vertex.data

    @property
    def raised_power(self) -> int:
        return self.label.powers(self.side.data)[self.axis.data.position]

    def obstacle(self) -> str | None:
        return None if self.raised_power else f"has no {self.side.data} power of {self.axis.data}"

    def terms(self) -> list[Term]:
        form = self.traceless is not None, self.lone is not None
        return vrr_terms(self.label, self.side.data, self.axis.data.position, *form)


@irdl_op_definition
class FactorUnitOp(UnitOp):
    """The number 1, from which an axis's coefficients grow."""

    name = "recurrence.factor_unit"
    assembly_format = "attr-dict"

    def __init__(self) -> None:
        super().__init__(None)

    @property
    def label(self) -> Coefficient:
        return Coefficient(0, 0, 0)


@irdl_op_definition
class FactorStepOp(ClaimedStepOp):
    """Raises one side of an axis's coefficient."""

    name = "recurrence.factor_step"
    coefficient = prop_def(CoefficientAttr)
    side = prop_def(SideAttr)
    traceless = opt_prop_def(UnitAttr)
    assembly_format = "$coefficient $side (`traceless` $traceless^)? ` ` `(` $inputs `)` attr-dict"

    def __init__(
        self, coefficient: Coefficient, side: Side, traceless: bool, inputs: Sequence[SSAValue]
    ) -> None:
        super().__init__(
            inputs,
            coefficient=CoefficientAttr(coefficient),
            side=SideAttr(side),
            traceless=unit_if(traceless),
        )

    @property
    def label(self) -> Coefficient:
        return self.coefficient.data

    @property
    def raised_power(self) -> int:
        return self.label[self.side.data.position]

    def obstacle(self) -> str | None:
        return None if self.raised_power else f"has no {self.side.data} power"

    def terms(self) -> list[Term]:
        return factor_terms(self.label, self.side.data, self.traceless is not None)


class ProductNodeOp(NodeOp, ABC):
    """A node of a sweep."""

    product = prop_def(ProductAttr)

    @property
    def label(self) -> Product:
        return self.product.data


@irdl_op_definition
class ReadOp(ProductNodeOp):
    """One component of the sweep's input."""

    name = "recurrence.read"
    traits = traits_def(Pure())
    assembly_format = "$product attr-dict"

    def __init__(self, product: Product) -> None:
        super().__init__(None, product=ProductAttr(product))


def _is_cartesian(product: Product) -> bool:
    return not any(isinstance(part, Harmonic) for part in product.components)


@irdl_op_definition
class HrrStepOp(ProductNodeOp, ClaimedStepOp):
    """Moves one unit of angular momentum to a pair's second shell."""

    name = "recurrence.hrr_step"
    axis = prop_def(AxisAttr)
    assembly_format = "$product $axis ` ` `(` $inputs `)` attr-dict"

    def __init__(self, product: Product, axis: Axis, inputs: Sequence[SSAValue]) -> None:
        super().__init__(inputs, product=ProductAttr(product), axis=AxisAttr(axis))

    def obstacle(self) -> str | None:
        if not _is_cartesian(self.label) or self.label.is_derivative:
            return "needs Cartesian components that are not yet differentiated"
        if not self.label.second[self.axis.data.position]:
            return f"has no power of {self.axis.data} on its second shell"
        return None

    def terms(self) -> list[Term]:
        return hrr_terms(self.label, self.axis.data.position)


@irdl_op_definition
class DerivativeStepOp(ProductNodeOp, ClaimedStepOp):
    """The derivative of a Cartesian component by one coordinate of one centre."""

    name = "recurrence.derivative_step"
    assembly_format = "$product ` ` `(` $inputs `)` attr-dict"

    def __init__(self, product: Product, inputs: Sequence[SSAValue]) -> None:
        super().__init__(inputs, product=ProductAttr(product))

    def obstacle(self) -> str | None:
        if _is_cartesian(self.label) and self.label.is_derivative:
            return None
        return "must be a derivative of Cartesian components"

    def terms(self) -> list[Term]:
        return derivative_terms(self.label)


@irdl_op_definition
class Cart2SphStepOp(ProductNodeOp, ClaimedStepOp):
    """One solid harmonic of one shell."""

    name = "recurrence.cart2sph_step"
    index = prop_def(IndexAttr)
    assembly_format = "$product $index ` ` `(` $inputs `)` attr-dict"

    def __init__(self, product: Product, index: Index, inputs: Sequence[SSAValue]) -> None:
        super().__init__(inputs, product=ProductAttr(product), index=IndexAttr(index))

    def obstacle(self) -> str | None:
        if isinstance(self.label[self.index.data.position_in_pair], Harmonic):
            return None
        return f"must be spherical on index {self.index.data}"

    def terms(self) -> list[Term]:
        return cart2sph_terms(self.label, self.index.data.position_in_pair)
