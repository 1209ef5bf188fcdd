"""Building the nests of a digestion from a loop order and a blocking."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Mapping
from itertools import product

from xdsl.ir import Block, SSAValue

from rcgc.dialects.eri.digestion import (
    INDICES,
    Loop,
    NestOp,
    Products,
    Sizes,
    place_of,
)
from rcgc.dialects.errors import PipelineError
from rcgc.dialects.labels import Place
from rcgc.dialects.nodes import AddOp, LoadOp, MultiplyOp


def nests_for(
    contractions: Products, sizes: Sizes, order: str, blocks: Mapping[str, int]
) -> list[NestOp]:
    """One walk over the integrals, in which these contractions share each that is loaded.

    `order` has the indices, outermost first. A graph takes `blocks[index]` values of an index at
    once, or all of them if it is not listed. What a block leaves over gets a nest of its own.
    """
    if sorted(order) != list(INDICES) or any(block < 1 for block in blocks.values()):
        raise PipelineError("a walk needs each of a, b, c and d once, and blocks of at least 1")
    nests = []
    for parts in product(*(_parts(sizes[i], blocks.get(i, sizes[i])) for i in order)):
        along = dict(zip(order, parts, strict=True))
        loops = [Loop(i, trips, len(span)) for i, (span, trips) in along.items() if trips > 1]
        spans = {index: span for index, (span, _) in along.items()}
        nests.append(NestOp(loops, _graph(contractions, sizes, spans)))
    return nests


def _parts(size: int, block: int) -> Iterator[tuple[range, int]]:
    """The values of a part's first run, and its number of runs."""
    trips, rest = divmod(size, block)
    if trips:
        yield range(block), trips
    if rest:
        yield range(size - rest, size), 1


def _graph(contractions: Products, sizes: Sizes, spans: Mapping[str, range]) -> Block:
    """A density is loaded for its first product, and a sum leaves after its last."""
    block, points = Block(), [dict(zip(spans, at, strict=True)) for at in product(*spans.values())]
    left = Counter(place_of(each.output, at, sizes) for at in points for each in contractions)
    values: dict[Place, SSAValue] = {}

    def loaded(place: Place) -> SSAValue:
        if place not in values:
            block.add_op(load := LoadOp(f"{place.tensor}{place.offset}", place))
            values[place] = load.result
        return values[place]

    for at, each in product(points, contractions):
        output = place_of(each.output, at, sizes)
        factors = [loaded(place_of(tensor, at, sizes)) for tensor in each.factors]
        so_far = [values[output]] if output in values else []
        left[output] -= 1
        name = f"{output.tensor}{output.offset}" + f"_but{left[output]}" * bool(left[output])
        block.add_op(total := MultiplyOp(name, [*factors, *so_far]))
        values[output] = total.result
        if not left[output]:
            block.add_op(AddOp(total.result, output))
    return block
