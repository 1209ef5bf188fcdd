"""Passes that change a graph's arithmetic: own factors, `combine`, and recomputing."""

import re
import tempfile
from pathlib import Path

import pytest

import rcgc
from rcgc.backends.cpu.toolchain import find_toolchain
from rcgc.backends.cuda.sass import machine_code
from rcgc.backends.cuda.toolchain import find_nvcc
from rcgc.backends.kernels.tools import run_tool
from rcgc.testing import assert_preserves_numbers
from support import ROOT, assert_one_line_error, check_jk, molecule, swept

PLUGIN = """
from dataclasses import dataclass
from xdsl.passes import ModulePass
from xdsl.pattern_rewriter import RewritePattern, op_type_rewrite_pattern
from rcgc.plugin import *

class Mine(RewritePattern):
    @op_type_rewrite_pattern
    def match_and_rewrite(self, op: StepOp, rewriter):
        terms = op.terms()
        {}

@dataclass(frozen=True)
class MinePass(ModulePass):
    name = "mine"

    def apply(self, ctx, module):
        for graph in graphs_in(module, ["vrr", "table", "hrr", "transform"]):
            if not isinstance(graph.block.parent_op(), LoopOp):
                rewrite_graph(graph.block, Mine())
"""
UP_AND_DOWN = """
        up = CombineOp("up", [t._replace(scale=t.scale * 2.0**POWER) for t in terms], op.operands)
        rewriter.replace(op, [up, CombineOp(op.label, [Term(2.0**-POWER, "", None)], [up.result])])
"""
HALF_OF_TWICE = """
        def twice(name):
            return define_factor(op.parent, f"twice_{name}", f"2 * {name}" if name else "2")
        terms = [Term(t.scale / 2, twice(t.factor), None) for t in terms]
        rewriter.replace(op, CombineOp(op.label, terms, op.operands))
"""


def load(body):
    Path("mine.py").write_text(PLUGIN.format(body))
    rcgc.load_pass_plugin("mine.py")


@pytest.mark.parametrize("power", [200, 100, -100])
def test_the_check_runs_in_the_kernels_own_type(power, rcgc_opt):
    load(UP_AND_DOWN.replace("POWER", str(power)))
    flags = "--quartet=1,0,1,0", "--verify-numerics", "--reproducer=r.mlir", "-p"
    assert rcgc_opt(*flags, "lower-axis-priority,mine", "--kind=plain").returncode == 0
    for pipeline in (
        "lower-axis-priority,mine",
        "lower-precision,lower-axis-priority,mine",
        "lower-axis-priority,mine,lower-precision",
    ):
        assert_one_line_error(rcgc_opt(*flags, pipeline), "wrong in FP32")


def test_the_engine_runs_no_twin_that_is_wrong(fp32_for_any_size):
    load(UP_AND_DOWN.replace("POWER", "200"))
    mol, pipeline = molecule(basis="sto-3g"), "lower-axis-priority,mine"
    check_jk(mol, pipeline=pipeline, precision="double")
    with pytest.raises(rcgc.Error, match="pass mine made code that is wrong in FP32"):
        check_jk(mol, pipeline=pipeline)


@pytest.mark.parametrize("name", swept(["2222", "3322", "6060", "4444"], "3322", "4444"))
def test_our_own_kernels_pass_in_fp32(name, rcgc_opt):
    flags = "--verify-numerics", "--kind=fp32", "-p", "default"
    assert rcgc_opt("--quartet", ",".join(name), *flags).returncode == 0


@pytest.mark.parametrize("lowering", ["lower-axis-priority", "factorize-vrr"])
def test_combine_and_own_factors_in_every_graph(lowering, rcgc_opt):
    load(HALF_OF_TWICE)
    pipeline = f"{lowering},fuse-spherical,lower-hrr,mine"
    text = rcgc_opt(
        "--quartet=2,1,1,0", "-p", pipeline, "--verify-numerics=both", "--kind=plain"
    ).stdout
    assert "twice_R_x" in text and "twice_WP" in text and "_step" not in text
    Path("in.mlir").write_text(text)
    assert rcgc_opt("in.mlir").stdout == text
    for backend in ("cpu", "cuda-host"):
        check_jk(molecule(basis="sto-3g"), pipeline=pipeline, backend=backend)


@pytest.mark.parametrize(
    ("name", "formula", "cause"),
    [
        ("half_p", "over_p", "already"),
        ("mine", "nothing", "not defined"),
        ("a b", "1", "no name"),
        ("mine", "1); abort(", "may hold only"),
        ("mine", "exp(over_p)", "only + - * /"),
    ],
)
def test_bad_factors(name, formula, cause, rcgc_opt):
    load(f"define_factor(op.parent, {name!r}, {formula!r})")
    flags = "--quartet=1,0,0,0", "--reproducer=r.mlir", "-p", "lower-axis-priority,mine"
    assert_one_line_error(rcgc_opt(*flags), cause)


@pytest.mark.parametrize("backend", ["cpu", "cuda-host"])
def test_electron_transfer(backend):
    rcgc.load_pass_plugin(ROOT / "examples/electron_transfer.py")
    pipeline = "lower-axis-priority,electron-transfer,dce,schedule-axis-major"
    assert "p_over_q" in rcgc.compile_quartet((1, 0, 1, 0), backend[:4].strip("-"), pipeline).source
    check_jk(molecule(basis="sto-3g"), pipeline=pipeline, backend=backend)


ORDERED = "lower-axis-priority,schedule-axis-major"


def test_the_stock_rewrites_do_what_they_are_for():
    plain, hoisted, recomputed = (
        rcgc.compile_quartet((2, 1, 1, 1), "c", ORDERED + end).stats
        for end in ("", ",hoist-factors", ",rematerialize")
    )
    assert hoisted["primitive_flops"] < plain["primitive_flops"] < recomputed["primitive_flops"]
    assert recomputed["peak_live"] < plain["peak_live"]
    everywhere = "hoist-factors{users=1 graphs=all},rematerialize{gap=2 terms=9 graphs=all}"
    for lowering in (ORDERED, "factorize-vrr"):
        assert_preserves_numbers(
            (2, 1, 2, 0), f"{lowering},fuse-spherical,lower-hrr,{everywhere}", kind="plain"
        )


def arithmetic_instructions(target, source):
    if target == "cuda":
        code = machine_code(source, find_nvcc("sm_80"))["evaluate"]
        return sum(each.is_fp64 for each in code.instructions)
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "k.c").write_text(source)
        assembly = run_tool([*find_toolchain().command, "-S", "k.c", "-o", "-"], Path(folder))
    return len(re.findall(r"^\s+(v?(fn?m\w+|mul)pd|fm(ul|la|ls))\s", assembly, re.M))


@pytest.mark.parametrize("target", ["c", "cuda"])
def test_the_compiler_really_recomputes(target):
    plain, again = (
        rcgc.compile_quartet((1, 1, 1, 1), target, f"{ORDERED}{end},legalize-tier{{policy=tier1}}")
        for end in ("", ",rematerialize{gap=4 terms=5}")
    )
    # A term is two flops and one instruction, and a step's first term is one of each.
    least = (again.stats["primitive_flops"] - plain.stats["primitive_flops"]) / 2
    found = [arithmetic_instructions(target, each.source) for each in (plain, again)]
    assert found[1] - found[0] >= least > 20
    check_jk(molecule(basis="sto-3g"), pipeline=f"{ORDERED},rematerialize{{gap=4 terms=5}}")
