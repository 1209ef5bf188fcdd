"""What reports and the tuner claim, and the evidence that they give for it."""

import csv
import json
import logging
import re
from itertools import groupby
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest

import rcgc
from rcgc.passes.manager import tables
from rcgc.workbench import search_space, tuner
from rcgc.workbench.ablations import ablations
from rcgc.workbench.timing import Timing
from support import ROOT, assert_one_line_error

BACKWARD = "paper{schedule-dsa=schedule-dsa{direction=backward}}"


def rows_in(path):
    return json.loads(Path(path).read_text())["rows"]


def test_a_cuda_report_has_compiled_counts_curves_and_figures(command):
    pipelines = [f"--pipeline={each}" for each in ("paper", BACKWARD, "paper")]
    outputs = [f"-or.{ending}" for ending in ("json", "svg", "pdf", "png")]
    done = command("report", "--quartet=1,1,1,1", *pipelines, *outputs)
    report = json.loads(Path("r.json").read_text())
    paper, backward, control = report["rows"]
    assert "spills_in_loop" in done.stdout and "Nothing ran on a GPU" in done.stdout
    assert 0 < backward["spills_in_loop"] < paper["spills_in_loop"] < paper["spills"]
    # Its peak of live values is under half the paper's, and its spills differ far less.
    assert 1 < backward["model_speedup"] < 1.15 and control["model_verdict"] == "identical"
    assert paper["model_counts"] == "compiled" and paper["compiler"].startswith("nvcc 1")
    text = " ".join(ElementTree.parse("r.svg").getroot().itertext())
    for row, curves in zip(report["rows"], report["curves"], strict=True):
        peak = np.argmax(curves["live"])
        assert (curves["live"][peak], curves["nodes"][peak]) == (
            row["peak_live"],
            row["peak_live_node"],
        )
        assert f"{max(curves['pressure'])} at {row['peak_pressure_node']}" in text
    assert all(
        each in text for each in (BACKWARD, "Place in the schedule", "Limit of registers", "150")
    )
    assert Path("r.pdf").read_bytes()[:4] == b"%PDF" and Path("r.png").read_bytes()[1:4] == b"PNG"


@pytest.mark.parametrize("missing", ["NVCC", "NVDISASM"])
def test_an_estimate_for_cuda_says_so_and_names_no_winner(missing, command, monkeypatch):
    monkeypatch.setenv(missing, "/missing/tool")
    done = command("report", "--quartet=1,0,0,0", "-or.json")
    assert "only estimated from the IR" in done.stdout and "estimated_cycles" in done.stdout
    for row in rows_in("r.json"):
        assert row["model_counts"] == "estimated from the IR"
        assert not {"model_verdict", "model_speedup", "spills_in_loop"} & row.keys()
    assert_one_line_error(command("tune", "--target=cuda", "--lmax=0"), missing)


def test_cuda_architectures_repeat_and_registers_have_a_cap(command, rcgc_opt):
    flags = "--quartet=1,1,1,0", "--arch=sm_80", "--arch=sm_90", "--max-registers=64"
    assert command("report", *flags, "--pipeline=paper", "-or.json").returncode == 0
    found = rows_in("r.json")
    assert [(row["arch"], row["registers"]) for row in found] == [("sm_80", 64), ("sm_90", 64)]
    assert all(row["spills_in_loop"] and row["traffic_registers"] == 12 for row in found)
    assert re.findall("arch +(.*)", rcgc_opt(*flags, "--stats").stdout) == ["sm_80", "sm_90"]
    assert_one_line_error(command("tune", "--target=cuda", *flags[:3]), "one architecture")


def test_a_table_for_another_architecture_is_named(rcgc_opt, caplog):
    table = {"version": 1, "target": "cuda", "arch": "sm_90", "classes": {}}
    Path("tuned.json").write_text(json.dumps(table))
    tables.warn_once.cache_clear()
    with caplog.at_level(logging.WARNING, "rcgc"):
        rcgc.compile_quartet((0, 0, 0, 0), "cuda", "tuned.json", arch="sm_90")
        assert not caplog.text
        rcgc_opt("--quartet=0,0,0,0", "-p", "tuned.json", "--arch=sm_70")
    assert "tuned for sm_90" in caplog.text and "sm_70" in caplog.text


def test_traffic_is_the_same_in_every_tool(command, rcgc_opt):
    stats = json.loads(rcgc_opt("--quartet=1,1,1,0", "-p", "default", "--stats=json").stdout)
    done = command("report", "--quartet=1,1,1,0", "--target=c", "--pipeline=default", "-o", "-")
    (row,) = csv.DictReader(done.stdout.splitlines())
    assessed = rcgc.assess((1, 1, 1, 0), time=False)
    assert stats["traffic"] == int(row["traffic"]) == assessed["traffic"]
    assert assessed["traffic_registers"] == 16 and not Path("-").exists()


def test_a_report_takes_cartesian_shells_and_files(command, rcgc_opt):
    flags = "--quartet=2,0,0,0", "--cart"
    done = command("report", *flags, "--target=c", "--pipeline=paper", "-oclass.json")
    assert re.search(r"quartet .*peak_live.*\n2,0,0,0 ", done.stdout)
    rcgc_opt(*flags, "-p", "paper", "-o", "a.mlir")
    assert command("report", "a.mlir", "--target=c", "-ofile.json").returncode == 0
    (of_class,), (of_file,) = rows_in("class.json"), rows_in("file.json")
    assert of_class["kind"] == "cartesian" and of_class["contracted_flops"] == 0
    assert of_file == of_class | {"file": "a.mlir", "pipeline": ""}


