"""Running a reversed kernel, and what it must give by derivatives that share nothing with it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from xdsl.ir import Block

from rcgc.backends.interpreter.arithmetic import Floats
from rcgc.backends.interpreter.evaluate import (
    evaluate,
    factored_tensors,
    rows_of,
    run_kernel,
    run_transform,
    sweep_factors,
    table_factors,
)
from rcgc.backends.interpreter.graphs import Factor, run_graph
from rcgc.backends.interpreter.primitives import Gaussian, Primitives
from rcgc.backends.interpreter.reference import reference_block
from rcgc.dialects.eri.contraction_ops import ContractOp, FactoredVrrOp
from rcgc.dialects.eri.kernel import KernelOp
from rcgc.dialects.eri.layouts import Derivatives, Layout, ShellPair
from rcgc.dialects.eri.node_ops import BoysOp, ReadOp
from rcgc.dialects.eri.quartets import Side
from rcgc.dialects.eri.reverse_ops import (
    ADJOINT,
    ADJOINT_TENSORS,
    BY_FACTOR,
    DERIVATIVES,
    GRADIENT,
    MOVING,
    PROJECTION,
    PROJECTIONS,
    SEED,
    ReverseLoopOp,
)
from rcgc.dialects.eri.stage_ops import layout_of
from rcgc.dialects.eri.terms import AXES, output_position
from rcgc.dialects.eri.tiles import table_of
from rcgc.dialects.eri.transform_ops import SweepOp
from rcgc.dialects.labels import Place
from rcgc.dialects.nodes import AddOp, LoadOp, PlacedSinkOp

Tensors = dict[str, np.ndarray]


def tried_density(kernel: KernelOp, numbers: Floats) -> np.ndarray:
    """A pair density, as [bra, ket]."""
    return numbers.random(np.random.default_rng(1), layout_of(kernel.integrals).shape)


def _run(
    block: Block, factor: Factor, source: Callable[[Any], Any], tensors: Tensors, numbers: Floats
) -> list[tuple[Any, Any]]:
    """Loads and placed sinks use `tensors`. It returns the other sinks, with their values."""

    def value_of(op: Any) -> Any:
        is_load = isinstance(op, LoadOp)
        return tensors[op.place.data.tensor][op.place.data.offset] if is_load else source(op)

    others = []
    for sink, value in run_graph(block, factor, value_of, numbers):
        if isinstance(sink, PlacedSinkOp):
            tensor, offset = tensors[sink.place.data.tensor], sink.place.data.offset
            before = tensor[offset] if isinstance(sink, AddOp) else 0
            tensor[offset] = numbers.reduced(before + value)
        else:
            others.append((sink, value))
    return others


def run_gradient(kernel: KernelOp, primitives: Primitives, density: np.ndarray) -> np.ndarray:
    """The nine `DERIVATIVES` of the sum of the density times the block."""
    numbers, adjoints = primitives.numbers, {}
    for op in reversed(kernel.sweeps):
        adjoints[op], density = density, numbers.unset(op.source.shape)
        tensors = {ADJOINT: _by_side(op, adjoints[op]), SEED: _by_side(op, density)}
        _run(
            op.reverse[0].block, sweep_factors(op, op.side.data, primitives), str, tensors, numbers
        )
    sums, gradient = _contracted(kernel.contract, primitives, density.ravel())
    for op in kernel.sweeps:
        if op.own_part is not None:
            gradient += _own_part(op, primitives, sums, adjoints[op])
        source, sums = sums, numbers.unset(op.target.shape)
        run_transform(op, primitives, source, sums)
    return np.asarray(numbers.reduced(gradient))


def kernel_values(kernel: KernelOp, primitives: Primitives) -> np.ndarray:
    """Its block, or once it is reversed, its gradient for the `tried_density`."""
    if not kernel.is_reversed:
        return run_kernel(kernel, primitives)
    return run_gradient(kernel, primitives, tried_density(kernel, primitives.numbers))


def observed(kernel: KernelOp, shells: Sequence[Gaussian]) -> np.ndarray:
    """As `evaluate`, for any kernel."""
    if kernel.is_reversed:
        return kernel_values(kernel, Primitives(shells, 0))
    return evaluate(kernel, shells)


def _by_side(op: SweepOp, tensor: np.ndarray) -> np.ndarray:
    return tensor if op.side.data is Side.BRA else tensor.T


def _own_part(op: SweepOp, primitives: Primitives, source: Any, adjoint: Any) -> np.ndarray:
    side, gradient = op.side.data, np.zeros((len(DERIVATIVES), op.repeats), adjoint.dtype)
    inputs, tensors = rows_of(op.source, side, source), {ADJOINT: _by_side(op, adjoint)}

    def read(node: ReadOp) -> np.ndarray:
        return inputs[node.label]

    assert op.own_part is not None
    factor = sweep_factors(op, side, primitives)
    _run(op.own_part, factor, read, tensors | {GRADIENT: gradient}, primitives.numbers)
    return np.asarray(gradient.sum(axis=1))


def _contracted(op: ContractOp, primitives: Primitives, seeds: Any) -> tuple[np.ndarray, Any]:
    """The sums, of which those that it does not make are unset, and its part of the gradient."""
    numbers, count = primitives.numbers, len(primitives.boys(0))
    gradient = np.zeros((len(DERIVATIVES), count), seeds.dtype)
    tensors = {SEED: np.repeat(seeds[:, None], count, axis=1), GRADIENT: gradient}
    sums, blocks = numbers.unset(op.layout.size), op.blocks
    if isinstance(vrr := op.whole_vrr, FactoredVrrOp):
        assert op.reverse_vrr is not None
        blocks = [op.reverse_vrr.ending.block]
        sums = _back_through_tables(vrr, op, primitives, tensors).sum(axis=1)

    def boys(node: BoysOp) -> np.ndarray:
        return primitives.boys(node.label.m)

    factor = op.factors.evaluate(primitives.inputs, numbers).__getitem__
    for block in blocks:
        for sink, value in _run(block, factor, boys, tensors, numbers):
            sums[output_position(op.layout, sink.label)] = value.sum()
    return numbers.reduced(sums).reshape(op.layout.shape), gradient.sum(axis=1)


def _back_through_tables(
    vrr: FactoredVrrOp, op: ContractOp, primitives: Primitives, tensors: Tensors
) -> np.ndarray:
    """Leaves the adjoints or the projections that the ending reads. Returns what the sums get."""
    numbers, reverse, seeds = primitives.numbers, op.reverse_vrr, tensors[SEED]
    assert reverse is not None
    tensors |= factored_tensors(vrr, primitives, 0 * seeds)
    for name in ("work", "boys"):
        tensors[ADJOINT_TENSORS[name]] = np.zeros(tensors[name].shape, seeds.dtype)
    tensors[PROJECTION] = np.zeros((len(PROJECTIONS), seeds.shape[1]), seeds.dtype)
    for loop in reverse.loop_ops:
        _run_reverse_loop(loop, tensors, numbers)
    tensors[BY_FACTOR] = numbers.unset((len(AXES) * len(MOVING), seeds.shape[1]))
    for number, axis in enumerate(AXES):
        own = {
            ADJOINT: tensors[ADJOINT_TENSORS["work"]][number * len(table_of(vrr.layout)) :],
            BY_FACTOR: tensors[BY_FACTOR][number * len(MOVING) :],
        }
        _run(reverse.table.block, table_factors(vrr, axis, primitives), str, own, numbers)
    return tensors["out"]


def _run_reverse_loop(loop: ReverseLoopOp, tensors: Tensors, numbers: Floats) -> None:
    totals: dict[Any, np.ndarray] = {}
    for block in loop.blocks:
        totals = _run_runs(loop, block, tensors, totals, numbers)


def _run_runs(
    loop: ReverseLoopOp, block: Block, tensors: Tensors, handed: dict[Any, Any], numbers: Floats
) -> dict[Any, np.ndarray]:
    """All runs of one graph at once. It returns its totals, for each row."""
    rows, counters = loop.runs(block)
    starts, totals = counters == 0, {}

    def read(place: Place) -> np.ndarray:
        return tensors[place.tensor][place.at(rows, counters)]

    def source(op: Any) -> np.ndarray:
        return (
            read(op.place.data) if isinstance(op, LoadOp) else handed[op.label][starts.cumsum() - 1]
        )

    for sink, value in run_graph(block, read, source, numbers):
        if isinstance(sink, AddOp):
            tensor, at = tensors[sink.place.data.tensor], sink.place.data.at(rows, counters)
            np.add.at(tensor, at, value)
            tensor[at] = numbers.reduced(tensor[at])
        else:
            totals[sink.label] = np.add.reduceat(value, np.flatnonzero(starts))
    return totals


def gradient_of_blocks(by_bra: np.ndarray, by_ket: np.ndarray, density: np.ndarray) -> np.ndarray:
    """From the tensors of forward mode, by A and B and by C."""
    rows, columns = density.shape
    a, b = (by_bra.reshape(6, rows, columns) * density).sum(axis=(1, 2)).reshape(2, 3)
    c = (by_ket.reshape(rows, 3, columns) * density[:, None]).sum(axis=(0, 2))
    # A moves A - B and A - C, B only the first, and C the second and C - D.
    return np.concatenate([-b, a + b + c, a + b])


def reference_gradient(kernel: KernelOp, primitives: Primitives, density: np.ndarray) -> np.ndarray:
    bra, ket = layout_of(kernel.integrals)
    assert isinstance(bra, ShellPair) and isinstance(ket, ShellPair)
    by_bra = Layout(bra._replace(derivatives=Derivatives.BY_BOTH), ket)
    by_ket = Layout(bra, ket._replace(derivatives=Derivatives.BY_FIRST))
    one, other = (reference_block(layout, primitives) for layout in (by_bra, by_ket))
    return np.asarray(primitives.numbers.reduced(gradient_of_blocks(one, other, density)))
