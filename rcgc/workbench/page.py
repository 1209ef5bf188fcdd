"""A report as one HTML page, with no script and nothing to fetch."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from html import escape
from importlib.resources import files
from itertools import groupby
from string import Template
from typing import Any

from rcgc.passes.analyses.liveness import vrr_live_counts
from rcgc.workbench.charts import colour, liveness_chart, slot_map
from rcgc.workbench.measure import Figures, Measurement
from rcgc.workbench.tables import columns_of

_ROWS = {
    "vrr_form": "Form of the VRR",
    "vrr_nodes": "VRR nodes",
    "peak_live": "Peak of live values",
    "lower_bound": "Lower bound on that peak",
    "traffic": "Loads and stores for each primitive quartet",
    "traffic_registers": "with this many registers",
    "accumulators": "Accumulators",
    "primitive_loops": "Loops over primitives",
    "primitive_flops": "Flops for each primitive quartet",
    "contracted_flops": "Flops for each contracted quartet",
    "tier": "Tier",
    "slots": "Buffer slots",
    "slots_unpacked": "Buffer slots before packing",
    "buffer_bytes_per_primitive": "Buffer bytes for each primitive quartet",
    "registers": "Registers (ptxas)",
    "spills": "Spill bytes, stores and loads",
    "model_cycles": "Cycles for each quartet (a model)",
}


def html_page(
    note: str, pipelines: Sequence[str], rows: Sequence[Figures], kernels: Sequence[Measurement]
) -> str:
    legend = (f"<li>{_key(n)} <code>{escape(text)}</code></li>" for n, text in enumerate(pipelines))
    sections = list(_table(rows, pipelines))
    for _, group in groupby(kernels, lambda each: each.quartet):
        sections += _section(list(group))
    page = Template((files(__package__) / "report.html").read_text(encoding="utf-8"))
    return page.substitute(
        note=escape(note), legend="\n".join(legend), sections="\n".join(sections)
    )


def _cell(value: Any) -> str:
    return "" if value is None else escape(value) if isinstance(value, str) else f"{value:,}"


def _table(rows: Sequence[Figures], pipelines: Sequence[str]) -> Iterator[str]:
    columns = columns_of(rows)
    yield f'<div class="wide"><table><tr>{"".join(f"<th>{name}</th>" for name in columns)}</tr>'
    for row in rows:
        cells = {name: _cell(row.get(name)) for name in columns}
        cells["pipeline"] = _key(pipelines.index(row["pipeline"]))
        yield f"<tr>{''.join(f'<td>{cell}</td>' for cell in cells.values())}</tr>"
    yield "</table></div>"


def _key(number: int) -> str:
    return f'<b class="key" style="background:{colour(number)}">{number + 1}</b>'


def _section(group: Sequence[Measurement]) -> Iterator[str]:
    yield f"<h2>Class {group[0].figures['quartet']}</h2>"
    yield '<div class="row"><table><tr><th>Pipeline</th>'
    yield from (f"<th>{_key(number)}</th>" for number in range(len(group)))
    yield "</tr>"
    for name, title in _ROWS.items():
        values = [each.figures.get(name) for each in group]
        if any(value is not None for value in values):
            cells = map(_cell, values)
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
