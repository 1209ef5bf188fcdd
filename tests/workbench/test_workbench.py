"""Plug-ins, debugging flags, pictures and baselines."""

import csv
import json
import os
import re
import shlex
import shutil
from html.parser import HTMLParser
from pathlib import Path

import pytest

import rcgc
from support import ROOT, assert_one_line_error, check_jk, molecule, run, run_script

PLUGIN = """
from dataclasses import dataclass
from xdsl.passes import ModulePass
from rcgc.plugin import AccumulateOp, VrrStepOp

@dataclass(frozen=True)
class Mine(ModulePass):
    name = "mine"

    def apply(self, ctx, module):
        step = [op for op in module.walk() if isinstance(op, VrrStepOp)][-1]
        block = step.parent
        {}
"""
FAULTS = {
    "swap": "step.operands = [step.operands[1], step.operands[0], *step.operands[2:]]",
    "drop": "block.erase_op(block.last_op)",
    "order": "block.insert_op_before(block.detach_op(step), block.first_op)",
    "crash": "1 / 0",
}
SCHEDULER = "import rcgc\n@rcgc.scheduler('mine')\ndef mine(graph):\n    return {}\n"


def with_plugin(rcgc_opt, tmp_path, source, *flags):
    (tmp_path / "my pass.py").write_text(source)
    pipeline = "--pass-pipeline=lower-axis-priority,mine,fuse-spherical"
    loading = "--load-pass-plugin", "my pass.py", "--reproducer", "failure.mlir"
    return rcgc_opt("--quartet", "1,1,1,0", pipeline, *loading, *flags)


@pytest.mark.parametrize("flags", [[], ["--verify-numerics", "--disable-verify"]], ids=str)
@pytest.mark.parametrize("fault", FAULTS)
def test_a_faulty_plugin_is_named_and_its_failure_replays(rcgc_opt, tmp_path, fault, flags):
    done = with_plugin(rcgc_opt, tmp_path, PLUGIN.format(FAULTS[fault]), *flags)
    assert_one_line_error(done, "pass mine")
    if flags and fault in ("swap", "drop"):
        assert re.search(r"element \(\d, \d, \d, 0\) is", done.stderr)
    cause, replay = done.stderr.split("Replay with: ")
    assert rcgc_opt(*shlex.split(replay)[1:], "--reproducer=again.mlir").stderr.startswith(cause)


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        (SCHEDULER.format("reversed(list(graph))"), "before its input"),
        (SCHEDULER.format("list(graph)[:-1]"), "0 times"),
        (SCHEDULER.format("[*graph, *graph]"), "2 times"),
        (SCHEDULER.format("['nonsense']"), "not in the graph"),
        (SCHEDULER.format("None"), "must return the nodes"),
        (SCHEDULER.replace("'mine'", "'schedule-dsa'"), "rcgc's own"),
        ("\nimport no_such_module", "line 2: ModuleNotFoundError"),
        ("def broken(:", "SyntaxError"),
        ("x = 1", "defines no ModulePass"),
    ],
)
def test_bad_plugins(rcgc_opt, tmp_path, source, cause):
    assert_one_line_error(with_plugin(rcgc_opt, tmp_path, source), cause)


def test_editing_a_plugin_never_runs_a_stale_kernel(tmp_path, monkeypatch, empty_cache):
    monkeypatch.setenv("RCGC_PASS_PLUGINS", str(tmp_path / "mine.py"))
    mol, pipeline, built = molecule(basis="sto-3g"), "lower-axis-priority,mine", []
    for order in ("list(graph)", "list(graph)  # the same", "sorted(graph)"):
        (tmp_path / "mine.py").write_text(SCHEDULER.format(order))
        check_jk(mol, pipeline=pipeline)
        built.append(len(list(empty_cache.glob("*/*.so"))))
    assert built[0] == built[1] < built[2]
    (tmp_path / "mine.py").write_text(SCHEDULER.format("[]"))
    with pytest.raises(rcgc.Error, match="scheduler mine"):
        check_jk(mol, pipeline=pipeline)


