"""The product of the three axes of a factored VRR, as loops.

[e|f] = sum over i, j, k of cx(ex, fx, i) cy(ey, fy, j) cz(ez, fz, k) [0|0]^(i+j+k)

The tensor `work` has five tables: the polynomials of x, y and z, and then those of x and y
applied to the Boys values.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

from xdsl.ir import Block

from rcgc.dialects.eri.layouts import Layout
from rcgc.dialects.eri.terms import Coefficient, Vertex, coefficients, output_position
from rcgc.dialects.labels import Place, Term
from rcgc.dialects.loops import LoopOp
from rcgc.dialects.nodes import AccumulateOp, AddOp, CombineOp, LoadOp, NodeOp, PutOp, TotalOp

TABLES = 5
COUPLING, COUPLING_FACTOR = Place("coupling", 0), "half_pq"
"""Where a loop can read the one factor of the VRR that joins the bra to the ket."""


class Tile(NamedTuple):
    """The outputs with ex + ey = `e` and fx + fy = `f`.

    They differ in how e and f are split between x and y, which is a loop, and in z.
    """

    e: int
    f: int
    bra_z: range
    ket_z: range

    @property
    def orders(self) -> int:
        """How many orders m the z polynomials read."""
        return self.bra_z[-1] + self.ket_z[-1] + 1

    @property
    def multiply_adds(self) -> int:
        """Of its loop: each row multiplies x and y, and then applies the polynomials of z."""
        of_y = [ey + fy for ey, fy in product(range(self.e + 1), range(self.f + 1))]
        shorter = sum(min(degree, self.e + self.f - degree) + 1 for degree in of_y)
        of_z = sum(ez + fz + 1 for ez, fz in product(self.bra_z, self.ket_z))
        return shorter * self.orders + len(of_y) * of_z


def tiles(layout: Layout) -> Iterator[Tile]:
    """In storage order."""
    bra, ket = layout.spans
    for e in range(bra.high, -1, -1):
        for f in range(ket.high, -1, -1):
            bra_z = range(max(0, bra.low - e), bra.high - e + 1)
            yield Tile(e, f, bra_z, range(max(0, ket.low - f), ket.high - f + 1))


def table_of(layout: Layout) -> dict[Coefficient, int]:
    bra, ket = layout.spans
    return {entry: place for place, entry in enumerate(coefficients(bra.high, ket.high))}


def product_loops(layout: Layout) -> Block:
    builder = _Product(layout)
    degrees = range(sum(span.high for span in layout.spans) + 1)
    return Block([*map(builder.orders_loop, degrees), *map(builder.tile_loop, tiles(layout))])


def combined(name: str, factors: list[Place], operands: list[NodeOp]) -> CombineOp:
    terms = [Term(1, factor, None) for factor in factors]
    return CombineOp(name, terms, [node.result for node in operands])


def orders_graph(degree: int, count: int) -> Block:
    """Applies the polynomial at a row's first column to the Boys values, for `count` orders m."""
    factors = [Place("work", k, column=0) for k in range(degree + 1)]
    body, boys = Block(), list[NodeOp]()
    for m in range(count):
        while len(boys) <= m + degree:
            boys.append(LoadOp(f"boys{len(boys)}", Place("boys", len(boys))))
            body.add_op(boys[-1])
        order = combined(f"order{m}", factors, boys[m:])
        body.add_ops([order, PutOp(order.result, Place("work", m, column=1))])
    return body


class _Product:
    def __init__(self, layout: Layout) -> None:
        self._layout, self._table = layout, table_of(layout)
        self._bra, self._ket = (span.high for span in layout.spans)

    def _polynomial(self, axis: int, e: int, f: int) -> int:
        return axis * len(self._table) + self._table[Coefficient(e, f, 0)]

    def _orders(self, axis: int, e: int, f: int) -> int:
        """One axis's [e|f]^(m) for every m are as many as the coefficients of its mirror."""
        return self._polynomial(3 + axis, self._bra - e, self._ket - f)

    def orders_loop(self, degree: int) -> LoopOp:
        """Applies each polynomial of x and y with e + f = `degree` to the Boys values."""
        top = self._bra + self._ket
        rows = tuple(
            (self._polynomial(axis, e, degree - e), self._orders(axis, e, degree - e))
            for axis in (0, 1)
            for e in range(max(0, degree - self._ket), min(self._bra, degree) + 1)
        )
        return LoopOp(rows, orders_graph(degree, top - degree + 1))

    def _splits(self, tile: Tile) -> Iterator[tuple[int, ...]]:
        """The shorter of the x and y polynomials is applied to the other axis's orders."""
        for ey, fy in product(range(tile.e + 1), range(tile.f + 1)):
            powers = [(tile.e - ey, tile.f - fy), (ey, fy)]
            short = int(sum(powers[1]) <= sum(powers[0]))
            first = Vertex((tile.e - ey, ey, tile.bra_z[0]), (tile.f - fy, fy, tile.ket_z[0]), 0)
            yield (
                sum(powers[short]),
                self._polynomial(short, *powers[short]),
                self._orders(1 - short, *powers[1 - short]),
                output_position(self._layout, first),
            )

    def tile_loop(self, tile: Tile) -> LoopOp:
        series, body = Block(), Block()
        totals: list[NodeOp] = [TotalOp(f"xy{m}") for m in range(tile.orders)]
        for m in range(tile.orders):
            other = LoadOp(f"order{m}", Place("work", m, column=2, stepping=True))
            term = combined(f"xy{m}", [Place("work", 0, column=1, stepping=True)], [other])
            series.add_ops([other, term, AccumulateOp(term.result)])
        body.add_ops(totals)
        for (row, ez), (column, fz) in product(enumerate(tile.bra_z), enumerate(tile.ket_z)):
            value = totals[0]
            if ez + fz:
                factors = [
                    Place("work", self._polynomial(2, ez, fz) + k) for k in range(ez + fz + 1)
                ]
                body.add_op(value := combined(f"ez{ez}_fz{fz}", factors, totals[: len(factors)]))
            place = Place("out", row * self._layout.shape[1] + column, column=3)
            body.add_op(AddOp(value.result, place))
        return LoopOp(tuple(sorted(self._splits(tile))), body, series)
