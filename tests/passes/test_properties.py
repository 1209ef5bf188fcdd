"""No legal pipeline changes the numbers, and the check notices one that does."""

from dataclasses import dataclass

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from xdsl.dialects.builtin import IntegerAttr, i64
from xdsl.passes import ModulePass

from rcgc.backends.interpreter import Gaussian, evaluate
from rcgc.dialects.eri.kernel import build_module, kernels_in
from rcgc.dialects.eri.node_ops import HrrStepOp, VrrStepOp
from rcgc.dialects.eri.quartets import Quartet
from rcgc.dialects.eri.transform_ops import SweepOp
from rcgc.dialects.nodes import AccumulateOp
from rcgc.testing import assert_preserves_numbers, geometries, kinds, pipelines, quartets
from support import FOUR_SHELLS, assert_close, four_shells


@given(quartets(), geometries(), pipelines(), kinds(), st.sampled_from(["c", "cuda"]))
def test_pipelines_keep_the_numbers(quartet, shells, pipeline, kind, target):
    assert_preserves_numbers(quartet, pipeline, shells, kind=kind, target=target)


@pytest.mark.parametrize("quartet", [(2, 2, 2, 2), (4, 3, 2, 0), (6, 0, 1, 1)])
def test_default_pipeline_keeps_large_classes(quartet):
    assert_preserves_numbers(quartet, "default", kind="plain")


@pytest.mark.parametrize("quartet", [(0, 0, 0, 0), (4, 0, 4, 0), (3, 2, 2, 1), (0, 0, 3, 2)])
def test_loops_for_a_team_keep_the_numbers(quartet):
    assert_preserves_numbers(
        quartet, "drop-traces,factorize-vrr,regroup-tiles,split-table", kind="plain"
    )


@given(quartets(), geometries(), st.booleans(), st.sampled_from([0.0, 0.4, -0.4]))
def test_interpreter_matches_pyscf(quartet, shells, cart, omega):
    mol = four_shells(quartet, shells, cart)
    normalised = [
        Gaussian(shell.centre, mol.bas_exp(i), mol._libcint_ctr_coeff(i)[:, 0])
        for i, shell in enumerate(shells)
    ]
    found = evaluate(kernels_in(build_module(Quartet(*quartet), not cart))[0], normalised, omega)
    with mol.with_range_coulomb(omega):
        expected = mol.intor("int2e", shls_slice=FOUR_SHELLS)
    assert_close(found, expected, 1e-10 * max(1, np.abs(expected).max()))


def last(module, kind):
    return [op for op in module.walk() if isinstance(op, kind)][-1]


def swap_operands(kind):
    def damage(module):
        op = last(module, kind)
        op.operands = [op.operands[1], op.operands[0], *op.operands[2:]]

    return damage


def drop_accumulation(module):
    op = last(module, AccumulateOp)
    op.parent.erase_op(op)


def break_order(module):
    op = last(module, VrrStepOp)
    block = op.parent
    block.insert_op_before(block.detach_op(op), block.first_op)


def share_slots(module):
    for op in module.walk():
        if isinstance(op, SweepOp):
            op.slot = IntegerAttr(0, i64)


@pytest.mark.parametrize("verify", [True, False], ids=["verifier", "numbers-alone"])
@pytest.mark.parametrize(
    "damage",
    [
        swap_operands(VrrStepOp),
        swap_operands(HrrStepOp),
        drop_accumulation,
        break_order,
        share_slots,
    ],
)
def test_a_wrong_pass_is_caught(damage, verify):
    @dataclass(frozen=True)
    class WrongPass(ModulePass):
        name = "wrong"

        def apply(self, ctx, op):
            damage(op)

    before = "lower-axis-priority,fuse-spherical,legalize-tier{policy=tier2},allocate-slots"
    with pytest.raises(AssertionError, match="pass wrong"):
        assert_preserves_numbers((1, 1, 1, 1), [before, WrongPass()], verify=verify)
