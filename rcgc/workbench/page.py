"""A report as one HTML page, with no script and nothing to fetch."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from html import escape
from importlib.resources import files
from string import Template
from typing import Any

from matplotlib.figure import Figure

from rcgc.workbench.charts import colour, curves_figure, saved, slots_figure
from rcgc.workbench.comparison import Group, Variant, title_of
from rcgc.workbench.measure import Figures
from rcgc.workbench.tables import columns_of

_ROWS = {
    "vrr_form": "Form of the VRR",
    "vrr_nodes": "VRR nodes",
    "peak_live": "Peak of live values",
    "peak_live_node": "at the node",
    "peak_pressure": "Peak with the sums and factors",
    "lower_bound": "Lower bound on the peak of live values",
    "traffic": "Loads and stores for each primitive quartet",
    "traffic_registers": "with this many registers",
    "accumulators": "Accumulators",
    "primitive_loops": "Loops over primitives",
    "primitive_flops": "Flops for each primitive quartet",
    "contracted_flops": "Flops for each contracted quartet",
    "boys_flops": "Flops of the Boys function",
    "digest_flops": "Flops of the digestion",
    "tier": "Tier",
    "slots": "Buffer slots",
    "slots_unpacked": "Buffer slots before packing",
    "buffer_bytes_per_primitive": "Buffer bytes for each primitive quartet",
    "registers": "Registers (ptxas)",
    "spills": "Spill bytes, stores and loads",
    "spills_in_loop": "Spill bytes in the loop over primitives",
    "model_cycles": "Cycles for each quartet (a model)",
    "model_counts": "on counts that are",
}


def html_page(
    note: str, variants: Sequence[Variant], rows: Sequence[Figures], groups: Sequence[Group]
) -> str:
    labels = enumerate((escape(each.label) for each in variants), start=1)
    legend = (f"<li>{_key(number)} <code>{label}</code></li>" for number, label in labels)
    pipelines = [each.pipeline for each in variants]
    numbers = [each.number for group in groups for each in group]
    numbers = numbers or [1 + pipelines.index(row["pipeline"]) for row in rows]
    sections = [*_table(rows, numbers), *(line for group in groups for line in _section(group))]
    page = Template((files(__package__) / "report.html").read_text(encoding="utf-8"))
    return page.substitute(
        note=escape(note), legend="\n".join(legend), sections="\n".join(sections)
    )


def _cell(value: Any) -> str:
    return "" if value is None else escape(value) if isinstance(value, str) else f"{value:,}"


def _table(rows: Sequence[Figures], numbers: Sequence[int]) -> Iterator[str]:
    columns = [name for name in columns_of(rows) if name != "ns_samples"]
    yield f'<div class="wide"><table><tr>{"".join(f"<th>{name}</th>" for name in columns)}</tr>'
    for row, number in zip(rows, numbers, strict=True):
        cells = {name: _cell(row.get(name)) for name in columns} | {"pipeline": _key(number)}
        yield f"<tr>{''.join(f'<td>{cell}</td>' for cell in cells.values())}</tr>"
    yield "</table></div>"


def _key(number: int) -> str:
    return f'<b class="key" style="background:{colour(number)}">{number}</b>'


def _inline(figure: Figure) -> str:
    text = saved(figure, "svg").decode()
    return text[text.index("<svg") :]


def _section(group: Group) -> Iterator[str]:
    yield f"<h2>{title_of(group)}</h2>"
    yield '<div class="row"><table><tr><th>Pipeline</th>'
    yield from (f"<th>{_key(each.number)}</th>" for each in group)
    yield "</tr>"
    for name, title in _ROWS.items():
        values = [each.found.figures.get(name) for each in group]
        if any(value is not None for value in values):
            cells = map(_cell, values)
            yield f"<tr><td>{title}</td>{''.join(f'<td>{cell}</td>' for cell in cells)}</tr>"
    yield f'</table><figure>{_inline(curves_figure([group]))}</figure></div><div class="row">'
    most = max(each.found.kernel.slot_count for each in group)
    for number, _, found in group:
        if found.kernel.slot_count:
            picture = _inline(slots_figure(found.kernel, most, colour(number)))
            yield f"<figure><figcaption>{_key(number)} Slots</figcaption>{picture}</figure>"
    yield "</div>"
