"""What becomes of a block of integrals."""

from __future__ import annotations

from abc import ABC
from collections.abc import Iterable, Sequence
from typing import ClassVar

from xdsl.ir import Block, Region, SSAValue
from xdsl.irdl import IRDLOperation, irdl_op_definition, operand_def, opt_region_def, traits_def
from xdsl.traits import NoTerminator
from xdsl.utils.exceptions import VerifyException

from rcgc.dialects.eri.attributes import TensorType
from rcgc.dialects.eri.classes import Use
from rcgc.dialects.eri.digestion import CONTRACTIONS, INDICES, PAIRINGS, NestOp, Products, Sizes
from rcgc.dialects.eri.layouts import Derivatives
from rcgc.dialects.eri.stage_ops import layout_of
from rcgc.dialects.nodes import check_contents

NONE, BY_FIRST, BY_BOTH, TWICE_BY_BOTH = Derivatives

Taken = Sequence[tuple[Derivatives, Derivatives]]


class ConsumerOp(IRDLOperation, ABC):
    """A use of the finished integrals. Each becomes an entry point of the compiled kernel."""

    DERIVATIVES: ClassVar[Taken] = ((NONE, NONE),)
    """Those of the bra and the ket that it takes."""
    USE: ClassVar[Use] = Use.FORCES
    input = operand_def(TensorType)
    assembly_format = "$input attr-dict `:` type($input)"

    def __init__(self, value: SSAValue) -> None:
        super().__init__(operands=[value], regions=[None] * isinstance(self, NestingOp))

    def verify_(self) -> None:
        layout = layout_of(self.input)
        if len(layout.shells) != 4 or len({shell.spherical for shell in layout.shells}) != 1:
            raise VerifyException(
                f"{self.name} needs four spherical or four Cartesian indices, not <{layout}>"
            )
        if layout.derivatives not in self.DERIVATIVES:
            raise VerifyException(f"{self.name} cannot take the derivatives of <{layout}>")
        neighbour = self.next_op
        if isinstance(neighbour, ConsumerOp) and neighbour.USE is not self.USE:
            raise VerifyException(f"{self.name} and {neighbour.name} need a kernel each")


class NestingOp(ConsumerOp, ABC):
    """Stands for its `PRODUCTS` with densities, until it has nests that spell them out."""

    PRODUCTS: ClassVar[Products]
    schedule = opt_region_def("single_block")
    traits = traits_def(NoTerminator())
    assembly_format = "$input attr-dict `:` type($input) (`nests` $schedule^)?"

    @property
    def sizes(self) -> Sizes:
        shells = layout_of(self.input).shells
        return {index: len(shell.components) for index, shell in zip(INDICES, shells, strict=True)}

    @property
    def nests(self) -> list[NestOp]:
        ops = () if self.schedule is None else self.schedule.ops
        return [op for op in ops if isinstance(op, NestOp)]

    def set_nests(self, nests: Iterable[NestOp]) -> None:
        if self.schedule is not None:
            self.detach_region(self.schedule)
        self.add_region(Region(Block(nests)))

    def verify_(self) -> None:
        super().verify_()
        if self.schedule is not None:
            check_contents(self, self.schedule.block, (NestOp,))
        for nest in self.nests:
            nest.check_against(self.sizes, self.PRODUCTS)


class DigestingOp(NestingOp, ABC):
    """Adds its blocks, times a density, to J and K."""

    PRODUCTS: ClassVar[Products] = CONTRACTIONS


class EnergyOp(NestingOp, ABC):
    """Gives derivatives of one number: the sum of the block times the pair density."""

    PRODUCTS: ClassVar[Products] = PAIRINGS


@irdl_op_definition
class DigestOp(DigestingOp):
    """Contracts the integrals with densities into J and K."""

    name = "recurrence.digest"


@irdl_op_definition
class StoreOp(ConsumerOp):
    """Hands the integrals to the caller."""

    name = "recurrence.store"


@irdl_op_definition
class ForcesOp(EnergyOp):
    """Contracts derivative integrals with products of densities into forces on the centres."""

    name = "recurrence.forces"
    DERIVATIVES: ClassVar[Taken] = ((BY_FIRST, NONE), (BY_BOTH, NONE))


@irdl_op_definition
class GradientOp(EnergyOp):
    """The derivatives by all centres at once.

    `differentiate{mode=reverse}` gives the stages before it the graphs that compute them.
    """

    name = "recurrence.gradient"
    USE: ClassVar[Use] = Use.GRADIENT


@irdl_op_definition
class MatricesOp(DigestingOp):
    """Digests each derivative by A and B into a J and a K of its own."""

    name = "recurrence.matrices"
    DERIVATIVES: ClassVar[Taken] = ((BY_BOTH, NONE),)
    USE: ClassVar[Use] = Use.MATRICES


@irdl_op_definition
class HessianOp(EnergyOp):
    """Contracts second derivatives with products of densities, as `forces` does first ones."""

    name = "recurrence.hessian"
    DERIVATIVES: ClassVar[Taken] = ((TWICE_BY_BOTH, NONE), (BY_FIRST, BY_FIRST))
    USE: ClassVar[Use] = Use.HESSIAN