def test_an_installed_package_registers_through_its_entry_point(tmp_path):
    universe = (
        "from xdsl.universe import Universe\nU = Universe(all_passes={'mine': lambda: Mine})\n"
    )
    (tmp_path / "theirs.py").write_text(PLUGIN.format("print('// theirs ran')") + universe)
    (info := tmp_path / "theirs-1.dist-info").mkdir()
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: theirs\nVersion: 1\n")
    (info / "entry_points.txt").write_text("[xdsl.universe]\ntheirs = theirs:U\n")
    flags = "--quartet=1,0,0,0", "-p", "lower-axis-priority,mine"
    assert "theirs ran" in run("rcgc-opt", *flags, env=os.environ | {"PYTHONPATH": "."}).stdout


def test_debugging_output_stays_off_stdout(rcgc_opt):
    start = "--quartet", "1,1,0,0", "--kind=plain", "-p", "paper"
    everything = "--print-ir-after-all", "--time-passes", "--pass-statistics", "--verify-numerics"
    done = rcgc_opt(*start, *everything)
    assert done.stdout == rcgc_opt(*start).stdout and done.stderr.count("IR after") == 5
    assert re.search(r"schedule-dsa: [\d.]+ s, \d+ ops, peak_live \d+", done.stderr)
    done = rcgc_opt(*start, "--print-ir-before=schedule-dsa", "--print-ir-after=fuse-spherical")
    assert re.findall("IR (.*)", done.stderr) == ["before schedule-dsa", "after fuse-spherical"]
    assert_one_line_error(rcgc_opt(*start, "--print-ir-after=lower-hrr"), "not in the pipeline")


def test_dot(rcgc_opt):
    text = rcgc_opt("--quartet", "1,0,0,0", "-p", "lower-axis-priority", "-t", "dot").stdout
    assert text.startswith("digraph") and text.count("lightblue") == 3
    assert len(re.findall(r"k0_0_0_\d -> k0_0_0_\d", text)) == 6


@pytest.mark.parametrize("target", ["c", "cuda", "dot"])
def test_names_in_the_ir_reach_no_output(rcgc_opt, tmp_path, target):
    text = rcgc_opt("--quartet", "1,0,0,0", "-p", "lower-axis-priority").stdout
    text = text.replace("%e000_f000_m0", "%INJECTED").replace("module {", 'module @"*/ INJECTED" {')
    (tmp_path / "in.mlir").write_text(text.replace("m 1>", 'm 1> {sym_name = "\\"]; INJECTED"}'))
    done = rcgc_opt("in.mlir", "-t", target)
    assert done.returncode == 0 and "INJECTED" not in done.stdout


def test_input_past_the_size_limit_is_refused(rcgc_opt, tmp_path):
    with open(tmp_path / "huge.mlir", "wb") as file:
        file.truncate(1 << 27)
    assert_one_line_error(rcgc_opt("huge.mlir"), "limit of 64 MB")


def test_report_is_self_contained_and_escapes_text(command, tmp_path):
    option = PLUGIN.format("pass").replace('name = "mine"', 'name = "mine"\n    note: str = ""')
    (tmp_path / "mine.py").write_text(option)
    pipeline = 'lower-axis-priority,mine{note="<script>alert(1)</script>"}'
    flags = "--pipeline", pipeline, "--pipeline", "default", "--load-pass-plugin=mine.py", "--time"
    assert command("report", "--quartet", "1,1,1,1", *flags).returncode == 0
    page, tags = (tmp_path / "rcgc-report.html").read_text(), []
    parser = HTMLParser()
    parser.handle_starttag = lambda tag, attributes: tags.extend([tag, *dict(attributes)])
    parser.feed(page)
    assert {"svg", "text", "table"} <= set(tags) and not {"script", "src", "href"} & set(tags)
    assert "Registers (ptxas)" in page and "CPU time" in page and "&lt;script&gt;" in page


def test_regress_notices_what_got_worse(command, tmp_path):
    path = tmp_path / "rcgc-baseline.json"
    assert_one_line_error(command("regress"), "--update")
    case = "--quartet=1,1,1,1", "--pipeline=paper", "--kind=plain"
    assert command("regress", "--update", *case).returncode == 0
    assert command("regress").returncode == 0
    baseline = json.loads(path.read_text())
    baseline["kernels"][0] |= {"peak_live": 60, "flops": 10**6, "spills": 0}
    path.write_text(json.dumps(baseline))
    done = command("regress")
    assert done.returncode == 1 and re.search(r"peak_live +60 +67 +WORSE", done.stdout)
    assert "2 figures worse, 1 better" in done.stdout


