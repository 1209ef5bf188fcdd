"""The loops of a factorised VRR.

The target's header supplies `tensor` (indexed like a pointer), `sums` with `sums_at` and `add`,
`axis_factors` with `along`, and `ROLLED`, which keeps a loop from being unrolled.
"""

from __future__ import annotations

import textwrap
from collections.abc import Iterable, Iterator
from itertools import product

from rcgc.backends.codegen.statements import braced, graph_statements, indented
from rcgc.dialects.eri.shells import Layout
from rcgc.dialects.eri.stage_ops import FactoredVrrOp
from rcgc.dialects.eri.terms import Coefficient, Vertex, coefficients, output_position
from rcgc.passes.analyses.counts import Tile, tiles

_Table = dict[Coefficient, int]


def _table(layout: Layout) -> _Table:
    bra, ket = layout.spans
    return {entry: place for place, entry in enumerate(coefficients(bra.high, ket.high))}


def _constant_array(declaration: str, rows: Iterable[Iterable[int]]) -> list[str]:
    text = " ".join("{" + ", ".join(map(str, row)) + "}," for row in rows)
    return [f"CONSTANT {declaration} = {{", *indented(textwrap.wrap(text, 96)), "};"]


def factored_tables(vrr: FactoredVrrOp) -> list[str]:
    layout = vrr.layout
    table, (bra, ket) = _table(layout), layout.spans
    starts = [
        [table[Coefficient(e, f, 0)] for f in range(ket.high + 1)] for e in range(bra.high + 1)
    ]
    splits = [split for tile in tiles(layout) for split in _splits(layout, table, tile)]
    kind = "unsigned short" if max(map(max, splits)) < 1 << 16 else "int"
    return [
        "// Where the polynomial of each (e, f) begins.",
        *_constant_array(f"int start[{bra.high + 1}][{ket.high + 1}]", starts),
        "// Each split between x and y: a degree, its polynomial, the other axis's orders, sums.",
        *_constant_array(f"{kind} splits[{len(splits)}][4]", splits),
    ]


def factored_statements(vrr: FactoredVrrOp) -> list[str]:
    """Adds one primitive quartet to `out`, given `factors`, `boys` and the tensor `work`."""
    layout = vrr.layout
    table = _table(layout)
    size = len(table)
    polynomials = [
        "const axis_factors g = along(factors, axis);",
        f"const tensor c = work + axis * {size};",
        *graph_statements(vrr.body.block, lambda entry, name: f"c[{table[entry]}] = {name};"),
    ]
    top = sum(span.high for span in layout.spans)
    orders = [
        *(f"const real boys{m} = boys[{m}];" for m in range(top + 1)),
        f"const tensor polynomials = work + axis * {size}, orders = polynomials + {3 * size};",
        *_apply_to_boys(layout),
    ]
    lines = [
        *braced("ROLLED for (int axis = 0; axis < 3; axis++)", polynomials),
        *braced("ROLLED for (int axis = 0; axis < 2; axis++)", orders),
        f"const tensor cz = work + {2 * size};",
    ]
    first = 0
    for tile in tiles(layout):
        loop = f"ROLLED for (int n = {first}; n < {first + tile.repeats}; n++)"
        lines += braced(loop, _tile_body(layout, table, tile))
        first += tile.repeats
    return lines


def _apply_to_boys(layout: Layout) -> Iterator[str]:
    """One axis's [e|f]^(m) for every m. They are as many as the coefficients of its mirror."""
    bra, ket = layout.spans
    top = bra.high + ket.high
    for degree in range(top + 1):
        body = [
            f"const tensor c = polynomials + start[e][{degree} - e];",
            f"const tensor x = orders + start[{bra.high} - e][{ket.high - degree} + e];",
            *(f"const real c{k} = c[{k}];" for k in range(degree + 1)),
        ]
        for m in range(top - degree + 1):
            total = " + ".join(f"c{k} * boys{m + k}" for k in range(degree + 1))
            body.append(f"x[{m}] = {total};")
        low, high = max(0, degree - ket.high), min(bra.high, degree)
        yield from braced(f"ROLLED for (int e = {low}; e <= {high}; e++)", body)


def _splits(layout: Layout, table: _Table, tile: Tile) -> list[tuple[int, int, int, int]]:
    """The shorter of the x and y polynomials is applied to the other axis's orders."""
    bra, ket = layout.spans
    splits = []
    for ey, fy in product(range(tile.e + 1), range(tile.f + 1)):
        powers = [(tile.e - ey, tile.f - fy), (ey, fy)]
        short = int(sum(powers[1]) <= sum(powers[0]))
        (e, f), (other_e, other_f) = powers[short], powers[1 - short]
        polynomial = short * len(table) + table[Coefficient(e, f, 0)]
        mirror = Coefficient(bra.high - other_e, ket.high - other_f, 0)
        first = Vertex((tile.e - ey, ey, tile.bra_z[0]), (tile.f - fy, fy, tile.ket_z[0]), 0)
        orders = (4 - short) * len(table) + table[mirror]
        splits.append((e + f, polynomial, orders, output_position(layout, first)))
    return sorted(splits)


def _tile_body(layout: Layout, table: _Table, tile: Tile) -> list[str]:
    orders = range(tile.orders)
    further = ["const real ck = c[k];", *(f"xy{m} += ck * x[k + {m}];" for m in orders)]
    body = [
        "const tensor c = work + splits[n][1], x = work + splits[n][2];",
        "const real c0 = c[0];",
        *(f"real xy{m} = c0 * x[{m}];" for m in orders),
        *(
            braced("ROLLED for (int k = splits[n][0]; k; k--)", further)
            if tile.e + tile.f > 1
            else []
        ),
        "const sums tile = sums_at(out, splits[n][3]);",
    ]
    for (row, ez), (column, fz) in product(enumerate(tile.bra_z), enumerate(tile.ket_z)):
        terms = [f"cz[{table[Coefficient(ez, fz, k)]}] * xy{k}" for k in range(ez + fz + 1)]
        value = " + ".join(terms) if ez + fz else "xy0"
        body.append(f"add(tile, {row * layout.shape[1] + column}, {value});")
    return body
