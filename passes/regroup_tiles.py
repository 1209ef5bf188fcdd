"""regroup-tiles: rebuild a factored VRR's loops so that all lanes of a warp have a row.

A tile has a row for each way to split its powers between x and y. Many tiles have only a few, and
where a warp takes 8 or 32 rows at once, most of its lanes then idle.

Here each output sorts its three polynomials by degree instead. The longest is applied to the Boys
values once, in a table. A row applies a middle one to an entry of that table, and then the shortest
of each of its few outputs. All rows with the same degrees form one loop, whatever their axes.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from xdsl.context import Context
from xdsl.dialects.builtin import ModuleOp
from xdsl.ir import Block
from xdsl.passes import ModulePass

from rcgc.dialects.eri.contraction_ops import FactoredVrrOp
from rcgc.dialects.eri.kernel import kernels_in
from rcgc.dialects.eri.layouts import Layout
from rcgc.dialects.eri.terms import AXES, Coefficient, output_vertices
from rcgc.dialects.eri.tiles import combined, orders_graph, table_of
from rcgc.dialects.errors import PipelineError
from rcgc.dialects.labels import Place
from rcgc.dialects.loops import LoopOp
from rcgc.dialects.nodes import AddOp, LoadOp, NodeOp


@dataclass(frozen=True)
class RegroupTilesPass(ModulePass):
    """Replace the tiles of a factored VRR by loops with many rows, for a team of threads.

    A row has at most `outputs`. With three, its addresses are one load of 16 bytes.
    """

    name = "regroup-tiles"

    outputs: int = field(default=3, metadata={"range": (1, 100)})

    def apply(self, ctx: Context, op: ModuleOp) -> None:
        for kernel in kernels_in(op):
            if not isinstance(vrr := kernel.contract.whole_vrr, FactoredVrrOp):
                continue
            if kernel.tier_number is not None or not vrr.has_whole_table:
                raise PipelineError(f"{self.name} must run before split-table and legalize-tier")
            product = _Product(vrr.layout, self.outputs)
            vrr.replace_tiles(Block([*product.orders_loops(), *product.loops()]), product.size)


class _Polynomial(NamedTuple):
    degree: int
    address: int


class _Output(NamedTuple):
    shortest: _Polynomial
    position: int


class _Row(NamedTuple):
    longest: _Polynomial
    middle: _Polynomial
    outputs: list[_Output]

    @property
    def shape(self) -> tuple[int, ...]:
        """The degrees of the middle polynomial and of the shortest ones, which only rise."""
        return self.middle.degree, *(output.shortest.degree for output in self.outputs)


def _rows(layout: Layout, most_outputs: int) -> Iterator[_Row]:
    table, groups = table_of(layout), defaultdict(list)
    for position, vertex in enumerate(output_vertices(layout)):
        shortest, middle, longest = sorted(
            _Polynomial(e + f, axis * len(table) + table[Coefficient(e, f, 0)])
            for axis, (e, f) in enumerate(zip(vertex.e, vertex.f, strict=True))
        )
        groups[longest, middle].append(_Output(shortest, position))
    for (longest, middle), outputs in sorted(groups.items()):
        outputs.sort()
        for first in range(0, len(outputs), most_outputs):
            yield _Row(longest, middle, outputs[first : first + most_outputs])


class _Product:
    def __init__(self, layout: Layout, most_outputs: int) -> None:
        self._rows = list(_rows(layout, most_outputs))
        self._order_counts: dict[int, int] = defaultdict(int)
        for row in self._rows:
            degree, needed = row.longest.degree, row.shape[0] + row.shape[-1] + 1
            self._order_counts[degree] = max(self._order_counts[degree], needed)
        self.size = len(AXES) * len(table_of(layout))
        self._orders: dict[_Polynomial, int] = {}
        for longest in dict.fromkeys(row.longest for row in self._rows):
            self._orders[longest] = self.size
            self.size += self._order_counts[longest.degree]

    def orders_loops(self) -> Iterator[LoopOp]:
        for degree, count in sorted(self._order_counts.items(), reverse=True):
            rows = [(p.address, to) for p, to in self._orders.items() if p.degree == degree]
            yield LoopOp(tuple(rows), orders_graph(degree, count))

    def loops(self) -> Iterator[LoopOp]:
        by_shape = defaultdict(list)
        for row in self._rows:
            columns = [self._orders[row.longest], row.middle.address]
            for shortest, position in row.outputs:
                columns += [shortest.address, position]
            by_shape[row.shape].append(tuple(columns))
        for shape, rows in sorted(by_shape.items()):
            yield LoopOp(tuple(rows), _row_graph(*shape))


def _row_graph(middle: int, *shortest: int) -> Block:
    body = Block()

    def applied(name: str, degree: int, column: int, values: list[NodeOp]) -> NodeOp:
        """A polynomial of degree 0 is 1."""
        if not degree:
            return values[0]
        factors = [Place("work", k, column) for k in range(degree + 1)]
        body.add_op(result := combined(name, factors, values[: degree + 1]))
        return result

    count = shortest[-1] + 1
    orders: list[NodeOp] = [LoadOp(f"order{m}", Place("work", m, 0)) for m in range(middle + count)]
    body.add_ops(orders)
    pairs = [applied(f"pair{m}", middle, 1, orders[m:]) for m in range(count)]
    for number, degree in enumerate(shortest):
        column = 2 + 2 * number
        output = applied(f"output{number}", degree, column, pairs)
        body.add_op(AddOp(output.result, Place("out", 0, column + 1)))
    return body
