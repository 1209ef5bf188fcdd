"""What becomes of a block of integrals, with the index patterns that every target uses."""

from __future__ import annotations

from abc import ABC
from typing import ClassVar

from xdsl.ir import SSAValue
from xdsl.irdl import IRDLOperation, irdl_op_definition, operand_def
from xdsl.utils.exceptions import VerifyException

from rcgc.dialects.eri.attributes import TensorType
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
        if bool(layout.bra.derivatives) != isinstance(self, ForcesOp):
            raise VerifyException(f"derivatives go to recurrence.forces, and only they: <{layout}>")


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
