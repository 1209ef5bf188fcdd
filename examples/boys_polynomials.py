"""The Boys function with a polynomial for every order, so with no exponential and no recursion.

    rcgc report --molecule examples/molecules/water5.xyz --basis 6-31g --target c \
        --load-pass-plugin examples/boys_polynomials.py \
        --pipeline default --pipeline default,boys-polynomials
"""

from dataclasses import dataclass

from xdsl.context import Context
from xdsl.dialects.builtin import ModuleOp, f32
from xdsl.passes import ModulePass

from rcgc.plugin import BoysFunctionOp, BoysTable, BoysWriter, asymptotic_limit, units_in


def polynomials(order: int, is_single: bool) -> BoysFunctionOp:
    limit = asymptotic_limit(order, is_single)
    degree = 3 if is_single else 7
    table = BoysTable(rows_per_unit=16, limit=limit, lowest=0, highest=order, degree=degree)
    graph = BoysWriter(table)

    # Far away the result does not depend on the width, so a larger one keeps T within the table.
    width = graph.call("larger", graph.width, graph.squared_distance * (1 / limit))
    rho = graph.call("inverse", width).named("rho")
    scale = graph.scale * graph.call("inverse_root", width)
    t = (graph.squared_distance * rho).named("t")
    row = graph.call("row", t)
    distance = graph.call("offset", t, row)

    graph.next_stage()
    for m in range(order + 1):
        coefficients = [graph.column(row, number) for number in table.coefficients(m)]
        graph.put(m, scale * graph.polynomial(coefficients, distance))
        if m < order:
            scale = scale * rho
    return graph.function()


@dataclass(frozen=True)
class BoysPolynomials(ModulePass):
    """Interpolate each order of the Boys function on its own."""

    name = "boys-polynomials"

    def apply(self, ctx: Context, op: ModuleOp) -> None:
        for unit in units_in(op):
            if unit.boys_order is not None:
                unit.set_boys_function(polynomials(unit.boys_order, unit.element == f32))
