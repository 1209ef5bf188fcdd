"""The order of a kernel's nodes, as a baseline keeps it, and where two such orders differ."""

from __future__ import annotations

import base64
import zlib
from collections.abc import Iterator
from typing import Any

from rcgc.dialects.eri.kernel import KernelOp
from rcgc.passes.analyses.digraphs import named_nodes, titled_graphs

Orders = dict[str, list[str]]
"""The names of each graph's nodes, under a title such as `vrr0`."""

_LONGEST_TEXT = 64 << 20


def orders_of(kernel: KernelOp) -> Orders:
    module: Any = kernel.parent_op()
    graphs = titled_graphs(module)
    return {title.partition(".")[2]: list(named_nodes(each.block)) for title, each in graphs}


def packed(orders: Orders) -> str:
    """One line of a baseline would else be tens of thousands of names."""
    text = "\n".join(" ".join([title, *names]) for title, names in orders.items())
    return base64.b64encode(zlib.compress(text.encode(), 9)).decode()


def unpacked(text: str) -> Orders:
    lines = zlib.decompressobj().decompress(base64.b64decode(text), _LONGEST_TEXT).decode()
    return {title: names for title, *names in map(str.split, lines.splitlines())}


def _difference(old: list[str], new: list[str]) -> str:
    gone, added = sorted(set(old) - set(new)), sorted(set(new) - set(old))
    if gone or added:
        changes = (("gained", added), ("lost", gone))
        listed = (f"{verb} {len(own)} nodes, such as {own[0]}" for verb, own in changes if own)
        return " and ".join(listed)
    moved = [place for place, (one, other) in enumerate(zip(old, new, strict=True)) if one != other]
    return (
        f"has another order from place {moved[0]} to {moved[-1]} of {len(new)}: "
        f"{new[moved[0]]} now runs where {old[moved[0]]} did"
    )


def differences(old: Orders, new: Orders) -> Iterator[str]:
    if old.keys() != new.keys():
        yield f"it has {len(new)} graphs, and had {len(old)}"
    for title in new:
        if title in old and old[title] != new[title]:
            yield f"{title} {_difference(old[title], new[title])}"
