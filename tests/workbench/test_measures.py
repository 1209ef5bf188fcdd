"""Traffic, spills and times; and the tables of `rcgc report`, `regress` and `tune`."""

import csv
import json
import pickle
import re
from functools import cache
from itertools import combinations
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import rcgc
from rcgc.commands import tune
from rcgc.passes.analyses.traffic import evictions
from rcgc.workbench.timing import Interval
from support import assert_one_line_error, check_jk, molecule, random_density

BAD_ORDER = "lower-axis-priority,fuse-spherical"


@given(st.lists(st.integers(0, 5), max_size=12), st.integers(2, 4))
def test_no_other_eviction_loads_less(values, registers):
    @cache
    def fewest(time, held):
        if time == len(values):
            return 0
        miss = values[time] in values[:time] and values[time] not in held
        present = sorted({*held, values[time]})
        kept = combinations(present, min(len(present), registers - 1))
        return miss + min(fewest(time + 1, each) for each in kept)

    assert evictions(values, registers)[0] == fewest(0, ())


def stats(rcgc_opt, *flags):
    return json.loads(rcgc_opt("--stats=json", *flags).stdout)


def test_traffic_in_the_statistics(rcgc_opt):
    flags = "--quartet=1,0,0,0", "-p", "lower-axis-priority"
    # Two Boys values and six factors are loaded. With few registers, three sums move too.
    assert stats(rcgc_opt, *flags, "--registers=64")["traffic"] == 8
    assert stats(rcgc_opt, *flags, "--registers=3")["traffic"] == 8 + 2 * 3
    found = [
        stats(rcgc_opt, "--quartet=2,1,1,1", "-p", f"lower-axis-priority,schedule-search{{{each}}}")
        for each in ("moves=2000", "moves=2000 objective=traffic")
    ]
    assert (
        found[1]["traffic"] < found[0]["traffic"] and found[0]["peak_live"] <= found[1]["peak_live"]
    )


def counts(quartet, pipeline, target="c", **options):
    return rcgc.compile_quartet(quartet, target, pipeline, **options).stats


def test_traffic_counts_every_weighted_sum():
    found = counts((1, 0, 0, 0), "lower-axis-priority", kind="forces")
    assert found["traffic"] >= 2 * (found["accumulators"] - 16) + found["vrr_nodes"] > 0


@pytest.mark.parametrize("raised", ["none", "bra"])
def test_a_factored_gradient_counts_its_way_back(raised):
    plain = counts((2, 1, 1, 1), "factorize-vrr")
    gradient = counts((2, 1, 1, 1), f"factorize-vrr{{raised={raised}}}", kind="gradient")
    assert all(gradient[key] > plain[key] for key in ("vrr_nodes", "traffic"))


def test_a_tier_changes_the_pressure_only_on_a_gpu():
    def relief(target):
        pipelines = (f"lower-axis-priority,legalize-tier{{policy=tier{n}}}" for n in (1, 2))
        first, second = (counts((1, 1, 1, 0), each, target) for each in pipelines)
        return first["peak_pressure"] - second["peak_pressure"]

    # The bra has three p and six d components, and the ket three.
    assert (relief("c"), relief("cuda")) == (0, 9 * 3)


def test_leaving_out_the_fusion_leaves_it_out():
    fused, apart = (counts((2, 2, 2, 1), p) for p in ("default", "default{without=fuse-spherical}"))
    assert apart["contracted_flops"] > fused["contracted_flops"]


def test_axis_major_sorts_a_rewritten_graph():
    def vertices(pipeline):
        ir = rcgc.compile_quartet((1, 1, 1, 1), "c", f"lower-axis-priority,{pipeline}").ir
        return re.findall(r"%(e\d{3}_f\d{3}_m\d+) = ", ir)

    expected = vertices("schedule-axis-major")
    assert vertices("share-products,schedule-axis-major") == expected != vertices("share-products")


def test_the_interval_holds_the_median_as_often_as_it_says():
    samples = np.random.default_rng(0).exponential(size=(2000, 41))
    held = [low <= np.log(2) <= high for _, low, high in map(Interval.of, samples.tolist())]
    assert 0.95 <= np.mean(held) < 0.99


def test_one_function_gives_every_figure():
    good, bad = rcgc.assess((2, 1, 1, 1), ["default", BAD_ORDER])
    assert good["traffic"] < bad["traffic"] and 0 < good["spills"] < bad["spills"]
    assert 0 < good["ns_low"] <= good["ns"] <= good["ns_high"] and good["speedup"] == 1
    assert bad["speedup_low"] < bad["speedup"] < bad["speedup_high"]
    assert rcgc.assess((1, 0, 0, 0), time=False)["spills"] == 0


