"""Running a kernel op by op. Operands, order and slots are taken as written, right or wrong."""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from functools import reduce
from typing import Any

import numpy as np
from xdsl.ir import Operation, SSAValue

from rcgc.backends.interpreter.arithmetic import Floats
from rcgc.backends.interpreter.graphs import Factor, combine, run_graph, run_loop
from rcgc.backends.interpreter.primitives import Gaussian, Primitives, with_constants
from rcgc.dialects.eri.contraction_ops import ContractOp, FactoredVrrOp
from rcgc.dialects.eri.factors import AXIS_FACTORS, HRR_FACTORS, along
from rcgc.dialects.eri.kernel import KernelOp
from rcgc.dialects.eri.layouts import TAG_MEANINGS, Layout, Product, positions, tags_of
from rcgc.dialects.eri.quartets import Side
from rcgc.dialects.eri.shells import component_norms
from rcgc.dialects.eri.stage_ops import layout_of
from rcgc.dialects.eri.terms import (
    AXES,
    Vertex,
    cart2sph_terms,
    derivative_terms,
    hrr_terms,
    output_position,
    output_vertices,
    vrr_terms,
)
from rcgc.dialects.eri.tiles import COUPLING, COUPLING_FACTOR, table_of
from rcgc.dialects.eri.transform_ops import Cart2SphOp, HrrOp, RelabelOp, SweepOp, TransformOp
from rcgc.dialects.labels import Term
from rcgc.dialects.slots import BufferedOp


def evaluate(kernel: KernelOp, shells: Sequence[Gaussian], omega: float = 0.0) -> np.ndarray:
    """The block (ab|cd) for four shells, with PySCF's angular normalisation.

    A differentiated kernel's block has one more index in front: x, y and z of each centre.
    """
    norms = [np.array(component_norms(shell)) for shell in layout_of(kernel.integrals).shells]
    primitives = Primitives(with_constants(shells, kernel.lone_sides), omega)
    return run_kernel(kernel, primitives) * reduce(np.multiply.outer, norms)


def run_kernel(
    kernel: KernelOp,
    primitives: Primitives,
    before: Callable[[TransformOp, np.ndarray], None] = lambda op, source: None,
) -> np.ndarray:
    """The block as the consumers get it. `before` sees each transform with its input."""
    numbers = primitives.numbers
    buffer = numbers.unset(kernel.slot_count)

    def storage(op: Operation) -> np.ndarray:
        layout = layout_of(op.results[0])
        if isinstance(op, BufferedOp) and op.first_slot is not None:
            return buffer[op.first_slot :][: layout.size].reshape(layout.shape)
        return numbers.unset(layout.shape)

    contract = kernel.contract
    tensors: dict[SSAValue, np.ndarray] = {contract.result: storage(contract)}
    vertices = summed_vertices(contract, primitives).reshape(*contract.layout.vertices.shape, -1)
    bra, ket = (_weights(contract.layout, side, primitives) for side in Side)
    sums = np.block([[vertices @ (one * other) for other in ket] for one in bra])
    tensors[contract.result][:] = numbers.reduced(sums)
    for op in kernel.transforms:
        before(op, source := tensors[op.input])
        tensors[op.result] = source if isinstance(op, RelabelOp) else storage(op)
        if not isinstance(op, RelabelOp):
            run_transform(op, primitives, source, tensors[op.result])
    return by_shells(tensors[kernel.integrals], layout_of(kernel.integrals))


