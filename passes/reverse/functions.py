"""Reversing a family's function: its outputs get seeds, and it gives derivatives by its inputs."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from xdsl.dialects.builtin import ArrayAttr, StringAttr
from xdsl.ir import Block, SSAValue

from rcgc.dialects.errors import PipelineError
from rcgc.dialects.function import FunctionOp
from rcgc.dialects.labels import Place, Term
from rcgc.dialects.nodes import AccumulateOp, CombineOp, OneOp, PutOp, SinkOp, TotalOp
from rcgc.dialects.own_factors import define_factor
from rcgc.passes.reverse.adjoints import Linear, ReverseSweep, copy_of, drop, prune


def reverse_function(function: FunctionOp, by: Sequence[str]) -> None:
    """The derivative by an input of the terms is summed over them."""
    known = [name for kind in function.inputs for name in kind]
    seeds = [f"seed{number}" for number in range(function.output_count)]
    if not set(by) <= set(known) or len(set(by)) < len(by):
        raise PipelineError(f"differentiate: `by` takes some of {', '.join(known)}, each once")
    if taken := set(seeds) & set(function.factors.names):
        raise PipelineError(f"differentiate needs the name {min(taken)} for a seed")
    function.points = ArrayAttr([*function.points, *map(StringAttr, seeds)])
    factors = function.factors
    moving, define = factors.depending_on(by), partial(define_factor, function.body.block)

    def finished(sweep: ReverseSweep) -> None:
        sweep.chain_through(factors, define, moving)

    body = _through_the_body(function, Block(), moving.__contains__)
    finished(body)
    if function.series is not None:
        series = _through_the_sum(function, function.series.block, moving.__contains__)
        finished(series)
        for name in filter(series.has, by):
            named = CombineOp(f"d_{name}", [Term(1, "", None)], [series.adjoint(name)])
            series.block.add_op(AccumulateOp(series.add(named)))
            body.give(name, Linear(1, "", body.add(TotalOp(named.label))))
    for position, name in enumerate(by):
        body.block.add_op(PutOp(body.adjoint(name), Place("out", position)))
    prune(body.block)
    blocks = [body.block]
    if function.series is not None:
        read = {op.label for op in body.block.ops if isinstance(op, TotalOp)}
        drop(op for op in series.block.ops if isinstance(op, SinkOp) and op.label not in read)
        prune(series.block)
        if any(isinstance(op, TotalOp) for op in series.block.ops):
            raise PipelineError("differentiate takes no function that multiplies two totals")
        blocks.insert(0, series.block)
    for region, block in zip(function.regions, blocks, strict=True):
        region.erase_block(0)
        region.add_block(block)


def _of_total(name: object) -> str:
    """No factor has such a name."""
    return f"total {name}"


def _through_the_body(
    function: FunctionOp, block: Block, moves: Callable[[Any], bool]
) -> ReverseSweep:
    """It leaves the adjoint of each total waiting."""
    copy, forward = copy_of(function.body.block)
    for op in forward:
        block.add_op(copy.detach_op(op))
    sweep = ReverseSweep(block, moves)

    def seed(sink: Any) -> SSAValue:
        name = f"seed{sink.place.data.offset}"
        return sweep.add(CombineOp(name, [Term(1, name, None)], [sweep.add(OneOp())]))

    def at_source(op: Any, adjoint: SSAValue) -> None:
        if isinstance(op, TotalOp):
            sweep.give(_of_total(op.label), Linear(1, "", adjoint))

    sweep.run(forward, seed, at_source)
    drop(op for op in forward if isinstance(op, SinkOp))
    return sweep


def _through_the_sum(
    function: FunctionOp, graph: Block, moves: Callable[[Any], bool]
) -> ReverseSweep:
    """Each term needs the totals' adjoints, so it computes them, from the seeds alone."""
    block, forward = copy_of(graph)
    of_totals, sweep = (
        _through_the_body(function, block, lambda _: False),
        ReverseSweep(block, moves),
    )
    sweep.run(forward, lambda sink: of_totals.adjoint(_of_total(sink.label)), lambda *_: None)
    return sweep
