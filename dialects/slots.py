"""Slots: where an op's values lie in a buffer or in shared memory, and for how long."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

from xdsl.dialects.builtin import I64, IntegerAttr
from xdsl.ir import Data
from xdsl.irdl import IRDLOperation, irdl_attr_definition, irdl_op_definition, opt_prop_def
from xdsl.parser import AttrParser
from xdsl.printer import Printer
from xdsl.utils.exceptions import VerifyException

from rcgc.dialects.node_attributes import parse_bounded
from rcgc.dialects.warps import WARP

LARGEST_TEAM = 256
"""Threads. A multiprocessor has the registers for this many, however many each takes."""
MOST_SHARED_BYTES = 227 << 10
# An allocator may leave gaps, but a slot this many times beyond all its tensors is a mistake.
_MOST_PADDING = 64


class BufferedOp(IRDLOperation, ABC):
    """An op whose values can take consecutive slots of a buffer."""

    slot = opt_prop_def(IntegerAttr[I64])

    @property
    @abstractmethod
    def slot_count(self) -> int: ...

    @property
    def first_slot(self) -> int | None:
        return None if self.slot is None else self.slot.value.data


class Lifetime(NamedTuple):
    """The stages, both included, during which an op's values occupy the buffer."""

    op: BufferedOp
    birth: int
    death: int

    def overlaps(self, other: Lifetime) -> bool:
        return self.birth <= other.death and other.birth <= self.death


def fullest_moment(lifetimes: Sequence[Lifetime]) -> int:
    """The most slots that are in use at once."""
    return max(
        sum(other.op.slot_count for other in lifetimes if other.birth <= one.birth <= other.death)
        for one in lifetimes
    )


def check_slots(lifetimes: Sequence[Lifetime]) -> None:
    placed = [(life, slot) for life in lifetimes if (slot := life.op.first_slot) is not None]
    if len(placed) != len(lifetimes):
        raise VerifyException("either every stage has a slot or none has")
    if min(slot for _, slot in placed) < 0:
        raise VerifyException("a slot cannot be negative")
    most = _MOST_PADDING * max(WARP, sum(life.op.slot_count for life in lifetimes))
    if (last := max(slot for _, slot in placed)) > most:
        raise VerifyException(f"slot {last} is beyond this kernel's limit of {most}")
    for (one, start), (other, other_start) in combinations(placed, 2):
        shared = max(start, other_start)
        end = min(start + one.op.slot_count, other_start + other.op.slot_count)
        if shared < end and one.overlaps(other):
            raise VerifyException(
                f"slot {shared} holds two live values, of {one.op.name} and {other.op.name}"
            )


@irdl_op_definition
class BarrierOp(IRDLOperation):
    """The threads that share a quartet wait for each other, and then see each other's writes."""

    name = "recurrence.barrier"
    assembly_format = "attr-dict"


class Team(NamedTuple):
    """A block of threads: `parts` of them for each of `quartets`, whose slots are on chip."""

    quartets: int
    parts: int

    @property
    def threads(self) -> int:
        return self.quartets * self.parts


@irdl_attr_definition
class TeamAttr(Data[Team]):
    """`<32 quartets, 4 parts>`"""

    name = "recurrence.team"

    @classmethod
    def parse_parameter(cls, parser: AttrParser) -> Team:
        with parser.in_angle_brackets():
            quartets = parse_bounded(parser, WARP, low=1)
            parser.parse_keyword("quartets")
            parser.parse_punctuation(",")
            parts = parse_bounded(parser, LARGEST_TEAM, low=1)
            parser.parse_keyword("parts")
            return Team(quartets, parts)

    def print_parameter(self, printer: Printer) -> None:
        printer.print_string(f"<{self.data.quartets} quartets, {self.data.parts} parts>")

    def verify(self) -> None:
        quartets, threads = self.data.quartets, self.data.threads
        if min(self.data) < 1 or WARP % quartets or threads % WARP or threads > LARGEST_TEAM:
            raise VerifyException(
                f"a team is whole warps, up to {LARGEST_TEAM} threads; its quartets divide {WARP}"
            )
