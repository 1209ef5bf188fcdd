"""The stages that change one side of a contracted tensor: the HRR, cart2sph and their sweeps."""

from __future__ import annotations

from abc import ABC

from xdsl.ir import Block, Operation, Region, SSAValue
from xdsl.irdl import (
    IRDLOperation,
    irdl_op_definition,
    operand_def,
    prop_def,
    region_def,
    result_def,
    traits_def,
    var_region_def,
)
from xdsl.traits import NoTerminator, Pure
from xdsl.utils.exceptions import VerifyException

from rcgc.dialects.eri.attributes import Index, IndexAttr, SideAttr, TensorType
from rcgc.dialects.eri.factors import HRR_FACTORS
from rcgc.dialects.eri.layouts import Layout, ShellPair, Span, positions
from rcgc.dialects.eri.node_ops import (
    Cart2SphStepOp,
    DerivativeStepOp,
    HrrStepOp,
    ReadOp,
)
from rcgc.dialects.eri.quartets import Side
from rcgc.dialects.eri.reverse_ops import (
    ADJOINT,
    DERIVATIVES,
    GRADIENT,
    SEED,
    check_places,
)
from rcgc.dialects.eri.shells import Shell
from rcgc.dialects.eri.stage_ops import TensorOp, check_outputs, kernel_factors, layout_of
from rcgc.dialects.factors import Factors
from rcgc.dialects.nodes import (
    AddOp,
    LoadOp,
    OneOp,
    PutOp,
    WriteOp,
    check_contents,
)
from rcgc.dialects.own_factors import FactorsOp


class TransformOp(IRDLOperation, ABC):
    """Changes one side of a tensor."""

    input = operand_def(TensorType)
    result = result_def(TensorType)

    @property
    def source(self) -> Layout:
        return layout_of(self.input)

    @property
    def target(self) -> Layout:
        return layout_of(self.result)

    def check_target(self, expected: Layout) -> None:
        if self.target != expected:
            raise VerifyException(f"{self.name} gives <{expected}>, not <{self.target}>")

    def check_reachable(self, side: Side) -> None:
        """The result must follow from the input by an HRR and spherical transforms of `side`."""
        before, after = self.source.side(side), self.target.side(side)
        self.check_target(self.source.with_side(side, after))
        start = _after_hrr(before) if isinstance(before, Span) else before
        if (
            isinstance(after, Span)
            or start.derivatives != after.derivatives
            or any(
                old.l != new.l or old.spherical > new.spherical
                for old, new in zip(start.shells, after.shells, strict=True)
            )
        ):
            raise VerifyException(f"{self.name} cannot turn <{before}> into <{after}>")


_SIGNATURE = "`:` type($input) `->` type($result)"


def _after_hrr(span: Span) -> ShellPair:
    return ShellPair(Shell(span.low, False), Shell(span.high - span.low, False), span.derivatives)


@irdl_op_definition
class HrrOp(TransformOp):
    """The horizontal recurrence of one side: [e0| to (ab|, or to its derivatives."""

    name = "recurrence.hrr"
    side = prop_def(SideAttr)
    traits = traits_def(Pure())
    assembly_format = f"$side $input attr-dict {_SIGNATURE}"

    def __init__(self, side: Side, value: SSAValue) -> None:
        super().__init__(
            operands=[value],
            result_types=[TensorType(self.infer(side, layout_of(value)))],
            properties={"side": SideAttr(side)},
        )

    @staticmethod
    def infer(side: Side, source: Layout) -> Layout:
        span = source.side(side)
        if not isinstance(span, Span):
            raise VerifyException(f"recurrence.hrr needs a span on the {side}, not <{span}>")
        return source.with_side(side, _after_hrr(span))

    def verify_(self) -> None:
        self.check_target(self.infer(self.side.data, self.source))


