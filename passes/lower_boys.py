"""lower-boys: give each kernel its Boys function, as a graph.

The highest order is a polynomial around the nearest row of a table. The others follow by the stable
recursion F_m = (2 T F_(m+1) + exp(-T)) / (2 m + 1). Beyond the table, rho^(m + 1/2) F_m(rho R^2) no
longer depends on rho. So rho is lowered until T lands on the last row, and nothing has to branch.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from math import factorial
from typing import Literal

from xdsl.context import Context
from xdsl.dialects.builtin import ModuleOp, f32
from xdsl.passes import ModulePass

from rcgc.dialects.boys import BoysFunctionOp
from rcgc.dialects.boys_table import BoysTable, asymptotic_limit, decay_coefficients
from rcgc.dialects.boys_writer import BoysWriter, Value
from rcgc.dialects.units import units_in

# What a polynomial may be off by, in FP64 and in FP32. Rounding adds about as much.
_FIT_ERRORS = 7e-16, 2.5e-8
# The recursion from a higher order rounds so often that the polynomial may have only half of that.
_LONG_RECURSION = 20


def table_for(order: int, is_single: bool, degree: int) -> BoysTable:
    """The coarsest in which polynomials of this degree hold F_order to the last digit or so."""
    allowed = _FIT_ERRORS[is_single] / (2 if order > _LONG_RECURSION else 1)
    rows = 1
    while 2 * (0.25 / rows) ** (degree + 1) / factorial(degree + 1) > allowed:
        rows *= 2
    return BoysTable(rows, asymptotic_limit(order, is_single), order, order, degree)


@dataclass(frozen=True)
class LowerBoysPass(ModulePass):
    """Give each kernel that lacks one a Boys function: a table, a polynomial and a recursion.

    A lower `degree` saves arithmetic, and needs a larger table. `single_degree` is that of FP32.
    `estrin` takes the terms in pairs, and then Horner's rule in the square. That costs one more
    product than `horner`, and shortens the chain of steps from degree 3 on. With `stages=2`, the
    CPU finds all rows in one loop, and evaluates the polynomials in another.
    """

    name = "lower-boys"

    degree: Literal[4, 5, 6, 7] = 5
    single_degree: Literal[2, 3] = 2
    scheme: Literal["horner", "estrin"] = "horner"
    stages: Literal[1, 2] = 2

    def apply(self, ctx: Context, op: ModuleOp) -> None:
        for unit in units_in(op):
            if unit.boys_order is not None and unit.boys_function is None:
                unit.set_boys_function(self._function(unit.boys_order, unit.element == f32))

    def _function(self, order: int, is_single: bool) -> BoysFunctionOp:
        table = table_for(order, is_single, self.single_degree if is_single else self.degree)
        graph = BoysWriter(table)
        far = graph.squared_distance * (1 / table.limit)
        width = graph.call("larger", graph.width, far).named("clamped_width")
        rho = graph.call("inverse", width).named("rho")
        scales = [(graph.scale * graph.call("inverse_root", width)).named("scale0")]
        t = (graph.squared_distance * rho).named("t")
        row = graph.call("row", t).named("row")
        d = graph.call("offset", t, row).named("d")
        if self.stages == 2:
            graph.next_stage()
        powers = [d]
        if order:
            between_rows = self._polynomial(graph, decay_coefficients(table), powers)
        columns = [graph.column(row, number) for number in table.coefficients(order)]
        f = self._polynomial(graph, columns, powers).named(f"f{order}")
        for m in range(order):
            scales.append((scales[m] * rho).named(f"scale{m + 1}"))
        if order:
            decay = (graph.column(row, table.exponential) * between_rows).named("decay")
            twice_t = (t + t).named("twice_t")
        graph.put(order, f * scales[order])
        for m in reversed(range(order)):
            f = graph.multiply(twice_t, f, decay)
            f = (f * (1 / (2 * m + 1)) if m else f).named(f"f{m}")
            graph.put(m, f * scales[m])
        return graph.function()

    def _polynomial(
        self, graph: BoysWriter, coefficients: Sequence[Value | float], powers: list[Value]
    ) -> Value:
        """`powers` holds d, and gains its square when that is first needed."""
        d = powers[0]
        if self.scheme == "horner":
            return graph.polynomial(coefficients, d)
        if len(powers) == 1:
            powers.append((d * d).named("d_squared"))
        pairs = [coefficients[k : k + 2] for k in range(0, len(coefficients), 2)]
        lines = [graph.polynomial(pair, d) if len(pair) == 2 else pair[0] for pair in pairs]
        return graph.polynomial(lines, powers[1])
