"""The family of AO values, against PySCF's `eval_gto`."""

import numpy as np
import pytest
from pyscf import gto

from rcgc.commands.opt import main
from rcgc.dialects.ao import ao_module
from rcgc.dialects.eri.shells import Shell, component_norms
from rcgc.plugin import compile_function
from support import call

CENTRE, POINTS = np.array([0.3, -0.2, 0.5]), np.random.default_rng(0).normal(size=(37, 3))


def check(shell, order, pipeline, tolerance):
    basis = [[shell.l, [2.5, 0.4], [0.6, 0.7]]]
    mol = gto.M(atom=[("He", CENTRE)], basis=basis, unit="bohr", cart=not shell.spherical)
    name = f"GTOval_{'sph' if shell.spherical else 'cart'}_deriv{order}"
    expected = mol.eval_gto(name, POINTS).reshape(-1, len(POINTS), mol.nao).transpose(2, 0, 1)
    found = compile_function(ao_module(shell, order), pipeline)(
        **dict(zip(["x", "y", "z", "Ax", "Ay", "Az"], [*POINTS.T, *CENTRE], strict=True)),
        alpha=mol.bas_exp(0),
        coefficient=mol._libcint_ctr_coeff(0)[:, 0],
    )
    found = found.reshape(expected.shape) * np.array(component_norms(shell))[:, None, None]
    assert np.abs(found - expected).max() < tolerance * np.abs(expected).max()


@pytest.mark.parametrize("spherical", [True, False])
@pytest.mark.parametrize("l", range(7))
def test_values_and_their_derivatives(l, spherical):
    check(Shell(l, spherical), 3 if l < 5 else 2, "schedule-depth-first", 1e-13)


@pytest.mark.parametrize("order", range(4))
def test_in_single_precision_and_another_schedule(order):
    check(Shell(3, True), order, "schedule-dsa,lower-precision", 2e-6)


def test_rcgc_opt_prints_and_checks_it(capsys, tmp_path):
    done = call(main, capsys, "--ao", "2,1", "-p", "schedule-dsa", "--verify-numerics=both")
    assert done.returncode == 0 and done.stdout.count("recurrence.put") == 20
    (path := tmp_path / "ao.mlir").write_text(done.stdout)
    assert "rcgc_function" in call(main, capsys, path, "-t", "c").stdout
    for wrong in ("7,0", "2,4", "d"):
        assert call(main, capsys, "--ao", wrong).returncode != 0
