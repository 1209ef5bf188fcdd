"""A pipeline's Boys function of one order, compiled on its own, and mpmath's."""

from functools import cache
from unittest import mock

import mpmath
import numpy as np

from rcgc.dialects import factors
from rcgc.plugin import ONE, Family, Term, compile_function


def compiled_boys(order, t, backend="cpu", pipeline=""):
    """[argument, m]. Kernels go two orders beyond what a family may ask for."""
    formulas = {f"F{m}": f"boys({m}, T)" for m in range(order + 1)}
    family = Family("boys", lambda m: [Term(1, f"F{m}", ONE)], ["T"], formulas)
    with mock.patch.object(factors, "HIGHEST_BOYS_ORDER", 26):
        return compile_function(family.build(range(order + 1)), pipeline, backend)(T=t).T


@cache
def _exact(order, t):
    """By mpmath's top order and the stable downward recursion."""
    with mpmath.workdps(40):
        t = mpmath.mpf(t)
        values = [mpmath.hyp1f1(order + 0.5, order + 1.5, -t) / (2 * order + 1)]
        for m in range(order - 1, -1, -1):
            values.append((2 * t * values[-1] + mpmath.exp(-t)) / (2 * m + 1))
        return [float(value) for value in reversed(values)]


def exact_boys(order, t):
    return np.array([_exact(order, float(each)) for each in t])