def by_shells(tensor: np.ndarray, layout: Layout) -> np.ndarray:
    """With an index for each shell, and before them one for any derivatives."""
    a, b, c, d = (len(shell.components) for shell in layout.shells)
    by_side = tensor.reshape(-1, a * b, tensor.shape[1] // (c * d), c * d)
    blocks = by_side.swapaxes(1, 2).reshape(-1, a, b, c, d)
    return blocks if layout.bra.derivatives else blocks[0]


def _weights(layout: Layout, side: Side, primitives: Primitives) -> list[np.ndarray]:
    doubled = 2 * primitives.exponents[2 * side.position :]
    return [
        reduce(
            np.multiply, [doubled[c] for c in TAG_MEANINGS[tag].weights], np.ones_like(doubled[0])
        )
        for tag in tags_of(layout.side(side).derivatives, False)
    ]


def recurse(
    known: dict[Any, Any], terms_of: Callable[[Any], list[Term]], factor: Factor, numbers: Floats
) -> Callable[[Any], Any]:
    """A stage that has no graph yet means its recurrence, by any path."""

    def value(label: Any) -> Any:
        if label not in known:
            terms = terms_of(label)
            known[label] = combine(terms, [value(t.operand) for t in terms], factor, numbers)
        return known[label]

    return value


def boys_of(layout: Layout, primitives: Primitives) -> np.ndarray:
    orders = sum(span.high for span in layout.spans) + 1
    return np.array([primitives.boys(m) for m in range(orders)])


def textbook_vertices(
    boys: np.ndarray, traceless: Collection[Side], primitives: Primitives
) -> Callable[[Vertex], Any]:
    def terms_of(vertex: Vertex) -> list[Term]:
        side, axis = next((s, a) for s in Side for a in range(3) if vertex.powers(s)[a])
        return vrr_terms(vertex, side, axis, side in traceless)

    known = {Vertex((0, 0, 0), (0, 0, 0), m): value for m, value in enumerate(boys)}
    return recurse(known, terms_of, primitives.factors.__getitem__, primitives.numbers)


def summed_vertices(op: ContractOp, primitives: Primitives) -> np.ndarray:
    """What the VRR adds to the sums, as [position, primitive]."""
    layout, vrr, numbers = op.layout, op.whole_vrr, primitives.numbers
    boys = boys_of(layout, primitives)
    out = np.zeros((layout.vertices.size, boys.shape[1]), boys.dtype)
    if vrr is None:
        factor = op.factors.evaluate(primitives.inputs, numbers).__getitem__
        for block in op.blocks:
            for sink, value in run_graph(block, factor, lambda node: boys[node.label.m], numbers):
                out[output_position(layout, sink.label)] += value
    elif isinstance(vrr, FactoredVrrOp):
        summed = [output_position(vrr.layout, vertex) for vertex in output_vertices(layout)]
        out = factored_vertices(vrr, primitives)[summed]
    else:
        value_of = textbook_vertices(boys, vrr.traceless_sides, primitives)
        out[:] = [*map(value_of, output_vertices(layout))]
    return out


def factored_vertices(op: FactoredVrrOp, primitives: Primitives) -> np.ndarray:
    """All that it makes, as [position, primitive]."""
    boys = primitives.boys(0)
    out = np.zeros((op.layout.size, len(boys)), boys.dtype)
    factored_tensors(op, primitives, out)
    return out


def table_factors(op: FactoredVrrOp, axis: str, primitives: Primitives) -> Factor:
    given = {name: primitives.factors[along(axis, name)] for name in AXIS_FACTORS}
    return op.factors.evaluate(given, primitives.numbers).__getitem__


def factored_tensors(op: FactoredVrrOp, primitives: Primitives, out: np.ndarray) -> dict[str, Any]:
    """All that its loops use, after they have run."""
    numbers, table, boys = primitives.numbers, table_of(op.layout), boys_of(op.layout, primitives)
    work = numbers.unset((op.slot_count, boys.shape[1]))
    for position, axis in enumerate(AXES):
        factor = table_factors(op, axis, primitives)
        for sink, value in run_graph(op.body.block, factor, str, numbers):
            work[position * len(table) + table[sink.label]] = value
    coupling = np.broadcast_to(primitives.factors[COUPLING_FACTOR], boys[:1].shape)
    tensors = {"boys": boys, "work": work, "out": out, COUPLING.tensor: coupling}
    for loop in op.loops:
        run_loop(loop, tensors, numbers)
    return tensors


def sweep_factors(op: TransformOp, side: Side, primitives: Primitives) -> Factor:
    separation = dict(zip(HRR_FACTORS.inputs, primitives.separations[side.position], strict=True))
    factors = op.factors if isinstance(op, SweepOp) else HRR_FACTORS
    return factors.evaluate(separation, primitives.numbers).__getitem__


def rows_of(layout: Layout, side: Side, tensor: np.ndarray) -> dict[Product, np.ndarray]:
    lines = tensor if side is Side.BRA else tensor.T
    return dict(zip(positions(layout.side(side)), lines, strict=True))


def run_transform(op: TransformOp, primitives: Primitives, source: Any, target: Any) -> None:
    assert isinstance(op, HrrOp | Cart2SphOp | SweepOp)
    side = op.index.data.side if isinstance(op, Cart2SphOp) else op.side.data
    factor, numbers = sweep_factors(op, side, primitives), primitives.numbers

    def terms_of(product: Product) -> list[Term]:
        if isinstance(op, Cart2SphOp):
            return cart2sph_terms(product, op.index.data.position_in_pair)
        if product.is_derivative:
            return derivative_terms(product)
        return hrr_terms(product, next(axis for axis in range(3) if product.second[axis]))

    inputs, outputs = rows_of(op.source, side, source), rows_of(op.target, side, target)
    if isinstance(op, SweepOp):
        sinks = run_graph(op.body.block, factor, lambda node: inputs[node.label].copy(), numbers)
        for sink, value in sinks:
            outputs[sink.label][:] = value
    else:
        value_of = recurse(inputs, terms_of, factor, numbers)
        for product, row in outputs.items():
            row[:] = value_of(product)
