"""Wrong passes are named by every route, and never reach native code."""

import pytest

import rcgc
from rcgc.backends.kernels.store import Recipe
from rcgc.dialects.eri import terms
from rcgc.testing import assert_preserves_numbers
from support import assert_one_line_error, four_shells, swept

PLUGIN = """
from dataclasses import dataclass
from xdsl.dialects.builtin import IntegerAttr, UnitAttr, i64
from xdsl.passes import ModulePass
from xdsl.rewriter import Rewriter
from rcgc.dialects.eri.attributes import Axis, AxisAttr
from rcgc.dialects.eri.consumers import DigestOp, StoreOp
from rcgc.dialects.eri.transform_ops import Cart2SphOp
from rcgc.dialects.eri.transform_ops import HrrOp
from rcgc.dialects.node_attributes import NameAttr, PlaceAttr, RowsAttr, WeightsAttr
from rcgc.plugin import *

def scaled(op, by):
    @step_op("wrong.step")
    def step(label, first=op.terms()):
        return [*first[:-1], first[-1]._replace(scale=first[-1].scale * by)]
    Rewriter.replace_op(op, step(op.label, op.operands))

def swap(op):
    op.operands = [op.operands[1], op.operands[0], *op.operands[2:]]

def erase(op):
    op.parent.erase_op(op)

def bypass(ops):
    for op in reversed(ops):
        op.result.replace_all_uses_with(op.input)
        erase(op)

def cartesian(kernel):
    for consumer in kernel.consumers:
        Rewriter.replace_op(consumer, type(consumer)(kernel.transforms[1].result))
    for op in reversed(kernel.transforms[2:]):
        erase(op)

def moved(op, **changes):
    op.place = PlaceAttr(op.place.data._replace(**changes))

def rows(loop, change):
    loop.rows = RowsAttr(tuple(change(list(loop.rows.data))))

def weights(op, change):
    op.weights = WeightsAttr(tuple(change(*each) for each in op.weights.data))

@dataclass(frozen=True)
class Wrong(ModulePass):
    name = "wrong"

    def apply(self, ctx, module):
        (kernel,) = kernels_in(module)
        every = lambda kind: [op for op in module.walk() if isinstance(op, kind)]
        last = lambda kind: every(kind)[-1]
        tile = next((op for op in every(LoopOp) if op.series), None)
        MUTATION
"""
UNROLLED = "lower-axis-priority,lower-hrr"
FACTORED = "factorize-vrr,lower-hrr"
BUFFERED = f"{UNROLLED},legalize-tier{{policy=tier2}},allocate-slots"
MUTATIONS = {
    "VRR coefficient off by 1e-9": (UNROLLED, "scaled(last(VrrStepOp), 1 + 1e-9)"),
    "VRR coefficient off in the last bit": (UNROLLED, "scaled(last(VrrStepOp), 1 + 2**-52)"),
    "HRR coefficient off by 1e-9": (UNROLLED, "scaled(last(HrrStepOp), 1 + 1e-9)"),
    "sign in a transform": (UNROLLED, "scaled(last(Cart2SphStepOp), -1)"),
    "table coefficient halved": (FACTORED, "scaled(last(FactorStepOp), 0.5)"),
    "coefficient not a number": (UNROLLED, "scaled(last(VrrStepOp), float('nan'))"),
    "tile coefficient off by 1e-9": (
        FACTORED,
        "weights(last(CombineOp), lambda s, f: (s + 1e-9, f))",
    ),
    "swapped VRR operands": (UNROLLED, "swap(last(VrrStepOp))"),
    "swapped HRR operands": (UNROLLED, "swap(last(HrrStepOp))"),
    "swapped tile operands": (FACTORED, "swap(last(CombineOp))"),
    "wrong axis": (UNROLLED, "for op in every(HrrStepOp): op.axis = AxisAttr(Axis.X)"),
    "use before definition": (
        UNROLLED,
        "op = last(VrrStepOp); b = op.parent; b.insert_op_before(b.detach_op(op), b.first_op)",
    ),
    "dropped accumulation": (UNROLLED, "erase(last(AccumulateOp))"),
    "doubled accumulation": (UNROLLED, "op = last(AccumulateOp); op.parent.add_op(op.clone())"),
    "dropped write": (UNROLLED, "erase(last(WriteOp))"),
    "dropped cart2sph": ("lower-axis-priority", "cartesian(kernel)"),
    "dropped sweep": (UNROLLED, "bypass(every(SweepOp)[-1:])"),
    "lost digest": (UNROLLED, "erase(last(DigestOp))"),
    "lost store": (UNROLLED, "erase(last(StoreOp))"),
    "doubled digest": (UNROLLED, "kernel.body.block.add_op(last(DigestOp).clone())"),
    "lost kernel": (UNROLLED, "erase(kernel)"),
    "shared slot": (BUFFERED, "for op in every(SweepOp): op.slot = IntegerAttr(0, i64)"),
    "short loop": (FACTORED, "rows(tile, lambda r: r[:-1])"),
    "short sum": (FACTORED, "rows(tile, lambda r: [(0, *row[1:]) for row in r])"),
    "long sum": (FACTORED, "rows(tile, lambda r: [(900, *row[1:]) for row in r])"),
    "repeated iteration": (FACTORED, "rows(tile, lambda r: r + r[:1])"),
    "dropped edge of a split table": (
        f"{FACTORED},split-table",
        "erase([op for op in kernel.contract.whole_vrr.body.ops if isinstance(op, WriteOp)][-1])",
    ),
    "tables larger than their tensor": (
        f"{FACTORED},regroup-tiles",
        "vrr = kernel.contract.whole_vrr; vrr.size = IntegerAttr(vrr.slot_count - 1, i64)",
    ),
    "dropped table": (FACTORED, "erase(every(LoopOp)[1])"),
    "load from the wrong place": (FACTORED, "moved(last(LoadOp), offset=0)"),
    "store past the end": (FACTORED, "moved(last(AddOp), offset=10**6)"),
    "wrong total": (FACTORED, "last(TotalOp).title = NameAttr('xy0')"),
}


