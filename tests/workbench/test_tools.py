"""Graphs out and orders in, reducing a failure, and `rcgc-opt`'s flags."""

import io
import json
import shlex
from pathlib import Path

import networkx as nx
import pytest

import rcgc
from rcgc.passes.manager.registry import PASSES
from support import ROOT, assert_one_line_error

LOWERED = "--quartet=1,1,1,0", "-p", "lower-axis-priority,lower-hrr"


def test_an_outside_solver(rcgc_opt):
    def graph(*flags):
        return nx.read_graphml(io.StringIO(rcgc_opt(*flags, "-t", "graphml").stdout))

    whole = graph(*LOWERED)
    assert {kind for _, kind in whole.nodes(data="kind")} == {"vrr", "hrr"}
    order = list(nx.lexicographical_topological_sort(whole))
    ordered = *LOWERED[:2], LOWERED[2] + ",apply-order{file=order.txt}"
    for content in ("\r\n".join(order).encode("utf-16"), json.dumps(order).encode()):
        Path("order.txt").write_bytes(content)
        assert (
            sorted(graph(*ordered, "--verify-numerics=exact", "--kind=plain"), key=lambda n: n[:9])
            == order
        )
    for wrong, cause in [
        (order[::-1], "before its input"),
        (order[1:], "0 times"),
        (["x"], "an id"),
    ]:
        Path("order.txt").write_text(" ".join(wrong))
        assert_one_line_error(rcgc_opt(*ordered, "--reproducer=r.mlir"), "order.txt", cause)


def test_a_schedulers_graph_can_be_written(rcgc_opt):
    Path("mine.py").write_text("""
import networkx as nx, rcgc
@rcgc.scheduler("mine")
def mine(graph):
    nx.write_graphml(graph, "mine.graphml")
    return sorted(graph, key=lambda node: graph.nodes[node]["label"].level)
""")
    flags = "--quartet=1,0,0,0", "-p", "lower-axis-priority,mine", "--load-pass-plugin=mine.py"
    assert rcgc_opt(*flags).returncode == 0 and len(nx.read_graphml("mine.graphml")) == 5


def test_reduce(command, rcgc_opt):
    plugin = f"--load-pass-plugin={ROOT}/examples/wrong_on_d.py"
    pipeline = "lower-axis-priority{rule=reuse},schedule-dsa,wrong-on-d,fuse-spherical,lower-hrr"
    flags = "reduce", plugin, "--pipeline", pipeline, "--quartet"
    replay = shlex.split(command(*flags, "2,1,2,0").stdout)
    assert replay[1:3] == ["--quartet=0,0,2,0", "--pass-pipeline=lower-axis-priority,wrong-on-d"]
    assert_one_line_error(rcgc_opt(*replay[1:], "--reproducer=r.mlir"), "pass wrong-on-d changed")
    assert_one_line_error(command(*flags, "1,1,1,0", "--kind=plain"), "do not fail")
    test = 'case "$RCGC_QUARTET $RCGC_PIPELINE" in 1,*dsa*) exit 1;; esac'
    assert (
        "=1,0,0,0 --pass-pipeline=schedule-dsa "
        in command(*flags, "1,1,1,0", "--test", test).stdout
    )


@pytest.mark.parametrize("flag", ["--list-passes", "--help"])
def test_passes_are_listed_with_their_options(flag, rcgc_opt):
    text = rcgc_opt(flag, "--load-pass-plugin", ROOT / "examples/electron_transfer.py").stdout
    assert all(f"\n  {name}\n    " in text for name in [*PASSES, "electron-transfer"])
    assert "direction=forward|backward (default: forward)" in text and "Eq. 7" in text


@pytest.mark.parametrize("name", PASSES)
def test_a_pass_file_opens_with_its_algorithm(name):
    opening = (ROOT / "passes" / f"{name.replace('-', '_')}.py").read_text().split('"""')[1]
    assert opening.startswith(f"{name}: ") and "\n\n" in opening


def test_changes_and_the_pipeline_are_printed(rcgc_opt):
    flags = "--quartet=1,1,0,0", "--print-ir-after-change", "--dump-pass-pipeline", "-p"
    done = rcgc_opt(*flags, "dce,lower-axis-priority,lower-axis-priority")
    dumped, *rest = done.stderr.splitlines()
    assert [line for line in rest if "-----" in line] == ["// ----- IR after lower-axis-priority"]
    assert "rule=" in dumped and rcgc_opt(*flags, dumped).stdout == done.stdout


@pytest.mark.parametrize("target", ["llvm", "riscv-asm", "x86-asm", "csl", "wgsl", "wat"])
def test_xdsls_targets_end_in_no_traceback(target, rcgc_opt):
    done = rcgc_opt("--quartet=0,0,0,0", "-t", target)
    assert done.returncode == 0 or len(done.stderr.splitlines()) == 1


def test_several_classes_and_the_target_of_statistics(rcgc_opt):
    flags = "--quartet=1,0,0,0", "--quartet=2,2,1,1", "-p", "default", "--stats=json"
    for extra, target, tier in [((), "c", None), (["--arch=sm_90"], "cuda", 2)]:
        rows = [
            json.loads(line)
            for line in rcgc_opt(*flags, *extra).stdout.splitlines()
            if line[0] == "{"
        ]
        assert [row["quartet"] for row in rows] == ["1,0,0,0", "2,2,1,1"]
        assert (rows[1]["target"], rows[1]["tier"]) == (target, tier)
    assert len(rcgc_opt(*flags).stdout.splitlines()) == 2
    assert_one_line_error(rcgc_opt(*flags, "--arch=sm_90", "-tc"), "--arch")


def test_figures_keep_a_users_text_as_text(command):
    Path(odd := "_a$b^{$.mlir").write_text(rcgc.compile_quartet((1, 0, 0, 0), "c").ir)
    assert command("report", odd, "--target=c", "-or.svg", "-or.pdf", "-or.html").returncode == 0
    assert odd in Path("r.svg").read_text()


def test_a_bad_chunk_does_not_stop_the_others(rcgc_opt):
    good = rcgc.compile_quartet((0, 0, 0, 0)).ir
    Path("in.mlir").write_text("// -----\n".join([good, "nonsense\n", good, "more\n"]))
    done = rcgc_opt("in.mlir", "--split-input-file")
    assert done.returncode == 1 and done.stdout.count("recurrence.kernel") == 2
    assert done.stderr.count("error: in.mlir:") == 2
