"""Flawed passes that are right, or no dearer, in the plain kernel at a generic geometry."""

import json
import re
import shlex
from pathlib import Path

import pytest

import rcgc
from rcgc.plugin import ONE, Family, Term, compile_function
from rcgc.testing import assert_preserves_numbers
from support import ROOT, assert_one_line_error, molecule, swept

PLUGIN = """
from dataclasses import dataclass
from xdsl.passes import ModulePass
from xdsl.rewriter import Rewriter
from rcgc.plugin import *

def change(op, terms):
    Rewriter.replace_op(op, CombineOp(op.label, terms, op.operands))

def spoil(op):
    change(op, [op.terms()[0]._replace(scale=3), *op.terms()[1:]])

def reformulate(ops, factor, formula):
    for op in ops:
        own = define_factor(op.parent, "own", formula)
        change(op, [t._replace(factor=own) if t.factor == factor else t for t in op.terms()])

@dataclass(frozen=True)
class Mine(ModulePass):
    name = "mine"

    def apply(self, ctx, module):
        every = lambda kind: [op for op in module.walk() if isinstance(op, kind)]
        kernel = next(iter(kernels_in(module)), None)
        made, steps = kernel and kernel.kernel_class, every(VrrStepOp)
        {}
"""
PIPELINE = "lower-axis-priority,lower-hrr,mine"
LOADING = "--load-pass-plugin=mine.py"


def write(body):
    Path("mine.py").write_text(PLUGIN.format(body))
    rcgc.load_pass_plugin("mine.py")


ONLY_WRONG_IN = {
    "made.centres == 2 and not made.use": "the forces kernel",
    "made.centres == 1": "the ket-forces kernel",
    "made.is_single": "the fp32 kernel",
    "not kernel.spherical": "the cartesian kernel",
    "made.lone_sides == 1": "the three-centre kernel",
    "made.centres and made.is_single": "the forces+fp32 kernel",
    "made.use == 'h'": "the hessian kernel",
    "current_target() == 'c'": "for c:",
    "current_target() == 'cuda'": "for cuda:",
}


@pytest.mark.parametrize("condition", swept(ONLY_WRONG_IN, "made.use == 'h'", "made.centres == 1"))
def test_a_pass_that_is_wrong_in_one_kind_of_kernel(condition, command, rcgc_opt):
    write(f"if {condition}: spoil(steps[-1])")
    named, case = ONLY_WRONG_IN[condition], ("--quartet=1,0,0,0", LOADING)
    with pytest.raises(AssertionError, match=f"{re.escape(named)}.* pass mine changed"):
        assert_preserves_numbers((1, 0, 0, 0), PIPELINE)
    done = command("regress", "--update", "--target=c", *case, "--pipeline", PIPELINE)
    assert_one_line_error(done, named, "pass mine changed")
    done = rcgc_opt(*case, "-p", PIPELINE, "--verify-numerics", "--reproducer=r.mlir")
    replays = (
        done.stderr.partition("Replay with: ")[2],
        command("reduce", *case, "--pipeline", PIPELINE).stdout,
    )
    for replay in replays:
        again = rcgc_opt(*shlex.split(replay)[1:], "--reproducer=again.mlir")
        assert_one_line_error(again, "pass mine changed")


def test_a_test_can_name_its_target():
    write("if current_target() == 'cuda': spoil(steps[-1])")
    assert_preserves_numbers((1, 0, 0, 0), PIPELINE, target="c", kind="forces")
    with pytest.raises(AssertionError, match="forces kernel of class 1000, for cuda"):
        assert_preserves_numbers((1, 0, 0, 0), PIPELINE, target="cuda", kind="forces")


def test_a_pass_may_refuse_a_kind_but_not_begin_to(command):
    refusing = "if made.centres: raise PipelineError('mine takes no derivatives')"
    flags = "regress", "--target=c", "--quartet=1,0,0,0", "--pipeline", PIPELINE
    write("pass")
    assert command(*flags, "--update").returncode == 0
    write(refusing)
    assert_preserves_numbers((1, 0, 0, 0), PIPELINE)
    done = command(*flags)
    assert done.returncode == 1 and re.search("forces .*no derivatives +WORSE", done.stdout)
    assert "refuses 14 kernels" in command(*flags, "--update").stdout
    assert command(*flags).returncode == 0


