"""`rcgc report`: one row for each class and pipeline, as HTML, CSV or JSON."""

from __future__ import annotations

import argparse
from collections.abc import Sequence
from itertools import groupby, product
from pathlib import Path

from rcgc.backends.cpu.toolchain import Toolchain, find_toolchain
from rcgc.backends.cuda.toolchain import Nvcc, find_nvcc
from rcgc.backends.kernels.cache import uses_plugins
from rcgc.commands.arguments import chosen_quartets
from rcgc.commands.guard import one_line
from rcgc.dialects.eri.shells import Quartet
from rcgc.dialects.errors import BackendError, InputError
from rcgc.formats.files import check_writable, write_whole
from rcgc.passes.analyses.bounds import lower_bound
from rcgc.passes.analyses.counts import vrr_graphs
from rcgc.passes.analyses.dag import Dag
from rcgc.workbench.measure import Figures, Measurement, measure, time_figures, time_pipelines
from rcgc.workbench.page import html_page
from rcgc.workbench.tables import csv_text, json_text

_USUAL_QUARTETS = ("1,1,1,1", "2,2,1,1", "2,2,2,2")
_TIME_NOTE = (
    " CPU time is of the same pipelines for the C target, on this machine: ns for each contracted"
    " quartet, and the speedup over the first pipeline, each with its 95% interval."
)


def run(arguments: argparse.Namespace) -> int:
    ending, target = Path(arguments.output).suffix.lower(), arguments.target
    if ending not in (".html", ".htm", ".csv", ".json", ""):
        raise InputError(f"a report is .html, .csv or .json, not {ending}")
    check_writable(arguments.output)
    quartets = chosen_quartets(arguments) or [*map(Quartet.of, _USUAL_QUARTETS)]
    pipelines = list(dict.fromkeys(arguments.pipeline or ["paper", "default"]))
    is_checked = any([uses_plugins(pipeline, target) for pipeline in pipelines])
    is_brief = arguments.lmax is not None
    compiler, note = _compiler(arguments, arguments.spills or not is_brief)
    cases = list(product(quartets, pipelines))
    kernels = measure(cases, target, compiler, is_checked, arguments.arch)
    for each in kernels if arguments.bounds or not is_brief else ():
        each.figures["lower_bound"] = max(lower_bound(Dag.of(b)) for b in vrr_graphs(each.kernel))
    if arguments.time:
        _add_times(kernels, pipelines)
        note += _TIME_NOTE
    rows = [_row(each, target) for each in kernels]
    if ending == ".csv":
        text = csv_text(rows)
    elif ending == ".json":
        text = json_text(target=target, note=note, rows=rows)
    else:
        text = html_page(note, pipelines, rows, kernels)
    write_whole(arguments.output, text.encode(errors="backslashreplace"))
    print(f"Wrote {one_line(arguments.output)}")
    return 0


def _row(each: Measurement, target: str) -> Figures:
    return {"quartet": None, "pipeline": each.pipeline, "target": target} | each.figures


def _compiler(
    arguments: argparse.Namespace, is_wanted: bool
) -> tuple[Nvcc | Toolchain | None, str]:
    is_cuda = arguments.target == "cuda"
    note = f"Target: cuda, {arguments.arch}." if is_cuda else "Target: c."
    if not is_wanted:
        return None, note
    try:
        return find_nvcc(arguments.arch) if is_cuda else find_toolchain(), note
    except BackendError as error:
        return None, f"{note} There are no figures from a compiler: {error}."


def _add_times(kernels: Sequence[Measurement], pipelines: Sequence[str]) -> None:
    """Also prints each class's result as it comes."""
    for number, pipeline in enumerate(pipelines, start=1):
        print(f"{number}: {one_line(pipeline)}")
    for quartet, group in groupby(kernels, lambda each: each.quartet):
        timings = time_pipelines(quartet, pipelines)
        line = f"{quartet.name}  1: {timings[0].nanoseconds.median:8.1f} ns"
        for number, (each, timing) in enumerate(zip(group, timings, strict=True), start=1):
            each.figures |= time_figures(timing) | {"verdict": timing.verdict}
            if number > 1:
                gain, low, high = timing.speedup
                line += f"   {number}: {gain:.2f}x ({low:.2f} to {high:.2f}) {timing.verdict:6}"
        print(line.rstrip(), flush=True)
