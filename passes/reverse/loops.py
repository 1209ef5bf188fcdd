"""Reversing a loop of a factored VRR. What it reads, the reverse loop adds to."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from xdsl.ir import Block, Operation, SSAValue

from rcgc.dialects.eri.reverse_ops import ADJOINT_TENSORS, ReverseLoopOp
from rcgc.dialects.errors import PipelineError
from rcgc.dialects.labels import Place, Term, identifier
from rcgc.dialects.loops import LoopOp, fills_a_table
from rcgc.dialects.nodes import AccumulateOp, AddOp, CombineOp, LoadOp, PutOp, SinkOp, TotalOp
from rcgc.passes.reverse.adjoints import (
    Factor,
    Linear,
    ReverseSweep,
    copy_of,
    drop,
    prune,
    sink_after_its_value,
)


def _moves(factor: Factor) -> bool:
    return isinstance(factor, Place) and factor.tensor in ADJOINT_TENSORS


def _adjoint_of(place: Any) -> Place:
    return Place(ADJOINT_TENSORS[place.tensor], *place[1:])


def _backwards(
    graph: Block, seed: Callable[[Any], LoadOp | TotalOp], stays: Callable[[Operation], bool]
) -> Block:
    """Of the forward sinks, those for which `stays` holds remain."""
    block, forward = copy_of(graph)
    sweep, totals = ReverseSweep(block, _moves), dict[str, None]()

    def at_source(op: Any, adjoint: SSAValue) -> None:
        if isinstance(op, TotalOp):
            totals[op.label] = None
            sweep.give(op.label, Linear(1, "", adjoint))
        elif isinstance(op, LoadOp) and _moves(op.place.data):
            block.add_op(AddOp(adjoint, _adjoint_of(op.place.data)))

    sweep.run(forward, lambda sink: sweep.add(seed(sink)), at_source)
    for place in sweep.moved_factors:
        sink_after_its_value(AddOp(sweep.adjoint(place), _adjoint_of(place)))
    for name in totals:
        named = sweep.add(CombineOp(f"d_{name}", [Term(1, "", None)], [sweep.adjoint(name)]))
        block.add_op(AccumulateOp(named))
    drop(op for op in forward if isinstance(op, SinkOp) and not stays(op))
    prune(block)
    return block


def reverse_loop(loop: LoopOp, needs_sums: bool) -> ReverseLoopOp:
    if fills_a_table(loop) and any(isinstance(op, AddOp) for op in loop.body.ops):
        raise PipelineError("reverse mode takes no loop that both fills a table and adds to sums")
    body = _backwards(
        loop.body.block,
        lambda sink: LoadOp(f"seed_{identifier(sink.label)}", _adjoint_of(sink.place.data)),
        lambda sink: needs_sums and not isinstance(sink, PutOp),
    )
    if loop.series is None:
        return ReverseLoopOp(loop.rows.data, [body])
    handed = {op.label for op in body.ops if isinstance(op, AccumulateOp)}
    first, ops = copy_of(loop.series.block)
    drop(op for op in ops if isinstance(op, AccumulateOp) and f"d_{op.label}" not in handed)
    second = _backwards(first, lambda sink: TotalOp(f"d_{sink.label}"), lambda sink: False)
    return ReverseLoopOp(loop.rows.data, [first, body, second])
