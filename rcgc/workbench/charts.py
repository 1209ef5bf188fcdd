"""The report's figures."""

from __future__ import annotations

import io
import textwrap
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure
from matplotlib.ticker import MaxNLocator

from rcgc.dialects.eri.kernel import KernelOp
from rcgc.workbench.comparison import Group, title_of

# These stay apart for readers who confuse red and green.
_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#8a6d00", "#555555")
_STYLES = ("-", "--", ":")
_CURVES = {"live": "Live values", "pressure": "Live values, sums and factors"}
# Text stays text, for a journal and for a search; and the same figure gives the same file.
_SETTINGS: Any = {"svg.fonttype": "none", "pdf.fonttype": 42, "svg.hashsalt": "rcgc"}
_NO_DATE: dict[str, Any] = {"svg": {"Date": None}, "pdf": {"CreationDate": None}}
_WIDTH, _PLOT_HEIGHT, _LINE_HEIGHT = 10.0, 3.2, 0.18
"""Inches."""
_DOTS_IN_AN_INCH, _MOST_DOTS = 150, 60_000


def colour(number: int) -> str:
    return _COLOURS[(number - 1) % len(_COLOURS)]


def _legend_labels(group: Group) -> list[str]:
    labels = (f"{each.number}: {each.variant.label}" for each in group)
    return [textwrap.fill(label, 140, max_lines=3) for label in labels]


def _columns(labels: list[str]) -> int:
    return 3 if max(map(len, labels)) < 45 else 1


def _draw_curves(axes: Axes, group: Group, name: str) -> None:
    limit = group[0].found.figures["traffic_registers"]
    numbers_by_peak = defaultdict(list)
    for each in group:
        curves, own = each.curves, colour(each.number)
        values = getattr(curves, name)
        style = _STYLES[(each.number - 1) // len(_COLOURS) % len(_STYLES)]
        axes.plot(values, style, color=own, linewidth=1)
        place, node = curves.peak_of(values)
        axes.scatter(place, values[place], 14, own, zorder=3)
        numbers_by_peak[values[place], place, node].append(each.number)
    peaks = [
        (peak, place, f"{', '.join(map(str, numbers))}: {peak} at {node}", colour(numbers[-1]))
        for (peak, place, node), numbers in numbers_by_peak.items()
    ]
    axes.axhline(limit, color="black", linestyle="-.", linewidth=0.8)
    top = 1.15 * max(limit, *(peak for peak, *_ in peaks))
    axes.set(xlabel="Place in the schedule", ylabel=_CURVES[name], ylim=(0, top))
    axes.margins(x=0.01)
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(6, integer=True))
    _name_peaks(axes, peaks, top)


def _name_peaks(axes: Axes, peaks: list[tuple[int, int, str, str]], top: float) -> None:
    """Each name goes just above its peak, or lower where the one before it is in the way."""
    step, ceiling, middle = top * min(0.055, 0.9 / len(peaks)), top, sum(axes.get_xlim()) / 2
    for rank, (peak, place, text, own) in enumerate(sorted(peaks, reverse=True)):
        height = ceiling = max(min(peak + step, ceiling - step), step * (len(peaks) - rank - 0.5))
        axes.annotate(
            text,
            (place, peak),
            (place, height),
            color=own,
            fontsize=7,
            horizontalalignment="left" if place < middle else "right",
            verticalalignment="center",
            bbox={"facecolor": "white", "edgecolor": "none", "alpha": 0.7, "pad": 0.5},
        )


def _draw_group(part: SubFigure, group: Group) -> None:
    panels = part.subplots(1, len(_CURVES))
    for axes, name in zip(panels, _CURVES, strict=True):
        _draw_curves(axes, group, name)
    part.suptitle(title_of(group))
    limit = f"Limit of registers: {group[0].found.figures['traffic_registers']} values"
    labels = [*_legend_labels(group), limit]
    legend = part.legend(
        panels[0].lines,
        labels,
        loc="outside lower left",
        fontsize=8,
        frameon=False,
        ncols=_columns(labels),
    )
    for text in legend.get_texts():
        text.set_parse_math(False)


def curves_figure(groups: Sequence[Group]) -> Figure:
    """A row for each class, with the curves of all its pipelines."""
    legends = [_legend_labels(group) for group in groups]
    lines = [sum(1 + label.count("\n") for label in own) / _columns(own) for own in legends]
    heights = [_PLOT_HEIGHT + _LINE_HEIGHT * (1 + count) for count in lines]
    figure = Figure((_WIDTH, sum(heights)), layout="constrained")
    parts = figure.subfigures(len(groups), 1, squeeze=False, height_ratios=heights)
    for (part,), group in zip(parts, groups, strict=True):
        _draw_group(part, group)
    return figure


def slots_figure(kernel: KernelOp, most: int, fill: str) -> Figure:
    figure = Figure((3.4, 2.2), layout="constrained")
    axes = figure.subplots()
    for op, birth, death in kernel.lifetimes():
        assert op.first_slot is not None
        span = [(birth, death - birth + 1)]
        axes.broken_barh(span, (op.first_slot, op.slot_count), color=fill, alpha=0.35)
        if op.slot_count > most / 12:
            name = op.name.removeprefix("recurrence.")
            axes.text(
                birth + 0.05, op.first_slot + op.slot_count / 2, name, fontsize=8, va="center"
            )
    axes.set(xlabel="Stage", ylabel="Slot", ylim=(0, most))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    return figure


def saved(figure: Figure, form: str) -> bytes:
    """As `svg`, `pdf` or `png`."""
    dots = min(_DOTS_IN_AN_INCH, _MOST_DOTS / figure.get_figheight())
    with matplotlib.rc_context(_SETTINGS):
        figure.savefig(stream := io.BytesIO(), format=form, dpi=dots, metadata=_NO_DATE.get(form))
    return stream.getvalue()
