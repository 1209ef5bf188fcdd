import numpy as np
import pytest

from compiled_boys import compiled_boys, exact_boys
from rcgc.backends.cpu.loader import boys_values
from rcgc.backends.cpu.runtime import CpuBackend
from rcgc.dialects.eri.classes import KernelClass
from rcgc.dialects.eri.quartets import Quartet
from rcgc.passes.lower_boys import LowerBoysPass, table_for

QUICK_ORDERS = (0, 1, 2, 5, 12, 26)


def arguments(order, row_step):
    rows_per_unit, limit, *_ = table_for(order, False, LowerBoysPass().degree)
    rows = np.arange(0, limit * rows_per_unit + 1, row_step)
    edges = np.append((rows + 0.5) / rows_per_unit, [limit, limit - 0.05])
    near = [np.nextafter(edges, 0), edges, np.nextafter(edges, np.inf), rows / rows_per_unit]
    return np.concatenate([*near, np.logspace(-30, 40, 141), [0, 1e-300]]), limit


def check(order, row_step, **options):
    t, limit = arguments(order, row_step)
    found, expected = compiled_boys(order, t, **options), exact_boys(order, t)
    np.testing.assert_allclose(found[t < limit], expected[t < limit], rtol=2e-15, atol=0)
    # Beyond the table, F_m is a power of a rounded number, and at last a subnormal one.
    np.testing.assert_allclose(found, expected, rtol=1e-14, atol=1e-300)


@pytest.mark.parametrize("backend", ["cpu", "cuda-host"])
@pytest.mark.parametrize("order", QUICK_ORDERS)
def test_matches_mpmath(order, backend):
    check(order, row_step=37, backend=backend)


@pytest.mark.parametrize("options", ["degree=4", "degree=6 scheme=estrin", "degree=7 stages=1"])
def test_every_form_matches_mpmath(options):
    check(5, row_step=37, pipeline=f"lower-boys{{{options}}}")


@pytest.mark.parametrize("compiler", ["cc -DLANES=8", "cc -DLANES=2", "clang"])
def test_other_widths_and_clang(compiler, monkeypatch):
    monkeypatch.setenv("CC", compiler)
    check(5, row_step=37)
    t = np.linspace(0, 40, 131).astype(np.float32)
    found = compiled_boys(5, t, pipeline="lower-precision")
    np.testing.assert_allclose(found, exact_boys(5, t), rtol=7 * 4e-7)


def test_a_kernel_runs_the_same_function_in_stages():
    backend, t = CpuBackend("default", True), np.linspace(0, 9, 73) ** 2
    kernel = backend.kernel(KernelClass(Quartet(2, 1, 1, 1)))
    found = boys_values(backend.driver, kernel, t, is_single=False)
    np.testing.assert_allclose(found, exact_boys(5, t), rtol=2e-15, atol=0)


@pytest.mark.sweep
@pytest.mark.parametrize("backend", ["cpu", "cuda-host"])
@pytest.mark.parametrize("order", range(27))
def test_matches_mpmath_at_every_edge(order, backend):
    check(order, row_step=1, backend=backend)
