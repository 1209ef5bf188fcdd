"""The report's pictures, as inline SVG."""

from __future__ import annotations

from collections.abc import Sequence

from rcgc.dialects.eri.kernel import KernelOp

_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#8a6d00", "#555555")
_LEFT, _TOP, _BOTTOM = 52, 10, 36


def colour(number: int) -> str:
    return _COLOURS[number % len(_COLOURS)]


def _frame(width: int, height: int, top: int, across: str, shapes: Sequence[str]) -> str:
    """`shapes` are drawn with the origin at the top left of the plotting area."""
    levels = sorted({round(top * quarter / 4) for quarter in range(5)})
    grid = (
        f'<path d="M0 {y:.1f}h{width}" stroke="#ddd"/>'
        f'<text x="-6" y="{y + 4:.1f}" text-anchor="end">{level:,}</text>'
        for level, y in ((level, height * (1 - level / top)) for level in levels)
    )
    size = width + _LEFT + 8, height + _TOP + _BOTTOM
    return (
        f'<svg width="{size[0]}" height="{size[1]}" viewBox="0 0 {size[0]} {size[1]}" role="img">'
        f'<g transform="translate({_LEFT} {_TOP})">{"".join(grid)}{"".join(shapes)}'
        f'<text x="{width / 2}" y="{height + 22}" text-anchor="middle">{across}</text></g></svg>'
    )


def liveness_chart(curves: Sequence[Sequence[int]]) -> str:
    width, height = 480, 280
    longest, top = max(map(len, curves)), max(1, *map(max, curves))
    # Long curves keep the highest value of each stretch, so that no peak is lost.
    step = max(1, longest // (2 * width))
    lines = []
    for number, curve in enumerate(curves):
        points = " ".join(
            f"{width * i / longest:.1f},{height * (1 - max(curve[i : i + step]) / top):.1f}"
            for i in range(0, len(curve), step)
        )
        lines.append(f'<polyline points="{points}" fill="none" stroke="{colour(number)}"/>')
    return _frame(width, height, top, f"place in the schedule, 0 to {longest:,}", lines)


def slot_map(kernel: KernelOp, top: int, fill: str) -> str:
    width, height = 270, 150
    lifetimes = kernel.lifetimes()
    stage = width / (1 + max(lifetime.death for lifetime in lifetimes))
    boxes = []
    for op, birth, death in lifetimes:
        assert op.first_slot is not None
        end, name = op.first_slot + op.slot_count, op.name.removeprefix("recurrence.")
        y, tall = height * (1 - end / top), height * op.slot_count / top
        boxes.append(
            f'<rect x="{birth * stage:.1f}" y="{y:.1f}" width="{(death - birth + 1) * stage:.1f}" '
            f'height="{tall:.1f}" fill="{fill}" fill-opacity=".3" stroke="{fill}">'
            f"<title>{name}: slots {op.first_slot} to {end - 1}</title></rect>"
        )
        if tall > 14:
            boxes.append(f'<text x="{birth * stage + 3:.1f}" y="{y + 12:.1f}">{name}</text>')
    return _frame(width, height, top, "stages, first to last", boxes)