@pytest.mark.parametrize(
    ("ratios", "verdict"),
    [
        (np.linspace(0.5, 1.4, 41), "unclear"),
        (np.linspace(0.99, 1.01, 41), "same"),
        (np.linspace(1.1, 1.2, 41), "faster"),
        (np.linspace(0.8, 0.9, 41), "slower"),
        # One of the three copies was loaded at a worse address than the others.
        (np.resize([1.1, 1.1, 1.0], 41) + np.arange(41) * 1e-4, "unclear"),
    ],
)
def test_a_verdict_claims_no_more_than_the_samples(ratios, verdict):
    assert Timing([], ratios.tolist()).verdict == verdict
    assert Timing([], ratios.tolist(), "identical").verdict == "identical"


@pytest.mark.parametrize(
    "start",
    [
        "",
        "lower-precision,",
        "differentiate,",
        "differentiate{order=2},",
        "differentiate{into=matrices},",
    ],
)
def test_every_kind_is_timed_with_a_control_and_its_evidence(start, command):
    pipelines = [f"--pipeline={start}default"] * 2
    done = command("report", "--quartet=0,0,0,0", "--target=c", *pipelines, "--time", "-or.csv")
    first, control = csv.DictReader(Path("r.csv").read_text().splitlines())
    assert control["verdict"] == "identical" and "identical" in done.stdout
    samples = [float(each) for each in first["ns_samples"].split()]
    assert len(samples) == 41 and np.median(samples) == pytest.approx(float(first["ns"]), abs=1e-3)
    assert first["machine"] and first["compiler"] and float(first["ns"]) > 0


def test_kernels_of_different_kinds_do_not_race(command):
    flags = "--lmax=0", "--target=c", "--pipeline=default", "--pipeline=differentiate", "--time"
    assert_one_line_error(command("report", *flags, "-or.csv"), "0000 and 0000ab")


@pytest.fixture
def few_choices(monkeypatch):
    def slots(*arguments):
        every = search_space.slots_for(*arguments)
        return {slot: own[: 3 if slot == "order" else 1] for slot, own in every.items()}

    monkeypatch.setattr(tuner, "slots_for", slots)


def test_the_tuner_takes_derivatives_and_lists_its_candidates(command, few_choices):
    done = command("tune", "--quartet=1,0,0,0", "--pipeline=differentiate,lower-precision,paper")
    table = json.loads(Path("tuned.json").read_text())
    trials = table["classes"]["1000abs"]["trials"]
    assert [each["change"] for each in trials][::3] == ["default", "paper"]
    for each in trials:
        assert re.search(rf"{each['ns']:.1f} ns.*{re.escape(each['change'])}", done.stdout)
    table["classes"]["1000abs"]["pipeline"] = "factorize-vrr"
    Path("tuned.json").write_text(json.dumps(table))
    for kind, form in [("forces+fp32", "factored"), ("forces", "unrolled")]:
        assert (
            rcgc.compile_quartet((1, 0, 0, 0), "c", "tuned.json", kind=kind).stats["vrr_form"]
            == form
        )


@pytest.mark.sweep
def test_the_tuner_for_cuda_goes_by_compiled_code(command, few_choices):
    done = command("tune", "--target=cuda", "--quartet=2,1,2,0", "--pipeline", BACKWARD)
    (entry,) = json.loads(Path("tuned.json").read_text())["classes"].values()
    usual, tuned, backward = rcgc.assess((2, 1, 2, 0), ["default", "tuned.json", BACKWARD], "cuda")
    assert entry.get("speedup", 1) == pytest.approx(tuned["model_speedup"], abs=1e-3)
    assert tuned["spills_in_loop"] <= usual["spills_in_loop"] and tuned["model_speedup"] >= 1
    assert entry["trials"][-1]["spills_in_loop"] == backward["spills_in_loop"]
    assert "interval" not in entry and " to " not in done.stdout


def test_the_manuals_ablations_are_the_commands():
    manual = (ROOT / "docs/paper.md").read_text()
    for name, own in groupby(ablations(), lambda each: each.columns["variant"]):
        found = [rcgc.compile_quartet((1, 1, 1, 1), "cuda", each.pipeline).stats for each in own]
        cells = [f"{found[0][key]:,}" for key in ("vrr_nodes", "flops", "tier", "slots")]
        peaks = " / ".join(str(each["peak_live"]) for each in found)
        assert " | ".join(["1111", name, *cells, peaks]) in manual


@pytest.mark.sweep
def test_the_ablations_on_cuda(command):
    done = command("report", "--ablations", "--quartet=2,0,0,0", "-or.json")
    rows = {(row["variant"], row["reading"]): row for row in rows_in("r.json")}
    assert all(
        variant in done.stdout and "spills_in_loop" in rows[variant, r] for variant, r in rows
    )
    assert rows["paper", "forward"]["pipeline"] == "paper" and ("no DSA", "none") in rows
    for reading in ("forward", "backward"):
        assert rows["no spherical", reading]["contracted_flops"] == 0
        assert [rows[f"Tier {tier} only", reading]["tier"] for tier in (1, 2)] == [1, 2]
        assert rows["paper", reading]["model_verdict"] == "reference"


@pytest.mark.parametrize(
    ("rule", "peaks"), [("paper", [67, 26]), ("ket-first", [43, 36]), ("conventional", [43, 36])]
)
def test_a_named_pipeline_takes_changes(rule, peaks):
    swap = f"lower-axis-priority=lower-axis-priority{{rule={rule}}}"
    pipelines = f"paper{{{swap}}}", BACKWARD.replace("{", f"{{{swap} ", 1)
    assert [
        rcgc.compile_quartet((1, 1, 1, 1), "cuda", each).stats["peak_live"] for each in pipelines
    ] == peaks
