"""Families with the Boys function, their targets, and their bad input."""

import sys
from itertools import pairwise
from pathlib import Path

import mpmath
import numpy as np
import pytest

import rcgc
from rcgc.backends.cuda.sass import machine_code
from rcgc.backends.cuda.toolchain import find_nvcc
from rcgc.plugin import ONE, Family, Term, Total, compile_function
from support import ROOT, run, run_script

ORDERS = [0, 1, 7, 24]


def boys_module():
    factors = {f"F{m}": f"boys({m}, t)" for m in ORDERS}
    return Family("boys", lambda m: [Term(1, f"F{m}", ONE)], ["t"], factors).build(ORDERS)


@pytest.mark.parametrize(("pipeline", "tolerance"), [("", 1e-13), ("lower-precision", 1e-5)])
@pytest.mark.parametrize("backend", ["cpu", "cuda-host"])
def test_the_boys_function(backend, pipeline, tolerance):
    t = np.concatenate([[0, 1e-12, 1e3, 1e8], np.linspace(0.013, 130, 101)])
    expected = [
        [float(mpmath.hyp1f1(m + 0.5, m + 1.5, -x)) / (2 * m + 1) for x in t] for m in ORDERS
    ]
    found = compile_function(boys_module(), pipeline, backend)(t=t)
    np.testing.assert_allclose(found, expected, rtol=tolerance, atol=1e-36 * bool(pipeline))


def test_nuclear_attraction_on_the_cpu_and_cuda_host():
    example = ROOT / "examples/nuclear.py"
    done = run(sys.executable, example)
    assert done.returncode == 0 and done.stdout.count("differs") == 2, done.stderr
    assert len(example.read_text().splitlines()) <= 120


def test_the_cuda_and_dot_targets(rcgc_opt):
    Path("f.mlir").write_text(str(boys_module()))
    source = rcgc_opt("f.mlir", "-tcuda").stdout
    assert machine_code(source, find_nvcc("sm_80"))["evaluate"].resources.registers
    assert rcgc_opt("f.mlir", "-tdot").stdout.count("lightblue") == len(ORDERS)


def test_through_the_driver(gpu):
    script = """
        from rcgc.plugin import *
        family = Family("f", lambda _: [Term(1, "y", ONE)], ["x"], {"y": "exp(x)"})
        function = compile_function(family.build([0]), backend="cuda")
        assert_close(function(x=[0, 1]), [[1, np.e]], 1e-15)
    """
    run_script(script, gpu)


@pytest.mark.parametrize("backend", ["cpu", "cuda-host"])
def test_any_name_will_do_for_a_factor(backend):
    names = ["float", "LANES", "exp", "boys", "job", "real", "SINGLE", "f_float"]
    factors = {name: f"{old} + exp(0)" for old, name in pairwise(["int", *names])}
    family = Family("names", lambda _: [Term(1, names[-1], ONE)], ["int"], factors)
    assert compile_function(family.build([0]), backend=backend)(int=[1.0]) == 1 + len(names)


@pytest.mark.parametrize(("step", "cause"), [(lambda n: 1 - n, "cyclic"), (lambda n: n + 1, "ONE")])
def test_a_recurrence_that_never_ends(step, cause):
    with pytest.raises(rcgc.Error, match=f"family endless: .*{cause}"):
        Family("endless", lambda n: [Term(1, "x", step(n))], ["x"], {}).build([0])


def test_inputs_of_a_wrong_shape():
    family = Family("sum", lambda _: [Term(1, "y", ONE)], ["x"], {"y": "x * c * w"}, ["c"], ["w"])
    function = compile_function(family.build([Total(0)]))
    assert function(x=[1.0], c=2, w=[1, 2, 3]) == 12
    with pytest.raises(rcgc.Error, match="one dimension"):
        function(x=[1.0], c=2, w=np.ones((2, 3)))
    with pytest.raises(rcgc.Error, match="one number"):
        function(x=[1.0], c=[2, 3], w=[1])
