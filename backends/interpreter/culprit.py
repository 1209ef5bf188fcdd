"""Finding the first op whose value is wrong, once a whole kernel has given wrong numbers.

A node's label says what it must be, so each is compared with the textbook recurrence.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from itertools import compress, product
from typing import Any

import numpy as np
from xdsl.ir import Block, Operation, SSAValue

from rcgc.backends.interpreter.arithmetic import PRIME, Floats
from rcgc.backends.interpreter.evaluate import (
    boys_of,
    factored_vertices,
    recurse,
    rows_of,
    run_kernel,
    sweep_factors,
    table_factors,
    textbook_vertices,
)
from rcgc.backends.interpreter.graphs import run_graph
from rcgc.backends.interpreter.primitives import Primitives
from rcgc.dialects.eri.contraction_ops import FactoredVrrOp
from rcgc.dialects.eri.kernel import KernelOp
from rcgc.dialects.eri.layouts import Product
from rcgc.dialects.eri.quartets import Side
from rcgc.dialects.eri.shells import Harmonic
from rcgc.dialects.eri.terms import (
    Coefficient,
    Vertex,
    cart2sph_terms,
    derivative_terms,
    factor_terms,
    hrr_terms,
    output_vertices,
)
from rcgc.dialects.eri.transform_ops import SweepOp, TransformOp
from rcgc.dialects.labels import Term
from rcgc.dialects.loops import writes_of
from rcgc.dialects.nodes import AddOp, NodeOp
from rcgc.passes.analyses.graph import nodes_of

Values = Mapping[SSAValue, Any]


def described(op: Operation) -> str:
    text = " ".join(str(op).split())
    return f"the first wrong op is `{text[:200]}{'...' * (len(text) > 200)}`"


def errors_in(values: Values, expected: Mapping[NodeOp, Any], tolerance: float) -> list[Operation]:
    """In the order of `expected`. The tolerance is relative to each node's largest value."""
    return [op for op, right in expected.items() if _differs(values[op.result], right, tolerance)]


def _differs(found: Any, expected: Any, tolerance: float) -> bool:
    if object in (np.asarray(found).dtype, np.asarray(expected).dtype):
        return bool(np.any((found - expected) % PRIME != 0))
    # A node may vanish by symmetry, and leave only the rounding of the others.
    return not np.max(np.abs(found - expected)) <= tolerance * (np.max(np.abs(expected)) + 1e-4)


class _Search:
    def __init__(self, kernel: KernelOp, primitives: Primitives, tolerance: float) -> None:
        self._kernel, self._primitives, self._tolerance = kernel, primitives, tolerance
        self._numbers: Floats = primitives.numbers
        self.wrong: list[Operation] = []

    def _fewest(self, errors: Callable[[set[Side]], list[Any]]) -> list[Any]:
        """A rewritten step no longer says whether it drops traces, so each way is tried."""
        sides = [side for side in Side if self._kernel.may_drop_traces(side)]
        ways = product((False, True), repeat=len(sides))
        return min((errors(set(compress(sides, way))) for way in ways), key=len)

    def _errors(
        self, block: Block, factor: Any, source: Any, kind: type, right: Callable[[Any], Any]
    ) -> list[Operation]:
        values: dict[SSAValue, Any] = {}
        list(run_graph(block, factor, source, self._numbers, values))
        expected = {op: right(op.label) for op in nodes_of(block) if isinstance(op.label, kind)}
        return errors_in(values, expected, self._tolerance)

    def in_vertices(self) -> None:
        contract, primitives = self._kernel.contract, self._primitives
        boys = boys_of(contract.layout, primitives)
        factor = contract.factors.evaluate(primitives.inputs, self._numbers).__getitem__

        def errors(traceless: set[Side]) -> list[Operation]:
            right = textbook_vertices(boys, traceless, primitives)
            return [
                op
                for block in contract.blocks
                for op in self._errors(block, factor, lambda n: boys[n.label.m], Vertex, right)
            ]

        self.wrong += self._fewest(errors)

    def in_table(self, vrr: FactoredVrrOp) -> None:
        factor = table_factors(vrr, "x", self._primitives)

        def errors(traceless: set[Side]) -> list[Operation]:
            def terms_of(entry: Coefficient) -> list[Term]:
                side = Side.BRA if entry.e else Side.KET
                return factor_terms(entry, side, side in traceless)

            right = recurse({Coefficient(0, 0, 0): 1}, terms_of, factor, self._numbers)
            return self._errors(vrr.body.block, factor, str, Coefficient, right)

        self.wrong += self._fewest(errors)

    def in_loops(self, vrr: FactoredVrrOp) -> None:
        """A loop's nodes have only names, so this finds the op that adds a wrong sum."""
        primitives, boys = self._primitives, boys_of(vrr.layout, self._primitives)
        found = factored_vertices(vrr, primitives)

        def errors(traceless: set[Side]) -> list[int]:
            right = textbook_vertices(boys, traceless, primitives)
            pairs = zip(found, map(right, output_vertices(vrr.layout)), strict=True)
            return [place for place, pair in enumerate(pairs) if _differs(*pair, self._tolerance)]

        places = self._fewest(errors)
        for loop in vrr.loops:
            runs = loop.runs(loop.body.block)
            for sink, place in writes_of(loop.body.block):
                if isinstance(sink, AddOp) and np.isin(place.at(*runs), places).any():
                    self.wrong.append(sink)

    def in_sweep(self, op: TransformOp, source: np.ndarray) -> None:
        if self.wrong or not isinstance(op, SweepOp):
            return
        inputs = rows_of(op.source, op.side.data, source.copy())
        given = next(iter(inputs)).components

        def terms_of(label: Product) -> list[Term]:
            for index, component in enumerate(label.components):
                if isinstance(component, Harmonic) and not isinstance(given[index], Harmonic):
                    return cart2sph_terms(label, index)
            if label.is_derivative:
                return derivative_terms(label)
            return hrr_terms(label, next(axis for axis in range(3) if label.second[axis]))

        factor = sweep_factors(op, op.side.data, self._primitives)
        right = recurse(dict(inputs), terms_of, factor, self._numbers)
        self.wrong += self._errors(op.body.block, factor, lambda n: inputs[n.label], Product, right)


def first_wrong_op(kernel: KernelOp, primitives: Primitives, tolerance: float) -> Operation | None:
    """None if every node is right, as where only a sink or a slot is wrong, or if adjoints are."""
    if kernel.is_reversed:
        return None
    search, vrr = _Search(kernel, primitives, tolerance), kernel.contract.whole_vrr
    if vrr is None:
        search.in_vertices()
    elif isinstance(vrr, FactoredVrrOp):
        search.in_table(vrr)
        search.in_loops(vrr)
    run_kernel(kernel, primitives, search.in_sweep)
    return next(iter(search.wrong), None)
