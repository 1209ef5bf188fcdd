"""Running a digestion's nests, and holding them against the contractions that they stand for."""

from __future__ import annotations

from typing import Any

import numpy as np

from rcgc.backends.interpreter.arithmetic import PRIME, Floats
from rcgc.backends.interpreter.graphs import run_graph
from rcgc.dialects.eri.consumers import DigestingOp
from rcgc.dialects.eri.digestion import (
    CONTRACTIONS,
    INDICES,
    INTEGRAL,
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


def digestion_problem(digest: DigestingOp, numbers: Floats, tolerance: float) -> str | None:
    """The first wrong element in words, for a random block and random densities."""
    rng, sizes = np.random.default_rng(0), digest.sizes

    def random(tensor: str) -> np.ndarray:
        return numbers.random(rng, [sizes[index] for index in indices_of(tensor)])

    tensors = {name: random(name) for name in (INTEGRAL, *(each.density for each in CONTRACTIONS))}
    tensors |= {each.output: 0 * random(each.output) for each in CONTRACTIONS}
    for nest in digest.nests:
        run_nest(nest, sizes, tensors, numbers)
    for each in CONTRACTIONS:
        summed = [*map(INDICES.index, each.summed)]
        expected = np.tensordot(tensors[INTEGRAL], tensors[each.density], (summed, (0, 1)))
        errors = tensors[each.output] - expected
        is_exact = expected.dtype == object
        is_right = errors % PRIME == 0 if is_exact else np.abs(errors) <= tolerance * expected
        for i, j in np.argwhere(~is_right):
            return f"{each.output}[{i}, {j}] is not the sum of its integrals times {each.density}"
    return None