@pytest.mark.parametrize("content", ["", "[]", '{"version": 1}', '{"version": 2}', "\0"])
def test_a_damaged_baseline_is_reported_and_kept(command, tmp_path, content):
    (tmp_path / "rcgc-baseline.json").write_text(content)
    for flags in ([], ["--update"]):
        assert_one_line_error(command("regress", *flags), "rcgc-baseline.json")
    assert (tmp_path / "rcgc-baseline.json").read_text() == content


def test_what_users_stored_still_opens(command, rcgc_opt):
    stored = ROOT / "tests/stored/version1"
    assert "1 kernels" in command("regress", "--baseline", stored / "baseline.json").stdout
    for path in stored.glob("*.mlir"):
        assert rcgc_opt(path).stdout.strip() == path.read_text().strip()
    assert len(list(stored.glob("*.mlir"))) == 4


def test_output_does_not_depend_on_the_hash_seed():
    script = """
        search = "lower-axis-priority{rule=reuse},schedule-search{moves=500}"
        for case in [("c", "default"), ("cuda", "default"), ("c", "paper"), ("c", search)]:
            kernel = rcgc.compile_quartet((2, 1, 2, 0), *case)
            print(kernel.ir, kernel.source, kernel.stats)
    """
    outputs = {run_script(script, {"PYTHONHASHSEED": seed}).stdout for seed in "12"}
    assert len(outputs) == 1 and outputs.pop()


def test_printed_ir_parses_back(rcgc_opt, tmp_path):
    debugging = rcgc_opt("--quartet", "1,1,0,0", "-p", "lower-hrr", "--print-ir-after-all").stderr
    kernel = rcgc.compile_quartet((1, 1, 0, 0))
    for text in (debugging, kernel.ir):
        (tmp_path / "in.mlir").write_text(text)
        assert rcgc_opt("in.mlir").stdout.strip() in text
    assert rcgc_opt("in.mlir", "-t", "cuda").stdout == kernel.source


@pytest.mark.sweep
@pytest.mark.needs("g++")
def test_the_tutorial(tmp_path):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    assert len((ROOT / "examples/greedy_scheduler.py").read_text().splitlines()) <= 25
    text = (ROOT / "docs/writing-a-pass.md").read_text()
    blocks = re.findall(r"```sh\n(.*?)```", text, re.DOTALL)
    done = run("bash", "-euo", "pipefail", "-c", "\n".join(blocks))
    assert done.returncode == 0, done.stderr
    assert "Converged energy" in done.stdout and "proved optimal" in done.stderr
    assert len(re.findall(r"2: [\d.]+x \([\d.]+ to [\d.]+\) \w+", done.stdout)) == 2
    spilled = [
        row["spills_in_loop"] for row in csv.DictReader(Path("spills.csv").read_text().splitlines())
    ]
    shown = re.findall(r"^\| [\d,]+ \|.* (\d+) \| \d+ \| \w+ \|$", text, re.MULTILINE)
    assert Path("curves.pdf").stat().st_size and len(spilled) == 4
    assert spilled == shown or "nvcc 13.0" not in Path("spills.csv").read_text()
    for number, block in enumerate(re.findall(r"```python\n(.*?)```", text, re.DOTALL)):
        (tmp_path / f"test_{number}.py").write_text(block)
    assert "2 passed" in run("pytest", "-q", "test_0.py", "test_1.py").stdout


def test_the_readme_shows_real_ir(rcgc_opt):
    text = (ROOT / "README.md").read_text()
    command = shlex.split(re.search(r"^rcgc-opt (.*)", text, re.MULTILINE)[1])
    before, after = re.findall(r"```mlir\n(.*?)```", text, re.DOTALL)
    for shown, flags in ((before, command[:2]), (after, command)):
        printed = rcgc_opt(*flags).stdout
        assert all(line.strip() in printed for line in shown.splitlines() if "..." not in line)
