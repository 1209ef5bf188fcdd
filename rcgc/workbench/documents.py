"""A finished report, in each of its forms."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence
from dataclasses import dataclass

from rcgc.workbench.comparison import Group, Variant
from rcgc.workbench.measure import ESTIMATED, Figures
from rcgc.workbench.tables import csv_text, json_text, text_table

FIGURE_FORMS = ("svg", "pdf", "png")
FORMS = ("html", "csv", "json", *FIGURE_FORMS)

_IF_THEY_DIFFER = ("kind", "arch")
_IN_THE_SUMMARY = (
    *("variant", "reading", "vrr_nodes", "peak_live", "peak_pressure", "traffic", "flops"),
    *("memory", "registers", "spills", "spills_in_loop", "model_cycles", "model_verdict"),
)


@dataclass
class Report:
    target: str
    note: str
    variants: Sequence[Variant]
    groups: Sequence[Group]
    profile: Sequence[Figures] = ()
    """The rows of a build's profile, which has no groups."""

    @property
    def rows(self) -> list[Figures]:
        return [*self.profile, *(each.row for group in self.groups for each in group)]

    def summary(self) -> str:
        """The chief columns, for a terminal."""
        rows, entrants = self.rows, [each for group in self.groups for each in group]
        differing = [name for name in _IF_THEY_DIFFER if len({row.get(name) for row in rows}) > 1]
        table = []
        for each, row in zip(entrants, rows, strict=True):
            cells = {name: row[name] for name in ("quartet", *differing)} | {"#": each.number}
            cells |= {name: row[name] for name in _IN_THE_SUMMARY if row.get(name) is not None}
            if row.get("model_counts") == ESTIMATED:
                cells["estimated_cycles"] = cells.pop("model_cycles")
            table.append(cells)
        is_named = any("variant" in each.columns for each in self.variants)
        legend = [f"{number}: {each.label}" for number, each in enumerate(self.variants, start=1)]
        lines = [] if is_named else [*legend, ""]
        return "\n".join([*lines, text_table(table), "", textwrap.fill(self.note, 100)])

    def content(self, form: str) -> bytes:
        # matplotlib takes a second to load.
        if form in FIGURE_FORMS:
            from rcgc.workbench.charts import curves_figure, saved

            return saved(curves_figure(self.groups), form)
        if form == "html":
            from rcgc.workbench.page import html_page

            text = html_page(self.note, self.variants, self.rows, self.groups)
        elif form == "csv":
            text = csv_text(self.rows)
        else:
            text = json_text(
                target=self.target, note=self.note, rows=self.rows, curves=self._curves()
            )
        return text.encode(errors="backslashreplace")

    def _curves(self) -> list[Figures]:
        """One for each row."""
        names = ("quartet", "kind", "arch", "pipeline")
        entrants = (each for group in self.groups for each in group)
        return [{n: each.row.get(n) for n in names} | each.curves._asdict() for each in entrants]