@pytest.mark.parametrize(
    ("ops", "factor", "formula"),
    [
        ("steps", "WP_x", "(WP_x / PA_x) * PA_x"),
        ("steps", "PA_y", "PA_y * PQ_z / PQ_z"),
        ("steps", "half_p", "half_p * (over_p - over_q) / (over_p - over_q)"),
        ("steps", "PA_z", "PA_z * (PA_x - QC_x) / (PA_x - QC_x)"),
        ("steps", "WP_x", "WP_x + 0.001 / (half_pp * half_pp) - 0.001 / (half_pp * half_pp)"),
        ("every(HrrStepOp)", "R_x", "R_x * R_y / R_y"),
    ],
)
def test_a_factor_that_fails_at_special_shells(ops, factor, formula):
    write(f"reformulate({ops}, {factor!r}, {formula!r})")
    with pytest.raises(AssertionError, match=r"pass mine made code that is wrong where .* own"):
        assert_preserves_numbers((1, 1, 0, 0), PIPELINE)
    with pytest.raises(rcgc.Error, match="pass mine made code that is wrong where"):
        rcgc.JKEngine(molecule(basis="sto-3g"), "cpu", pipeline=PIPELINE)


def record_and_change(command, body, before="pass"):
    write(before)
    case = "--quartet=2,1,1,0", "--kind=plain", "--pipeline", PIPELINE
    assert command("regress", "--update", "--target=c", *case).returncode == 0
    write(body)
    done = command("regress", "--json=out.json")
    assert done.returncode == 1
    worse = re.findall(r"(\w+) +[\d,]+ +[\d,]+ +WORSE", done.stdout)
    return set(worse), done.stdout


def test_dear_factors_are_worse_and_flops_keep_their_meaning(command):
    formula = "WP_x" + " / over_p * over_p" * 12
    worse, text = record_and_change(command, f"reformulate(steps, 'WP_x', {formula!r})")
    assert worse == {"factor_flops", "factor_divisions"} and "the same order" in text
    found = json.loads(Path("out.json").read_text())["kernels"][0]["changes"]
    assert [each["now"] - each["baseline"] for each in found] == [24, 12]


def test_a_worse_order_of_the_sweeps_is_worse_and_is_placed(command):
    by_level = "sorted(nodes_of(g.block), key=lambda n: depth(n))"
    body = "depth = lambda n: 1 + max(map(depth, inputs_of(n)), default=0)\n"
    body += f"        for g in graphs_in(module, ['hrr']): apply_order(g.block, {by_level})"
    worse, text = record_and_change(command, body)
    assert worse == {"contracted_traffic"}
    assert re.search(r"hrr0 has another order from place \d+ to \d+ of \d+: a\w+ now runs", text)
    assert "vrr0" not in text


WALKS_A_SET = """
import networkx as nx, rcgc
@rcgc.scheduler("mine")
def mine(graph):
    ranks = {node: rank for rank, node in enumerate(set(graph))}
    return nx.lexicographical_topological_sort(graph, ranks.get)
"""


def test_output_that_varies_is_named_and_never_recorded(command, rcgc_opt):
    Path("mine.py").write_text(WALKS_A_SET)
    case, pipeline = ("--quartet=1,0,1,0", LOADING, "--kind=plain"), "lower-axis-priority,mine"
    done = command("regress", "--update", "--target=c", *case, "--pipeline", pipeline)
    assert_one_line_error(done, "class 1010", pipeline, "varies from run to run")
    assert not Path("rcgc-baseline.json").exists()
    assert_one_line_error(rcgc_opt(*case, "-p", pipeline, "--verify-numerics"), "varies")
    with pytest.raises(AssertionError, match="varies"):
        assert_preserves_numbers((1, 0, 1, 0), pipeline, kind="plain")


def test_output_that_varies_in_one_kind_is_named(command):
    only = '    if graph.graph["target"] == "c" or graph.graph["sums"] < 20: return graph\n'
    Path("mine.py").write_text(WALKS_A_SET.replace("    ranks", only + "    ranks", 1))
    flags = "--quartet=1,0,0,0", LOADING, "--pipeline=lower-axis-priority,mine"
    done = command("regress", "--update", "--target=c", *flags)
    assert_one_line_error(done, "forces kernel of class 1000, for cuda", "varies")
    assert "varies" in command("reduce", *flags).stderr


def test_regress_checks_all_that_is_asked_or_says_so(command):
    start = "regress", "--target=c"
    assert command(*start, "--update", "--quartet=2,1,0,0", "--pipeline=paper").returncode == 0
    assert "2 kernels" in command(*start, "--kind=hessian").stdout
    for flag in ("--quartet=2,0,1,0", "--pipeline=default", "--arch=sm_90", "--max-registers=40"):
        done = command(*start, "--quartet=2,1,0,0", "--pipeline=paper", flag)
        assert_one_line_error(done, "has no such kernel")
    refused = "--update", "--lmax=0", "--kind=forces", "--pipeline=schedule-dsa"
    assert_one_line_error(command(*start, "--baseline=new.json", *refused), "needs a graph")
    for flags in (["--json=-"], ["--json=out", "--junit=out"]):
        assert_one_line_error(command(*start, *flags), "file of their own")