@irdl_op_definition
class Cart2SphOp(TransformOp):
    """Turns one index from Cartesian components into solid harmonics."""

    name = "recurrence.cart2sph"
    index = prop_def(IndexAttr)
    traits = traits_def(Pure())
    assembly_format = f"$index $input attr-dict {_SIGNATURE}"

    def __init__(self, index: Index, value: SSAValue) -> None:
        super().__init__(
            operands=[value],
            result_types=[TensorType(self.infer(index, layout_of(value)))],
            properties={"index": IndexAttr(index)},
        )

    @staticmethod
    def infer(index: Index, source: Layout) -> Layout:
        pair = source.side(index.side)
        if not isinstance(pair, ShellPair):
            raise VerifyException(f"recurrence.cart2sph {index} needs the {index.side} HRR first")
        shells = list(pair.shells)
        if shells[index.position_in_pair].spherical:
            raise VerifyException(f"recurrence.cart2sph: index {index} is already spherical")
        shells[index.position_in_pair] = Shell(shells[index.position_in_pair].l, True)
        return source.with_side(index.side, ShellPair(shells[0], shells[1], pair.derivatives))

    def verify_(self) -> None:
        self.check_target(self.infer(self.index.data, self.source))


@irdl_op_definition
class SweepOp(TransformOp, TensorOp, FactorsOp):
    """Runs its graph on one side of a tensor, once for each component of the other side.

    Once it is reversed, it also has its transpose, and an HRR its own part of the gradient.
    """

    name = "recurrence.sweep"
    side = prop_def(SideAttr)
    body = region_def("single_block")
    reverse = var_region_def("single_block")
    traits = traits_def(NoTerminator())
    assembly_format = (
        f"$side $input (`slot` $slot^)? (`factors` $formulas^)? {_SIGNATURE} $body "
        "(`reverse` $reverse^)? attr-dict"
    )

    def __init__(self, side: Side, value: SSAValue, target: Layout, body: Region) -> None:
        super().__init__(
            operands=[value],
            result_types=[TensorType(target)],
            properties={"side": SideAttr(side)},
            regions=[body, []],
        )

    @property
    def given_factors(self) -> Factors:
        return HRR_FACTORS

    @property
    def own_part(self) -> Block | None:
        return self.reverse[1].block if len(self.reverse) > 1 else None

    @property
    def repeats(self) -> int:
        return self.source.shape[self.side.data.other.position]

    def verify_(self) -> None:
        side, block = self.side.data, self.body.block
        self.check_reachable(side)
        allowed = (ReadOp, HrrStepOp, DerivativeStepOp, Cart2SphStepOp, WriteOp)
        check_contents(self, block, allowed, factors := kernel_factors(self))
        self._check_reverse(allowed[:-1], factors)
        for op in (op for region in self.regions for op in region.ops):
            if isinstance(op, ReadOp) and op.label not in positions(self.source.side(side)):
                raise op.reject(f"is no component of <{self.source.side(side)}>")
            if isinstance(op, Cart2SphStepOp) and op.index.data.side is not side:
                raise op.reject(f"transforms index {op.index.data} in a sweep of the {side}")
        check_outputs(self, [block], positions(self.target.side(side)))

    def _check_reverse(self, forward: tuple[type[Operation], ...], factors: set[str]) -> None:
        if len(self.reverse) > 2:
            raise VerifyException(f"{self.name} has at most two reverse graphs")
        position = self.side.data.position
        adjoints, seeds = {ADJOINT: self.target.shape[position]}, self.source.shape[position]
        if self.reverse:
            check_contents(self, block := self.reverse[0].block, (LoadOp, OneOp, PutOp), factors)
            check_places(block, adjoints, {SEED: seeds}, PutOp)
        if self.own_part is not None:
            check_contents(self, self.own_part, (*forward, LoadOp, OneOp, AddOp), factors)
            check_places(self.own_part, adjoints, {GRADIENT: len(DERIVATIVES)}, AddOp)


@irdl_op_definition
class RelabelOp(TransformOp):
    """A sweep that would only copy. Its result shares the input's storage."""

    name = "recurrence.relabel"
    side = prop_def(SideAttr)
    traits = traits_def(Pure())
    assembly_format = f"$side $input attr-dict {_SIGNATURE}"

    def __init__(self, side: Side, value: SSAValue, target: Layout) -> None:
        super().__init__(
            operands=[value], result_types=[TensorType(target)], properties={"side": SideAttr(side)}
        )

    def verify_(self) -> None:
        side = self.side.data
        self.check_reachable(side)
        if positions(self.source.side(side)) != positions(self.target.side(side)):
            raise VerifyException(f"{self.name} cannot change the components of the {side}")
