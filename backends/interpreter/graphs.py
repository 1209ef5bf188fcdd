"""Running graphs, loops and functions of any family. All is taken as written, right or wrong."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from xdsl.ir import Block, SSAValue

from rcgc.backends.interpreter.arithmetic import FLOATS, Floats
from rcgc.dialects.function import FunctionOp
from rcgc.dialects.labels import Place, Term
from rcgc.dialects.loops import LoopOp
from rcgc.dialects.nodes import (
    AddOp,
    LoadOp,
    MultiplyOp,
    NodeOp,
    PlacedSinkOp,
    SinkOp,
    StepOp,
    UnitOp,
)

Factor = Callable[[Any], Any]


def combine(terms: Sequence[Term], operands: Sequence[Any], factor: Factor, numbers: Floats) -> Any:
    return numbers.reduced(
        sum(
            numbers.number(scale) * (factor(name) if name else 1) * operand
            for (scale, name, _), operand in zip(terms, operands, strict=True)
        )
    )


def run_graph(
    block: Block,
    factor: Factor,
    source: Callable[[Any], Any],
    numbers: Floats,
    values: dict[SSAValue, Any] | None = None,
) -> Iterator[tuple[Any, Any]]:
    """Each sink with its value. `source` gives the nodes that are no sum or product.

    `values` receives every node's.
    """
    values = {} if values is None else values
    for op in block.ops:
        if isinstance(op, SinkOp):
            yield op, values[op.value]
        elif isinstance(op, StepOp):
            operands = [values[operand] for operand in op.operands]
            values[op.result] = combine(op.terms(), operands, factor, numbers)
        elif isinstance(op, MultiplyOp):
            one, other, *rest = (values[operand] for operand in op.operands)
            values[op.result] = numbers.reduced(sum(rest, one * other))
        else:
            assert isinstance(op, NodeOp)
            values[op.result] = 1 if isinstance(op, UnitOp) else source(op)


def run_loop(loop: LoopOp, tensors: Mapping[str, np.ndarray], numbers: Floats) -> None:
    """All iterations at once. A tensor is [element, primitive]."""
    totals: dict[Any, np.ndarray] = {}
    for block in loop.blocks:
        _run_iterations(loop, block, tensors, totals, numbers)


def _run_iterations(
    loop: LoopOp,
    block: Block,
    tensors: Mapping[str, np.ndarray],
    totals: dict[Any, np.ndarray],
    numbers: Floats,
) -> None:
    rows, counters = loop.runs(block)

    def read(place: Place) -> np.ndarray:
        return tensors[place.tensor][place.at(rows, counters)]

    def source(op: NodeOp) -> np.ndarray:
        return read(op.place.data) if isinstance(op, LoadOp) else totals[op.label]

    for sink, value in run_graph(block, read, source, numbers):
        if not isinstance(sink, PlacedSinkOp):
            totals[sink.label] = np.add.reduceat(value, np.flatnonzero(counters == 0))
            continue
        place = sink.place.data
        before = read(place) if isinstance(sink, AddOp) else 0
        tensors[place.tensor][place.at(rows, counters)] = numbers.reduced(before + value)


def evaluate_function(
    function: FunctionOp,
    inputs: Mapping[str, Any],
    numbers: Floats = FLOATS,
    nodes: dict[SSAValue, Any] | None = None,
) -> np.ndarray:
    """[output, point]. Each input of the terms has one value for each term of the sum."""
    points, constants, terms = function.inputs
    count = len(inputs[points[0]])
    values = {name: np.asarray(inputs[name]) for name in points} | {n: inputs[n] for n in constants}
    values |= {name: np.asarray(inputs[name])[:, None] for name in terms}
    factor = function.factors.evaluate(values, numbers).__getitem__
    totals: dict[Any, Any] = {}
    out, shape = (
        numbers.unset((function.output_count, count)),
        (len(inputs[terms[0]]) if terms else 0, count),
    )
    for block in function.blocks:
        for sink, value in run_graph(block, factor, lambda op: totals[op.label], numbers, nodes):
            if isinstance(sink, PlacedSinkOp):
                out[sink.place.data.offset] = value
            else:
                totals[sink.label] = numbers.reduced(np.broadcast_to(value, shape).sum(axis=0))
    return out