def test_reports_as_tables(command, rcgc_opt):
    for ending in ("csv", "json"):
        assert command("report", "--lmax=1", "--target=c", "-o", f"out.{ending}").returncode == 0
    rows = json.loads(Path("out.json").read_text())["rows"]
    lines = list(csv.DictReader(Path("out.csv").read_text().splitlines()))
    assert len(rows) == len(lines) == 12
    expected = stats(rcgc_opt, "--quartet=1,1,1,1", "-p", "default")
    del expected["version"]
    assert rows[-1] == expected | {"pipeline": "default", "kind": "plain"}
    assert lines[-1]["quartet"] == "1,1,1,1" and int(lines[-1]["traffic"]) == expected["traffic"]
    assert_one_line_error(command("report", "-o", "out.xlsx"), ".csv")
    assert_one_line_error(command("report", "-o", "missing/out.csv"), "cannot write")


def test_regress_writes_json_and_junit(command):
    assert command("regress", "--update", "--target=c", "--lmax=0", "--kind=plain").returncode == 0
    baseline = json.loads((path := Path("rcgc-baseline.json")).read_text())
    baseline["kernels"][0]["flops"] -= 1
    path.write_text(json.dumps(baseline))
    assert command("regress", "--json=out.json", "--junit=out.xml").returncode == 1
    found = json.loads(Path("out.json").read_text())
    assert (
        found["version"] == 1
        and [each["passed"] for each in found["kernels"]] == [False] + [True] * 3
    )
    (failure,) = (suite := ElementTree.parse("out.xml").find("testsuite")).iter("failure")
    assert suite.get("tests") == "4" and "flops" in failure.get("message")
    assert_one_line_error(command("regress", "--json", path), "file of their own")


def write_table(pipeline, name="1010", **changes):
    table = {"version": 1, "target": "c", "classes": {name: {"pipeline": pipeline}}} | changes
    Path("tuned.json").write_text(json.dumps(table))


def test_a_table_is_a_pipeline_everywhere(command, rcgc_opt):
    write_table("factorize-vrr")
    forms = [
        stats(rcgc_opt, "--quartet", q, "-p", "tuned.json")["vrr_form"]
        for q in ("1,0,1,0", "1,1,1,0")
    ]
    assert forms == ["factored", "unrolled"]
    assert rcgc.compile_quartet((1, 0, 1, 0), "c", "tuned.json").stats["vrr_form"] == "factored"
    assert command("report", "--target=c", "--lmax=1", "--pipeline=tuned.json").returncode == 0
    mol = molecule(basis="sto-3g")
    engine = pickle.dumps(check_jk(mol, pipeline=Path("tuned.json")))
    write_table("no-such-pass")
    with pytest.raises(rcgc.Error, match="no-such-pass"):
        check_jk(mol, pipeline="tuned.json")
    assert np.isfinite(pickle.loads(engine).get_jk(random_density(mol))).all()


def test_a_library_is_found_by_what_its_table_says(command, monkeypatch, empty_cache):
    write_table("paper", "0000")
    flags = "--target=cpu", "--lmax=0", "--pipeline=tuned.json", "-o", "lib"
    assert command("build", *flags).returncode == 0
    Path("tuned.json").rename("moved.json")
    monkeypatch.setenv("RCGC_KERNEL_LIBRARY", "lib")
    monkeypatch.setenv("CC", "/missing/cc")
    check_jk(molecule(basis={"H": "sto-3g", "O": "sto-3g@1s"}), pipeline="moved.json")


@pytest.mark.parametrize(
    ("changes", "cause"),
    [({"version": 2}, "newer rcgc"), ({"classes": []}, "not a table"), ({"target": 3}, "target")],
)
def test_a_damaged_table_is_reported_and_kept(changes, cause, command, rcgc_opt):
    write_table("default", **changes)
    before = Path("tuned.json").read_text()
    assert_one_line_error(rcgc_opt("--quartet=0,0,0,0", "-p", "tuned.json"), "tuned.json", cause)
    assert_one_line_error(command("tune", "--lmax=0"), cause)
    assert Path("tuned.json").read_text() == before


WRONG = """
from dataclasses import dataclass
from xdsl.passes import ModulePass
from xdsl.rewriter import Rewriter
from rcgc.plugin import *

@dataclass(frozen=True)
class Shortcut(ModulePass):
    name = "shortcut"

    def apply(self, ctx, module):
        for op in [op for op in module.walk() if isinstance(op, VrrStepOp)]:
            Rewriter.replace_op(op, CombineOp(op.label, op.terms()[:1], op.operands[:1]))
"""


ENTRY = {"pipeline": "paper", "candidates": 1, "trials": []}


def test_tuning_rejects_a_wrong_candidate_and_resumes(command, monkeypatch):
    Path("wrong.py").write_text(WRONG)
    done = command("tune", "--quartet=1,0,1,0", "--load-pass-plugin=wrong.py")
    assert re.search(r"1010: rejected .*pass shortcut changed the integrals", done.stderr)
    assert "[1/1] 1010" in done.stdout and "shortcut" not in Path("tuned.json").read_text()
    tuned = []
    monkeypatch.setattr(
        tune.Tuner,
        "tune",
        lambda _, case, further: tuned.append(case.quartet.name) or ENTRY,
    )
    assert command("tune", "--lmax=1").returncode == 0
    assert len(tuned) == 5 and "1010" not in tuned
    assert_one_line_error(command("tune", "--target=cuda"), "use another file")
