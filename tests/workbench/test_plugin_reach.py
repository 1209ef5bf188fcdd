"""How plug-ins are found and cached, and what a scheduler can see."""

import copy
import io
import os
import pickle
import sys
from pathlib import Path

import networkx as nx
import pytest

import rcgc
from rcgc.backends.kernels.store import Recipe
from rcgc.plugin import as_digraph, graphs_in, peak_live, scheduled_module, score, traffic
from support import assert_one_line_error, run, run_script

PASSES = """
import rcgc
from rcgc.plugin import axis_rule

@axis_rule("last")
def last(vertex, steps):
    return steps[-1]

@rcgc.scheduler("mine")
def mine(graph):
    return graph
"""
USES_BOTH = "--quartet=1,0,0,0", "-p", "lower-axis-priority{rule=last},mine"


def test_an_installed_package_has_its_passes_listed_and_its_rules_known():
    Path("theirs.py").write_text(PASSES)
    lazy = "lambda: __import__('theirs').mine"
    Path("entry.py").write_text(
        f"from xdsl.universe import Universe\nU = Universe(all_passes={{'mine': {lazy}}})"
    )
    (info := Path("theirs-1.dist-info")).mkdir()
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: theirs\nVersion: 1\n")
    (info / "entry_points.txt").write_text("[xdsl.universe]\ntheirs = entry:U\n")
    variables = os.environ | {"PYTHONPATH": "."}
    listing = run("rcgc-opt", "--list-passes", env=variables).stdout
    assert "From plug-ins:\n  mine" in listing and "|last" in listing
    assert "vrr_step" in run("rcgc-opt", *USES_BOTH, env=variables).stdout


@pytest.mark.parametrize("text", ["from {} import mine", "import {}", None])
def test_a_plugin_may_import_its_passes_or_be_a_module(text, rcgc_opt, monkeypatch):
    Path("folder").mkdir()
    Path("folder/own_passes.py").write_text(PASSES)
    monkeypatch.delitem(sys.modules, "own_passes", raising=False)
    if text:
        Path(plugin := "folder/plugin.py").write_text(text.format("own_passes"))
    else:
        plugin = "own_passes"
        monkeypatch.syspath_prepend("folder")
    assert "vrr_step" in rcgc_opt(*USES_BOTH, "--load-pass-plugin", plugin).stdout
    assert_one_line_error(
        rcgc_opt(*USES_BOTH, "--load-pass-plugin=no.such"), "no.such", "No module"
    )


def test_each_plugin_gets_the_files_beside_it(monkeypatch):
    monkeypatch.delitem(sys.modules, "beside", raising=False)
    monkeypatch.syspath_prepend(Path("one").absolute())
    path = list(sys.path)
    for name in ("two", "three", "one"):
        Path(name).mkdir()
        Path(name, "beside.py").write_text(PASSES.replace('"mine"', repr(name)))
        Path(name, "plugin.py").write_text("import beside")
        monkeypatch.setattr(sys, "path", path if name == "one" else path[1:])
        before = list(sys.path)
        assert rcgc.load_pass_plugin(Path(name, "plugin.py")) == [name] and sys.path == before


def test_a_warm_run_with_a_plugin_runs_no_pass(empty_cache):
    Path("mine.py").write_text(
        PASSES.replace("    return graph", "    print('RAN')\n    return graph")
    )
    script = """
        rcgc.load_pass_plugin("mine.py")
        mol = gto.M(atom="He 0 0 0; He 0 0 1", basis="sto-3g")
        check_jk(mol, pipeline="lower-axis-priority{rule=last},mine")
    """
    assert ["RAN" in run_script(script).stdout for _ in range(2)] == [True, False]


SEEDED = """
import functools, os, pathlib, random, sys, networkx as nx, numpy as np, rcgc, seeding
from rcgc.passes.apply_order import ApplyOrderPass
from rcgc.passes.lower_axis_priority import LowerAxisPriorityPass
SEED = 1
WRAPPED = functools.update_wrapper(functools.partial(dict, x=1), len)
AT_LOADING = pathlib.Path("seed").read_text()

class Seeds:
    @staticmethod
    @functools.cache
    def of():
        return {}

@rcgc.scheduler("mine")
def mine(graph):
    print("scheduling", file=sys.stderr)
    rng = random.Random(Seeds.of())
    return nx.lexicographical_topological_sort(graph, lambda _: rng.random())
"""


