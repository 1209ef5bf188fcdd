"""What reverse mode adds to a factored VRR, and the tensors that all reverse graphs use.

The *adjoint* of a value is the derivative of the energy by it. A *seed* is the adjoint of a sum.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence

import numpy as np
from xdsl.ir import Block, Operation, Region
from xdsl.irdl import (
    IRDLOperation,
    irdl_op_definition,
    prop_def,
    region_def,
    traits_def,
    var_region_def,
)
from xdsl.traits import NoTerminator
from xdsl.utils.exceptions import VerifyException

from rcgc.dialects.eri.terms import AXES
from rcgc.dialects.labels import Place
from rcgc.dialects.loops import check_rows, reads_of, runs_of, writes_of
from rcgc.dialects.node_attributes import Rows, RowsAttr
from rcgc.dialects.nodes import (
    AccumulateOp,
    AddOp,
    LoadOp,
    OneOp,
    OpError,
    TotalOp,
    check_contents,
)

SEED, ADJOINT, GRADIENT, BY_FACTOR = "seed", "adjoint", "gradient", "by_factor"
DERIVATIVES = tuple(f"{vector}_{axis}" for vector in ("AB", "CD", "AC") for axis in AXES)
"""What `gradient` holds the derivatives by: A - B, C - D and A - C. So forces add up to zero."""
MOVING = ("PA", "QC", "PQ", "WP", "WQ")
"""The factors of a table that depend on the centres. `by_factor` has their adjoints, by axis."""
PROJECTION = "projection"
PROJECTIONS = ("plain", *(f"{kind}_{x}" for kind in ("raised", "bra", "ket") for x in AXES))
"""A raised VRR sums the seeds times their vertices: as they are, with the raised side one higher
along an axis, and with the bra or the ket differentiated as a polynomial."""
ADJOINT_TENSORS = {"work": "d_work", "boys": "d_boys", "out": SEED}
"""For each tensor of a factored VRR's loops, that of its adjoints."""


def check_places(
    block: Block, read: Mapping[str, int], written: Mapping[str, int], sink: type[Operation]
) -> None:
    """For a graph outside any loop, given the lengths of the tensors that it may use."""
    uses = [(place, read) for place in reads_of(block)]
    uses += [(place, written if isinstance(op, sink) else {}) for op, place in writes_of(block)]
    for place, lengths in uses:
        if place != Place(*place[:2]) or not 0 <= place.offset < lengths.get(place.tensor, 0):
            raise VerifyException(f"a reverse graph cannot use {place} in this way")


@irdl_op_definition
class ReverseLoopOp(IRDLOperation):
    """A loop whose runs add to adjoints, and may add to the same ones, so they run in turn.

    It has one graph or three: the sum over k, the body, and a second sum that goes back through
    the first. Each graph reads as a `total` what the one before has accumulated.
    """

    name = "recurrence.reverse_loop"
    rows = prop_def(RowsAttr)
    graphs = var_region_def("single_block")
    traits = traits_def(NoTerminator())
    assembly_format = "$rows $graphs attr-dict"

    def __init__(self, rows: Rows, blocks: Sequence[Block]) -> None:
        regions = [Region(block) for block in blocks]
        super().__init__(properties={"rows": RowsAttr(rows)}, regions=[regions])

    @property
    def blocks(self) -> list[Block]:
        return [graph.block for graph in self.graphs]

    def is_a_sum(self, block: Block) -> bool:
        return block is not self.blocks[len(self.graphs) // 2]

    def runs(self, block: Block) -> tuple[np.ndarray, np.ndarray]:
        return runs_of(self.rows.data, self.is_a_sum(block))

    def verify_(self) -> None:
        if len(self.graphs) not in (1, 3):
            raise VerifyException(f"{self.name} has one graph or three")
        sums = [block for block in self.blocks if self.is_a_sum(block)]
        check_rows(self, self.rows.data, self.blocks, sums)
        handed: Collection[object] = ()
        for block in self.blocks:
            check_contents(self, block, (LoadOp, OneOp, TotalOp, AccumulateOp, AddOp), (), True)
            for op in block.ops:
                if isinstance(op, TotalOp) and op.label not in handed:
                    raise op.reject("is accumulated by no graph just before")
            handed = [op.label for op in block.ops if isinstance(op, AccumulateOp)]
            if len(set(handed)) != len(handed):
                raise VerifyException(f"{self.name} accumulates a name twice")

    def check_against(self, read: Mapping[str, int], added: Mapping[str, int]) -> None:
        for block in self.blocks:
            uses = [(place, read) for place in reads_of(block)]
            uses += [(place, added) for _, place in writes_of(block)]
            runs = self.runs(block)
            for place, lengths in uses:
                at = place.at(*runs)
                if at.min() < 0 or at.max() >= lengths.get(place.tensor, 0):
                    raise OpError(self, f"{self.name} reaches outside its tensors, at {place}")


@irdl_op_definition
class ReverseVrrOp(IRDLOperation):
    """Follows a factored VRR whose loops only fill its tables, and goes back through all of it.

    The `loops` take the seeds to the adjoints of the tables and of the Boys values, which start
    at zero. The `table` graph runs for each axis, and the last one adds to the gradient.
    After a raised VRR the loops only fill `projection`, and the `table` is empty.
    """

    name = "recurrence.reverse_vrr"
    loops = region_def("single_block")
    table = region_def("single_block")
    ending = region_def("single_block")
    traits = traits_def(NoTerminator())
    assembly_format = "$loops `table` $table `ending` $ending attr-dict"

    def __init__(self, loops: Sequence[ReverseLoopOp], table: Block, ending: Block) -> None:
        super().__init__(regions=[Region(Block(loops)), Region(table), Region(ending)])

    @property
    def loop_ops(self) -> list[ReverseLoopOp]:
        return [op for op in self.loops.ops if isinstance(op, ReverseLoopOp)]

    @property
    def blocks(self) -> list[Block]:
        in_loops = (block for loop in self.loop_ops for block in loop.blocks)
        return [*in_loops, self.table.block, self.ending.block]
