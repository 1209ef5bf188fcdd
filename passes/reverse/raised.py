"""The other way to a factored VRR's derivatives: raise one side forwards, against the same seeds.

A Gaussian's derivative is made of the vertices one level above and below. So the loops run forwards
only, and ten sums of seeds times vertices, the `PROJECTIONS`, give the factors' adjoints. Raising
one side is enough, since moving all four centres together changes nothing.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from xdsl.dialects.builtin import IntegerAttr, i64
from xdsl.ir import Block, SSAValue
from xdsl.rewriter import Rewriter

from rcgc.dialects.eri.contraction_ops import FactoredVrrOp
from rcgc.dialects.eri.layouts import Layout, Product, positions
from rcgc.dialects.eri.quartets import Side
from rcgc.dialects.eri.reverse_ops import PROJECTION, PROJECTIONS, SEED, ReverseLoopOp
from rcgc.dialects.eri.shells import ORIGIN, Powers, shifted
from rcgc.dialects.eri.terms import AXES
from rcgc.dialects.labels import Place, Term
from rcgc.dialects.loops import LoopOp, writes_of
from rcgc.dialects.nodes import AddOp, CombineOp, LoadOp, MultiplyOp, NodeOp, OneOp, PutOp
from rcgc.passes.reverse.adjoints import Linear, ReverseSweep

# The columns of a row, which is one component e of the bra. The last three have one for each axis.
_SEEDS, _VERTICES, _BELOW, _EXPONENTS, _ABOVE = 0, 1, 2, 5, 8


class _Kept(NamedTuple):
    """Where `work` has the raised VRR's vertices, and after them the numbers 0, 1, 2 and so on."""

    layout: Layout
    start: int

    @property
    def numbers(self) -> int:
        return self.start + self.layout.size

    def row(self, e: Powers) -> int:
        return self.start + positions(self.layout.bra)[Product(e, ORIGIN)] * self.layout.shape[1]

    def column(self, f: Powers) -> int:
        return positions(self.layout.ket)[Product(f, ORIGIN)]


def project(vrr: FactoredVrrOp, summed: Layout, needed: np.ndarray) -> list[ReverseLoopOp]:
    """The loops from the seeds to the projections. They also add to the `needed` sums."""
    assert vrr.raised is not None
    kept, side = _keep_vertices(vrr), vrr.raised.data
    needed = needed.reshape(summed.shape)
    needed_rows, needed_columns = (np.asarray(needed.any(axis)) for axis in (1, 0))
    rows = list(_rows(kept, summed, side))
    loops = []
    for adds in (False, True):
        own = tuple(row for row, wanted in zip(rows, needed_rows, strict=True) if wanted == adds)
        if own:
            loops.append(ReverseLoopOp(own, [_graph(kept, summed, side, adds & needed_columns)]))
    return loops


def _keep_vertices(vrr: FactoredVrrOp) -> _Kept:
    assert vrr.tiles is not None
    kept, count = _Kept(vrr.layout, vrr.slot_count), vrr.layout.spans[0].high + 1
    for loop in vrr.loops:
        for sink, place in writes_of(loop.body.block):
            if isinstance(sink, AddOp):
                moved = place._replace(tensor="work", offset=kept.start + place.offset)
                Rewriter.replace_op(sink, PutOp(sink.value, moved))
    numbers = Block([one := OneOp()])
    for n in range(count):
        number = CombineOp(f"number{n}", [Term(n, "", None)], [one.result])
        numbers.add_ops([number, PutOp(number.result, Place("work", n, column=0))])
    vrr.tiles.block.add_op(LoopOp(((kept.numbers,),), numbers))
    vrr.size = IntegerAttr(kept.numbers + count, i64)
    return kept


