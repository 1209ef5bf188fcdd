"""Tables from which the Boys function is interpolated. A cached run makes them without xDSL."""

from __future__ import annotations

from functools import cache
from math import factorial, lgamma, log
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

HIGHEST_DEGREE = 11
_TAYLOR_DEGREE = HIGHEST_DEGREE + 4
# One recursion serves the tables of this many orders.
_ORDERS_AT_ONCE = 8


class BoysTable(NamedTuple):
    """A row for each T0 = i / `rows_per_unit`, from 0 to `limit`.

    For each order m from `lowest` to `highest`, a row has the coefficients of a polynomial in d
    for F_m(T0 + d), which holds as far as the middle between two rows. Last comes exp(-T0).
    """

    rows_per_unit: int
    limit: int
    lowest: int
    highest: int
    degree: int

    def coefficients(self, m: int) -> range:
        """The columns of F_m, from the constant term up."""
        first = (m - self.lowest) * (self.degree + 1)
        return range(first, first + self.degree + 1)

    @property
    def exponential(self) -> int:
        """The column of exp(-T0)."""
        return self.coefficients(self.highest).stop

    @property
    def row_count(self) -> int:
        """Rounding can take an argument just beyond the limit."""
        return self.limit * self.rows_per_unit + 2

    def row_length(self, is_single: bool) -> int:
        line = line_length(is_single)
        return (self.exponential // line + 1) * line


def line_length(is_single: bool) -> int:
    """The backends load a row in lines of this many columns."""
    return 4 if is_single else 8


def asymptotic_limit(order: int, is_single: bool) -> int:
    """From this T on, F falls as T^-(m + 1/2) to the last digit, at every order up to this one."""
    accuracy, t = 2e-8 if is_single else 2e-16, order + 10
    while (order - 0.5) * log(t) - t - lgamma(order + 0.5) > log(accuracy):
        t += 1
    return t


@cache
def _economiser(degree: int, reach: float) -> np.ndarray:
    """Takes Taylor coefficients to the nearly best polynomial of this degree for |d| <= reach."""
    matrix = np.zeros((_TAYLOR_DEGREE + 1, degree + 1))
    for power, monomial in enumerate(np.eye(_TAYLOR_DEGREE + 1)):
        kept = chebyshev.cheb2poly(chebyshev.poly2cheb(monomial)[: degree + 1])
        matrix[power, : len(kept)] = kept * reach ** (power - np.arange(len(kept)))
    return matrix


def decay_coefficients(table: BoysTable) -> list[float]:
    """Of a polynomial for exp(-d) between two rows, as good as the table's own."""
    taylor = np.array([(-1) ** k / factorial(k) for k in range(_TAYLOR_DEGREE + 1)])
    return list(map(float, taylor @ _economiser(table.degree, 0.5 / table.rows_per_unit)))


@cache
def _exact_values(top: int, rows_per_unit: int, limit: int) -> tuple[np.ndarray, np.ndarray]:
    """F_0 to F_top at each row, and exp(-T0), in extended precision."""
    t = np.arange(limit * rows_per_unit + 2, dtype=np.longdouble) / rows_per_unit
    decay = np.exp(-t)
    # Downward recursion forgets its starting value, so start from zero far enough up.
    value, values = np.zeros_like(t), []
    for m in range(top + 2 * limit + 30, -1, -1):
        value = (2 * t * value + decay) / (2 * m + 1)
        if m <= top:
            values.append(value)
    return np.array(values[::-1]), decay


@cache
def table_rows(table: BoysTable, is_single: bool) -> np.ndarray:
    """The first row starts a cache line."""
    top = -(-table.highest // _ORDERS_AT_ONCE) * _ORDERS_AT_ONCE
    limit = max(table.limit, asymptotic_limit(top, is_single))
    values, decay = _exact_values(top + _TAYLOR_DEGREE, table.rows_per_unit, limit)
    count, length = table.row_count, table.row_length(is_single)
    storage = np.zeros(count * length + 16, np.float32 if is_single else np.float64)
    start = -storage.ctypes.data % 64 // storage.itemsize
    rows = storage[start : start + count * length].reshape(count, length)
    # The k-th derivative of F_m is (-1)^k F_(m+k).
    scales = np.array([(-1) ** k / factorial(k) for k in range(_TAYLOR_DEGREE + 1)])
    fit = scales[:, None] * _economiser(table.degree, 0.5 / table.rows_per_unit)
    for m in range(table.lowest, table.highest + 1):
        rows[:, table.coefficients(m)] = values[m : m + _TAYLOR_DEGREE + 1, :count].T @ fit
    rows[:, table.exponential] = decay[:count]
    return rows