def load(tmp_path, name):
    before, mutation = MUTATIONS[name]
    (tmp_path / "wrong.py").write_text(PLUGIN.replace("MUTATION", mutation))
    rcgc.load_pass_plugin(tmp_path / "wrong.py")
    return f"{before},wrong"


# All of them would take too long, so every second one waits for the sweep.
@pytest.mark.parametrize("name", swept(MUTATIONS, *list(MUTATIONS)[2::2]))
def test_every_route_names_the_pass(name, tmp_path, rcgc_opt, command, empty_cache):
    pipeline = load(tmp_path, name)
    with pytest.raises(AssertionError, match=r"pass wrong (changed|made)"):
        assert_preserves_numbers((2, 1, 1, 1), pipeline)
    case = "--quartet=2,1,1,1"
    done = rcgc_opt(case, "-p", pipeline, "--verify-numerics=both", "--reproducer=r.mlir")
    assert_one_line_error(done, "pass wrong")
    done = command("regress", "--update", case, "--target=c", "--pipeline", pipeline)
    assert_one_line_error(done, "pass wrong")
    for target in ("c", "cuda"):
        with pytest.raises(rcgc.Error, match=r"pass wrong (changed|made)"):
            Recipe(target, pipeline, True).source("2111")
    with pytest.raises(rcgc.Error, match="pass wrong"):
        rcgc.JKEngine(four_shells((2, 1, 1, 1)), "cpu", pipeline=pipeline)
    assert not list(empty_cache.glob("*/*.so"))


def test_the_same_plugin_passes_when_it_changes_nothing(tmp_path):
    (tmp_path / "wrong.py").write_text(PLUGIN.replace("MUTATION", "scaled(last(VrrStepOp), 1)"))
    rcgc.load_pass_plugin(tmp_path / "wrong.py")
    assert_preserves_numbers((2, 1, 1, 1), f"{UNROLLED},wrong", kind="plain")


def test_floating_point_has_a_tolerance_and_exact_arithmetic_none(tmp_path, rcgc_opt):
    start = (
        "--quartet=2,1,1,1",
        "--kind=plain",
        "-p",
        load(tmp_path, "tile coefficient off by 1e-9"),
    )
    assert_one_line_error(rcgc_opt(*start, "--verify-numerics"), "changed the integrals")
    assert rcgc_opt(*start, "--verify-numerics", "--numerics-tolerance=1e-6").returncode == 0
    done = rcgc_opt(*start, "--verify-numerics", "exact", "--numerics-tolerance=1e-6")
    assert_one_line_error(done, "exact arithmetic")
    for pipeline in ("default", "paper", "differentiate,default"):
        assert (
            rcgc_opt(
                "--quartet=3,0,2,1", "-p", pipeline, "--verify-numerics=exact", "--kind=plain"
            ).returncode
            == 0
        )


def test_regress_notices_a_wrong_recurrence(command, monkeypatch):
    assert (
        command("regress", "--update", "--quartet=1,1,1,1", "--target=c", "--kind=plain").returncode
        == 0
    )
    right = terms._axis_terms

    def halved(*arguments):
        rows = right(*arguments)
        return [(s / 2 if name == "half_pq" else s, name, *rest) for s, name, *rest in rows]

    monkeypatch.setattr(terms, "_axis_terms", halved)
    monkeypatch.setattr(terms, "_vrr_terms", terms._vrr_terms.__wrapped__)
    assert_one_line_error(command("regress"), "a recurrence itself")
