"""The stage that sums over primitives, and the VRRs that it holds."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from itertools import compress

import numpy as np
from xdsl.dialects.builtin import I64, IntegerAttr, UnitAttr, i64
from xdsl.ir import Block, Region
from xdsl.irdl import (
    IRDLOperation,
    irdl_op_definition,
    opt_prop_def,
    opt_region_def,
    region_def,
    result_def,
    traits_def,
    var_region_def,
)
from xdsl.traits import HasParent, NoTerminator
from xdsl.utils.exceptions import VerifyException

from rcgc.dialects.eri.attributes import SideAttr, TensorType
from rcgc.dialects.eri.factors import TABLE_FACTORS, VRR_FACTORS
from rcgc.dialects.eri.layouts import Layout
from rcgc.dialects.eri.node_ops import (
    BoysOp,
    FactorStepOp,
    FactorUnitOp,
    VrrStepOp,
)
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
    ReverseVrrOp,
    check_places,
)
from rcgc.dialects.eri.stage_ops import TensorOp, check_outputs, kernel_factors, layout_of
from rcgc.dialects.eri.terms import AXES, output_vertices
from rcgc.dialects.eri.tiles import COUPLING, TABLES, product_loops, table_of
from rcgc.dialects.factors import Factors
from rcgc.dialects.loops import LoopOp, check_accesses
from rcgc.dialects.nodes import (
    AccumulateOp,
    AddOp,
    LoadOp,
    OneOp,
    PutOp,
    WriteOp,
    check_contents,
    unit_if,
)
from rcgc.dialects.own_factors import FactorsOp
from rcgc.dialects.slots import BarrierOp, BufferedOp


@irdl_op_definition
class ContractOp(TensorOp, FactorsOp):
    """Sums [e0|f0] over primitive quartets. Each region is one loop over all of them.

    With `in_buffer`, every primitive adds to the buffer. Otherwise a region's sums stay in
    registers until its loop ends. With `reverse`, each primitive also takes the seeds back to the
    gradient, and only those sums are made that the sweeps' own parts need.
    """

    name = "recurrence.contract"
    result = result_def(TensorType)
    in_buffer = opt_prop_def(UnitAttr)
    reverse = opt_prop_def(UnitAttr)
    loops = var_region_def("single_block")
    traits = traits_def(NoTerminator())
    assembly_format = (
        "(`reverse` $reverse^)? (`in_buffer` $in_buffer^)? (`slot` $slot^)? "
        "(`factors` $formulas^)? `:` type($result) $loops attr-dict"
    )

    def __init__(self, layout: Layout, loops: Sequence[Region]) -> None:
        super().__init__(result_types=[TensorType(layout)], regions=[loops])

    @property
    def layout(self) -> Layout:
        return layout_of(self.result)

    @property
    def given_factors(self) -> Factors:
        return VRR_FACTORS

    @property
    def blocks(self) -> list[Block]:
        return [loop.block for loop in self.loops]

    def replace_loops(self, blocks: Sequence[Block]) -> None:
        for loop in list(self.loops):
            self.detach_region(loop).erase()
        for block in blocks:
            self.add_region(Region(block))

    @property
    def whole_vrr(self) -> VrrOp | FactoredVrrOp | None:
        """The op that stands for the whole VRR, unless it has been lowered to vertices."""
        first = self.blocks[0].first_op if self.loops else None
        return first if isinstance(first, VrrOp | FactoredVrrOp) else None

    @property
    def reverse_vrr(self) -> ReverseVrrOp | None:
        last = self.blocks[0].last_op if self.loops else None
        return last if isinstance(last, ReverseVrrOp) else None

    def verify_(self) -> None:
        if self.layout.shells:
            raise VerifyException(f"{self.name} must give a span on both sides")
        is_reversed, factors = self.reverse is not None, kernel_factors(self)
        if not (whole := self.whole_vrr):
            for block in self.blocks:
                self._check_graph(block, factors, {SEED: self.layout.size})
            check_outputs(self, self.blocks, output_vertices(self.layout), may_lack=is_reversed)
            return
        if len(self.loops) != 1 or len(self.blocks[0].ops) != 1 + is_reversed:
            raise VerifyException(f"{whole.name} must be alone in its {self.name}")
        if isinstance(whole, FactoredVrrOp):
            whole.check()
        if is_reversed:
            if self.reverse_vrr is None or not isinstance(whole, FactoredVrrOp):
                raise VerifyException("a reversed VRR is unrolled, or has a recurrence.reverse_vrr")
            self._check_reverse_vrr(whole, self.reverse_vrr, factors)

    @property
    def _orders(self) -> int:
        return sum(span.high for span in self.layout.spans) + 1

    def _check_graph(self, block: Block, factors: set[str], loaded: dict[str, int]) -> None:
        is_reversed = self.reverse is not None
        allowed = (BoysOp, VrrStepOp, AccumulateOp, *(LoadOp, OneOp, AddOp) * is_reversed)
        check_contents(self, block, allowed, factors)
        if is_reversed:
            check_places(block, loaded, {GRADIENT: len(DERIVATIVES)}, AddOp)
        top_order = self._orders - 1 + is_reversed
        for op in block.ops:
            if isinstance(op, BoysOp) and op.label.m > top_order:
                raise op.reject(f"is beyond this class's highest order, {top_order}")

    def _check_reverse_vrr(self, vrr: FactoredVrrOp, back: ReverseVrrOp, factors: set[str]) -> None:
        forward = {"work": vrr.slot_count, "boys": self._orders}
        adjoints = {ADJOINT_TENSORS[name]: length for name, length in forward.items()}
        loaded = {BY_FACTOR: len(AXES) * len(MOVING), ADJOINT_TENSORS["boys"]: self._orders}
        if vrr.raised:
            loaded = adjoints = {PROJECTION: len(PROJECTIONS)}
        check_contents(back, back.loops.block, (ReverseLoopOp,))
        for loop in back.loop_ops:
            read = forward | adjoints | {SEED: self.layout.size, COUPLING.tensor: 1}
            loop.check_against(read, adjoints | {"out": self.layout.size})
        allowed = (FactorUnitOp, FactorStepOp, LoadOp, OneOp, PutOp)
        check_contents(back, back.table.block, allowed, kernel_factors(vrr))
        entries = len(table_of(self.layout))
        check_places(back.table.block, {ADJOINT: entries}, {BY_FACTOR: len(MOVING)}, PutOp)
        if vrr.raised and back.table.ops:
            raise VerifyException(f"a raised VRR leaves the table of {back.name} empty")
        self._check_graph(back.ending.block, factors, loaded)
        check_outputs(back, [back.ending.block], ())


@irdl_op_definition
class VrrOp(IRDLOperation):
    """Adds every [e0|f0] of one primitive quartet to the enclosing contraction."""

    name = "recurrence.vrr"
    traceless_bra = opt_prop_def(UnitAttr)
    traceless_ket = opt_prop_def(UnitAttr)
    traits = traits_def(HasParent(ContractOp))
    assembly_format = (
        "(`traceless_bra` $traceless_bra^)? (`traceless_ket` $traceless_ket^)? attr-dict"
    )

    def __init__(self, traceless: Iterable[Side] = ()) -> None:
        super().__init__(properties={f"traceless_{side}": unit_if(True) for side in traceless})

    @property
    def traceless_sides(self) -> frozenset[Side]:
        return frozenset(side for side in Side if f"traceless_{side}" in self.properties)


@irdl_op_definition
class FactoredVrrOp(BufferedOp, FactorsOp):
    """A VRR as a product of one polynomial for each axis.

    The first region gives the coefficients c(e, f, k), and runs for x, y and z. The loops of
    `tiles` then multiply the axes. Text without them stands for those of `product_loops`.
    Other loops may need another `size` of tensor for their tables.

    A gradient's may have a `raised` side. It then makes more vertices than the contraction sums.
    """

    name = "recurrence.factored_vrr"
    body = region_def("single_block")
    tiles = opt_region_def("single_block")
    size = opt_prop_def(IntegerAttr[I64])
    raised = opt_prop_def(SideAttr)
    traits = traits_def(NoTerminator(), HasParent(ContractOp))
    assembly_format = (
        "(`raised` $raised^)? (`slot` $slot^)? (`size` $size^)? (`factors` $formulas^)? $body"
        " (`tiles` $tiles^)? attr-dict"
    )

    def __init__(self, body: Region, raised: Side | None = None) -> None:
        side = SideAttr(raised) if raised else None
        super().__init__(regions=[body, None], properties={"raised": side})

    @property
    def layout(self) -> Layout:
        contract = self.parent_op()
        assert isinstance(contract, ContractOp)
        return contract.layout.raised(self.raised.data if self.raised else None)

    @property
    def given_factors(self) -> Factors:
        return TABLE_FACTORS

    @property
    def slot_count(self) -> int:
        return TABLES * len(table_of(self.layout)) if self.size is None else self.size.value.data

    @property
    def written(self) -> np.ndarray:
        """Which elements of the tensor the first region sets. Loops may set the other ones."""
        labels = {op.label for op in self.body.ops if isinstance(op, WriteOp)}
        of_an_axis = [entry in labels for entry in table_of(self.layout)]
        rest = self.slot_count - len(AXES) * len(of_an_axis)
        return np.array(of_an_axis * len(AXES) + [False] * rest)

    @property
    def is_reversed(self) -> bool:
        return isinstance(self.next_op, ReverseVrrOp)

    @property
    def has_whole_table(self) -> bool:
        return bool(self.written[: len(table_of(self.layout))].all())

    def add_tiles(self) -> None:
        if self.tiles is None:
            self.add_region(Region(product_loops(self.layout)))

    def replace_tiles(self, loops: Block, size: int) -> None:
        if self.tiles is not None:
            self.detach_region(self.tiles)
        self.add_region(Region(loops))
        self.size = IntegerAttr(size, i64)

    @property
    def loops(self) -> list[LoopOp]:
        block = product_loops(self.layout) if self.tiles is None else self.tiles.block
        return [op for op in block.ops if isinstance(op, LoopOp)]

    def check(self) -> None:
        layout = self.layout
        table, allowed = table_of(layout), (FactorUnitOp, FactorStepOp, WriteOp)
        check_contents(self, self.body.block, allowed, kernel_factors(self))
        # Each axis has its polynomials, and at most as many orders.
        least = len(AXES) * len(table)
        if self.size is not None and self.tiles is None:
            raise VerifyException(f"{self.name} has a size, but no tiles")
        # Reverse mode keeps a raised VRR's vertices too, and their exponents.
        most = 2 * least + 2 * layout.size * bool(self.raised)
        if not least <= self.slot_count <= most:
            raise VerifyException(f"the size of {self.name} must be from {least} to {most}")
        # Where there are loops, their check finds any that is read and never set.
        needed = table if self.tiles is None else compress(table, self.written)
        check_outputs(self, [self.body.block], needed)
        if self.tiles is not None:
            check_contents(self, self.tiles.block, (LoopOp, BarrierOp))
            defined = {
                "boys": np.ones(sum(span.high for span in layout.spans) + 1, bool),
                "work": self.written,
                COUPLING.tensor: np.ones(1, bool),
            }
            kernel = self.parent_op().parent_op()  # type: ignore[union-attr]
            shared = ["work"] * (
                getattr(kernel, "shared", None) is not None and self.slot is not None
            )
            sums = 0 if self.is_reversed else layout.vertices.size
            check_accesses(self.tiles.ops, defined, "out", sums, shared)
