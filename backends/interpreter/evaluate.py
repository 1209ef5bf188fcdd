"""Running a kernel op by op. Operands, order and slots are taken as written, right or wrong."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import reduce
from typing import Any

import numpy as np
from xdsl.ir import Block, Operation, SSAValue

from rcgc.backends.interpreter.primitives import Gaussian, Primitives, by_axis
from rcgc.dialects.eri.kernel import KernelOp
from rcgc.dialects.eri.node_ops import BoysOp, FactorUnitOp, NodeOp, ReadOp, SinkOp
from rcgc.dialects.eri.shells import (
    FIRST_DERIVATIVE,
    Layout,
    Product,
    Side,
    component_norms,
    positions,
)
from rcgc.dialects.eri.stage_ops import (
    BufferedOp,
    Cart2SphOp,
    ContractOp,
    FactoredVrrOp,
    HrrOp,
    RelabelOp,
    SweepOp,
    TransformOp,
    VrrOp,
    layout_of,
)
from rcgc.dialects.eri.terms import (
    AXES,
    Coefficient,
    Term,
    Vertex,
    cart2sph_terms,
    derivative_terms,
    hrr_terms,
    output_position,
    output_vertices,
    vrr_terms,
)

_Factors = Mapping[str, Any]


def evaluate(kernel: KernelOp, shells: Sequence[Gaussian], omega: float = 0.0) -> np.ndarray:
    """The block (ab|cd) for four shells, with PySCF's angular normalisation.

    A differentiated kernel's block has one more index in front: x, y and z of each centre.
    """
    primitives = Primitives(shells, omega)
    buffer = np.full(kernel.slot_count, np.nan)

    def storage(op: Operation) -> np.ndarray:
        layout = layout_of(op.results[0])
        if isinstance(op, BufferedOp) and op.first_slot is not None:
            return buffer[op.first_slot :][: layout.size].reshape(layout.shape)
        return np.full(layout.shape, np.nan)

    contract = kernel.contract
    tensors: dict[SSAValue, np.ndarray] = {contract.result: storage(contract)}
    _contract(contract, primitives, tensors[contract.result].reshape(contract.layout.weights, -1))
    for op in kernel.transforms:
        source = tensors[op.input]
        tensors[op.result] = source if isinstance(op, RelabelOp) else storage(op)
        if not isinstance(op, RelabelOp):
            _transform(op, primitives, source, tensors[op.result])
    norms = [np.array(component_norms(shell)) for shell in layout_of(kernel.integrals).shells]
    scale = reduce(np.multiply.outer, norms)
    blocks = tensors[kernel.integrals].reshape(-1, *scale.shape) * scale
    return blocks if kernel.kernel_class.centres else blocks[0]


def _combine(terms: Sequence[Term], operands: Sequence[Any], factors: _Factors) -> Any:
    return sum(
        scale * (factors[factor] if factor else 1.0) * operand
        for (scale, factor, _), operand in zip(terms, operands, strict=True)
    )


def _run_graph(
    block: Block, factors: _Factors, source: Callable[[Any], Any]
) -> Iterator[tuple[Any, Any]]:
    """Each label and value that reaches a sink."""
    values: dict[SSAValue, Any] = {}
    for op in block.ops:
        if isinstance(op, SinkOp):
            yield op.label, values[op.value]
        elif isinstance(op, BoysOp | ReadOp | FactorUnitOp):
            values[op.result] = source(op.label)
        else:
            assert isinstance(op, NodeOp)
            values[op.result] = _combine(op.terms(), [values[v] for v in op.operands], factors)


def _recurse(
    known: dict[Any, Any], terms_of: Callable[[Any], list[Term]], factors: _Factors
) -> Callable[[Any], Any]:
    """A stage that has no graph yet means its recurrence, by any path."""

    def value(label: Any) -> Any:
        if label not in known:
            terms = terms_of(label)
            known[label] = _combine(terms, [value(term.operand) for term in terms], factors)
        return known[label]

    return value


def _contract(op: ContractOp, primitives: Primitives, sums: np.ndarray) -> None:
    layout, vrr, weights = op.layout, op.whole_vrr, primitives.weights[: len(sums)]
    boys = [primitives.boys(m) for m in range(sum(span.high for span in layout.spans) + 1)]
    if vrr is None:
        sums[:] = 0
        for block in op.blocks:
            for vertex, value in _run_graph(block, primitives.factors, lambda v: boys[v.m]):
                sums[:, output_position(layout, vertex)] += weights @ value
        return
    if isinstance(vrr, VrrOp):
        value_of = _whole_vrr(vrr, primitives, boys)
    else:
        value_of = _factored_vrr(vrr, primitives, boys)
    sums[:] = weights @ np.transpose([value_of(vertex) for vertex in output_vertices(layout)])


def _whole_vrr(op: VrrOp, primitives: Primitives, boys: list[np.ndarray]) -> Callable[..., Any]:
    traceless = op.traceless_sides

    def terms_of(vertex: Vertex) -> list[Term]:
        side, axis = next((s, a) for s in Side for a in range(3) if vertex.powers(s)[a])
        return vrr_terms(vertex, side, axis, side in traceless)

    known = {Vertex((0, 0, 0), (0, 0, 0), m): value for m, value in enumerate(boys)}
    return _recurse(known, terms_of, primitives.factors)


def _factored_vrr(
    op: FactoredVrrOp, primitives: Primitives, boys: list[np.ndarray]
) -> Callable[..., Any]:
    tables = []
    for axis in AXES:
        factors = {name.removesuffix(f"_{axis}"): v for name, v in primitives.factors.items()}
        tables.append(dict(_run_graph(op.body.block, factors, lambda _: 1.0)))

    def value(vertex: Vertex) -> np.ndarray:
        orders = np.array(boys[: vertex.level + 1])
        for table, e, f in zip(tables, vertex.e, vertex.f, strict=True):
            kept = len(orders) - e - f
            orders = np.sum(
                [table[Coefficient(e, f, k)] * orders[k : k + kept] for k in range(e + f + 1)], 0
            )
        return orders[0]

    return value


def _transform(op: TransformOp, primitives: Primitives, source: Any, target: Any) -> None:
    assert isinstance(op, HrrOp | Cart2SphOp | SweepOp)
    side = op.index.data.side if isinstance(op, Cart2SphOp) else op.side.data
    factors = by_axis("R", primitives.separations[side.position])

    def rows(layout: Layout, tensor: np.ndarray) -> dict[Product, np.ndarray]:
        lines = tensor if side is Side.BRA else tensor.T
        return dict(zip(positions(layout.side(side)), lines, strict=True))

    def terms_of(product: Product) -> list[Term]:
        if isinstance(op, Cart2SphOp):
            return cart2sph_terms(product, op.index.data.position_in_pair)
        if product.tag >= FIRST_DERIVATIVE:
            return derivative_terms(product)
        return hrr_terms(product, next(axis for axis in range(3) if product.second[axis]))

    inputs, outputs = rows(op.source, source), rows(op.target, target)
    if isinstance(op, SweepOp):
        for product, value in _run_graph(op.body.block, factors, lambda p: inputs[p].copy()):
            outputs[product][:] = value
    else:
        value_of = _recurse(inputs, terms_of, factors)
        for product, row in outputs.items():
            row[:] = value_of(product)