@pytest.mark.parametrize(
    ("seed", "change"),
    [
        ("SEED", "plugin.SEED = 2"),
        ("SEED", "plugin.Seeds.of = lambda: 2"),
        ("seeding.seed()", "seeding.VALUE = 2"),
        ("seeding.seed()", "seeding.seed = lambda: 2"),
        ("getattr(seeding, 'VA' + 'LUE')", "seeding.VALUE = 2"),
        ("AT_LOADING", "Path('seed').write_text('2'); rcgc.load_pass_plugin('mine.py')"),
        ("(lambda given: given.VALUE)(seeding)", "seeding.VALUE = 2"),
        ("seeding.value_of(seeding)", "seeding.VALUE = 2"),
        ("rcgc.assess((0, 0, 0, 0))['spills']", None),
        ("WRAPPED()", "plugin.WRAPPED.keywords['x'] = 2"),
        ("ApplyOrderPass('seed').file", None),
        ("len(LowerAxisPriorityPass('a').rule)", "rcgc.plugin.axis_rule('a')(seeding.seed)"),
        ("random.random()", "plugin.random.seed(2)"),
        ("np.random.rand()", "plugin.np.random.seed(2)"),
        ("os.environ.get('SEED')", None),
        ("os.getenv('SEED')", None),
        ("open('seed').read()", None),
        ("pathlib.Path('seed').read_text()", None),
        ("int(np.loadtxt('seed'))", None),
        ("__import__('seeding').VALUE", None),
    ],
)
def test_whatever_a_pass_reads_is_in_its_key_or_it_has_none(seed, change, monkeypatch):
    Path("seed").write_text("1")
    Path("seeding.py").write_text(
        "VALUE = 1\ndef seed():\n    return VALUE\ndef value_of(given):\n    return given.VALUE\n"
    )
    Path("mine.py").write_text(SEEDED.format(seed))
    monkeypatch.delitem(sys.modules, "seeding", raising=False)
    rcgc.load_pass_plugin("mine.py")
    recipe = Recipe("c", "lower-axis-priority,mine", True)
    before = recipe.identity()
    if change is None:
        assert before is None
        return
    assert before is not None and recipe.identity() == before
    plugin = sys.modules[f"rcgc plug-in {Path('mine.py').absolute()}"]
    exec(change, globals() | {"plugin": plugin, "seeding": plugin.seeding})
    assert recipe.identity() not in (None, before)


def test_a_scheduler_sees_the_hardware_and_scores_its_own_order():
    seen = {}

    @rcgc.scheduler("mine")
    def mine(graph):
        order = list(nx.lexicographical_topological_sort(graph))
        seen.update(graph.graph, score=score(graph, order), module=scheduled_module(graph, order))
        assert score(graph)[:3:2] == (peak_live(graph), traffic(graph).total) != seen["score"][:3:2]
        assert graph.nodes["e100_f000_m1"]["factors"] == ("PA_x", "WP_x")
        assert sum(sums for _, sums in graph.nodes(data="sums")) == graph.graph["sums"]
        with pytest.raises(rcgc.Error, match="before its input"):
            score(graph, order[::-1])
        return order

    gpu = {"arch": "sm_90", "max_registers": 127}
    kernel = rcgc.compile_quartet((1, 1, 1, 0), "cuda", "lower-axis-priority,mine", **gpu)
    assert (seen["arch"], seen["registers"], seen["sums"], len(seen["factors"])) == (
        "sm_90",
        44,
        27,
        15,
    )
    assert seen["score"][:3] == tuple(
        kernel.stats[n] for n in ("peak_live", "peak_pressure", "traffic")
    )
    assert seen["score"][3:] == kernel.curves[1:] and f"{kernel.module!s}\n" == kernel.ir
    found = rcgc.assess(seen["module"], target="cuda", **gpu)
    assert found["peak_live"] == seen["score"].peak_live and found["registers"] <= 127


def test_pressure_counts_the_sums_and_the_factors():
    curves = rcgc.compile_quartet((1, 0, 0, 0), "cuda", "paper").curves
    # Two Boys values, then three steps, each of which is the last to read its two factors.
    assert (curves.live, curves.pressure) == ([1, 2, 2, 2, 0], [10, 11, 9, 7, 3])


def test_networkx_is_left_as_it_is_and_a_graph_can_be_copied():
    module = rcgc.compile_quartet((1, 0, 0, 0)).module
    graph = as_digraph(graphs_in(module)[0].block)
    for each in (
        graph.copy(),
        copy.deepcopy(graph),
        pickle.loads(pickle.dumps(graph)),
        graph.reverse(),
    ):
        assert each.nodes["e000_f000_m1"]["label"].m == 1
    nx.write_graphml(graph, io.BytesIO())
    foreign = nx.DiGraph(label=graph.nodes["e000_f000_m1"]["label"])
    with pytest.raises((nx.NetworkXError, TypeError), match="GraphML"):
        nx.write_graphml(foreign, io.BytesIO())
