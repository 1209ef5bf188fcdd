"""The workbench's measures, for an order that a scheduler is still considering."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from xdsl.dialects.builtin import ModuleOp
from xdsl.ir import Block

from rcgc.passes.analyses import liveness
from rcgc.passes.analyses import traffic as of_blocks
from rcgc.passes.analyses.digraphs import block_of, checked_order
from rcgc.passes.analyses.graph import apply_order, nodes_of
from rcgc.passes.analyses.pressure import pressure_counts


class Score(NamedTuple):
    peak_live: int
    peak_pressure: int
    traffic: int
    live: list[int]
    pressure: list[int]


def peak_live(graph: Any) -> int:
    return liveness.peak_live(block_of(graph))


def traffic(graph: Any, registers: int | None = None) -> of_blocks.Traffic:
    """A scheduler's graph knows its registers. For a block they are those of C."""
    if registers is None:
        registers = getattr(graph, "graph", {}).get("registers", of_blocks.REGISTERS["c"])
    return of_blocks.traffic(block_of(graph), registers)


@contextmanager
def _in_order(graph: Any, order: Iterable[str] | None) -> Iterator[Block]:
    present = nodes_of(block := block_of(graph))
    apply_order(block, present if order is None else checked_order("the order", block, order))
    try:
        yield block
    finally:
        apply_order(block, present)


def score(graph: Any, order: Iterable[str] | None = None) -> Score:
    """Of these names of the graph's nodes, or of its present order."""
    with _in_order(graph, order) as block:
        live, pressure = liveness.live_counts(list(block.ops)), pressure_counts(block)
        return Score(max(live), max(pressure), traffic(graph).total, live, pressure)


def scheduled_module(graph: Any, order: Iterable[str] | None = None) -> ModuleOp:
    """A copy of the whole module, with the graph in this order. `rcgc.assess` takes it."""
    with _in_order(graph, order) as block:
        module = block.get_toplevel_object()
        assert isinstance(module, ModuleOp)
        return module.clone()