def _rows(kept: _Kept, summed: Layout, side: Side) -> Iterator[tuple[int, ...]]:
    axes = range(len(AXES))
    for (e, _, _), position in positions(summed.bra).items():
        assert isinstance(e, tuple)
        # Where there is nothing below, any row will do, since its exponent is 0.
        below = [kept.row(shifted(e, axis, -1) if e[axis] else e) for axis in axes]
        exponents = [kept.numbers + power for power in e]
        above = [kept.row(shifted(e, axis, 1)) for axis in axes if side is Side.BRA]
        yield position * summed.shape[1], kept.row(e), *below, *exponents, *above


def _graph(kept: _Kept, summed: Layout, side: Side, is_needed: np.ndarray) -> Block:
    """For one row, and all components f of the ket."""
    block, totals, loads = Block(), dict[str, SSAValue](), dict[Place, SSAValue]()

    def added(node: NodeOp) -> SSAValue:
        block.add_op(node)
        return node.result

    def vertex(row: int, f: Powers) -> SSAValue:
        place = Place("work", kept.column(f), column=row)
        if place not in loads:
            loads[place] = added(LoadOp(f"row{row}_vertex{place.offset}", place))
        return loads[place]

    def add_product(name: str, seed: SSAValue, value: SSAValue) -> None:
        so_far = [totals[name]] if name in totals else []
        totals[name] = added(MultiplyOp(f"{name}_{len(block.ops)}", [seed, value, *so_far]))

    for (f, _, _), position in positions(summed.ket).items():
        seed = added(LoadOp(f"seed{position}", Place(SEED, position, column=_SEEDS)))
        add_product("plain", seed, vertex(_VERTICES, f))
        if is_needed[position]:
            block.add_op(AddOp(vertex(_VERTICES, f), Place("out", position, column=_SEEDS)))
        multiples = {1: seed}
        for power in sorted(set(f) - {0, 1}):
            term = Term(power, "", None)
            multiples[power] = added(CombineOp(f"seed{position}_times{power}", [term], [seed]))
        for axis, x in enumerate(AXES):
            higher = (_ABOVE + axis, f) if side is Side.BRA else (_VERTICES, shifted(f, axis, 1))
            add_product(f"raised_{x}", seed, vertex(*higher))
            add_product(f"bra_{x}", seed, vertex(_BELOW + axis, f))
            if f[axis]:
                add_product(f"ket_{x}", multiples[f[axis]], vertex(_VERTICES, shifted(f, axis, -1)))
    for axis, x in enumerate(AXES):
        exponent = Term(1, Place("work", 0, column=_EXPONENTS + axis), None)
        totals[f"bra_{x}"] = added(CombineOp(f"bra_{x}", [exponent], [totals[f"bra_{x}"]]))
    for name, total in totals.items():
        block.add_op(AddOp(total, Place(PROJECTION, PROJECTIONS.index(name))))
    return block


def give_adjoints(sweep: ReverseSweep, side: Side) -> None:
    """Moving P with A held multiplies the bra by 2 p (r - P), which is 2 p ((r - A) - PA). That
    moves PA and PQ together. Moving Q likewise moves QC, and PQ the other way."""
    offset, exponents, sign = ("PA", "ab", 1) if side is Side.BRA else ("QC", "cd", -1)
    loaded = {
        name: sweep.add(LoadOp(name, Place(PROJECTION, place)))
        for place, name in enumerate(PROJECTIONS)
    }
    sweep.give("overlaps", Linear(1, "", loaded["plain"]))
    for x in AXES:
        sweep.give(f"PA_{x}", Linear(1, "", loaded[f"bra_{x}"]))
        sweep.give(f"QC_{x}", Linear(1, "", loaded[f"ket_{x}"]))
        parts = [Linear(1, "", loaded[f"raised_{x}"]), Linear(-1, f"{offset}_{x}", loaded["plain"])]
        centred = sweep.combined(f"centred_{x}", parts)
        for shell in exponents:
            sweep.give(f"PQ_{x}", Linear(sign, f"twice_{shell}", centred))
        sweep.give(f"PQ_{x}", Linear(-sign, "", loaded[f"{side}_{x}"]))
