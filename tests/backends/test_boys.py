import mpmath
import numpy as np
import pytest

from rcgc.backends.boys_table import ROWS_PER_UNIT, boys_table
from rcgc.backends.cpu.runtime import CpuBackend


def exact_boys(order, t):
    """F_0 to F_order, by mpmath's top order and the stable downward recursion."""
    with mpmath.workdps(40):
        t = mpmath.mpf(float(t))
        values = [mpmath.hyp1f1(order + 0.5, order + 1.5, -t) / (2 * order + 1)]
        for m in range(order - 1, -1, -1):
            values.append((2 * t * values[-1] + mpmath.exp(-t)) / (2 * m + 1))
        return [float(value) for value in reversed(values)]


def arguments(order, row_step):
    limit = boys_table(order).limit
    rows = np.arange(0, limit * ROWS_PER_UNIT + 1, row_step)
    edges = np.append((rows + 0.5) / ROWS_PER_UNIT, [limit, limit - 0.05])
    near = [np.nextafter(edges, 0), edges, np.nextafter(edges, np.inf), rows / ROWS_PER_UNIT]
    return np.concatenate([*near, np.logspace(-30, 40, 141), [0, 1e-300]])


def check(boys, order, row_step):
    t = arguments(order, row_step)
    expected = np.array([exact_boys(order, each) for each in t])
    # Below the smallest normal number, a double has no relative precision.
    np.testing.assert_allclose(boys(order, t), expected, rtol=1e-14, atol=1e-300)


@pytest.mark.parametrize("order", range(26))
def test_matches_mpmath(order):
    check(CpuBackend("default", True).boys, order, row_step=11)


@pytest.mark.parametrize("order", [0, 3, 16])
def test_refined_reciprocal_root_of_eight_lanes(order, monkeypatch):
    monkeypatch.setenv("CC", "cc -DLANES=8")
    check(CpuBackend("default", True).boys, order, row_step=11)


@pytest.mark.sweep
@pytest.mark.parametrize("order", range(26))
def test_matches_mpmath_at_every_edge(order):
    check(CpuBackend("default", True).boys, order, row_step=1)
