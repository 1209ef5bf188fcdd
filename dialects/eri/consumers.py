"""What becomes of a block of integrals, with the index patterns that every target uses."""

from __future__ import annotations

from abc import ABC
from typing import ClassVar

from xdsl.ir import SSAValue
from xdsl.irdl import IRDLOperation, irdl_op_definition, operand_def
from xdsl.utils.exceptions import VerifyException

from rcgc.dialects.eri.attributes import TensorType
from rcgc.dialects.eri.shells import SECOND_DERIVATIVES
from rcgc.dialects.eri.stage_ops import layout_of

Pairings = dict[str, tuple[tuple[str, str], ...]]

COULOMB_AND_EXCHANGE: Pairings = {
    "coulomb": (("ab", "cd"),),
    "exchange": (("ac", "bd"), ("ad", "bc")),
}
"""For each matrix, the ways in which it splits the indices of (ab|cd) into two pairs.

`digest` reads the density on either pair and adds to the matrix on the other. `forces` multiplies
the densities on both.
"""


class ConsumerOp(IRDLOperation, ABC):
    """A use of the finished integrals. Each becomes an entry point of the compiled kernel."""

    PAIRINGS: ClassVar[Pairings] = COULOMB_AND_EXCHANGE
    DERIVATIVES: ClassVar[set[tuple[int, int]]] = {(0, 0)}
    """Those of the bra and the ket that it takes."""
    USE: ClassVar[str] = ""
    input = operand_def(TensorType)
    assembly_format = "$input attr-dict `:` type($input)"

    def __init__(self, value: SSAValue) -> None:
        super().__init__(operands=[value])

    def verify_(self) -> None:
        layout = layout_of(self.input)
        if len(layout.shells) != 4 or len({shell.spherical for shell in layout.shells}) != 1:
            raise VerifyException(
                f"{self.name} needs four spherical or four Cartesian indices, not <{layout}>"
            )
        if layout.derivatives not in self.DERIVATIVES:
            raise VerifyException(f"{self.name} cannot take the derivatives of <{layout}>")
        neighbour = self.next_op
        if isinstance(neighbour, ConsumerOp) and neighbour.USE != self.USE:
            raise VerifyException(f"{self.name} and {neighbour.name} need a kernel each")


@irdl_op_definition
class DigestOp(ConsumerOp):
    """Contracts the integrals with densities into J and K."""

    name = "recurrence.digest"


@irdl_op_definition
class StoreOp(ConsumerOp):
    """Hands the integrals to the caller."""

    name = "recurrence.store"
    PAIRINGS: ClassVar[Pairings] = {}


@irdl_op_definition
class ForcesOp(ConsumerOp):
    """Contracts derivative integrals with products of densities into forces on the centres."""

    name = "recurrence.forces"
    DERIVATIVES: ClassVar[set[tuple[int, int]]] = {(1, 0), (2, 0)}


@irdl_op_definition
class MatricesOp(ConsumerOp):
    """Digests each derivative by A and B into a J and a K of its own."""

    name = "recurrence.matrices"
    DERIVATIVES: ClassVar[set[tuple[int, int]]] = {(2, 0)}
    USE: ClassVar[str] = "m"


@irdl_op_definition
class HessianOp(ConsumerOp):
    """Contracts second derivatives with products of densities, as `forces` does first ones."""

    name = "recurrence.hessian"
    DERIVATIVES: ClassVar[set[tuple[int, int]]] = {(SECOND_DERIVATIVES, 0), (1, 1)}
    USE: ClassVar[str] = "h"
