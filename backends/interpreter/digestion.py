"""Running nests, and holding them against the products that they stand for."""

from __future__ import annotations

from typing import Any

import numpy as np

from rcgc.backends.interpreter.arithmetic import PRIME, Floats
from rcgc.backends.interpreter.graphs import run_graph
from rcgc.dialects.eri.consumers import NestingOp
from rcgc.dialects.eri.digestion import (
    INDICES,
    NestOp,
    Sizes,
    coordinates_of,
    indices_of,
)
from rcgc.dialects.labels import Place

Tensors = dict[str, np.ndarray]


def run_nest(nest: NestOp, sizes: Sizes, tensors: Tensors, numbers: Floats) -> None:
    """All of its runs at once. They read nothing that they add to, so their order is free."""
    loops = nest.loops.data
    counters = np.indices([loop.trips for loop in loops]).reshape(len(loops), nest.runs)
    moved = dict.fromkeys(INDICES, np.zeros(nest.runs, int))
    moved |= {loop.along: loop.step * own for loop, own in zip(loops, counters, strict=True)}

    def elements(place: Place) -> tuple[np.ndarray, ...]:
        return tuple(at + moved[index] for index, at in coordinates_of(place, sizes).items())

    def load(op: Any) -> np.ndarray:
        return tensors[op.place.data.tensor][elements(op.place.data)]

    for sink, value in run_graph(nest.body.block, str, load, numbers):
        np.add.at(tensors[sink.place.data.tensor], elements(sink.place.data), value)


def digestion_problem(consumer: NestingOp, numbers: Floats, tolerance: float) -> str | None:
    """The first wrong element in words, for a random block and random densities."""
    rng, sizes, products = np.random.default_rng(0), consumer.sizes, consumer.PRODUCTS

    def random(tensor: str) -> np.ndarray:
        return numbers.random(rng, [sizes[index] for index in indices_of(tensor)])

    def summed(output: str, one: str, other: str) -> Any:
        subscripts = f"{indices_of(one)},{indices_of(other)}->{indices_of(output)}"
        return np.einsum(subscripts, tensors[one], tensors[other])

    outputs = dict.fromkeys(each.output for each in products)
    tensors = {name: random(name) for each in products for name in each.factors}
    tensors |= {output: 0 * random(output) for output in outputs}
    for nest in consumer.nests:
        run_nest(nest, sizes, tensors, numbers)
    for output in outputs:
        terms = [each.factors for each in products if each.output == output]
        expected: Any = sum(summed(output, *factors) for factors in terms)
        errors = tensors[output] - expected
        is_exact = expected.dtype == object
        is_right = errors % PRIME == 0 if is_exact else np.abs(errors) <= tolerance * expected
        for element in np.argwhere(~is_right).tolist():
            wanted = " plus ".join(" times ".join(factors) for factors in terms)
            return f"{output}{element} is not the sum of {wanted}"
    return None