def test_the_tuner_keeps_no_winner_whose_twin_is_wrong(command, monkeypatch):
    from rcgc.workbench import tuner

    write("if made.is_single: spoil(steps[-1])")
    monkeypatch.setattr(tuner, "slots_for", lambda *_: {"all": ["default", PIPELINE]})
    race = tuner.Tuner._raced

    def always_wins(self, present, rivals):
        return race(self, present, rivals) | {each.pipeline: 2 for each in rivals[1:]}

    monkeypatch.setattr(tuner.Tuner, "_raced", always_wins)
    done = command("tune", "--quartet=1,0,0,0", LOADING)
    assert "rejected" in done.stderr and "the fp32 kernel" in done.stderr
    assert "mine" not in Path("tuned.json").read_text()


def test_a_pass_object_that_draws_random_numbers_is_named():
    import random

    import networkx as nx

    @rcgc.scheduler("mine")
    def mine(graph):
        return nx.lexicographical_topological_sort(graph, lambda _: random.random())

    with pytest.raises(AssertionError, match="varies"):
        assert_preserves_numbers((1, 1, 1, 0), ["lower-axis-priority", mine()], kind="plain")


@pytest.mark.parametrize("mode", ["float", "exact"])
@pytest.mark.parametrize(
    ("before", "kind"),
    [
        ("drop-traces,lower-axis-priority", "VrrStepOp"),
        ("drop-traces,factorize-vrr", "FactorStepOp"),
        ("fuse-spherical,lower-hrr", "HrrStepOp"),
        ("differentiate,fuse-spherical,lower-hrr", "Cart2SphStepOp"),
    ],
)
def test_a_numerical_error_names_its_op(before, kind, mode, rcgc_opt):
    write(f"spoil(op := every({kind})[4]); print(identifier(op.label))")
    flags = "--quartet=2,1,2,0", f"--verify-numerics={mode}", "--reproducer=r.mlir"
    done = rcgc_opt(*flags, "-p", f"{before},mine")
    assert_one_line_error(done, f"first wrong op is `%{done.stdout.strip()}", "combine")


def test_errors_in_a_tile_and_in_a_family_name_their_ops(rcgc_opt):
    write("spoil(every(CombineOp)[-1])")
    done = rcgc_opt("--quartet=1,1,1,0", "-p", "factorize-vrr,mine", "--verify-numerics")
    assert_one_line_error(done, "first wrong op is `recurrence.add")
    powers = Family("powers", lambda n: [Term(1, "x", n - 1 or ONE)], ["x"], {})
    write("spoil(every(CombineOp)[1])")
    with pytest.raises(rcgc.Error, match="first wrong op is `%v2"):
        compile_function(powers.build([3]), "mine")


def test_a_crash_names_its_line_in_a_helper_and_its_class(command, monkeypatch):
    Path("helping.py").write_text("import statistics\n\ndef help():\n    statistics.mean([])\n")
    Path("mine.py").write_text("import helping\n" + PLUGIN.format("helping.help()"))
    done = command("regress", "--update", "--quartet=1,1,0,0", LOADING, "--pipeline", PIPELINE)
    assert_one_line_error(done, "class 1100", "pass mine failed at helping.py:4")


def test_the_baselines_architecture_holds_without_nvcc(command, monkeypatch):
    monkeypatch.setenv("NVCC", "/missing/nvcc")
    case = "--quartet=2,2,2,1", "--kind=plain", "--pipeline=default"
    assert command("regress", "--update", *case, "--arch=sm_75", "--arch=sm_90").returncode == 0
    entries = json.loads(Path("rcgc-baseline.json").read_text())["kernels"]
    assert [each.get("arch") for each in entries] == ["sm_75", None, "sm_90"]
    assert "3 kernels: 0 figures worse, 0 better" in command("regress").stdout


def test_our_baseline_covers_every_kind_on_both_targets():
    from rcgc.workbench.kinds import CHECKED_KINDS

    entries = json.loads((ROOT / "rcgc-baseline.json").read_text())["kernels"]
    covered = {(each["kind"], each["target"]) for each in entries if "flops" in each}
    assert covered == {(str(kind), target) for kind in CHECKED_KINDS for target in ("c", "cuda")}
