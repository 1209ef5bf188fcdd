"""What a report compares: numbered variants, measured side by side on each class."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

from rcgc.passes.analyses.pressure import Curves, vrr_curves
from rcgc.workbench.measure import Figures, Measurement


class Variant(NamedTuple):
    pipeline: str
    columns: Mapping[str, str] = {}
    """What else tells it from the others: its file, or its name among the ablations."""
    is_cartesian: bool = False

    @property
    def is_backward(self) -> bool:
        return self.columns.get("reading") == "backward"

    @property
    def label(self) -> str:
        if "variant" in self.columns:
            return ", ".join(each for each in self.columns.values() if each != "none")
        text = ": ".join(filter(None, [*self.columns.values(), self.pipeline])) or "no passes"
        return "".join(c if c.isprintable() else " " for c in text)


class Entrant(NamedTuple):
    number: int
    """The variant's, from 1."""
    variant: Variant
    found: Measurement

    @property
    def curves(self) -> Curves:
        return vrr_curves(self.found.kernel)

    @property
    def row(self) -> Figures:
        case = self.found.case
        row = {"quartet": None, "kind": str(self.found.kind), **self.variant.columns}
        row |= {"pipeline": self.variant.pipeline, "target": case.target}
        limits = {"arch": case.arch, "max_registers": case.max_registers}
        return row | {name: each for name, each in limits.items() if each} | self.found.figures


Group = list[Entrant]
"""One class on one architecture. The others are held against the first."""


def title_of(group: Group) -> str:
    first = group[0].found
    kind = f", {first.kind}" * (str(first.kind) != "plain")
    return f"Class {first.kernel.quartet.name}{kind}, for {first.case.arch or 'C'}"
