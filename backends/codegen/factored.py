"""The loops of a factorised VRR.

The target's header supplies `tensor` (indexed like a pointer), `sums` with `sums_at` and `add`,
`axis_factors` with `along`, and `ROLLED`, which keeps a loop from being unrolled.
"""

from __future__ import annotations

from collections.abc import Iterator

from rcgc.backends.codegen.statements import braced, graph_statements
from rcgc.dialects.shells import ORIGIN, Layout, Product, Span, positions
from rcgc.dialects.stage_ops import FactoredVrrOp
from rcgc.dialects.terms import Coefficient, coefficients
from rcgc.passes.analysis import Tile, tiles

_Table = dict[Coefficient, int]


def _table(layout: Layout) -> _Table:
    bra, ket = layout.spans
    return {entry: place for place, entry in enumerate(coefficients(bra.high, ket.high))}


def start_table(vrr: FactoredVrrOp) -> list[str]:
    """Where the polynomial of each (e, f) begins."""
    table, (bra, ket) = _table(vrr.layout), vrr.layout.spans
    rows = [
        "{" + ", ".join(str(table[Coefficient(e, f, 0)]) for f in range(ket.high + 1)) + "},"
        for e in range(bra.high + 1)
    ]
    *lines, _ = braced(f"CONSTANT int start[{bra.high + 1}][{ket.high + 1}] =", rows)
    return [*lines, "};"]


def factored_statements(vrr: FactoredVrrOp) -> list[str]:
    """Adds one primitive quartet to `out`, given `factors`, `boys` and the tensor `work`."""
    layout = vrr.layout
    table = _table(layout)
    size = len(table)
    axis_body = [
        "const axis_factors g = along(factors, axis);",
        f"const tensor c = work + axis * {size};",
        *graph_statements(vrr.body.block, lambda entry, name: f"c[{table[entry]}] = {name};"),
    ]
    lines = [
        *braced("ROLLED for (int axis = 0; axis < 3; axis++)", axis_body),
        f"const tensor cx = work, cy = work + {size}, cz = work + {2 * size};",
        f"const tensor x_orders = work + {3 * size};",
        *_apply_x(layout),
    ]
    for tile in tiles(layout):
        lines += _tile_loop(layout, table, tile)
    return lines


def _apply_x(layout: Layout) -> Iterator[str]:
    """[ex|fx]^(m) for every m. Those of (e, f) are as many as the coefficients of its mirror."""
    bra, ket = layout.spans
    top = bra.high + ket.high
    for degree in range(top + 1):
        body = [
            f"const tensor c = cx + start[e][{degree} - e];",
            f"const tensor x = x_orders + start[{bra.high} - e][{ket.high - degree} + e];",
            *(f"const real c{k} = c[{k}];" for k in range(degree + 1)),
        ]
        for m in range(top - degree + 1):
            total = " + ".join(f"c{k} * boys[{m + k}]" for k in range(degree + 1))
            body.append(f"x[{m}] = {total};")
        low, high = max(0, degree - ket.high), min(bra.high, degree)
        yield from braced(f"ROLLED for (int e = {low}; e <= {high}; e++)", body)


def _first_position(span: Span, x: int, z: int) -> int:
    return positions(span)[Product((x, 0, z), ORIGIN)]


def _tile_loop(layout: Layout, table: _Table, tile: Tile) -> list[str]:
    bra, ket = layout.spans
    columns, orders = layout.shape[1], range(tile.orders)
    first = _first_position(bra, tile.e, tile.bra_z[0]) * columns
    first += _first_position(ket, tile.f, tile.ket_z[0])
    mirror = f"start[{bra.high - tile.e} + ey][{ket.high - tile.f} + fy]"
    offset = f"{first} + ey * {len(tile.bra_z) * columns} + fy * {len(tile.ket_z)}"
    body = [
        f"const tensor x = x_orders + {mirror}, y = cy + start[ey][fy];",
        *(f"real xy{m} = y[0] * x[{m}];" for m in orders),
        *braced(
            "ROLLED for (int k = 1; k <= ey + fy; k++)",
            ["const real yk = y[k];", *(f"xy{m} += yk * x[k + {m}];" for m in orders)],
        ),
        f"const sums tile = sums_at(out, {offset});",
    ]
    for row, ez in enumerate(tile.bra_z):
        for column, fz in enumerate(tile.ket_z):
            terms = [f"cz[{table[Coefficient(ez, fz, k)]}] * xy{k}" for k in range(ez + fz + 1)]
            value = " + ".join(terms) if ez + fz else "xy0"
            body.append(f"add(tile, {row * columns + column}, {value});")
    inner = braced(f"ROLLED for (int fy = 0; fy <= {tile.f}; fy++)", body)
    return braced(f"ROLLED for (int ey = 0; ey <= {tile.e}; ey++)", inner)
