"""What a plug-in can reach and define, and MLIR's habits."""

import re
import sys

import numpy as np
import pytest

import rcgc
from printed_arithmetic import counts
from rcgc import plugin
from rcgc.dialects.eri.quartets import Quartet
from rcgc.plugin import ONE, Family, Term, Total, compile_function
from support import ROOT, assert_close, assert_one_line_error, check_jk, molecule, run

SHUFFLE = """
import random, networkx as nx, rcgc
@rcgc.scheduler("shuffle", graphs="all")
def shuffle(graph, *, seed=0, log: bool = False):
    if log:
        print("GRAPH", graph.graph["kind"], graph.graph["quartet"].name, graph.graph["target"])
    rng = random.Random(seed)
    keys = {node: rng.random() for node in graph}
    return nx.lexicographical_topological_sort(graph, keys.get)
"""


@pytest.fixture
def load(tmp_path):
    def write(source):
        (tmp_path / "mine.py").write_text(source)
        return rcgc.load_pass_plugin(tmp_path / "mine.py")

    return write


def test_a_random_order_changes_a_factored_class_but_not_its_numbers(load):
    load(SHUFFLE)
    pipelines = ["factorize-vrr,lower-hrr" + end for end in ("", ",shuffle", ",shuffle{seed=2}")]
    sources = [rcgc.compile_quartet((2, 2, 1, 1), "c", each).source for each in pipelines]
    assert len({source.split("void vrr")[1].split("*transform")[0] for source in sources}) == 3
    for backend in ("cpu", "cuda-host"):
        check_jk(molecule(basis="6-31g"), pipeline=pipelines[2], backend=backend)


def test_graphs_say_what_they_are(load, rcgc_opt):
    load(SHUFFLE)
    for lowering, kinds in [("factorize-vrr", {"table", "tile"}), ("lower-axis-priority", {"vrr"})]:
        pipeline = f"{lowering},fuse-spherical,lower-hrr,shuffle{{log=true}}"
        done = rcgc_opt("--quartet=2,1,2,0", "-p", pipeline, "-tcuda")
        found = set(re.findall("GRAPH (.*)", done.stdout))
        assert found == {f"{kind} 2120 cuda" for kind in {*kinds, "hrr", "transform"}}
        assert not done.stderr


@pytest.mark.parametrize(
    ("options", "pipeline", "warning"),
    [
        ("", "factorize-vrr,mine", "mine was given no graph of the VRR"),
        (", sweeps=True", "lower-axis-priority,mine", "mine was given no graph of the HRR"),
        ("", "factorize-vrr,schedule-dsa", "schedule-dsa was given no graph"),
        ("", "default", ""),
    ],
)
def test_a_scheduler_without_a_graph_says_so(load, rcgc_opt, options, pipeline, warning):
    load(f"import rcgc\n@rcgc.scheduler('mine'{options})\ndef mine(graph):\n    return graph")
    done = rcgc_opt("--quartet=2,2,2,2", "-p", pipeline)
    assert done.returncode == 0 and warning in done.stderr and bool(done.stderr) == bool(warning)


def test_an_exception_names_the_plugins_line(load, rcgc_opt):
    load(SHUFFLE.replace("    rng =", "    nx.shortest_path(graph, 'no', 'such')\n    rng ="))
    flags = "--quartet=1,0,0,0", "-p", "factorize-vrr,lower-hrr,shuffle", "--reproducer=r.mlir"
    assert_one_line_error(rcgc_opt(*flags), "mine.py:7")
    assert re.search(
        r'(?s)Traceback.*mine.py", line 7.*networkx', rcgc_opt(*flags, "--traceback").stderr
    )


OWN_STEP = """
from dataclasses import dataclass
from xdsl.passes import ModulePass
from xdsl.rewriter import Rewriter
from rcgc.plugin import *

@step_op("mine.reversed_step")
def reversed_step(vertex):
    return vrr_terms(vertex, Side.BRA, 0, False)[::-1]

@axis_rule("x-first")
def x_first(vertex, steps):
    return min(steps, key=lambda step: (step.axis, step.side))

@dataclass(frozen=True)
class Mine(ModulePass):
    name = "mine"

    def apply(self, ctx, module):
        for op in list(module.walk()):
            if isinstance(op, VrrStepOp) and op.label.e[0] and op.lone is None:
                Rewriter.replace_op(op, reversed_step(op.label, op.operands[::-1]))
"""


def test_a_step_op_and_an_axis_rule_of_ones_own(load, rcgc_opt, tmp_path):
    load(OWN_STEP)
    pipeline = "lower-axis-priority{rule=x-first},mine,schedule-dsa"
    text = rcgc_opt("--quartet=1,1,1,0", "-p", pipeline, "--verify-numerics=both").stdout
    (tmp_path / "own.mlir").write_text(text)
    assert "mine.reversed_step" in text and rcgc_opt("own.mlir").stdout == text
    for backend in ("cpu", "cuda-host"):
        check_jk(molecule(basis="6-31g"), pipeline=pipeline, backend=backend)


def test_a_family_of_ones_own():
    example = ROOT / "examples/overlap.py"
    assert run(sys.executable, example).returncode == 0
    assert len(example.read_text().splitlines()) <= 120


def moments(label):
    if label == "gaussian":
        return [Term(1, "decay", ONE)]
    return [Term(1, "x", label - 1)] if label else [Term(1e-20, "", Total("gaussian"))]


