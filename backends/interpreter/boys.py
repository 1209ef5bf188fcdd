"""Running a Boys function's graph, and holding it against a series that needs no table."""

from __future__ import annotations

from functools import cache
from typing import Any

import numpy as np
from xdsl.ir import SSAValue

from rcgc.backends.interpreter.arithmetic import FLOATS, Floats, Singles
from rcgc.backends.interpreter.graphs import run_graph
from rcgc.dialects.boys import ARGUMENTS, RESULTS, BoysFunctionOp, CallOp, ColumnOp
from rcgc.dialects.boys_table import table_rows
from rcgc.dialects.labels import Place

# Beyond this T, F_m is its asymptotic form to 1e-20 at every order.
_ASYMPTOTIC = 120
_TERMS = 260


class _OutsideTheTable(IndexError):
    """Compiled code would read memory that is not the table's. It has the first such point."""


def _primitive(callee: str, operands: list[Any], rows_per_unit: int) -> Any:
    x = operands[0]
    match callee:
        case "inverse" | "inverse_root":
            return np.where(x > 0, x, np.nan) ** (-1.0 if callee == "inverse" else -0.5)
        case "larger":
            return np.maximum(x, operands[1])
        case "choice":
            return np.where(x > 0, *operands[1:])
        case "row":
            return np.rint(x * rows_per_unit)
        case "offset":
            return x - operands[1] / rows_per_unit
    return getattr(np, callee)(x)


def evaluate_boys(function: BoysFunctionOp, arguments: np.ndarray, is_single: bool) -> np.ndarray:
    """[m, point], from arguments as [argument, point]."""
    numbers: Floats = Singles() if is_single else FLOATS
    table, rows = function.table.data, table_rows(function.table.data, is_single)
    memory = {Place(name, 0): row for name, row in zip(ARGUMENTS, arguments, strict=True)}
    values: dict[SSAValue, Any] = {}

    def source(op: Any) -> Any:
        operands = [values[each] + np.zeros(arguments.shape[1]) for each in op.operands]
        if isinstance(op, CallOp):
            return numbers.reduced(_primitive(op.callee.data, operands, table.rows_per_unit))
        if isinstance(op, ColumnOp):
            for point in np.flatnonzero(~((operands[0] >= 0) & (operands[0] < len(rows)))):
                raise _OutsideTheTable(point)
            return rows[operands[0].astype(int), op.number.value.data].astype(float)
        return memory[op.place.data]

    for block in function.blocks:
        for sink, value in run_graph(block, str, source, numbers, values):
            memory[sink.place.data] = value + np.zeros(arguments.shape[1])
    return np.array([memory[Place(RESULTS, m)] for m in range(function.order + 1)])


@cache
def _tried(order: int, is_single: bool) -> tuple[np.ndarray, np.ndarray]:
    """Arguments all over a table, near zero and far beyond it; and what they must give."""
    rng = np.random.default_rng(0)
    far = np.logspace(2, 8 if is_single else 30, 60)
    t = np.concatenate([[0], np.logspace(-20, 0, 40), 100 * rng.random(1500) ** 2, far])
    reach = 0.3 if is_single else 4
    width = 10 ** rng.uniform(-reach, reach, len(t))
    arguments = np.array([width, t * width, rng.uniform(-2, 2, len(t))])
    arguments = arguments.astype(np.float32 if is_single else float).astype(float)
    width, squared_distance, scale = arguments.astype(np.longdouble)
    t = squared_distance / width
    near = np.minimum(t, _ASYMPTOTIC)
    series = np.ones_like(t)
    for k in range(_TERMS, 0, -1):
        series = 1 + series * 2 * near / (2 * (order + k) + 1)
    values = [series * np.exp(-near) / (2 * order + 1)]
    for m in reversed(range(order)):
        values.insert(0, (2 * near * values[0] + np.exp(-near)) / (2 * m + 1))
    powers = np.arange(order + 1)[:, None] + 0.5
    shrunk = np.maximum(t, _ASYMPTOTIC) / _ASYMPTOTIC
    return arguments, (scale * np.array(values) * (width * shrunk) ** -powers).astype(float)


def boys_problem(function: BoysFunctionOp, is_single: bool, tolerance: float | None) -> str | None:
    """The worst value in words, unless all are right. The error is relative to each value."""
    arguments, expected = _tried(function.order, is_single)
    t = arguments[1] / arguments[0]
    try:
        found = evaluate_boys(function, arguments, is_single)
    except _OutsideTheTable as error:
        return f"it reads a row that its table lacks, for T = {t[error.args[0]]:.6g}"
    # Each order has one more factor of rho, with its rounding.
    usual = (16 + 3 * function.order) * 2.0**-24 if is_single else 5e-14
    smallest = 1e-30 if is_single else 1e-290
    errors = np.nan_to_num(np.abs(found - expected) / (np.abs(expected) + smallest), nan=np.inf)
    if errors.max() <= max(usual, tolerance or 0):
        return None
    m, point = np.unravel_index(errors.argmax(), errors.shape)
    return (
        f"at T = {t[point]:.6g}, order {m} is {found[m, point]:.16g}, not {expected[m, point]:.16g}"
    )
