"""Loops whose bodies are graphs, and the check of all that they read and write."""

from __future__ import annotations

from abc import ABC
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence

import numpy as np
from xdsl.ir import Block, Operation, Region
from xdsl.irdl import (
    IRDLOperation,
    irdl_op_definition,
    opt_region_def,
    prop_def,
    region_def,
    traits_def,
)
from xdsl.traits import NoTerminator
from xdsl.utils.exceptions import VerifyException

from rcgc.dialects.labels import Place
from rcgc.dialects.node_attributes import Rows, RowsAttr
from rcgc.dialects.nodes import (
    AccumulateOp,
    AddOp,
    LoadOp,
    OneOp,
    OpError,
    PlacedSinkOp,
    PutOp,
    TotalOp,
    check_contents,
    factors_in,
)

_LONGEST_SUM = 1000


class SummingOp(IRDLOperation, ABC):
    """A graph, and before it perhaps a sum: a graph that runs for each term and accumulates."""

    series = opt_region_def("single_block")
    body = region_def("single_block")
    traits = traits_def(NoTerminator())

    @property
    def blocks(self) -> list[Block]:
        """In the order in which they run."""
        return [region.block for region in self.regions]

    def check_graphs(
        self, sources: tuple[type[Operation], ...], factors: Sequence[Collection[str]]
    ) -> None:
        """`factors` are those of the sum, and those of the body."""
        sums: list[object] = []
        loads = LoadOp in sources
        if self.series is not None:
            check_contents(self, self.series.block, (*sources, AccumulateOp), factors[0], loads)
            sums = [op.label for op in self.series.ops if isinstance(op, AccumulateOp)]
        if len(set(sums)) != len(sums):
            raise VerifyException(f"{self.name} accumulates a name twice")
        check_contents(self, self.body.block, (*sources, TotalOp, PutOp, AddOp), factors[1], loads)
        for op in self.body.ops:
            if isinstance(op, TotalOp) and op.label not in sums:
                raise op.reject("is accumulated by no sum")


@irdl_op_definition
class LoopOp(SummingOp):
    """Runs once for each row, which holds the addresses that differ between iterations.

    The sum's counter k runs from 0 to the row's first integer. No iteration reads what another
    writes, so they may run in any order, or on different threads.
    """

    name = "recurrence.loop"
    rows = prop_def(RowsAttr)
    assembly_format = "$rows (`sum` $series^)? $body attr-dict"

    def __init__(self, rows: Rows, body: Block, series: Block | None = None) -> None:
        regions = [None if series is None else Region(series), Region(body)]
        super().__init__(properties={"rows": RowsAttr(rows)}, regions=regions)

    def verify_(self) -> None:
        check_rows(self, self.rows.data, self.blocks, self.blocks[:-1])
        self.check_graphs((LoadOp, OneOp), [(), ()])

    def runs(self, block: Block) -> tuple[np.ndarray, np.ndarray]:
        return runs_of(self.rows.data, block is not self.body.block)

    def addresses(
        self, block: Block, places: Iterable[Place]
    ) -> Iterator[tuple[Place, np.ndarray]]:
        """Each place, with its address in every run."""
        rows, counters = self.runs(block)
        return ((place, place.at(rows, counters)) for place in places)


def check_rows(loop: Operation, rows: Rows, blocks: Sequence[Block], sums: Sequence[Block]) -> None:
    """`sums` are those of its graphs that run for each k."""
    if not rows or len({len(row) for row in rows}) != 1:
        raise VerifyException(f"{loop.name} needs rows, all of one length")
    if sums and max(row[0] for row in rows) > _LONGEST_SUM:
        raise VerifyException(f"a sum has more terms than the limit of {_LONGEST_SUM}")
    for block in blocks:
        for place in [*reads_of(block), *(place for _, place in writes_of(block))]:
            if place.column is not None and not 0 <= place.column < len(rows[0]):
                raise VerifyException(f"{place} needs a column that the rows lack")
            if place.stepping and not any(block is each for each in sums):
                raise VerifyException(f"{place} uses k outside the sum")


def runs_of(rows: Rows, is_a_sum: bool) -> tuple[np.ndarray, np.ndarray]:
    """The row and the k of every run of one of a loop's graphs."""
    table = np.array(rows)
    counts = table[:, 0] + 1 if is_a_sum else np.ones(len(rows), int)
    return table.repeat(counts, axis=0), np.concatenate([np.arange(n) for n in counts])


def reads_of(block: Block) -> list[Place]:
    """Each load, and each place that is a factor."""
    loads = [op.place.data for op in block.ops if isinstance(op, LoadOp)]
    return loads + list(dict.fromkeys(f for f in factors_in(block) if isinstance(f, Place)))


def writes_of(block: Block) -> list[tuple[PlacedSinkOp, Place]]:
    return [(op, op.place.data) for op in block.ops if isinstance(op, PlacedSinkOp)]


def fills_a_table(loop: LoopOp) -> bool:
    """The others add to the sums."""
    return any(isinstance(op, PutOp) for op in loop.body.ops)


def check_accesses(
    ops: Iterable[Operation],
    defined: Mapping[str, np.ndarray],
    sums: str,
    sum_count: int,
    shared: Collection[str] = (),
) -> None:
    """Loops read only what is defined before them, set nothing twice, and add to each sum once.

    `defined` says which elements of each tensor hold a value at the start. What is in a `shared`
    tensor, then or later, may be read only after a barrier.
    """
    known = {tensor: mask.copy() for tensor, mask in defined.items()}
    visible = {tensor: np.zeros_like(known[tensor]) for tensor in shared}
    added = np.zeros(sum_count, int)

    def check_range(loop: LoopOp, place: Place, at: np.ndarray, size: int) -> None:
        if at.min() < 0 or at.max() >= size:
            raise OpError(loop, f"{loop.name} reaches outside a tensor that it may use, at {place}")

    for loop in ops:
        if not isinstance(loop, LoopOp):
            visible = {tensor: known[tensor].copy() for tensor in shared}
            continue
        for block in loop.blocks:
            for place, at in loop.addresses(block, reads_of(block)):
                check_range(loop, place, at, len(known.get(place.tensor, ())))
                if not known[place.tensor][at].all():
                    raise OpError(loop, f"{loop.name} reads {place} before it is set")
                if place.tensor in shared and not visible[place.tensor][at].all():
                    raise OpError(loop, f"{loop.name} needs a barrier before it reads {place}")
        runs = loop.runs(loop.body.block)
        for sink, place in writes_of(loop.body.block):
            at = place.at(*runs)
            if isinstance(sink, AddOp):
                check_range(loop, place, at, sum_count * (place.tensor == sums))
                np.add.at(added, at, 1)
                continue
            check_range(loop, place, at, len(known.get(place.tensor, ())))
            if known[place.tensor][at].any() or len(set(at.tolist())) < len(at):
                raise OpError(loop, f"{loop.name} sets {place}, which has a value already")
            known[place.tensor][at] = True
    for position in np.flatnonzero(added != 1):
        raise VerifyException(
            f"the loops add to {sums}[{position}] {added[position]} times, not once"
        )