def test_a_function_with_a_sum(rcgc_opt, tmp_path):
    factors = {"decay": "weight * exp(-alpha * (x - at) * (x - at))"}
    family = Family("moments", moments, ["x"], factors, ["at"], ["alpha", "weight"])
    x, alpha, weight = np.linspace(-30, 3, 101), np.array([0.1, 2, 50]), np.array([1, -2, 3e20])
    function = compile_function(family.build([0, 2]), "schedule-search,cse")
    expected = 1e-20 * weight @ np.exp(-np.outer(alpha, (x - 0.5) ** 2)) * [x**0, x**2]
    np.testing.assert_allclose(function(x=x, at=0.5, alpha=alpha, weight=weight), expected, 1e-13)
    (tmp_path / "f.mlir").write_text(text := str(family.build([0, 2])))
    assert rcgc_opt("f.mlir").stdout.strip() == text
    assert "peak_live" in rcgc_opt("f.mlir", "--stats").stdout


@pytest.mark.parametrize("formula", ["__import__('os').abort()", "x); evil(", "x ** 2", "later"])
def test_a_formula_is_only_arithmetic(formula):
    with pytest.raises(rcgc.Error, match="family bad"):
        Family("bad", lambda _: [Term(1, "f", ONE)], ["x"], {"f": formula}).build([0])


def test_every_plugin_name_is_documented():
    manual = (ROOT / "docs/plug-ins.md").read_text()
    assert [name for name in plugin.__all__ if f"`{name}" not in manual] == []


def test_cse_and_dce(rcgc_opt, tmp_path):
    clean = rcgc_opt("--quartet=1,0,0,0", "-p", "lower-axis-priority,lower-hrr").stdout
    step = next(line for line in clean.splitlines(True) if "vrr_step" in line)
    name = step.split()[0]
    doubled = clean.replace(step, step + step.replace(name, "%twin"))
    for pass_name, text in [("dce", doubled), ("cse", doubled.replace(f"te {name}", "te %twin"))]:
        (tmp_path / "in.mlir").write_text(text)
        counts = [rcgc_opt("in.mlir", "-p", p).stdout.count("vrr_step") for p in ("", pass_name)]
        assert counts == [4, 3]


def test_errors_have_places_and_can_be_expected(rcgc_opt, tmp_path):
    good = rcgc_opt("--quartet=1,0,0,0", "-p", "lower-axis-priority").stdout
    lines = good.replace("m 0> bra z (", "m 0> bra x (").splitlines()
    number = next(n for n, line in enumerate(lines) if "<0 0 1 |" in line)

    def checked(comment, body=lines, flags=("--verify-diagnostics",)):
        (tmp_path / "in.mlir").write_text("\n".join([*body[:number], comment, *body[number:]]))
        return rcgc_opt("in.mlir", *flags)

    assert_one_line_error(checked("", flags=()), f"in.mlir:{number + 2}:7: ", "no bra power of x")
    for comment in ("@+1 {{no bra power}}", "@below {{of x}}", "-re @+1 {{no {{bra|ket}} power}}"):
        assert checked(f"// expected-error{comment}").returncode == 0
    for comment in ("@+1 {{another cause}}", "@+2 {{no bra power}}"):
        assert_one_line_error(checked(f"// expected-error {comment}"), "no bra power of x")
    done = checked("// expected-error @+1 {{no bra power}}", good.splitlines())
    assert_one_line_error(done, f"in.mlir:{number + 1}:1", "was not produced")


def test_mlirs_spellings(rcgc_opt):
    nested = "builtin.module(recurrence.kernel(lower-axis-priority{rule=reuse}, any(cse)), dce)"
    flags = "--mlir-print-ir-after-all", "-mlir-timing", "--mlir-disable-threading", "--verify-each"
    done = rcgc_opt("--quartet=1,1,0,0", f"-pass-pipeline={nested}", *flags)
    assert (
        done.stdout == rcgc_opt("--quartet=1,1,0,0", "-p", "lower-axis-priority{rule=reuse}").stdout
    )
    assert done.stderr.count("IR after") == 3 and re.search(r"dce: [\d.]+ s", done.stderr)
    assert '"recurrence.vrr"' in rcgc_opt("--quartet=0,0,0,0", "--mlir-print-op-generic").stdout
    assert_one_line_error(rcgc_opt("--quartet=0,0,0,0", "-p", "func.func(cse)"), "nests in")


def test_statistics_mean_the_same_in_both_forms():
    unrolled, factored = (
        rcgc.compile_quartet((2, 2, 2, 2), "c", pipeline).stats
        for pipeline in ("lower-axis-priority,schedule-axis-major", "factorize-vrr")
    )
    # One axis has 125 coefficients, and the tiles need all three.
    assert factored["peak_live"] > 3 * 125 and factored["vrr_nodes"] > factored["accumulators"]
    assert_close(factored["primitive_flops"] / unrolled["primitive_flops"], 1, 0.5)


@pytest.mark.parametrize("target", ["c", "cuda"])
@pytest.mark.parametrize("name", ["0000", "1110", "2111", "2222", "4231"])
def test_printed_arithmetic_is_the_irs(name, target):
    own, printed = counts(Quartet(*map(int, name)), target)
    assert 0.95 <= own / printed <= 1
