"""`rcgc report`: one HTML page, with no script and nothing to fetch."""

from __future__ import annotations

import argparse
from collections.abc import Iterator, Sequence
from html import escape
from importlib.resources import files
from itertools import groupby, product
from string import Template

from rcgc.backends.cuda.toolchain import find_nvcc
from rcgc.commands.guard import one_line
from rcgc.dialects.eri.shells import Quartet
from rcgc.dialects.errors import BackendError
from rcgc.formats.files import write_whole
from rcgc.passes.analyses.bounds import Dag, lower_bound
from rcgc.passes.analyses.counts import vrr_graphs
from rcgc.passes.analyses.liveness import vrr_live_counts
from rcgc.workbench.charts import colour, liveness_chart, slot_map
from rcgc.workbench.measure import Measurement, cpu_nanoseconds, measure

_ROWS = {
    "vrr_form": "Form of the VRR",
    "vrr_nodes": "VRR nodes",
    "peak_live": "Peak of live values",
    "lower_bound": "Lower bound on that peak",
    "accumulators": "Accumulators",
    "primitive_loops": "Loops over primitives",
    "primitive_flops": "Flops for each primitive quartet",
    "contracted_flops": "Flops for each contracted quartet",
    "tier": "Tier",
    "slots": "Buffer slots",
    "slots_unpacked": "Buffer slots before packing",
    "buffer_bytes_per_primitive": "Buffer bytes for each primitive quartet",
    "registers": "Registers (ptxas)",
    "spills": "Spill bytes, stores and loads (ptxas)",
}


def run(arguments: argparse.Namespace) -> int:
    quartets = dict.fromkeys(
        map(Quartet.of, arguments.quartet or ["1,1,1,1", "2,2,1,1", "2,2,2,2"])
    )
    pipelines = list(dict.fromkeys(arguments.pipeline or ["paper", "default"]))
    nvcc, note = None, f"Target: {arguments.target}."
    try:
        if arguments.target == "cuda":
            nvcc, note = find_nvcc(arguments.arch), f"Target: cuda, {arguments.arch}."
    except BackendError as error:
        note += f" There are no ptxas figures: {error}."
    measurements = measure(list(product(quartets, pipelines)), arguments.target, nvcc)
    for each in measurements:
        each.figures["lower_bound"] = max(lower_bound(Dag.of(b)) for b in vrr_graphs(each.kernel))
    legend = (
        f"<li>{_key(n)} <code>{escape(one_line(p))}</code></li>" for n, p in enumerate(pipelines)
    )
    sections = (
        line
        for _, group in groupby(measurements, lambda each: each.quartet)
        for line in _section(list(group))
    )
    timings = _cpu_times(list(quartets), pipelines) if arguments.time else ()
    page = Template((files(__package__) / "report.html").read_text(encoding="utf-8"))
    text = page.substitute(
        note=escape(note), legend="\n".join(legend), sections="\n".join([*sections, *timings])
    )
    write_whole(arguments.output, text.encode())
    print(f"Wrote {one_line(arguments.output)}")
    return 0


def _key(number: int) -> str:
    return f'<b class="key" style="background:{colour(number)}">{number + 1}</b>'


def _cpu_times(quartets: Sequence[Quartet], pipelines: Sequence[str]) -> Iterator[str]:
    """Apart from the other figures, since these kernels are C whatever the report's target."""
    yield "<h2>CPU time</h2><p>The same pipelines for the C target, on this machine."
    yield "Nanoseconds for each primitive quartet.</p><table><tr><th>Class</th>"
    yield from (f"<th>{_key(number)}</th>" for number in range(len(pipelines)))
    for quartet in quartets:
        cells = (f"<td>{cpu_nanoseconds(quartet, each):,.1f}</td>" for each in pipelines)
        yield f"</tr><tr><td>{','.join(map(str, quartet))}</td>{''.join(cells)}"
    yield "</tr></table>"


def _section(group: Sequence[Measurement]) -> Iterator[str]:
    yield f"<h2>Class {group[0].figures['quartet']}</h2>"
    yield '<div class="row"><table><tr><th>Pipeline</th>'
    yield from (f"<th>{_key(number)}</th>" for number in range(len(group)))
    yield "</tr>"
    for name, title in _ROWS.items():
        values = [each.figures.get(name) for each in group]
        if any(value is not None for value in values):
            cells = ("" if v is None else v if isinstance(v, str) else f"{v:,}" for v in values)
            yield f"<tr><td>{title}</td>{''.join(f'<td>{cell}</td>' for cell in cells)}</tr>"
    curves = [vrr_live_counts(each.kernel) for each in group]
    yield f"</table><figure><figcaption>Live values of the VRR</figcaption>{liveness_chart(curves)}"
    yield '</figure></div><div class="row">'
    most = max(each.kernel.slot_count for each in group)
    for number, each in enumerate(group):
        picture = slot_map(each.kernel, most, colour(number)) if each.kernel.slot_count else ""
        caption = "Buffer slots" if picture else "No buffer"
        yield f"<figure><figcaption>{_key(number)} {caption}</figcaption>{picture}</figure>"
    yield "</div>"
