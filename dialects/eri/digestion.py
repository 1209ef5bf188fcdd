"""Digestion: the six contractions of a block with a density, and the nests of loops that do them.

A nest's graph loads from `integral` and from a density such as `D_cd`, and adds to a matrix such
as `J_ab`. For derivatives of an energy it loads two densities, and adds to `J_abcd` or `K_abcd`.
An offset is row-major over the tensor's own indices, and is that of the first run.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from math import prod
from typing import Any, NamedTuple

from xdsl.ir import Block, Data, Region
from xdsl.irdl import (
    IRDLOperation,
    irdl_attr_definition,
    irdl_op_definition,
    prop_def,
    region_def,
    traits_def,
)
from xdsl.parser import AttrParser
from xdsl.printer import Printer
from xdsl.traits import NoTerminator
from xdsl.utils.exceptions import VerifyException

from rcgc.dialects.labels import Place
from rcgc.dialects.node_attributes import parse_bounded
from rcgc.dialects.nodes import AddOp, LoadOp, OpError, check_contents

INDICES, INTEGRAL = "abcd", "integral"
MATRICES = {"J": "coulomb", "K": "exchange"}
Sizes = Mapping[str, int]
"""The number of components of each index."""

_LARGEST_SHELL = 28


class Contraction(NamedTuple):
    """matrix[kept] += the sum over `summed` of (ab|cd) times D[summed]"""

    matrix: str
    kept: str
    summed: str

    @property
    def output(self) -> str:
        return f"{self.matrix}_{self.kept}"

    @property
    def density(self) -> str:
        return f"D_{self.summed}"

    @property
    def factors(self) -> tuple[str, str]:
        return self.density, INTEGRAL


class Pairing(NamedTuple):
    """A way in which a matrix splits the indices of (ab|cd) into two pairs.

    A digestion reads the density on either pair, and adds to the matrix on the other. The energy
    multiplies the densities on both, and that product is the matrix's share of the pair density.
    """

    matrix: str
    one: str
    other: str

    @property
    def output(self) -> str:
        return f"{self.matrix}_{INDICES}"

    @property
    def factors(self) -> tuple[str, str]:
        return f"D_{self.one}", f"D_{self.other}"


Products = Sequence[Contraction | Pairing]
"""At every a, b, c and d, each adds the product of its two `factors` to its `output`."""

PAIRINGS = (Pairing("J", "ab", "cd"), Pairing("K", "ac", "bd"), Pairing("K", "ad", "bc"))
CONTRACTIONS = tuple(
    Contraction(matrix, *pairs)
    for matrix, one, other in PAIRINGS
    for pairs in ((one, other), (other, one))
)


def indices_of(tensor: str) -> str:
    return INDICES if tensor == INTEGRAL else tensor.partition("_")[2]


def place_of(tensor: str, at: Mapping[str, int], sizes: Sizes) -> Place:
    offset = 0
    for index in indices_of(tensor):
        offset = offset * sizes[index] + at[index]
    return Place(tensor, offset)


def coordinates_of(place: Place, sizes: Sizes) -> dict[str, int]:
    """The inverse of `place_of`. Only the first coordinate can be too large."""
    indices, offset = indices_of(place.tensor), place.offset
    found = dict.fromkeys(indices, 0)
    for index in reversed(indices[1:]):
        offset, found[index] = divmod(offset, sizes[index])
    return found | {indices[0]: offset}


class Loop(NamedTuple):
    """It runs `trips` times, and each time moves its index on by `step`."""

    along: str
    trips: int
    step: int


@irdl_attr_definition
class LoopsAttr(Data[tuple[Loop, ...]]):
    """`<b 3 by 1, c 2 by 3>`, with the outermost first."""

    name = "recurrence.loops"

    @classmethod
    def parse_parameter(cls, parser: AttrParser) -> tuple[Loop, ...]:
        def loop() -> Loop:
            index, trips = parser.parse_identifier(), parse_bounded(parser, _LARGEST_SHELL, low=1)
            parser.parse_keyword("by")
            return Loop(index, trips, parse_bounded(parser, _LARGEST_SHELL, low=1))

        return tuple(parser.parse_comma_separated_list(parser.Delimiter.ANGLE, loop))

    def print_parameter(self, printer: Printer) -> None:
        loops = (f"{index} {trips} by {step}" for index, trips, step in self.data)
        printer.print_string(f"<{', '.join(loops)}>")


@irdl_op_definition
class NestOp(IRDLOperation):
    """Loops over some indices of a block, around a graph that digests one part of it.

    It serves either J or K, since each has its own densities.
    """

    name = "recurrence.nest"
    loops = prop_def(LoopsAttr)
    body = region_def("single_block")
    traits = traits_def(NoTerminator())
    assembly_format = "$loops $body attr-dict"

    def __init__(self, loops: Sequence[Loop], body: Block) -> None:
        super().__init__(properties={"loops": LoopsAttr(tuple(loops))}, regions=[Region(body)])

    @property
    def runs(self) -> int:
        return prod(loop.trips for loop in self.loops.data)

    @property
    def outputs(self) -> list[str]:
        """The tensors that it adds to."""
        additions = (op for op in self.body.ops if isinstance(op, AddOp))
        return list(dict.fromkeys(op.place.data.tensor for op in additions))

    @property
    def matrix(self) -> str:
        return self.outputs[0][0]

    def check_against(self, sizes: Sizes, products: Products) -> None:
        check_contents(self, self.body.block, (LoadOp, AddOp), ())
        reach = dict.fromkeys(INDICES, 0) | self._reach()
        if not any(isinstance(op, AddOp) for op in self.body.ops):
            raise OpError(self, f"{self.name} adds to no matrix")
        own = [each for each in products if each.matrix == self.matrix]
        tensors: dict[Any, dict[str, None]] = {
            LoadOp: dict.fromkeys(factor for each in own for factor in reversed(each.factors)),
            AddOp: dict.fromkeys(each.output for each in own),
        }
        for op in self.body.ops:
            if not isinstance(op, LoadOp | AddOp):
                continue
            place, allowed = op.place.data, tensors[type(op)]
            if place.tensor not in allowed or place != Place(*place[:2]) or place.offset < 0:
                raise OpError(op, f"{op.name} here takes {' or '.join(allowed)}, not {place}")
            if any(at + reach[i] >= sizes[i] for i, at in coordinates_of(place, sizes).items()):
                raise OpError(op, f"{self.name} reaches outside its tensor, from {place}")

    def _reach(self) -> dict[str, int]:
        loops = self.loops.data
        reach = {loop.along: (loop.trips - 1) * loop.step for loop in loops}
        is_forward = all(loop.trips > 0 and loop.step > 0 for loop in loops)
        if len(reach) != len(loops) or not reach.keys() <= set(INDICES) or not is_forward:
            raise VerifyException(f"{self.name} has at most one rising loop for each of a, b, c, d")
        return reach
